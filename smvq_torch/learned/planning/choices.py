"""The encoder's choices for a whole picture. All in integers, so that every machine makes the same ones."""

import bisect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smvq_torch.learned.planning.by_block import mapped_steps
from smvq_torch.learned.planning.masking import step_change, step_map
from smvq_torch.learned.planning.plan import (
    MAX_CHROMA_SHRINK,
    MAX_COLOURS,
    MAX_LUMA_SHRINK,
    STEP_MAP_ZERO,
    Calibration,
    FlatCells,
    Plan,
    storable_ratio,
)
from smvq_torch.learned.planning.rate_control import changed_step
from smvq_torch.learned.planning.survey import MIXED, Survey
from smvq_torch.learned.planning.tunes import PSNR_TUNE, WHOLE, Masking, Tune, share_of
from smvq_torch.learned.scales import MIN_STEP
from smvq_torch.runtime.numba.jit import kernel

_LEAST_FLAT_CELLS = 4
_UNMASKED_STEP, _MASKED_STEP = 64, 256  # masking fades between these, so that the top qualities are close to lossless
_LEAST_STEPS = (0, 32, 38, 48, 60, 76, 96, 120)  # by emphasis: with a finer one, a hard edge would saturate


class Thrift(NamedTuple):
    """When a plane is worth halving, in 1/256 of a squared step for each block."""

    uncoded: int  # a block's loss up to this would be lost at full size too
    saving: int  # what halving is worth in bits


LUMA_THRIFT = Thrift(uncoded=512, saving=10)
CHROMA_THRIFTS = Thrift(uncoded=128, saving=16), Thrift(uncoded=64, saving=16)
_THRIFT_BITS = 8


@kernel
def _excess(losses: np.ndarray, uncoded: int) -> tuple[int, int]:
    """The sum of the losses beyond `uncoded`, and the number of blocks that lose anything."""
    excess = losing = 0
    for loss in losses:
        excess += max(loss - uncoded, 0)
        losing += loss != 0
    return excess, losing


def worth_halving(loss: np.ndarray, step: int, thrift: Thrift) -> bool:
    excess, losing = _excess(loss.ravel(), thrift.uncoded * step**2 >> _THRIFT_BITS)
    coded = max(losing, 1)  # a flat block is nearly free at any size
    return step >= 2 * MIN_STEP and excess < coded * thrift.saving * step**2 >> _THRIFT_BITS


def choose_shrinks(survey: Survey, step: int, chroma_step: int) -> tuple[int, int]:
    luma, chroma = worth_halving(survey.luma_loss, step, LUMA_THRIFT), 0
    if survey.planes == 1:
        return int(luma), int(luma)
    for loss, thrift in zip(survey.chroma_losses, CHROMA_THRIFTS, strict=True):
        if not worth_halving(loss, chroma_step >> chroma, thrift):
            break
        chroma += 1
    return min(int(luma), chroma), chroma


def flat_cells(survey: Survey) -> FlatCells | None:
    """The commonest colours that fill several cells, or all there are."""
    least = min(_LEAST_FLAT_CELLS, survey.colours.size)
    if np.count_nonzero(survey.colours != MIXED) < least:
        return None
    colours, numbers, counts = np.unique(survey.colours, return_inverse=True, return_counts=True)
    counts[colours == MIXED] = 0
    chosen = np.argsort(-counts, kind="stable")[:MAX_COLOURS]
    chosen = chosen[counts[chosen] >= least]
    if not len(chosen):
        return None
    renumbered = np.zeros(len(colours), np.uint8)
    renumbered[chosen] = np.arange(1, len(chosen) + 1)
    channels = colours[chosen, None] >> 8 * np.arange(survey.planes) & 255
    return FlatCells(channels.astype(np.uint8), renumbered[numbers].reshape(survey.colours.shape))


def tuned_shrinks(survey: Survey, plan: Plan, halving: Sequence[int]) -> tuple[int, int]:
    return choose_shrinks(survey, share_of(plan.step, halving[0]), share_of(plan.plane_step(1), halving[1]))


def _faded(masking: Masking, step: int) -> Masking:
    share = WHOLE * (min(max(step, _UNMASKED_STEP), _MASKED_STEP) - _UNMASKED_STEP) // (_MASKED_STEP - _UNMASKED_STEP)
    if share == WHOLE:
        return masking
    return masking._replace(
        cell_power=share_of(masking.cell_power, share), picture_power=share_of(masking.picture_power, share)
    )


def _safe_emphases(plan: Plan) -> tuple[int, int]:
    finest_cell = STEP_MAP_ZERO if plan.step_map is None else int(plan.step_map.min())
    steps = plan.plane_step(0), min(plan.plane_step(1), plan.plane_step(2))

    def safe(kind: int) -> int:
        finest = max(int(mapped_steps(steps[kind], finest_cell, plan.shrinks[kind])), MIN_STEP)
        return min(plan.emphases[kind], bisect.bisect_right(_LEAST_STEPS, finest) - 1)

    return safe(0), safe(1)


def evened_step(survey: Survey, step: int, tune: Tune) -> int:
    """The step at which this picture looks as good as a usual one does at `step`."""
    if tune.masking is None:
        return step
    return changed_step(step, step_change(survey.texture, _faded(tune.masking, step)))


def plan_for(survey: Survey, model: Calibration, step: int, tune: Tune = PSNR_TUNE) -> Plan:
    blue, red = (storable_ratio(share_of(model.chroma_step, share)) for share in tune.ratios)
    mapped = None if tune.masking is None else step_map(survey.texture, _faded(tune.masking, step))
    flat = flat_cells(survey)
    plan = Plan(survey.size, survey.planes, step, (blue, red), emphases=tune.emphases, step_map=mapped, flat=flat)
    plan = plan._replace(shrinks=tuned_shrinks(survey, plan, tune.halving))
    return plan._replace(emphases=_safe_emphases(plan))


SHRINK_CHANGES = ((0, -1), (0, 1), (-1, 0), (1, 0))


def changed_shrinks(plan: Plan, change: tuple[int, int]) -> tuple[int, int] | None:
    """Other sizes for the planes, if the format has them."""
    luma = plan.shrinks[0] + change[0]
    chroma = luma if plan.planes == 1 else plan.shrinks[1] + change[1]
    allowed = 0 <= luma <= min(chroma, MAX_LUMA_SHRINK) and chroma <= MAX_CHROMA_SHRINK
    return (luma, chroma) if allowed and (luma, chroma) != plan.shrinks else None
