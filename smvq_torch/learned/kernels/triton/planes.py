"""`learned`: between pixels, whole planes of samples, and blocks by slot. See `sheets` for who owns what."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import triton.language as tl
from torch import Tensor

from smvq_torch.learned import scales, slots
from smvq_torch.learned.kernels.protocol import Decoded
from smvq_torch.learned.kernels.triton.arithmetic import clamped, fetch, rounded, within
from smvq_torch.learned.kernels.triton.sheets import OWN, Row, Sheets, address, places
from smvq_torch.learned.kernels.triton.weights import Tables
from smvq_torch.learned.lattice import COLOUR
from smvq_torch.learned.plan import MAX_CHROMA_SHRINK
from smvq_torch.runtime.triton.jit import Count, Pointer, Tile, gpu_helper, gpu_kernel
from smvq_torch.waves.schedule import grid_of

_HALVING_TAPS, _DOUBLING_TAPS = tl.constexpr(len(scales.HALVING_TAPS)), tl.constexpr(len(scales.DOUBLING_TAPS))
_SIDE = tl.constexpr(1 << MAX_CHROMA_SHRINK)  # the most luma samples on a side of a chroma sample
_BYTE_BITS = tl.constexpr(8)


class Mix(NamedTuple):
    """A plane is (weights · pixel + bias) >> shift."""

    weights: Sequence[int]
    bias: int
    shift: int

    @classmethod
    def of(cls, plane: int) -> "Mix":
        weights, shift = COLOUR[plane].tolist(), scales.TO_SAMPLE_SHIFT
        return cls(weights, (1 << shift - 1) - scales.GREY * sum(weights), shift)


def source_columns(pixels: Tensor) -> Row:
    """What `channel_at` needs. Grey is three equal channels."""
    channel_stride, *strides = pixels.stride()
    return pixels, *pixels.shape[1:], channel_stride * (len(pixels) > 1), *strides


@gpu_helper
def channel_at(source: Pointer, channel: Tile, y: Tile, x: Tile) -> Tile:
    """The edges repeat."""
    height, width, strides = tl.load(source + 1), tl.load(source + 2), source + 3
    offset = tl.minimum(y, height - 1) * tl.load(strides + 1) + tl.minimum(x, width - 1) * tl.load(strides + 2)
    return fetch(address(source, tl.uint8) + channel * tl.load(strides) + offset)


@gpu_kernel
def _mix(table: Pointer, rows: Count, columns: Count, PLACES: tl.constexpr) -> None:
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    target, bias, shift, weights, source = row + OWN, row + OWN + 1, row + OWN + 2, row + OWN + 3, row + OWN + 6
    total = fetch(bias) + tl.zeros(place.shape, tl.int32)
    for channel in tl.static_range(3):
        total += fetch(weights + channel) * channel_at(source, channel, y, x)
    tl.store(address(target, tl.int16) + place, (total >> fetch(shift)).to(tl.int16), mask=exists)


def mixed(sheets: Sheets, jobs: Sequence[tuple[Tensor, Mix, int]]) -> list[Tensor]:
    """Each job has pixels, their mix, and the multiple that the plane is padded to."""
    planes, rows = [], []
    for pixels, mix, multiple in jobs:
        planes.append(sheets.queue.empty([n * multiple for n in grid_of(pixels.shape, multiple)], torch.int16))
        rows.append((*planes[-1].shape, planes[-1], mix.bias, mix.shift, *mix.weights, *source_columns(pixels)))
    sheets.launch(_mix, rows)
    return planes


@gpu_helper
def sample_at(source: Pointer, y: Tile, x: Tile) -> Tile:
    """From the columns of a plane: its address, height and width. The edges repeat."""
    height, width = tl.load(source + 1), tl.load(source + 2)
    return fetch(address(source, tl.int16) + clamped(y, 0, height - 1) * width + clamped(x, 0, width - 1))


@gpu_kernel
def _halve(table: Pointer, rows: Count, columns: Count, tables: Tables, PLACES: tl.constexpr) -> None:
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    tap, reach = tl.arange(0, 16)[None, :], _HALVING_TAPS // 2 - 1
    across, total = fetch(tables.halving + tap, tap < _HALVING_TAPS), tl.zeros((PLACES, 16), tl.int32)
    for down in range(_HALVING_TAPS):
        total += tl.load(tables.halving + down) * sample_at(row + OWN + 1, 2 * y + down - reach, 2 * x + tap - reach)
    half = within(rounded(tl.sum(total * across, 1)[:, None], 2 * scales.HALVING_BITS), scales.SAMPLE_LIMIT)
    tl.store(address(row + OWN, tl.int16) + place, half.to(tl.int16), mask=exists)


@gpu_helper
def _doubled_from(place: Tile, tap: Tile) -> Tile:
    return (place >> 1) + (tap - _DOUBLING_TAPS // 2) * (1 - 2 * (place & 1))


@gpu_kernel
def _double(table: Pointer, rows: Count, columns: Count, tables: Tables, PLACES: tl.constexpr) -> None:
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    tap = tl.arange(0, 8)[None, :]
    across, total = fetch(tables.doubling + tap, tap < _DOUBLING_TAPS), tl.zeros((PLACES, 8), tl.int32)
    for down in range(_DOUBLING_TAPS):
        total += tl.load(tables.doubling + down) * sample_at(
            row + OWN + 1, _doubled_from(y, down), _doubled_from(x, tap)
        )
    whole = within(rounded(tl.sum(total * across, 1)[:, None], 2 * scales.DOUBLING_BITS), scales.SAMPLE_LIMIT)
    tl.store(address(row + OWN, tl.int16) + place, whole.to(tl.int16), mask=exists)


def resized(sheets: Sheets, kernel: Any, planes: Sequence[Tensor], times: Sequence[int], factor: float) -> list[Tensor]:
    """Each plane goes through the kernel so many times."""
    planes = list(planes)
    for turn in range(max(times, default=0)):
        rows = []
        for number in (number for number, count in enumerate(times) if count > turn):
            source = planes[number]
            planes[number] = sheets.queue.empty([int(side * factor) for side in source.shape], torch.int16)
            rows.append((*planes[number].shape, planes[number], source, *source.shape))
        sheets.launch(kernel, rows, sheets.tables)
    return planes


def halved(sheets: Sheets, planes: Sequence[Tensor], times: Sequence[int]) -> list[Tensor]:
    return resized(sheets, _halve, planes, times, 0.5)


def doubled(sheets: Sheets, planes: Sequence[Tensor], times: Sequence[int]) -> list[Tensor]:
    return resized(sheets, _double, planes, times, 2)


@gpu_helper
def slot_at(grid: Pointer, row: Tile, column: Tile) -> Tile:
    """From the columns of a grid of slots: its address, rows and columns. The last row and column repeat."""
    rows, columns = tl.load(grid + 1), tl.load(grid + 2)
    return tl.load(address(grid, tl.int32) + tl.minimum(row, rows - 1) * columns + tl.minimum(column, columns - 1)).to(
        tl.int64
    )


@gpu_helper
def _by_slot(grid: Pointer, y: Tile, x: Tile) -> Tile:
    """Where a sample lies among the blocks."""
    slot = slot_at(grid, y // slots.BLOCK, x // slots.BLOCK)
    return slots.AREA * slot + slots.BLOCK * (y % slots.BLOCK) + x % slots.BLOCK


@gpu_kernel
def _move(table: Pointer, rows: Count, columns: Count, TO_SLOTS: tl.constexpr, PLACES: tl.constexpr) -> None:
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    in_plane, in_blocks = (
        address(row + OWN, tl.int16) + place,
        address(row + OWN + 1, tl.int16) + _by_slot(row + OWN + 2, y, x),
    )
    if TO_SLOTS:
        tl.store(in_blocks, tl.load(in_plane), mask=exists)
    else:
        tl.store(in_plane, tl.load(in_blocks), mask=exists)


def move(sheets: Sheets, planes: Sequence[Tensor], homes: Sequence[tuple[Tensor, Tensor]], to_slots: bool) -> None:
    """A plane's home is its batch's blocks, and its own grid of slots."""
    rows = [
        (*plane.shape, plane, blocks, grid, *grid.shape) for plane, (blocks, grid) in zip(planes, homes, strict=True)
    ]
    sheets.launch(_move, rows, TO_SLOTS=to_slots)


@gpu_kernel
def _make_guides(
    table: Pointer, rows: Count, columns: Count, luma: Decoded[Pointer], chroma: Decoded[Pointer], PLACES: tl.constexpr
) -> None:
    row, _, y, x, exists = places(table, rows, columns, PLACES)
    shrink, luma_grid, grid = fetch(row + OWN), row + OWN + 1, row + OWN + 4
    part, side = tl.arange(0, _SIDE * _SIDE)[None, :], 1 << shrink
    down, across, counts = part >> shrink, part & side - 1, part < side * side
    total = tl.sum(fetch(luma.samples + _by_slot(luma_grid, side * y + down, side * x + across), counts), 1)[:, None]
    tl.store(
        chroma.samples + _by_slot(grid, y, x), ((total + side * side // 2) >> 2 * shrink).to(tl.int16), mask=exists
    )

    starts_block, i, j = exists & (y % slots.BLOCK == 0) & (x % slots.BLOCK == 0), y // slots.BLOCK, x // slots.BLOCK
    source, wanted = luma.entries + 2 * slot_at(luma_grid, side * i + down, side * j + across), starts_block & counts
    keys = (fetch(source, wanted) << _BYTE_BITS | _SIDE * _SIDE - part) << _BYTE_BITS | fetch(source + 1, wanted)
    best, entry = tl.max(keys, 1)[:, None], chroma.entries + 2 * slot_at(grid, i, j)
    tl.store(entry, (best >> 2 * _BYTE_BITS).to(tl.uint8), mask=starts_block)
    tl.store(entry + 1, best.to(tl.uint8), mask=starts_block)


def make_guides(
    sheets: Sheets, stages: Sequence[Decoded[Tensor]], grids: Sequence[Sequence[Tensor]], shrinks: Sequence[int]
) -> None:
    """Plane 0 of chroma's stage: the means of squares of luma's samples, and the first entry of greatest gain."""
    rows = [
        (*(slots.BLOCK * count for count in own.shape), shrink, luma, *luma.shape, own, *own.shape)
        for luma, own, shrink in zip(*grids, shrinks, strict=True)
    ]
    sheets.launch(_make_guides, rows, *stages)
