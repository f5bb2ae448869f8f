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


@kernel
def _excess(losses: np.ndarray, uncoded: int) -> tuple[int, int]:
    """The sum of the losses beyond `uncoded`, and the number of blocks that lose anything."""
    excess = losing = 0
    for loss in losses:
        excess += max(loss - uncoded, 0)
        losing += loss != 0
    return excess, losing


def worth_halving(loss: np.ndarray, step: int, threshold: DownscaleThreshold) -> bool:
    excess, losing = _excess(loss.ravel(), threshold.uncoded * step**2 >> _THRESHOLD_BITS)
    coded = max(losing, 1)  # a flat block is nearly free at any size
    return step >= 2 * MIN_STEP and excess < coded * threshold.saving * step**2 >> _THRESHOLD_BITS


def choose_downscales(preanalysis: Preanalysis, step: int, chroma_step: int) -> tuple[int, int]:
    luma = worth_halving(preanalysis.luma_loss, step, LUMA_THRESHOLD)
    chroma = 0
    if preanalysis.planes == 1:
        return int(luma), int(luma)
    for loss, threshold in zip(preanalysis.chroma_losses, CHROMA_THRESHOLDS, strict=True):
        if not worth_halving(loss, chroma_step >> chroma, threshold):
            break
        chroma += 1
    return min(int(luma), chroma), chroma


def flat_cells(preanalysis: Preanalysis) -> FlatCells | None:
    """The commonest colours that fill several cells, or all there are."""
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
    channels = colours[chosen, None] >> 8 * np.arange(preanalysis.planes) & 255
    return FlatCells(channels.astype(np.uint8), renumbered[numbers].reshape(preanalysis.colours.shape))


def tuned_downscales(preanalysis: Preanalysis, plan: Plan, halving: Sequence[int]) -> tuple[int, int]:
    return choose_downscales(preanalysis, share_of(plan.step, halving[0]), share_of(plan.plane_step(1), halving[1]))


def _faded(masking: Masking, step: int) -> Masking:
    share = WHOLE * (min(max(step, _UNMASKED_STEP), _MASKED_STEP) - _UNMASKED_STEP) // (_MASKED_STEP - _UNMASKED_STEP)
    if share == WHOLE:
        return masking
    return masking._replace(
        cell_power=share_of(masking.cell_power, share), picture_power=share_of(masking.picture_power, share)
    )


def _safe_weightings(plan: Plan) -> tuple[int, int]:
    finest_cell = AQ_MAP_ZERO if plan.aq_map is None else int(plan.aq_map.min())
    steps = plan.plane_step(0), min(plan.plane_step(1), plan.plane_step(2))

    def safe(kind: int) -> int:
        finest = max(int(mapped_steps(steps[kind], finest_cell, plan.downscales[kind])), MIN_STEP)
        return min(plan.weighting_strengths[kind], bisect.bisect_right(_LEAST_STEPS, finest) - 1)

    return safe(0), safe(1)


def evened_step(preanalysis: Preanalysis, step: int, tune: Tune) -> int:
    """The step at which this picture looks as good as a usual one does at `step`."""
    if tune.masking is None:
        return step
    return changed_step(step, step_change(preanalysis.texture, _faded(tune.masking, step)))


def plan_for(preanalysis: Preanalysis, model: Calibration, step: int, tune: Tune = PSNR_TUNE) -> Plan:
    blue, red = (storable_ratio(share_of(model.chroma_step, share)) for share in tune.ratios)
    mapped = None if tune.masking is None else aq_map(preanalysis.texture, _faded(tune.masking, step))
    flat = flat_cells(preanalysis)
    plan = Plan(
        preanalysis.size,
        preanalysis.planes,
        step,
        (blue, red),
        weighting_strengths=tune.weighting_strengths,
        aq_map=mapped,
        flat=flat,
    )
    plan = plan._replace(downscales=tuned_downscales(preanalysis, plan, tune.halving))
    return plan._replace(weighting_strengths=_safe_weightings(plan))


DOWNSCALE_CHANGES = ((0, -1), (0, 1), (-1, 0), (1, 0))


def changed_downscales(plan: Plan, change: tuple[int, int]) -> tuple[int, int] | None:
    """Other sizes for the planes, if the format has them."""
    luma = plan.downscales[0] + change[0]
    chroma = luma if plan.planes == 1 else plan.downscales[1] + change[1]
    allowed = 0 <= luma <= min(chroma, MAX_LUMA_DOWNSCALE) and chroma <= MAX_CHROMA_DOWNSCALE
    return (luma, chroma) if allowed and (luma, chroma) != plan.downscales else None
