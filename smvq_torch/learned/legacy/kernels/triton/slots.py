"""Moves samples between whole planes and blocks by slot, and shrinks luma to guide chroma."""

from collections.abc import Sequence

import triton.language as tl
from torch import Tensor

from smvq_torch.learned import scales
from smvq_torch.learned.kernels.triton.arithmetic import fetch
from smvq_torch.learned.kernels.triton.rectangles import OWN, Rectangles, address, places
from smvq_torch.learned.legacy import wiring
from smvq_torch.learned.legacy.kernels.protocol import PlaneSet
from smvq_torch.learned.planning.plan import MAX_CHROMA_SHRINK
from smvq_torch.runtime.triton.jit import Count, Pointer, Tile, gpu_helper, gpu_kernel

_SIDE = tl.constexpr(1 << MAX_CHROMA_SHRINK)  # the most luma samples on a side of a chroma sample
_BYTE_BITS = tl.constexpr(8)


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
    slot = slot_at(grid, y // scales.BLOCK, x // scales.BLOCK)
    return wiring.AREA * slot + scales.BLOCK * (y % scales.BLOCK) + x % scales.BLOCK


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


def move(
    rectangles: Rectangles, planes: Sequence[Tensor], homes: Sequence[tuple[Tensor, Tensor]], to_slots: bool
) -> None:
    """A plane's home is its batch's blocks, and its own grid of slots."""
    rows = [
        (*plane.shape, plane, blocks, grid, *grid.shape) for plane, (blocks, grid) in zip(planes, homes, strict=True)
    ]
    rectangles.launch(_move, rows, TO_SLOTS=to_slots)


@gpu_kernel
def _make_guides(
    table: Pointer,
    rows: Count,
    columns: Count,
    luma: PlaneSet[Pointer],
    chroma: PlaneSet[Pointer],
    PLACES: tl.constexpr,
) -> None:
    row, _, y, x, exists = places(table, rows, columns, PLACES)
    shrink, luma_grid, grid = fetch(row + OWN), row + OWN + 1, row + OWN + 4
    part, side = tl.arange(0, _SIDE * _SIDE)[None, :], 1 << shrink
    down, across, counts = part >> shrink, part & side - 1, part < side * side
    total = tl.sum(fetch(luma.samples + _by_slot(luma_grid, side * y + down, side * x + across), counts), 1)[:, None]
    tl.store(
        chroma.samples + _by_slot(grid, y, x), ((total + side * side // 2) >> 2 * shrink).to(tl.int16), mask=exists
    )

    starts_block, i, j = (
        exists & (y % scales.BLOCK == 0) & (x % scales.BLOCK == 0),
        y // scales.BLOCK,
        x // scales.BLOCK,
    )
    source, wanted = luma.entries + 2 * slot_at(luma_grid, side * i + down, side * j + across), starts_block & counts
    keys = (fetch(source, wanted) << _BYTE_BITS | _SIDE * _SIDE - part) << _BYTE_BITS | fetch(source + 1, wanted)
    best, entry = tl.max(keys, 1)[:, None], chroma.entries + 2 * slot_at(grid, i, j)
    tl.store(entry, (best >> 2 * _BYTE_BITS).to(tl.uint8), mask=starts_block)
    tl.store(entry + 1, best.to(tl.uint8), mask=starts_block)


def make_guides(
    rectangles: Rectangles,
    stages: Sequence[PlaneSet[Tensor]],
    grids: Sequence[Sequence[Tensor]],
    shrinks: Sequence[int],
) -> None:
    """Plane 0 of chroma's stage: the means of squares of luma's samples, and the first entry of greatest gain."""
    rows = [
        (*(scales.BLOCK * count for count in own.shape), shrink, luma, *luma.shape, own, *own.shape)
        for luma, own, shrink in zip(*grids, shrinks, strict=True)
    ]
    rectangles.launch(_make_guides, rows, *stages)
