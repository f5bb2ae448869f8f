"""Moves samples between whole planes and blocks by slot, and downscales luma to reference chroma."""

import numpy as np

from smvq_torch._runtime.numba.jit import kernel, u32
from smvq_torch._runtime.numba.simd import load_ints, store
from smvq_torch.learned.frozen.kernels.records import PlaneSet
from smvq_torch.learned.frozen.wiring import AREA
from smvq_torch.learned.scales import BLOCK


@kernel
def to_slots(plane: np.ndarray, slot_at: np.ndarray, samples: np.ndarray) -> None:
    for y in range(len(plane)):
        for column in range(slot_at.shape[1]):
            line = load_ints(plane, y * plane.shape[1] + BLOCK * column)
            store(samples, AREA * slot_at[y // BLOCK, column] + BLOCK * (y % BLOCK), line)


@kernel
def _from_slots(samples: np.ndarray, slot_at: np.ndarray, plane: np.ndarray) -> None:
    for y in range(len(plane)):
        for column in range(slot_at.shape[1]):
            line = load_ints(samples, AREA * slot_at[y // BLOCK, column] + BLOCK * (y % BLOCK))
            store(plane, y * plane.shape[1] + BLOCK * column, line)


def from_slots(samples: np.ndarray, slot_at: np.ndarray) -> np.ndarray:
    plane = np.empty([BLOCK * count for count in slot_at.shape], np.int16)
    _from_slots(samples, slot_at, plane)
    return plane


@kernel
def make_reference(
    luma: PlaneSet[np.ndarray],
    luma_slots: np.ndarray,
    downscale: int,
    chroma: PlaneSet[np.ndarray],
    slot_at: np.ndarray,
) -> None:
    """Plane 0 of `chroma`: the means of squares of luma's samples, and the first of their entries of greatest gain."""
    side, totals = 1 << downscale, np.empty(AREA, np.int32)
    for i in range(slot_at.shape[0]):
        for j in range(slot_at.shape[1]):
            totals[:] = 0
            best = luma_slots[i << downscale, j << downscale]
            for part in range(side * side):
                down, across = part >> downscale, part & side - 1
                row, column = min(side * i + down, len(luma_slots) - 1), min(side * j + across, luma_slots.shape[1] - 1)
                source = luma_slots[row, column]
                best = source if luma.entries[0, source, 0] > luma.entries[0, best, 0] else best
                block = luma.samples[0, source]
                for y in range(BLOCK):
                    line = BLOCK * (BLOCK * down + y >> downscale)
                    for x in range(BLOCK):
                        totals[u32(line + (BLOCK * across + x >> downscale))] += block[BLOCK * y + x]
            slot = slot_at[i, j]
            for k in range(AREA):
                chroma.samples[0, slot, k] = (totals[k] + (side * side >> 1)) >> 2 * downscale
            chroma.entries[0, slot, 0], chroma.entries[0, slot, 1] = luma.entries[0, best, 0], luma.entries[0, best, 1]
