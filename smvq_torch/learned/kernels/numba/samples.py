"""Turns pixels into planes of samples on the CPU, and halves and doubles those planes."""

from typing import Any

import numpy as np

from smvq_torch._runtime.numba.jit import allocating, helper, i32, i64, inline, kernel
from smvq_torch._runtime.numba.narrow import saturated_pairs
from smvq_torch._runtime.numba.simd import (
    add,
    clipped,
    interleaved,
    load_ints,
    load_pair,
    load_words,
    maximum,
    minimum,
    pair_products,
    shift_right,
    splat,
    splat_words,
    store,
    subtract,
    times,
)
from smvq_torch.learned.plan import FLAT_CELL
from smvq_torch.learned.scales import (
    COLOUR,
    COLOUR_BITS,
    DOUBLING_BITS,
    DOUBLING_TAPS,
    GREY,
    HALVING_BITS,
    HALVING_TAPS,
    SAMPLE_BITS,
    SAMPLE_LIMIT,
    TO_PIXEL_SHIFT,
    TO_SAMPLE_SHIFT,
)
from smvq_torch.side_match.schedule import grid_of

_PIXEL_BIAS = (GREY << TO_PIXEL_SHIFT) + (1 << (TO_PIXEL_SHIFT - 1))
# The rows of COLOUR are multiples of (1, 1, 1), (1, 0, -1) and (1, -2, 1), so each plane needs one product. The first
# two factors are too large for an int16, and are taken as 1 plus a negative fraction.
_FRACTIONS = COLOUR[:, 0] - (np.array([1, 1, 0]) << COLOUR_BITS)
_OF_PLACES = (np.eye(2, dtype=int)[:, None] * _FRACTIONS[:, None]).astype(np.int16)  # pairs, for even and odd places
_HALVING_REACH = len(HALVING_TAPS) // 2 - 1
_DOUBLING_REACH = len(DOUBLING_TAPS) // 2
# An even place and the odd one after it have mirrored taps. These give their sum and their difference.
_EVEN_TAPS = np.append(DOUBLING_TAPS, 0)
_SUM_TAPS = _EVEN_TAPS + _EVEN_TAPS[::-1]
_DIFFERENCE_TAPS = _EVEN_TAPS - _EVEN_TAPS[::-1]
_DOUBLED_BITS = 2 * (DOUBLING_BITS + 1)  # of a sample, after `_doubled_sums` down and across


@inline
def _sample(total: int, shift: int) -> int:
    """Round a sum to a sample, within the samples' limits."""
    return min(max(i32(total + (1 << (shift - 1))) >> shift, -SAMPLE_LIMIT), SAMPLE_LIMIT)


@inline
def _repeat_ends(line: np.ndarray, start: int, stop: int) -> None:
    """Fill a line outside start:stop with the nearest value inside."""
    for x in range(start):
        line[x] = line[start]
    for x in range(stop, len(line)):
        line[x] = line[stop - 1]


@kernel
def _to_samples(pixels: np.ndarray, plane: int, samples: np.ndarray) -> None:
    channels, height, width = pixels.shape
    red_weight, green_weight, blue_weight = i32(COLOUR[plane, 0]), i32(COLOUR[plane, 1]), i32(COLOUR[plane, 2])
    for y in range(len(samples)):
        row = min(y, height - 1)
        line = samples[y]
        red = pixels[0, row]  # in a grey picture, all three are its one channel
        green = pixels[channels // 2, row]
        blue = pixels[channels - 1, row]
        for x in range(width):
            total = red_weight * (red[x] - GREY) + green_weight * (green[x] - GREY) + blue_weight * (blue[x] - GREY)
            line[x] = _sample(total, TO_SAMPLE_SHIFT)
        _repeat_ends(line, 0, width)


def to_samples(pixels: np.ndarray, plane: int, multiple: int) -> np.ndarray:
    """Return one plane of uint8 (C, H, W) pixels. The edges repeat, until the sides are multiples of `multiple`."""
    samples = np.empty([count * multiple for count in grid_of(pixels.shape, multiple)], np.int16)
    _to_samples(pixels, plane, samples)
    return samples


@kernel
def halved(plane: np.ndarray) -> np.ndarray:
    """Return a plane at half size. Each line is filtered down the columns, and then across."""
    height, width = plane.shape
    half = np.empty((height // 2, width // 2), np.int16)
    line = np.empty(width + len(HALVING_TAPS), np.int32)
    middle = line[_HALVING_REACH:]
    even = np.empty(len(line) // 2, np.int32)
    odd = np.empty(len(line) // 2, np.int32)
    for y in range(height // 2):
        line[:] = 0
        for tap in range(len(HALVING_TAPS)):
            source = plane[min(max(2 * y + tap - _HALVING_REACH, 0), height - 1)]
            weight = i32(HALVING_TAPS[tap])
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


@inline
def _three_taps(taps: np.ndarray, a: Any, b: Any, c: Any) -> Any:
    return add(add(times(a, splat(taps[0])), times(b, splat(taps[1]))), times(c, splat(taps[2])))


@inline
def _doubled_sums(array: np.ndarray, starts: tuple[int, ...], x: int) -> tuple[Any, Any]:
    """Return twice the doubling filter's sums for eight even places, and for the odd ones after them.

    Their seven neighbours start at x plus each of `starts`.
    """
    a, b, c = load_ints(array, starts[0] + x), load_ints(array, starts[1] + x), load_ints(array, starts[2] + x)
    d, e, f = load_ints(array, starts[3] + x), load_ints(array, starts[4] + x), load_ints(array, starts[5] + x)
    g = load_ints(array, starts[6] + x)
    total = add(_three_taps(_SUM_TAPS, add(a, g), add(b, f), add(c, e)), times(d, splat(_SUM_TAPS[3])))
    difference = _three_taps(_DIFFERENCE_TAPS, subtract(a, g), subtract(b, f), subtract(c, e))
    return add(total, difference), subtract(total, difference)


@inline
def _row_start(plane: np.ndarray, y: int) -> int:
    """Return the flat index at which row y starts, or the nearest row that the plane has."""
    return min(max(y, 0), len(plane) - 1) * plane.shape[1]


@helper
def _double_row(half: np.ndarray, y: int, sums: np.ndarray, lines: np.ndarray, at: int) -> None:
    """Write rows 2y and 2y + 1 of the doubled plane, from place `at` of `lines` on. `half` is in whole blocks."""
    width = half.shape[1]
    reach = _DOUBLING_REACH
    above = _row_start(half, y - 3), _row_start(half, y - 2), _row_start(half, y - 1)
    below = _row_start(half, y), _row_start(half, y + 1), _row_start(half, y + 2), _row_start(half, y + 3)
    for run in range(width >> 3):
        upper, lower = _doubled_sums(half, above + below, 8 * run)
        store(sums, reach + 8 * run, upper)
        store(sums, sums.shape[1] + reach + 8 * run, lower)
    bias = splat(1 << (_DOUBLED_BITS - 1))
    shift = splat(_DOUBLED_BITS)
    for line in range(2):
        for x in range(reach):
            sums[line, x], sums[line, reach + width + x] = sums[line, reach], sums[line, reach + width - 1]
        for run in range(width >> 3):
            even, odd = _doubled_sums(sums, (0, 1, 2, 3, 4, 5, 6), line * sums.shape[1] + 8 * run)
            both = saturated_pairs(shift_right(add(even, bias), shift), shift_right(add(odd, bias), shift))
            store(lines, at + 2 * line * width + 16 * run, clipped(both, splat_words(SAMPLE_LIMIT)))


@allocating
def _room_for_sums(half: np.ndarray) -> np.ndarray:
    return np.empty((2, half.shape[1] + 2 * _DOUBLING_REACH), np.int32)


@kernel
def double(half: np.ndarray, plane: np.ndarray) -> None:
    """Fill `plane`, whose sides are even and at most twice those of `half`."""
    sums = _room_for_sums(half)
    lines = np.empty((2, 2 * half.shape[1]), np.int16)
    for y in range(len(plane) >> 1):
        _double_row(half, y, sums, lines, i64(0))
        for line in range(2):
            source = lines[line]
            target = plane[2 * y + line]
            for x in range(len(target)):
                target[x] = source[x]


def downscaled_plane(pixels: np.ndarray, plane: int, block: int, downscale: int) -> np.ndarray:
    """Return one plane of uint8 (C, H, W) pixels, halved `downscale` times, in whole blocks of this side."""
    samples = to_samples(pixels, plane, block << downscale)
    for _ in range(downscale):
        samples = halved(samples)
    return samples


@kernel
def enlarged(source: np.ndarray, downscale: int) -> np.ndarray:
    """Return a plane that is doubled `downscale` times."""
    for _ in range(downscale):
        half = source
        source = np.empty((2 * len(half), 2 * half.shape[1]), np.int16)
        sums = _room_for_sums(half)
        for y in range(len(half)):
            _double_row(half, y, sums, source, 2 * y * source.shape[1])
    return source


def enlarge(source: np.ndarray, downscale: int, plane: np.ndarray) -> None:
    """Fill `plane` with as much as it holds of `source`, doubled `downscale` times."""
    if downscale:
        double(enlarged(source, downscale - 1), plane)
    else:
        plane[:] = source[: len(plane), : plane.shape[1]]


@inline
def _pixel(total: int) -> int:
    level = i32(i32(total + _PIXEL_BIAS) >> TO_PIXEL_SHIFT)
    return min(max(level, i32(0)), i32(255))


@inline
def _of_fractions(samples: tuple[Any, Any, Any], parity: int) -> tuple[Any, Any, Any]:
    """Return what the fractions add to red, green and blue, at the eight even or the eight odd places of a run."""
    luma = pair_products(samples[0], load_pair(_OF_PLACES, 6 * parity))
    apart = pair_products(samples[1], load_pair(_OF_PLACES, 6 * parity + 2))
    third = pair_products(samples[2], load_pair(_OF_PLACES, 6 * parity + 4))
    shared = add(luma, third)
    return add(shared, apart), subtract(luma, add(third, third)), subtract(shared, apart)


@inline
def _store_pixels(channel: np.ndarray, x: int, wholes: Any, even: Any, odd: Any) -> None:
    fractions = interleaved(shift_right(even, splat(COLOUR_BITS)), shift_right(odd, splat(COLOUR_BITS)))
    levels = shift_right(add(wholes, fractions), splat_words(SAMPLE_BITS))
    store(channel, x, minimum(maximum(levels, splat_words(0)), splat_words(255)))


@inline
def _run_to_pixels(lines: tuple[np.ndarray, ...], x: int, channels: tuple[np.ndarray, ...]) -> None:
    """Undo the colour transform for the 16 places from x on."""
    samples = load_words(lines[0], x), load_words(lines[1], x), load_words(lines[2], x)
    even = _of_fractions(samples, i64(0))
    odd = _of_fractions(samples, i64(1))
    grey = add(samples[0], splat_words(_PIXEL_BIAS >> COLOUR_BITS))
    _store_pixels(channels[0], x, add(grey, samples[1]), even[0], odd[0])
    _store_pixels(channels[1], x, grey, even[1], odd[1])
    _store_pixels(channels[2], x, subtract(grey, samples[1]), even[2], odd[2])


@inline
def lines_to_pixels(lines: tuple[np.ndarray, ...], y: int, left: int, count: int, pixels: np.ndarray) -> None:
    """Undo the colour transform, from a line of each plane. Grey takes only the first."""
    first, second, third = lines[0], lines[1], lines[2]
    red = pixels[0, y, left:]
    green = pixels[len(pixels) // 2, y, left:]
    blue = pixels[-1, y, left:]
    if len(pixels) == 1:
        for x in range(count):
            red[x] = _pixel(i32(COLOUR[0, 0] * first[x]))
        return
    for run in range(count >> 4):
        _run_to_pixels(lines, 16 * run, (red, green, blue))
    for x in range(count & ~15, count):
        luma = i32(COLOUR[0, 0] * first[x])
        shared = i32(luma + COLOUR[2, 0] * third[x])
        apart = i32(COLOUR[1, 0] * second[x])
        red[x], green[x], blue[x] = (
            _pixel(shared + apart),
            _pixel(luma + COLOUR[2, 1] * third[x]),
            _pixel(shared - apart),
        )


@kernel
def to_pixels(planes: tuple[np.ndarray, ...], downscales: tuple[int, int], pixels: np.ndarray) -> None:
    """Fill `pixels` from three planes at their own sizes.

    Chroma's last doubling goes a row at a time, so that it stays in the cache.
    """
    luma = enlarged(planes[0], downscales[0])
    is_halved = len(pixels) > 1 and downscales[1] > 0
    turns = downscales[1] - 1 if is_halved else 0
    if len(pixels) > 1:
        first, second = enlarged(planes[1], turns), enlarged(planes[2], turns)
    else:
        first, second = luma, luma
    sums = _room_for_sums(first)
    lines = np.empty((4, 2 * first.shape[1]), np.int16)  # two of each chroma plane
    for y in range(pixels.shape[1]):
        if is_halved and y & 1 == 0:
            _double_row(first, y >> 1, sums, lines, i64(0))
            _double_row(second, y >> 1, sums, lines, 2 * lines.shape[1])
        rows = (luma[y], lines[y & 1], lines[2 + (y & 1)]) if is_halved else (luma[y], first[y], second[y])
        lines_to_pixels(rows, y, i64(0), pixels.shape[2], pixels)


@kernel
def paint_flat(colours: np.ndarray, cells: np.ndarray, pixels: np.ndarray) -> None:
    for row in range(cells.shape[0]):
        for column in range(cells.shape[1]):
            number = cells[row, column]
            if number == 0:
                continue
            top, left = FLAT_CELL * row, FLAT_CELL * column
            for channel in range(len(pixels)):
                pixels[channel, top : top + FLAT_CELL, left : left + FLAT_CELL] = colours[number - 1, channel]
