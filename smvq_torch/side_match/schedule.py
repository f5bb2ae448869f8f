"""Wavefront schedules: the order in which blocks are coded, and whom each block looks at.

A block's *slot* is its place in coding order. Slots go wave by wave; within a wave plane by plane; within a plane in
raster order. So a wave is one contiguous run of slots that covers the whole batch.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from smvq_torch._runtime.memory.cache import cached

Grid = tuple[int, int]  # rows and columns of blocks
Size = tuple[int, int]  # height and width in pixels
UP, LEFT, DOWN, RIGHT = range(4)
OFFSETS = ((-1, 0), (0, -1), (1, 0), (0, 1))  # rows down and columns across, to the neighbour on each side
_CAUSAL = ((-1, 0), (0, -1), (-1, 1), (-1, -1))  # north, west, north-east, north-west

# For each layout, the sides that a block looks at, by its `kind`.
SIDES = {"raster": ((UP, LEFT),), "diagonal": ((UP, RIGHT), (DOWN, LEFT))}


@dataclass(frozen=True, eq=False)
class Schedule:
    """The slots and waves of a batch of planes. `schedule_for` makes one."""

    layout: str
    grids: tuple[Grid, ...]
    edges: tuple[int, ...]  # wave w is slots edges[w]:edges[w + 1]
    basic: int  # the first `basic` slots look at nobody
    neighbours: np.ndarray  # int32 (n, k): slots, with n for a missing neighbour
    kind: np.ndarray  # uint8 (n,): which entry of SIDES[layout]
    slot_at: tuple[np.ndarray, ...]  # for each plane, int32 (rows, columns)
    slots: tuple[np.ndarray | slice, ...]  # for each plane, its slots in order
    plane_basic: tuple[int, ...]  # for each plane, how many of its blocks are basic
    plane: np.ndarray  # int32 (n,): the plane of each slot

    @property
    def size(self) -> int:
        return self.edges[-1]

    @functools.cached_property
    def widest(self) -> int:
        """The most blocks in one of `waves`."""
        return max((wave.stop - wave.start for wave in self.waves()), default=0)

    @functools.cached_property
    def plane_sizes(self) -> tuple[int, ...]:
        return tuple(rows * columns for rows, columns in self.grids)

    def waves(self) -> list[slice]:
        """Returns the slots of each wave after the basic blocks. Empty waves are left out."""
        return [slice(start, stop) for start, stop in itertools.pairwise(self.edges) if stop > max(start, self.basic)]

    def raster_slots(self) -> np.ndarray:
        """Returns the slot of each block in raster order, plane after plane."""
        return np.concatenate([slot_at.ravel() for slot_at in self.slot_at])


def grid_of(shape: tuple[int, ...], block: int) -> Grid:
    """Returns how many rows and columns of blocks cover a plane of this shape."""
    return -(-shape[-2] // block), -(-shape[-1] // block)


def _wave_numbers(layout: str, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """Returns the wave of the block in each row i and column j. Wave 0 holds the basic blocks."""
    inner = (i > 0) & (j > 0)
    if layout == "exhaustive":
        return np.zeros_like(i + j)
    if layout == "raster":
        return np.where(inner, i + j - 1, 0)
    if layout == "diagonal":
        return abs(i - j)
    if layout == "slope2":
        return np.where(inner, 2 * i + j - 2, 0)
    return 2 * i + j + 1  # "slope2-all", which has no basic blocks


def _neighbour_slots(layout: str, slot_at: np.ndarray, above_diagonal: np.ndarray) -> np.ndarray:
    """Returns the slots that each block of a plane looks at, (rows, columns, k)."""
    rows, columns = slot_at.shape
    padded = np.pad(slot_at, 1, constant_values=slot_at.size)

    def at(offset: tuple[int, int]) -> np.ndarray:
        top, left = 1 + offset[0], 1 + offset[1]
        return padded[top : top + rows, left : left + columns]

    if layout == "diagonal":
        pairs = zip(*SIDES[layout], strict=True)
        seen = [np.where(above_diagonal, at(OFFSETS[upper]), at(OFFSETS[lower])) for lower, upper in pairs]
    elif layout in ("raster", "exhaustive"):
        seen = [at(OFFSETS[UP]), at(OFFSETS[LEFT])]
    else:
        seen = [at(offset) for offset in _CAUSAL]
    return np.stack(seen, -1)


@cached
def _plane_schedule(layout: str, grid: Grid) -> Schedule:
    rows, columns = grid
    size = rows * columns
    i = np.arange(rows, dtype=np.int32)[:, None]
    j = np.arange(columns, dtype=np.int32)
    wave = _wave_numbers(layout, i, j).ravel()
    order = np.argsort(wave, kind="stable")  # each slot's place in raster order
    slot_at = np.empty(grid, np.int32)
    slot_at.ravel()[order] = np.arange(size, dtype=np.int32)
    above_diagonal = j > i if layout == "diagonal" else np.zeros(grid, bool)
    neighbours = _neighbour_slots(layout, slot_at, above_diagonal)
    edges = (0, *np.bincount(wave).cumsum().tolist())
    return Schedule(
        layout=layout,
        grids=(grid,),
        edges=edges,
        basic=edges[1],
        neighbours=neighbours.reshape(size, -1).take(order, axis=0),
        kind=above_diagonal.ravel()[order].view(np.uint8),
        slot_at=(slot_at,),
        slots=(slice(None),),
        plane_basic=(edges[1],),
        plane=np.zeros(size, np.int32),
    )


@cached
def schedule_for(layout: str, grids: tuple[Grid, ...]) -> Schedule:
    """Returns the schedule of a batch of planes of any mix of sizes. It interleaves their own, wave by wave."""
    parts = [_plane_schedule(layout, grid) for grid in grids]
    if len(parts) == 1:
        return parts[0]
    wave_sizes = [np.diff(part.edges) for part in parts]
    totals = np.zeros(max(map(len, wave_sizes)), np.int64)
    for sizes in wave_sizes:
        totals[: len(sizes)] += sizes
    edges = np.concatenate([[0], totals.cumsum()])
    size = int(edges[-1])

    next_free = edges[:-1].copy()  # in each wave, the first slot that no plane has taken yet
    neighbours = np.empty((size, parts[0].neighbours.shape[1]), np.int32)
    kind = np.empty(size, np.uint8)
    plane = np.empty(size, np.int32)
    all_slots = []
    slot_at = []
    for number, (part, sizes) in enumerate(zip(parts, wave_sizes, strict=True)):
        shifts = next_free[: len(sizes)] - part.edges[:-1]  # from the plane's own slots to the batch's, in each wave
        slots = (np.repeat(shifts, sizes) + np.arange(part.size)).astype(np.int32)
        next_free[: len(sizes)] += sizes
        slots_or_missing = np.append(slots, np.int32(size))
        neighbours[slots] = slots_or_missing[part.neighbours]
        kind[slots] = part.kind
        plane[slots] = number
        all_slots.append(slots)
        slot_at.append(slots[part.slot_at[0]])
    plane_basic = tuple(part.basic for part in parts)
    return Schedule(
        layout=layout,
        grids=grids,
        edges=tuple(edges.tolist()),
        basic=sum(plane_basic),
        neighbours=neighbours,
        kind=kind,
        slot_at=tuple(slot_at),
        slots=tuple(all_slots),
        plane_basic=plane_basic,
        plane=plane,
    )
