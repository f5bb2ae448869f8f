"""`learned`: between pixels, whole planes of samples, and blocks by slot."""

import numpy as np

from smvq_torch.learned.kernels.protocol import Decoded
from smvq_torch.learned.lattice import COLOUR
from smvq_torch.learned.plan import PLAIN_CELL
from smvq_torch.learned.scales import (
    DOUBLING_BITS,
    DOUBLING_TAPS,
    GREY,
    HALVING_BITS,
    HALVING_TAPS,
    SAMPLE_LIMIT,
    TO_SAMPLE_SHIFT,
)
from smvq_torch.learned.slots import AREA, BLOCK
from smvq_torch.runtime.numba.jit import i32, inline, kernel, u32
from smvq_torch.runtime.numba.simd import load_ints, store
from smvq_torch.waves.schedule import grid_of

_HALVING_REACH, _DOUBLING_REACH = len(HALVING_TAPS) // 2 - 1, len(DOUBLING_TAPS) // 2


@inline
def _sample(total: int, shift: int) -> int:
    return min(max(i32(total + (1 << shift - 1)) >> shift, -SAMPLE_LIMIT), SAMPLE_LIMIT)


@inline
def _repeat_ends(line: np.ndarray, start: int, stop: int) -> None:
    for x in range(start):
        line[x] = line[start]
    for x in range(stop, len(line)):
        line[x] = line[stop - 1]


@kernel
def _to_samples(pixels: np.ndarray, plane: int, samples: np.ndarray) -> None:
    channels, height, width = pixels.shape
    a, b, c = i32(COLOUR[plane, 0]), i32(COLOUR[plane, 1]), i32(COLOUR[plane, 2])
    for y in range(len(samples)):
        row, line = min(y, height - 1), samples[y]
        red, green, blue = pixels[0, row], pixels[channels // 2, row], pixels[channels - 1, row]
        for x in range(width):
            line[x] = _sample(a * (red[x] - GREY) + b * (green[x] - GREY) + c * (blue[x] - GREY), TO_SAMPLE_SHIFT)
        _repeat_ends(line, 0, width)


def to_samples(pixels: np.ndarray, plane: int, multiple: int) -> np.ndarray:
    """One plane of uint8 (C, H, W) pixels. The edges repeat, up to a multiple."""
    samples = np.empty([count * multiple for count in grid_of(pixels.shape, multiple)], np.int16)
    _to_samples(pixels, plane, samples)
    return samples


@kernel
def halved(plane: np.ndarray) -> np.ndarray:
    height, width = plane.shape
    half, line = np.empty((height // 2, width // 2), np.int16), np.empty(width + len(HALVING_TAPS), np.int32)
    middle, even, odd = line[_HALVING_REACH:], np.empty(len(line) // 2, np.int32), np.empty(len(line) // 2, np.int32)
    for y in range(height // 2):
        line[:] = 0
        for tap in range(len(HALVING_TAPS)):
            source, weight = plane[min(max(2 * y + tap - _HALVING_REACH, 0), height - 1)], i32(HALVING_TAPS[tap])
            for x in range(width):
                middle[x] += weight * source[x]
        _repeat_ends(line, _HALVING_REACH, _HALVING_REACH + width)
        for x in range(len(even)):
            even[x], odd[x] = line[2 * x], line[2 * x + 1]
        for x in range(width // 2):
            total = 0
            for tap in range(len(HALVING_TAPS) // 2):
                total += HALVING_TAPS[2 * tap] * even[x + tap] + HALVING_TAPS[2 * tap + 1] * odd[x + tap]
            half[y, x] = _sample(total, 2 * HALVING_BITS)
    return half


@kernel
def double(half: np.ndarray, plane: np.ndarray) -> None:
    """Fill `plane`, whose sides are even and at most twice those of `half`."""
    height, width = half.shape
    taps, line = len(DOUBLING_TAPS), np.empty(width + 2 * _DOUBLING_REACH, np.int32)
    middle = line[_DOUBLING_REACH:]
    for y in range(len(plane)):
        line[:] = 0
        for tap in range(taps):
            row = (y >> 1) + (_DOUBLING_REACH - tap if y & 1 else tap - _DOUBLING_REACH)
            source, weight = half[min(max(row, 0), height - 1)], i32(DOUBLING_TAPS[tap])
            for x in range(width):
                middle[x] += weight * source[x]
        _repeat_ends(line, _DOUBLING_REACH, _DOUBLING_REACH + width)
        target = plane[y]
        for x in range(len(target) // 2):
            even = odd = 0
            for tap in range(len(DOUBLING_TAPS)):
                even += DOUBLING_TAPS[tap] * line[x + tap]
                odd += DOUBLING_TAPS[tap] * line[x + (len(DOUBLING_TAPS) - tap)]
            target[2 * x], target[2 * x + 1] = _sample(even, 2 * DOUBLING_BITS), _sample(odd, 2 * DOUBLING_BITS)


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


def fill_plane(samples: np.ndarray, slot_at: np.ndarray, shrink: int, plane: np.ndarray) -> None:
    """Blocks by slot -> the whole plane, at full size."""
    if not shrink:
        _from_slots(samples, slot_at, plane)
        return
    half = np.empty([count * BLOCK << shrink - 1 for count in slot_at.shape], np.int16)
    fill_plane(samples, slot_at, shrink - 1, half)
    double(half, plane)


@kernel
def make_guide(
    luma: Decoded[np.ndarray], luma_slots: np.ndarray, shrink: int, chroma: Decoded[np.ndarray], slot_at: np.ndarray
) -> None:
    """Plane 0 of `chroma`: the means of squares of luma's samples, and the first of their entries of greatest gain."""
    side, totals = 1 << shrink, np.empty(AREA, np.int32)
    for i in range(slot_at.shape[0]):
        for j in range(slot_at.shape[1]):
            totals[:] = 0
            best = luma_slots[i << shrink, j << shrink]
            for part in range(side * side):
                down, across = part >> shrink, part & side - 1
                row, column = min(side * i + down, len(luma_slots) - 1), min(side * j + across, luma_slots.shape[1] - 1)
                source = luma_slots[row, column]
                best = source if luma.entries[0, source, 0] > luma.entries[0, best, 0] else best
                block = luma.samples[0, source]
                for y in range(BLOCK):
                    line = BLOCK * (BLOCK * down + y >> shrink)
                    for x in range(BLOCK):
                        totals[u32(line + (BLOCK * across + x >> shrink))] += block[BLOCK * y + x]
            slot = slot_at[i, j]
            for k in range(AREA):
                chroma.samples[0, slot, k] = (totals[k] + (side * side >> 1)) >> 2 * shrink
            chroma.entries[0, slot, 0], chroma.entries[0, slot, 1] = luma.entries[0, best, 0], luma.entries[0, best, 1]


@kernel
def paint_plain(colours: np.ndarray, cells: np.ndarray, pixels: np.ndarray) -> None:
    for channel in range(len(pixels)):
        for y in range(pixels.shape[1]):
            for column in range(cells.shape[1]):
                number = cells[y // PLAIN_CELL, column]
                if number:
                    pixels[channel, y, PLAIN_CELL * column : PLAIN_CELL * (column + 1)] = colours[number - 1, channel]
