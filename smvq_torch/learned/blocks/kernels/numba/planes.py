"""Whole planes: allocating them, applying their plan, repeating their edges, and downscaling luma for chroma."""

import numpy as np

from smvq_torch._runtime.numba.jit import allocating, helper, i64, inline, kernel
from smvq_torch._runtime.numba.narrow import sum_neighbouring_ints
from smvq_torch._runtime.numba.simd import add, load_words, pair_products, shift_right, splat, splat_words, store
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.numba.buffers import FIRST_WEIGHTS, Packed, Plane
from smvq_torch.learned.plan import AQ_MAP_ZERO, FLAT_CELL, FlatCells, Plan
from smvq_torch.learned.planning.by_block import NOT_FLAT, THIRD_BITS, THIRDS
from smvq_torch.learned.scales import CHROMA_STEP_BITS, COLOUR, GREY, MAX_STEP, MIN_STEP, TO_SAMPLE_SHIFT

_NO_MAP = np.zeros((0, 0), np.uint8)
_NO_FLAT = FlatCells(_NO_MAP, _NO_MAP)


def for_kernels(plan: Plan) -> Plan:
    """Return the same plan with empty maps in place of None, so that every plan has one type for numba."""
    aq_map = _NO_MAP if plan.aq_map is None else np.ascontiguousarray(plan.aq_map)
    flat = _NO_FLAT if plan.flat is None else FlatCells(*map(np.ascontiguousarray, plan.flat))
    return Plan(*plan[:-2], aq_map=aq_map, flat=flat)


@kernel
def repeat_edges(plane: Plane) -> None:
    """Repeat a coded plane's last row and column outwards. Until then, encoder and decoder differ in those samples."""
    samples = plane.samples[plane.number]
    for y in range(plane.height):
        samples[y, plane.width :] = samples[y, plane.width - 1]
    for y in range(plane.height, len(samples)):
        for x in range(samples.shape[1]):
            samples[y, x] = samples[plane.height - 1, x]


@allocating
def _make_reference(luma: Plane, chroma: Plane) -> None:
    """Fill chroma's plane 0 with the means of squares of luma's samples, and the tags of each square's first unit."""
    downscale = chroma.downscale - luma.downscale
    source = luma.samples[0]
    target = chroma.samples[0]
    side = 1 << downscale
    width = source.shape[1]
    sums = np.empty(target.shape[1] << downscale, np.int16)
    ones = splat_words(1)
    half = splat(side * side >> 1)
    bits = splat(2 * downscale)
    for y in range(len(target)):
        for run in range(width >> 4):
            total = splat_words(0)  # four samples fit in a word
            for down in range(side):
                line = min((y << downscale) + down, len(source) - 1)
                total = add(total, load_words(source, line * width + 16 * run))
            store(sums, 16 * run, total)
        sums[width:] = sums[width - 1]
        for run in range(target.shape[1] >> 3):
            totals = pair_products(load_words(sums, run << 3 + downscale), ones)
            if downscale > 1:
                totals = sum_neighbouring_ints(totals, pair_products(load_words(sums, 32 * run + 16), ones))
            store(target, y * target.shape[1] + 8 * run, shift_right(add(totals, half), bits))
    for row in range(chroma.flat.shape[0]):
        luma_row = c.TOP_BORDER + min(row << downscale, luma.flat.shape[0] - 1)
        for column in range(chroma.flat.shape[1]):
            luma_column = c.LEFT_BORDER + min(column << downscale, luma.flat.shape[1] - 1)
            for field in (c.GAIN_TAG, c.MODE_TAG):
                tag = luma.units[0, luma_row, luma_column, field]
                chroma.units[0, c.TOP_BORDER + row, c.LEFT_BORDER + column, field] = tag


@inline
def _limited(step: int) -> int:
    return min(max(step, MIN_STEP), MAX_STEP)


@helper
def _set_steps(step: int, aq_map: np.ndarray, first_weight: int, plane: Plane) -> None:
    """Fill in each superblock's step, as `layout.superblock_steps` does. A plan without an AQ map has an empty one."""
    downscale = plane.downscale
    height, width = aq_map.shape
    for row in range(plane.steps.shape[0]):
        for column in range(plane.steps.shape[1]):
            total = 0
            bottom = (row + 1) << downscale if height else 0
            for y in range(row << downscale, bottom):
                for x in range(column << downscale, (column + 1) << downscale):
                    total += aq_map[min(y, height - 1), min(x, width - 1)]
            half = 1 << 2 * downscale >> 1
            number = (total + half) >> 2 * downscale if height else AQ_MAP_ZERO
            scaled = step * THIRDS[number % 3] << number // 3
            mapped = scaled >> (THIRD_BITS + AQ_MAP_ZERO // 3 + downscale)
            plane.steps[row, column] = _limited((mapped << c.FREQUENCY_WEIGHT_BITS) // first_weight)


@helper
def _flat_sample(flat: FlatCells, plane: Plane, row: int, column: int) -> int:
    """Return the sample that fills one unit, or NOT_FLAT, as `by_block.flat_blocks` does."""
    colours, cells = flat
    side = c.UNIT << plane.downscale
    top = row * side // FLAT_CELL
    left = column * side // FLAT_CELL
    reach = (side - 1) // FLAT_CELL
    bottom = min(top + reach, len(cells) - 1)
    right = min(left + reach, cells.shape[1] - 1)
    number = cells[top, left]
    if number == 0 or not number == cells[top, right] == cells[bottom, left] == cells[bottom, right]:
        return NOT_FLAT
    total = 1 << TO_SAMPLE_SHIFT - 1
    for channel in range(3):
        level = i64(colours[number - 1, channel % colours.shape[1]])  # a grey colour has one channel
        total += (level - GREY) * COLOUR[plane.number, channel]
    return total >> TO_SAMPLE_SHIFT


@helper
def _set_flat(flat: FlatCells, plane: Plane) -> None:
    for row in range(plane.flat.shape[0]):
        for column in range(plane.flat.shape[1]):
            if c.UNIT * row >= plane.height or c.UNIT * column >= plane.width:
                plane.flat[row, column] = c.OUTSIDE
            else:
                plane.flat[row, column] = _flat_sample(flat, plane, row, column) if len(flat.cells) else NOT_FLAT


@inline
def _covering(length: int, side: int) -> int:
    return (length + side - 1) // side


@allocating
def _plane(model: Packed, plan: Plan, number: int, arrays: tuple[np.ndarray, np.ndarray, np.ndarray]) -> Plane:
    samples, units, residual = arrays
    kind = min(number, 1)  # luma or chroma
    downscale = plan.downscales[kind]
    weighting = plan.weighting_strengths[kind]
    rows = samples.shape[1] // c.SUPERBLOCK_SIDE
    columns = samples.shape[2] // c.SUPERBLOCK_SIDE
    side = c.UNIT << downscale
    steps = np.empty((rows, columns), np.int32)
    flat = np.empty((c.SUPERBLOCK_UNITS * rows, c.SUPERBLOCK_UNITS * columns), np.int16)
    height, width = c.UNIT * _covering(plan.size[0], side), c.UNIT * _covering(plan.size[1], side)
    rows_before = 0
    if number:
        luma_rows = _covering(plan.size[0], c.SUPERBLOCK_SIDE << plan.downscales[0])
        rows_before = luma_rows + (number - 1) * rows
    plane = Plane(samples, units, steps, flat, residual, number, height, width, weighting, downscale, rows_before)
    step = _limited(plan.step * plan.ratios[number - 1] >> CHROMA_STEP_BITS) if number else plan.step
    first_weight = i64(model.ints[FIRST_WEIGHTS + weighting])
    _set_steps(step, plan.aq_map, first_weight, plane)  # type: ignore[arg-type]
    _set_flat(plan.flat, plane)  # type: ignore[arg-type]
    return plane


@allocating
def _room(plan: Plan, downscale: int, keeps_residual: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Allocate the samples, the units and the residual of all planes of one size. An unwanted residual has no rows."""
    count = plan.planes if downscale == plan.downscales[1] else 1
    side = c.SUPERBLOCK_SIDE << downscale
    rows = c.SUPERBLOCK_UNITS * _covering(plan.size[0], side)
    columns = c.SUPERBLOCK_UNITS * _covering(plan.size[1], side)
    return (
        np.empty((count, c.UNIT * rows, c.UNIT * columns), np.int16),
        np.zeros((count, c.TOP_BORDER + rows, c.LEFT_BORDER + columns, c.UNIT_FIELDS), np.int16),
        np.zeros((c.UNIT * rows * keeps_residual, c.UNIT * columns), np.int16),
    )


@kernel
def first_plane(model: Packed, plan: Plan, keeps_residual: int) -> Plane:
    """Make the empty luma plane of a plan that comes from `for_kernels`."""
    return _plane(model, plan, i64(0), _room(plan, plan.downscales[0], keeps_residual))


@kernel
def next_plane(model: Packed, plan: Plan, last: Plane) -> Plane:
    """Make the plane that follows a coded one, with its references in place. Planes of one size share their arrays."""
    if last.downscale == plan.downscales[1]:
        return _plane(model, plan, last.number + 1, (last.samples, last.units, last.residual))
    plane = _plane(model, plan, i64(1), _room(plan, plan.downscales[1], keeps_residual=i64(0)))
    _make_reference(last, plane)
    return plane
