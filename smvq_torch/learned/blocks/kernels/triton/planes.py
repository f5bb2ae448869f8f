"""A program's superblock: where its samples and units lie, its step, its flat units, and its reference."""

from typing import Any, NamedTuple

import triton.language as tl

from smvq_torch._runtime.triton.jit import Pointer, Tile, gpu_helper
from smvq_torch.learned import plan, scales
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.triton import batch_layout
from smvq_torch.learned.blocks.kernels.triton import weights as w
from smvq_torch.learned.blocks.kernels.triton.batch_layout import Arrays, PlaneRecord, Row
from smvq_torch.learned.kernels.triton.arithmetic import clamped, rounded
from smvq_torch.learned.kernels.triton.memory import load, store
from smvq_torch.learned.planning import by_block

_PLANE_FIELDS = tl.constexpr(len(PlaneRecord._fields))
_UNITS = tl.constexpr(c.UNITS_IN_SUPERBLOCK)
_SUPERBLOCK = tl.constexpr(c.SUPERBLOCK_SIDE**2)  # its samples
_UNIT_FIELDS = tl.constexpr(c.UNIT_FIELDS)
_ROW_FIELDS = tl.constexpr(len(Row._fields))


class Superblock(NamedTuple):
    """All that a program knows before its first block."""

    weights: Any
    scratch: Any
    plane: Any
    samples: Any  # its plane's. The references' lie before them, each of the same size.
    units: Any  # likewise
    row: Any  # of its first unit
    column: Any
    step: Any


@gpu_helper
def plane_of(arrays: Arrays, number: Tile) -> PlaneRecord:
    fields = ()
    for field in tl.static_range(_PLANE_FIELDS):
        fields += (load(arrays.planes + _PLANE_FIELDS * number + field),)
    return PlaneRecord(*fields)


@gpu_helper
def row_of(rows: Pointer, number: Tile) -> Row:
    address = rows + _ROW_FIELDS * number
    return Row(load(address), load(address + 1), load(address + 2), load(address + 3), load(address + 4))


@gpu_helper
def samples_of(samples: Pointer, plane: PlaneRecord) -> Pointer:
    """Return where a plane starts in `Arrays.samples`, or in an array like it."""
    return samples + plane.first.to(tl.int64) * _SUPERBLOCK


@gpu_helper
def units_of(arrays: Arrays, plane: PlaneRecord) -> Pointer:
    return arrays.units + plane.first.to(tl.int64) * (_UNITS * _UNIT_FIELDS)


@gpu_helper
def sample_place(plane: PlaneRecord, y: Tile, x: Tile) -> Tile:
    return y.to(tl.int64) * (c.SUPERBLOCK_SIDE * plane.columns) + x


@gpu_helper
def unit_place(plane: PlaneRecord, row: Tile, column: Tile) -> Tile:
    return _UNIT_FIELDS * (row * (c.SUPERBLOCK_UNITS * plane.columns) + column)


@gpu_helper
def reference_samples(superblock: Superblock, number: Tile) -> Pointer:
    """Return where the samples of plane `number` start, at the size of the superblock's plane."""
    plane = superblock.plane
    superblocks_earlier = (plane.number - number) * plane.rows * plane.columns
    return superblock.samples - superblocks_earlier.to(tl.int64) * _SUPERBLOCK


@gpu_helper
def unit_field(superblock: Superblock, number: Tile, row: Tile, column: Tile, field: Tile, mask: Tile) -> Tile:
    """Load a field of a unit of plane `number`. It is 0 above the plane and to its left."""
    plane = superblock.plane
    earlier = (plane.number - number) * plane.rows * plane.columns * (_UNITS * _UNIT_FIELDS)
    address = superblock.units + (unit_place(plane, row, column) + field - earlier)
    return load(address, mask & (row >= 0) & (column >= 0))


@gpu_helper
def unit_offsets(unit: Tile) -> tuple[Tile, Tile]:
    """Return how far down and across a unit lies in its superblock. Its number has the bits of the two in turn."""
    down = (unit >> 1 & 1) + (unit >> 2 & 2)
    across = (unit & 1) + (unit >> 1 & 2)
    return down, across


@gpu_helper
def largest_size(unit: Tile) -> Tile:
    """Return the size of the largest block that can start at this unit of its superblock."""
    return tl.where(unit == 0, 2, tl.where(unit & 3 == 0, 1, 0))


@gpu_helper
def mapped_step(weights: Pointer, plane: PlaneRecord, number: Tile, downscale: Tile) -> Tile:
    """Return the step for a number of the AQ map, as `by_block.mapped_steps` does."""
    third = load(weights + w.THIRD_POWERS + number % 3)
    scaled = plane.step * third << number // 3
    return scaled >> (by_block.THIRD_BITS + plan.AQ_MAP_ZERO // 3 + downscale)


@gpu_helper
def cell(
    arrays: Arrays, plane: PlaneRecord, place: Tile, row: Tile, column: Tile, SIDE: tl.constexpr, none: Tile
) -> Tile:
    """Load a cell of the map at `place`, whose cells have this side and whose edges repeat.

    A missing map is `none` everywhere.
    """
    rows, columns = (plane.picture_height + SIDE - 1) // SIDE, (plane.picture_width + SIDE - 1) // SIDE
    at = place + tl.minimum(row, rows - 1) * columns + tl.minimum(column, columns - 1)
    return load(arrays.maps + at, mask=place != batch_layout.NO_MAP, other=none)


@gpu_helper
def superblock_step(weights: Pointer, arrays: Arrays, plane: PlaneRecord, row: Tile, column: Tile) -> Tile:
    """Return a superblock's step, as `layout.superblock_steps` does."""
    part = tl.arange(0, _UNITS)
    downscale = plane.downscale
    down = (row << downscale) + (part >> downscale)
    across = (column << downscale) + (part & (1 << downscale) - 1)
    numbers = cell(arrays, plane, plane.aq_map, down, across, plan.AQ_CELL, plan.AQ_MAP_ZERO)
    total = tl.sum(tl.where(part >> 2 * downscale == 0, numbers, 0))
    half = 1 << 2 * downscale >> 1
    number = (total + half) >> 2 * downscale
    step = mapped_step(weights, plane, number, downscale) << c.FREQUENCY_WEIGHT_BITS
    first_weight = load(weights + w.FIRST_WEIGHTS + plane.weighting)
    return clamped(step // first_weight, scales.MIN_STEP, scales.MAX_STEP)


@gpu_helper
def _flat_cell(arrays: Arrays, plane: PlaneRecord, row: Tile, column: Tile) -> Tile:
    """Return the flat cell that fills each of these units, or 0. A cell is two units wide, at full size."""
    top = row << plane.downscale >> 1
    left = column << plane.downscale >> 1
    reach = plane.downscale >> 1
    found = cell(arrays, plane, plane.flat_cells, top, left, plan.FLAT_CELL, none=0)
    for corner in tl.static_range(1, 4):
        down = top + reach * (corner >> 1)
        across = left + reach * (corner & 1)
        other = cell(arrays, plane, plane.flat_cells, down, across, plan.FLAT_CELL, none=0)
        found = tl.where(found == other, found, 0)
    return found


@gpu_helper
def _is_inside(plane: PlaneRecord, row: Tile, column: Tile) -> Tile:
    return (c.UNIT * row < plane.height) & (c.UNIT * column < plane.width)


@gpu_helper
def _fill_flat(arrays: Arrays, superblock: Superblock) -> None:
    for part in range(_UNITS // 2):
        place = tl.arange(0, 2 * _SUPERBLOCK // _UNITS) + 2 * _SUPERBLOCK // _UNITS * part
        y = c.UNIT * superblock.row + place // c.SUPERBLOCK_SIDE
        x = c.UNIT * superblock.column + place % c.SUPERBLOCK_SIDE
        found = _flat_cell(arrays, superblock.plane, y // c.UNIT, x // c.UNIT)
        total = 0
        for channel in tl.static_range(3):
            weight = load(superblock.weights + w.COLOURS + 3 * superblock.plane.number + channel)
            total += weight * ((found >> 8 * channel & 255) - scales.GREY)
        sample = rounded(total, scales.TO_SAMPLE_SHIFT)
        store(superblock.samples + sample_place(superblock.plane, y, x), sample, mask=found != 0)


@gpu_helper
def _make_reference(arrays: Arrays, superblock: Superblock, luma: PlaneRecord) -> None:
    """Store the means of luma's samples under the superblock, and the tags of its units. Luma's edges repeat."""
    plane = superblock.plane
    downscale = superblock.plane.downscale - luma.downscale
    source = samples_of(arrays.samples, luma)
    place = tl.arange(0, _SUPERBLOCK)
    y = c.UNIT * superblock.row + place // c.SUPERBLOCK_SIDE
    x = c.UNIT * superblock.column + place % c.SUPERBLOCK_SIDE
    total = tl.zeros_like(place) + (1 << 2 * downscale >> 1)
    for part in range(1 << 2 * downscale):
        down = tl.minimum((y << downscale) + (part >> downscale), luma.height - 1)
        across = tl.minimum((x << downscale) + (part & (1 << downscale) - 1), luma.width - 1)
        total += load(source + sample_place(luma, down, across))
    store(reference_samples(superblock, 0) + sample_place(plane, y, x), total >> 2 * downscale)

    tag = tl.arange(0, 2 * _UNITS)  # both tags of each unit, in raster order
    row = superblock.row + (tag >> 3)
    column = superblock.column + (tag >> 1 & 3)
    luma_row = tl.minimum(row << downscale, c.SUPERBLOCK_UNITS * luma.rows - 1)
    luma_column = tl.minimum(column << downscale, c.SUPERBLOCK_UNITS * luma.columns - 1)
    tags = load(units_of(arrays, luma) + unit_place(luma, luma_row, luma_column) + (tag & 1))
    reference_units = superblock.units - plane.rows * plane.columns * (_UNITS * _UNIT_FIELDS)
    store(reference_units + unit_place(plane, row, column) + (tag & 1), tags)


@gpu_helper
def open_superblock(
    weights: Pointer, scratch: Pointer, arrays: Arrays, number: Tile, row: Tile, column: Tile
) -> tuple[Superblock, Tile]:
    """Fill a superblock of plane `number` as if no block were sent.

    Returns it, and a bit for each unit that is sent.
    """
    plane = plane_of(arrays, number)
    step = superblock_step(weights, arrays, plane, row, column)
    samples = samples_of(arrays.samples, plane)
    units = units_of(arrays, plane)
    first_row, first_column = c.SUPERBLOCK_UNITS * row, c.SUPERBLOCK_UNITS * column
    superblock = Superblock(weights, scratch, plane, samples, units, first_row, first_column, step)
    place = tl.arange(0, _UNITS * _UNIT_FIELDS)
    unit = place // _UNIT_FIELDS
    field = place % _UNIT_FIELDS
    down, across = unit_offsets(unit)
    unit_row, unit_column = superblock.row + down, superblock.column + across
    is_inside = _is_inside(plane, unit_row, unit_column)
    is_flat = _flat_cell(arrays, plane, unit_row, unit_column) != 0
    is_flat_tag = is_inside & is_flat & (field <= c.MODE_TAG)
    fields = tl.where(is_flat_tag, c.FLAT_TAG, tl.where(field == batch_layout.STEP_FIELD, step, 0))
    store(superblock.units + unit_place(plane, unit_row, unit_column) + field, fields)
    if plane.flat_cells != batch_layout.NO_MAP:
        _fill_flat(arrays, superblock)
    if plane.number == 1:
        _make_reference(arrays, superblock, plane_of(arrays, number - batch_layout.FIRST_CHROMA))
    needed = tl.sum(tl.where(is_inside & ~is_flat & (field == 0), 1 << unit, 0))
    tl.debug_barrier()
    return superblock, needed


@gpu_helper
def is_sent(needed: Tile, unit: Tile, size: Tile) -> Tile:
    """Return whether a block has symbols, from the bits that `open_superblock` gave."""
    units = 1 << 2 * size
    return (needed >> unit) & ((1 << units) - 1) != 0
