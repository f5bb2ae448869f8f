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
OFFSETS = ((-1, 0), (0, -1), (1, 0), (0, 1))
_CAUSAL = ((-1, 0), (0, -1), (-1, 1), (-1, -1))  # north, west, north-east, north-west

# For each layout, the sides that a block looks at, by its `kind`.
SIDES = {"raster": ((UP, LEFT),), "diagonal": ((UP, RIGHT), (DOWN, LEFT))}


@dataclass(frozen=True, eq=False)
class Schedule:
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
        """The waves after the basic blocks."""
        return [slice(a, b) for a, b in itertools.pairwise(self.edges) if b > max(a, self.basic)]

    def raster_slots(self) -> np.ndarray:
        """The slot of each block in raster order, plane after plane."""
        return np.concatenate([slot_at.ravel() for slot_at in self.slot_at])

    def merge(self, parts: list[np.ndarray]) -> np.ndarray:
        """One array by slot, from an array for each plane."""
        if len(parts) == 1:
            return parts[0]
        merged = np.empty(self.size, parts[0].dtype)
        for slots, part in zip(self.slots, parts, strict=True):
            merged[slots] = part
        return merged


def grid_of(shape: tuple[int, ...], block: int) -> Grid:
    return -(-shape[-2] // block), -(-shape[-1] // block)


def _wave_numbers(layout: str, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    """Wave 0 holds the basic blocks."""
    inner = (i > 0) & (j > 0)
    if layout == "exhaustive":
        return 0 * (i + j)
    if layout == "raster":
        return (i + j - 1) * inner
    if layout == "diagonal":
        return abs(i - j)
    if layout == "slope2":
        return (2 * i + j - 2) * inner
    return 2 * i + j + 1  # "slope2-all", which has no basic blocks


@cached
def _plane_schedule(layout: str, grid: Grid) -> Schedule:
    rows, columns = grid
    size = rows * columns
    i = np.arange(rows, dtype=np.int32)[:, None]
    j = np.arange(columns, dtype=np.int32)
    wave = _wave_numbers(layout, i, j).ravel()
    order = np.argsort(wave, kind="stable")
    slot_at = np.empty(grid, np.int32)
    slot_at.ravel()[order] = np.arange(size, dtype=np.int32)
    padded = np.pad(slot_at, 1, constant_values=size)

    def at(offset: tuple[int, int]) -> np.ndarray:
        return padded[1 + offset[0] :, 1 + offset[1] :][:rows, :columns]

    above_diagonal = (j > i) & (layout == "diagonal")
    if layout in SIDES:
        pairs = zip(SIDES[layout][0], SIDES[layout][-1], strict=True)
        seen = [np.where(above_diagonal, at(OFFSETS[upper]), at(OFFSETS[lower])) for lower, upper in pairs]
    else:
        seen = [at(offset) for offset in (_CAUSAL if layout != "exhaustive" else _CAUSAL[:2])]
    neighbours = np.stack(seen, -1).reshape(size, -1).take(order, axis=0)
    edges = (0, *np.bincount(wave).cumsum().tolist())
    kind = above_diagonal.ravel()[order].view(np.uint8)
    plane = np.zeros(size, np.int32)
    return Schedule(layout, (grid,), edges, edges[1], neighbours, kind, (slot_at,), (slice(None),), (edges[1],), plane)


@cached
def schedule_for(layout: str, grids: tuple[Grid, ...]) -> Schedule:
    """The schedule of a batch of planes of any mix of sizes."""
    parts = [_plane_schedule(layout, grid) for grid in grids]
    if len(parts) == 1:
        return parts[0]
    counts = [np.diff(part.edges) for part in parts]
    totals = np.zeros(max(map(len, counts)), np.int64)
    for count in counts:
        totals[: len(count)] += count
    edges = np.concatenate([[0], totals.cumsum()])
    size = int(edges[-1])
    free = edges[:-1].copy()
    neighbours = np.empty((size, parts[0].neighbours.shape[1]), np.int32)
    kind, plane = np.empty(size, np.uint8), np.empty(size, np.int32)
    all_slots, slot_at = [], []
    for number, (part, count) in enumerate(zip(parts, counts, strict=True)):
        slots = (np.repeat(free[: len(count)] - part.edges[:-1], count) + np.arange(part.size)).astype(np.int32)
        free[: len(count)] += count
        neighbours[slots] = np.append(slots, np.int32(size))[part.neighbours]
        kind[slots], plane[slots] = part.kind, number
        all_slots.append(slots)
        slot_at.append(slots[part.slot_at[0]])
    basic = tuple(part.basic for part in parts)
    return Schedule(
        layout,
        grids,
        tuple(edges.tolist()),
        sum(basic),
        neighbours,
        kind,
        tuple(slot_at),
        tuple(all_slots),
        basic,
        plane,
    )
