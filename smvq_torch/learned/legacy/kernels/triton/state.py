"""Runs the network that predicts a block, and the odds of its entry, from its decoded neighbours.

block 0   | context | features |  guides  |     A program owns ROWS blocks of a wave. Their inputs and layers stay
block 15  |         |          |          |     in its registers, and it makes each layer RUN outputs at a time.
"""

from typing import NamedTuple

import triton.language as tl
from torch import Tensor

from smvq_torch.learned import scales
from smvq_torch.learned.kernels.triton.arithmetic import clamped, fetch, floor_divided, placed, rounded, within
from smvq_torch.learned.kernels.triton.layers import finished, product
from smvq_torch.learned.legacy import entry_tables, shifts, wiring
from smvq_torch.learned.legacy.kernels.protocol import Expected
from smvq_torch.learned.legacy.kernels.triton.tiling import AREA, ROWS
from smvq_torch.learned.legacy.kernels.triton.weights import GUIDE_INPUTS, OWN_INPUTS, RUN, Matrices, Tables
from smvq_torch.learned.planning import by_block
from smvq_torch.runtime.triton.jit import Count, Pointer, Tile, gpu_helper, gpu_kernel

# The columns of a table of blocks, which begin as `layout.Settings`.
STEP, FLAT, SHRINK, EMPHASIS, SETTINGS = map(tl.constexpr, range(5))


class Plane(NamedTuple):
    """The present plane of a batch."""

    samples: Tensor  # of its stage: see `protocol.PlaneSet`
    entries: Tensor
    neighbours: Tensor
    settings: Tensor


@gpu_helper
def in_coefficient_units(samples: Tile, step: Tile) -> Tile:
    return rounded(samples.to(tl.int64) * ((1 << shifts.INVERSE_BITS) // step), shifts.RESIDUAL_SHIFT)


@gpu_helper
def wave_rows(first: Tile, count: Tile) -> tuple[Tile, Tile, Tile]:
    """Columns of this program's places in the wave, their slots, and which exist. The others repeat the last."""
    row = tl.program_id(0) * ROWS + tl.arange(0, ROWS)[:, None]
    place = tl.minimum(row, count - 1).to(tl.int64)
    return place, first + place, row < count


@gpu_helper
def _centred(
    samples: Pointer, around: Pointer, size: Tile, tables: Tables, COUNT: tl.constexpr, WIDTH: tl.constexpr
) -> tuple[Tile, Tile]:
    """The first COUNT samples of the context less their border's mean, and that mean."""
    column = tl.arange(0, WIDTH)[None, :]
    neighbour = tl.load(around + tl.load(tables.context + 2 * column))
    present = (neighbour < size) & (column < COUNT)
    context = fetch(samples + AREA * neighbour.to(tl.int64) + tl.load(tables.context + 2 * column + 1), present)
    total = tl.sum(tl.where(column < wiring.BORDER, context, 0), 1)[:, None]
    both = (tl.load(around + wiring.UPPER) < size) & (tl.load(around + wiring.LEFT) < size)
    mean = rounded(tl.where(both, total, 2 * total), wiring.BORDER_BITS)
    return tl.where(present, context - mean, 0), mean


@gpu_helper
def _guide(
    guide: Pointer, near: Tile, slot: Tile, around: Pointer, size: Tile, step: Tile, tables: Tables
) -> tuple[Tile, Tile, Tile]:
    """What a guide's block suggests, in samples; how well it fits the context; and its mean magnitude."""
    other, mean = _centred(guide, around, size, tables, wiring.NEAR, AREA)
    other, noise = other.to(tl.int64), (step >> shifts.DAMPING_SHIFT).to(tl.int64)
    damping, both = wiring.NEAR * (noise * noise + 1), tl.sum(near * other, 1)[:, None]
    slope = floor_divided(both << shifts.SLOPE_BITS, tl.sum(other * other, 1)[:, None] + damping)
    slope = within(slope, shifts.SLOPE_LIMIT)
    detail = fetch(guide + AREA * slot + tl.arange(0, AREA)[None, :]) - mean
    fit = 2 * slope * both // (tl.sum(near.to(tl.int64) * near, 1)[:, None] + damping)
    return (
        slope * detail >> shifts.SLOPE_BITS,
        within(fit, scales.LIMIT),
        tl.sum(tl.abs(detail), 1)[:, None] // AREA,
    )


@gpu_helper
def _inputs(plane: Plane, slot: Tile, size: Tile, tables: Tables, PLANE: tl.constexpr) -> tuple[Tile, Tile, Tile, Tile]:
    """The block's own inputs, its guides', the context's mean and its scale."""
    around, settings = plane.neighbours + wiring.NEIGHBOURS * slot, plane.settings + SETTINGS * slot
    stride, step, column = AREA * (size + 1), tl.load(settings + STEP), tl.arange(0, OWN_INPUTS)[None, :]
    own, mean = _centred(plane.samples + PLANE * stride, around, size, tables, wiring.CONTEXT_SIZE, OWN_INPUTS)
    floor, log_step = (step >> shifts.SCALE_FLOOR_SHIFT) + 1, tl.load(tables.log2 + step)
    scale = tl.sum(tl.abs(own), 1)[:, None] // wiring.CONTEXT_SIZE + floor
    inverse = (1 << shifts.INVERSE_BITS) // scale
    x = own * inverse >> shifts.CONTEXT_SHIFT
    x = tl.where(column == wiring.SCALE_INPUT, tl.load(tables.log2 + scale) - log_step, x)
    x = tl.where(column == wiring.STEP_INPUT, log_step - tl.load(tables.log2 + scales.REFERENCE_STEP), x)
    x = tl.where(column == wiring.MEAN_INPUT, mean >> shifts.MEAN_SHIFT, x)
    x = tl.where(column == wiring.SHRINK_INPUT, scales.LEVEL_ACTIVATION * tl.load(settings + SHRINK), x)
    x = tl.where(column == wiring.EMPHASIS_INPUT, scales.LEVEL_ACTIVATION * tl.load(settings + EMPHASIS), x)
    guides = tl.zeros((ROWS, GUIDE_INPUTS), tl.int32)
    for number in tl.static_range(PLANE):
        near, _ = _centred(plane.samples + PLANE * stride, around, size, tables, wiring.NEAR, AREA)
        hint, fit, activity = _guide(plane.samples + number * stride, near, slot, around, size, step, tables)
        guides = placed(guides, within(hint.to(tl.int64) * inverse >> shifts.CONTEXT_SHIFT, scales.LIMIT), number)
        x = tl.where(column == wiring.FIT_INPUT + wiring.GUIDE_FEATURES * number, fit, x)
        activity = tl.load(tables.log2 + activity + floor) - log_step
        x = tl.where(column == wiring.ACTIVITY_INPUT + wiring.GUIDE_FEATURES * number, activity, x)
    return within(x, scales.LIMIT), guides, mean, scale


@gpu_helper
def _embedded(
    plane: Plane, slot: Tile, size: Tile, embedding: Pointer, PLANE: tl.constexpr, SIZES: tl.constexpr
) -> Tile:
    """What the entries of the neighbours and of the guides add to the first layer."""
    width: tl.constexpr = SIZES.width  # Triton 3.4 takes no plain number in a shape
    total = tl.zeros((ROWS, width), tl.int32)
    for source in range(wiring.NEIGHBOURS + 2 * (PLANE > 0)):
        guide = source - wiring.NEIGHBOURS
        neighbour = tl.load(plane.neighbours + wiring.NEIGHBOURS * slot + source % wiring.NEIGHBOURS)
        # A guide that is not coded yet counts as a missing neighbour, whose slot is the last.
        guiding = tl.where(guide < PLANE, guide * (size + 1) + slot, PLANE * (size + 1) + size)
        entry = plane.entries + 2 * tl.where(guide < 0, PLANE * (size + 1) + neighbour, guiding)
        gain, basis = fetch(entry), fetch(entry + 1)
        tag = tl.where(
            (gain > 0) & (gain < entry_tables.MISSING), entry_tables.FIRST_BASIS_TAG + basis, entry_tables.NO_BASIS_TAG
        )
        rows = embedding + source * (SIZES.tags * SIZES.width) + tl.arange(0, SIZES.width)[None, :]
        total += fetch(rows + SIZES.width * gain) + fetch(rows + SIZES.width * tag)
    return total


@gpu_helper
def _layer(x: Tile, matrix: Pointer, first: Tile, COUNT: tl.constexpr, WIDTH: tl.constexpr, WIDE: tl.constexpr) -> Tile:
    """The sums of COUNT of the matrix's rows, padded to WIDTH."""
    total = tl.zeros((ROWS, WIDTH), tl.int32)
    for run in range(COUNT // RUN):
        total = placed(total, product(x, matrix, tl.arange(0, RUN) + first + RUN * run, WIDE), run)
    return total


@gpu_helper
def _network(
    x: Tile,
    guides: Tile,
    plane: Plane,
    slot: Tile,
    size: Tile,
    matrices: Matrices,
    PLANE: tl.constexpr,
    SIZES: tl.constexpr,
) -> Tile:
    """The output layer reads the inputs first, so that they need not stay in registers."""
    hidden = _layer(x, matrices.own, 0, SIZES.width, SIZES.width, SIZES.wide)
    direct = _layer(x, matrices.own, SIZES.width, SIZES.outputs, SIZES.padded_outputs, SIZES.wide)
    if PLANE > 0:
        hidden += _layer(guides, matrices.guides, 0, SIZES.width, SIZES.width, SIZES.wide)
        direct += _layer(guides, matrices.guides, SIZES.width, SIZES.outputs, SIZES.padded_outputs, SIZES.wide)
    hidden = finished(hidden, matrices.terms, tl.arange(0, SIZES.width))
    hidden = clamped(hidden + _embedded(plane, slot, size, matrices.embedding, PLANE, SIZES), 0, scales.LIMIT)
    for layer in range(SIZES.depth - 1):
        first = SIZES.width * layer
        total = _layer(hidden, matrices.hidden, first, SIZES.width, SIZES.width, SIZES.wide)
        hidden = clamped(
            finished(total, matrices.terms, tl.arange(0, SIZES.width) + first + SIZES.width), 0, scales.LIMIT
        )
    last: tl.constexpr = SIZES.width * (SIZES.depth - 1)
    total = direct + _layer(hidden, matrices.hidden, last, SIZES.outputs, SIZES.padded_outputs, SIZES.wide)
    return finished(total, matrices.terms, tl.arange(0, SIZES.padded_outputs) + last + SIZES.width)


@gpu_helper
def _as_hint(block: Tile, step: Tile) -> Tile:
    """Of the first 64 columns."""
    total = tl.sum(tl.where(tl.arange(0, block.shape[1])[None, :] < AREA, block, 0), 1)[:, None]
    return within(in_coefficient_units(block - rounded(total, wiring.AREA_BITS), step), scales.LIMIT)


@gpu_helper
def _store_likely(
    hints: Pointer, plane: Plane, slot: Tile, size: Tile, step: Tile, exists: Tile, PLANE: tl.constexpr
) -> None:
    """All but the prediction. They are the first neighbours, or in chroma two of those and the last guide."""
    sample = tl.arange(0, AREA)[None, :]
    for number in tl.static_range(wiring.LIKELY - 1):
        if PLANE > 0 and number == wiring.UPPER_RIGHT:
            source = (PLANE - 1) * (size + 1) + slot
        else:
            source = PLANE * (size + 1) + tl.load(plane.neighbours + wiring.NEIGHBOURS * slot + number)
        block = fetch(plane.samples + AREA * source + sample)
        tl.store(hints + AREA * number + sample, _as_hint(block, step).to(tl.int16), mask=exists)


@gpu_kernel
def expect(
    plane: Plane,
    first: Count,
    count: Count,
    blocks: Count,
    matrices: Matrices,
    tables: Tables,
    expected: Expected[Pointer],
    PLANE: tl.constexpr,
    SIZES: tl.constexpr,
) -> None:
    logit_count: tl.constexpr = entry_tables.GAINS + SIZES.bases
    features: tl.constexpr = SIZES.spreads + SIZES.means
    place, slot, exists = wave_rows(first, count)
    size = blocks.to(tl.int64)
    x, guides, mean, scale = _inputs(plane, slot, size, tables, PLANE)
    y, column = (
        _network(x, guides, plane, slot, size, matrices, PLANE, SIZES),
        tl.arange(0, SIZES.padded_outputs)[None, :],
    )
    step, flat = tl.load(plane.settings + SETTINGS * slot + STEP), tl.load(plane.settings + SETTINGS * slot + FLAT)
    is_flat, predicted = flat != by_block.NOT_FLAT, exists & (column < AREA)
    change = rounded(y.to(tl.int64) * scale, scales.ACTIVATION_BITS)
    prediction = tl.where(is_flat, flat, within(mean + change, scales.SAMPLE_LIMIT))
    tl.store(expected.prediction + AREA * place + column, prediction.to(tl.int16), mask=predicted)

    logit = column - wiring.LOGIT_OUTPUT
    certain = tl.where(logit == 0, shifts.LOGIT_LIMIT, -shifts.LOGIT_LIMIT)
    logits = tl.where(
        is_flat & (logit < entry_tables.GAINS), certain, within(y >> shifts.LOGIT_SHIFT, shifts.LOGIT_LIMIT)
    )
    is_logit = exists & (logit >= 0) & (logit < logit_count)
    tl.store(expected.logits + logit_count * place + logit, logits.to(tl.int16), mask=is_logit)
    if features > 0:
        hints = expected.hints + (wiring.FEATURE_HINT + features) * place
        _store_likely(hints, plane, slot, size, step, exists, PLANE)
        tl.store(hints + wiring.FEATURE_HINT - AREA + column, _as_hint(prediction, step).to(tl.int16), mask=predicted)
        feature, told = logit - logit_count, within(y, scales.LIMIT)
        means = in_coefficient_units(rounded(told * scale, scales.ACTIVATION_BITS), step)
        told = tl.where(feature < SIZES.spreads, told, within(means, scales.LIMIT)).to(tl.int16)
        tl.store(hints + wiring.FEATURE_HINT + feature, told, mask=exists & (feature >= 0) & (feature < features))
