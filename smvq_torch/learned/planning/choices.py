"""The encoder's choices for a whole picture. All in integers, so that every machine makes the same ones."""

import bisect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.numba.jit import kernel
from smvq_torch.learned.plan import (
    AQ_MAP_ZERO,
    MAX_CHROMA_DOWNSCALE,
    MAX_COLOURS,
    MAX_LUMA_DOWNSCALE,
    Calibration,
    FlatCells,
    Plan,
    storable_ratio,
)
from smvq_torch.learned.planning.adaptive_quantisation import aq_map, step_change
from smvq_torch.learned.planning.by_block import mapped_steps
from smvq_torch.learned.planning.preanalysis import MIXED, Preanalysis
from smvq_torch.learned.planning.rate_control import changed_step
from smvq_torch.learned.planning.tunes import PSNR_TUNE, WHOLE, Masking, Tune, share_of
from smvq_torch.learned.scales import MIN_STEP

_LEAST_FLAT_CELLS = 4
_UNMASKED_STEP, _MASKED_STEP = 64, 256  # masking fades between these, so that the top qualities are close to lossless
_LEAST_STEPS = (0, 32, 38, 48, 60, 76, 96, 120)  # by frequency weighting: with a finer one, a hard edge would saturate


class DownscaleThreshold(NamedTuple):
    """When a plane is worth halving, in 1/256 of a squared step for each block."""

    uncoded: int  # a block's loss up to this would be lost at full size too
    saving: int  # what halving is worth in bits


LUMA_THRESHOLD = DownscaleThreshold(uncoded=512, saving=10)
CHROMA_THRESHOLDS = DownscaleThreshold(uncoded=128, saving=16), DownscaleThreshold(uncoded=64, saving=16)
_THRESHOLD_BITS = 8
DOWNSCALE_CHANGES = ((0, -1), (0, 1), (-1, 0), (1, 0))  # to luma's and chroma's, which a thorough encoder tries


@kernel
def _excess(losses: np.ndarray, uncoded: int) -> tuple[int, int]:
    """Return the sum of the losses beyond `uncoded`, and the number of blocks that lose anything."""
    excess = losing = 0
    for loss in losses:
        excess += max(loss - uncoded, 0)
        losing += loss != 0
    return excess, losing


def worth_halving(loss: np.ndarray, step: int, threshold: DownscaleThreshold) -> bool:
    """Whether halving a plane saves more than it loses. `loss` has the energy that each block would lose."""
    uncoded = (threshold.uncoded * step**2) >> _THRESHOLD_BITS
    excess, losing = _excess(loss.ravel(), uncoded)
    coded = max(losing, 1)  # a flat block is nearly free at any size
    saving = (coded * threshold.saving * step**2) >> _THRESHOLD_BITS
    return step >= 2 * MIN_STEP and excess < saving


def choose_downscales(preanalysis: Preanalysis, step: int, chroma_step: int) -> tuple[int, int]:
    """Return how often luma and chroma are halved. Luma is never smaller than chroma."""
    luma = int(worth_halving(preanalysis.luma_loss, step, LUMA_THRESHOLD))
    if preanalysis.planes == 1:
        return luma, luma
    chroma = 0
    for loss, threshold in zip(preanalysis.chroma_losses, CHROMA_THRESHOLDS, strict=True):
        if not worth_halving(loss, chroma_step >> chroma, threshold):
            break
        chroma += 1
    return min(luma, chroma), chroma


def flat_cells(preanalysis: Preanalysis) -> FlatCells | None:
    """Return the cells of the commonest colours that fill several cells or the whole picture, if there are any."""
    least = min(_LEAST_FLAT_CELLS, preanalysis.colours.size)
    if np.count_nonzero(preanalysis.colours != MIXED) < least:
        return None
    colours, numbers, counts = np.unique(preanalysis.colours, return_inverse=True, return_counts=True)
    counts[colours == MIXED] = 0
    chosen = np.argsort(-counts, kind="stable")[:MAX_COLOURS]
    chosen = chosen[counts[chosen] >= least]
    if not len(chosen):
        return None
    renumbered = np.zeros(len(colours), np.uint8)
    renumbered[chosen] = np.arange(1, len(chosen) + 1)
    channel_shifts = 8 * np.arange(preanalysis.planes)
    channels = (colours[chosen, None] >> channel_shifts) & 255
    cells = renumbered[numbers].reshape(preanalysis.colours.shape)
    return FlatCells(channels.astype(np.uint8), cells)


def tuned_downscales(preanalysis: Preanalysis, plan: Plan, halving: Sequence[int]) -> tuple[int, int]:
    """Choose the planes' sizes as if the steps of luma and chroma were these shares of the plan's."""
    luma_step = share_of(plan.step, halving[0])
    chroma_step = share_of(plan.plane_step(1), halving[1])
    return choose_downscales(preanalysis, luma_step, chroma_step)


def _faded(masking: Masking, step: int) -> Masking:
    """Weaken the masking at a fine step, down to none at _UNMASKED_STEP."""
    if step >= _MASKED_STEP:
        return masking
    share = WHOLE * max(step - _UNMASKED_STEP, 0) // (_MASKED_STEP - _UNMASKED_STEP)
    return masking._replace(
        cell_power=share_of(masking.cell_power, share), picture_power=share_of(masking.picture_power, share)
    )


def _safe_weightings(plan: Plan) -> tuple[int, int]:
    """Lower the plan's frequency weightings until no hard edge would saturate at its finest step."""
    finest_cell = AQ_MAP_ZERO if plan.aq_map is None else int(plan.aq_map.min())

    def strongest(step: int, downscale: int) -> int:
        finest = max(int(mapped_steps(step, finest_cell, downscale)), MIN_STEP)
        return bisect.bisect_right(_LEAST_STEPS, finest) - 1

    chroma_step = min(plan.plane_step(1), plan.plane_step(2))
    luma = min(plan.weighting_strengths[0], strongest(plan.step, plan.downscales[0]))
    chroma = min(plan.weighting_strengths[1], strongest(chroma_step, plan.downscales[1]))
    return luma, chroma


def evened_step(preanalysis: Preanalysis, step: int, tune: Tune) -> int:
    """Return the step at which this picture looks as good as a usual one does at `step`."""
    if tune.masking is None:
        return step
    change = step_change(preanalysis.texture, _faded(tune.masking, step))
    return changed_step(step, change)


def plan_for(preanalysis: Preanalysis, model: Calibration, step: int, tune: Tune = PSNR_TUNE) -> Plan:
    first_ratio = storable_ratio(share_of(model.chroma_step, tune.ratios[0]))
    second_ratio = storable_ratio(share_of(model.chroma_step, tune.ratios[1]))
    cell_steps = None
    if tune.masking is not None:
        cell_steps = aq_map(preanalysis.texture, _faded(tune.masking, step))
    plan = Plan(
        size=preanalysis.size,
        planes=preanalysis.planes,
        step=step,
        ratios=(first_ratio, second_ratio),
        weighting_strengths=tune.weighting_strengths,
        aq_map=cell_steps,
        flat=flat_cells(preanalysis),
    )
    plan = plan._replace(downscales=tuned_downscales(preanalysis, plan, tune.halving))
    return plan._replace(weighting_strengths=_safe_weightings(plan))


def changed_downscales(plan: Plan, change: tuple[int, int]) -> tuple[int, int] | None:
    """Return the plan's downscales after a change, or None if the format lacks them or they stay the same."""
    luma = plan.downscales[0] + change[0]
    chroma = luma if plan.planes == 1 else plan.downscales[1] + change[1]
    allowed = 0 <= luma <= min(chroma, MAX_LUMA_DOWNSCALE) and chroma <= MAX_CHROMA_DOWNSCALE
    return (luma, chroma) if allowed and (luma, chroma) != plan.downscales else None
