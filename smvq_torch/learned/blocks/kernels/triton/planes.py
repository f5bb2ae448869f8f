"""A program's superblock: where its samples and units lie, its step, its flat units, and its reference."""

from typing import Any, NamedTuple

import triton.language as tl

from smvq_torch._runtime.triton.jit import Pointer, Tile, gpu_helper
from smvq_torch.learned import plan, scales
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.triton import batch_layout
from smvq_torch.learned.blocks.kernels.triton import weights as w
from smvq_torch.learned.blocks.kernels.triton.batch_layout import Arrays, PlaneRecord, Row
from smvq_torch.learned.kernels.triton.arithmetic import clamped, fetch, rounded
from smvq_torch.learned.planning import by_block

_PLANE_FIELDS, _UNITS, _SUPERBLOCK = map(
    tl.constexpr, (len(PlaneRecord._fields), c.UNITS_IN_SUPERBLOCK, c.SUPERBLOCK_SIDE**2)
)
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
        fields += (tl.load(arrays.planes + _PLANE_FIELDS * number + field),)
    return PlaneRecord(*fields)


@gpu_helper
def row_of(rows: Pointer, number: Tile) -> Row:
    address = rows + _ROW_FIELDS * number
    return Row(tl.load(address), tl.load(address + 1), tl.load(address + 2), tl.load(address + 3), tl.load(address + 4))


@gpu_helper
def samples_of(samples: Pointer, plane: PlaneRecord) -> Pointer:
    """In `Arrays.samples`, or an array like it."""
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
    """Of plane `number`, at the size of the superblock's plane."""
    return (
        superblock.samples
        - ((superblock.plane.number - number) * superblock.plane.rows * superblock.plane.columns).to(tl.int64)
        * _SUPERBLOCK
    )


@gpu_helper
def unit_field(superblock: Superblock, number: Tile, row: Tile, column: Tile, field: Tile, mask: Tile) -> Tile:
    """Of a unit of plane `number`. It is 0 above the plane and to its left."""
    plane = superblock.plane
    earlier = (plane.number - number) * plane.rows * plane.columns * (_UNITS * _UNIT_FIELDS)
    return fetch(
        superblock.units + (unit_place(plane, row, column) + field - earlier), mask & (row >= 0) & (column >= 0)
    )


@gpu_helper
def unit_offsets(unit: Tile) -> tuple[Tile, Tile]:
    """How far down and across a unit lies in its superblock, by its number."""
    return (unit >> 1 & 1) + (unit >> 2 & 2), (unit & 1) + (unit >> 1 & 2)


@gpu_helper
def largest_size(unit: Tile) -> Tile:
    return tl.where(unit == 0, 2, tl.where(unit & 3 == 0, 1, 0))


@gpu_helper
def mapped_step(weights: Pointer, plane: PlaneRecord, number: Tile, downscale: Tile) -> Tile:
    """As `by_block.mapped_steps`."""
    third = tl.load(weights + w.THIRD_POWERS + number % 3)
    return plane.step * third << number // 3 >> by_block.THIRD_BITS + plan.AQ_MAP_ZERO // 3 + downscale


@gpu_helper
def cell(
    arrays: Arrays, plane: PlaneRecord, place: Tile, row: Tile, column: Tile, SIDE: tl.constexpr, none: Tile
) -> Tile:
    """Of the map at `place`, whose cells have this side and whose edges repeat. A missing map is all `none`."""
    rows, columns = (plane.picture_height + SIDE - 1) // SIDE, (plane.picture_width + SIDE - 1) // SIDE
    at = place + tl.minimum(row, rows - 1) * columns + tl.minimum(column, columns - 1)
    return tl.load(arrays.maps + at, mask=place != batch_layout.NO_MAP, other=none)


@gpu_helper
def superblock_step(weights: Pointer, arrays: Arrays, plane: PlaneRecord, row: Tile, column: Tile) -> Tile:
    """As `layout.superblock_steps`."""
    part = tl.arange(0, _UNITS)
    downscale = plane.downscale
    down = (row << downscale) + (part >> downscale)
    across = (column << downscale) + (part & (1 << downscale) - 1)
    numbers = cell(arrays, plane, plane.aq_map, down, across, plan.AQ_CELL, plan.AQ_MAP_ZERO)
    number = tl.sum(tl.where(part >> 2 * downscale == 0, numbers, 0)) + (1 << 2 * downscale >> 1) >> 2 * downscale
    step = mapped_step(weights, plane, number, downscale) << c.FREQUENCY_WEIGHT_BITS
    return clamped(step // tl.load(weights + w.FIRST_WEIGHTS + plane.weighting), scales.MIN_STEP, scales.MAX_STEP)


@gpu_helper
def _flat_cell(arrays: Arrays, plane: PlaneRecord, row: Tile, column: Tile) -> Tile:
    """The cell that fills each of these units, or 0."""
    top = row << plane.downscale >> 1
    left = column << plane.downscale >> 1
    reach = plane.downscale >> 1
    found = cell(arrays, plane, plane.flat_cells, top, left, plan.FLAT_CELL, 0)
    for corner in tl.static_range(1, 4):
        other = cell(
            arrays, plane, plane.flat_cells, top + reach * (corner >> 1), left + reach * (corner & 1), plan.FLAT_CELL, 0
        )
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
            weight = tl.load(superblock.weights + w.COLOURS + 3 * superblock.plane.number + channel)
            total += weight * ((found >> 8 * channel & 255) - scales.GREY)
        sample = rounded(total, scales.TO_SAMPLE_SHIFT).to(tl.int16)
        tl.store(superblock.samples + sample_place(superblock.plane, y, x), sample, mask=found != 0)


@gpu_helper
def _make_reference(arrays: Arrays, superblock: Superblock, luma: PlaneRecord) -> None:
    """The means of luma's samples under the superblock, and the tags of its units. Luma's edges repeat."""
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
        total += fetch(source + sample_place(luma, down, across))
    tl.store(reference_samples(superblock, 0) + sample_place(plane, y, x), (total >> 2 * downscale).to(tl.int16))
    tag = tl.arange(0, 2 * _UNITS)
    row = superblock.row + (tag >> 3)
    column = superblock.column + (tag >> 1 & 3)
    luma_row = tl.minimum(row << downscale, c.SUPERBLOCK_UNITS * luma.rows - 1)
    luma_column = tl.minimum(column << downscale, c.SUPERBLOCK_UNITS * luma.columns - 1)
    tags = tl.load(units_of(arrays, luma) + unit_place(luma, luma_row, luma_column) + (tag & 1))
    tl.store(
        superblock.units
        - plane.rows * plane.columns * (_UNITS * _UNIT_FIELDS)
        + unit_place(plane, row, column)
        + (tag & 1),
        tags,
    )


@gpu_helper
def open_superblock(
    weights: Pointer, scratch: Pointer, arrays: Arrays, number: Tile, row: Tile, column: Tile
) -> tuple[Superblock, Tile]:
    """Fill a superblock of plane `number` as if no block were sent.

    Returns it, and a bit for each unit that is sent.
    """
    plane = plane_of(arrays, number)
    step = superblock_step(weights, arrays, plane, row, column)
    pointers = samples_of(arrays.samples, plane), units_of(arrays, plane)
    superblock = Superblock(
        weights, scratch, plane, pointers[0], pointers[1], c.SUPERBLOCK_UNITS * row, c.SUPERBLOCK_UNITS * column, step
    )
    place = tl.arange(0, _UNITS * _UNIT_FIELDS)
    unit = place // _UNIT_FIELDS
    field = place % _UNIT_FIELDS
    down, across = unit_offsets(unit)
    is_inside = _is_inside(plane, superblock.row + down, superblock.column + across)
    is_flat = _flat_cell(arrays, plane, superblock.row + down, superblock.column + across) != 0
    fields = tl.where(
        is_inside & is_flat & (field <= c.MODE_TAG), c.FLAT_TAG, tl.where(field == batch_layout.STEP_FIELD, step, 0)
    )
    tl.store(
        superblock.units + unit_place(plane, superblock.row + down, superblock.column + across) + field,
        fields.to(tl.int16),
    )
    if plane.flat_cells != batch_layout.NO_MAP:
        _fill_flat(arrays, superblock)
    if plane.number == 1:
        _make_reference(arrays, superblock, plane_of(arrays, number - 2))
    needed = tl.sum(tl.where(is_inside & ~is_flat & (field == 0), 1 << unit, 0))
    tl.debug_barrier()
    return superblock, needed


@gpu_helper
def is_sent(needed: Tile, unit: Tile, size: Tile) -> Tile:
    return needed >> unit & (1 << (1 << 2 * size)) - 1 != 0
