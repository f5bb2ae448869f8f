"""RGB to YCbCr 4:2:0 and back, sixteen samples at a time. The arithmetic is that of `side_match.colour`."""

from typing import Any

import numpy as np

from smvq_torch._runtime.numba.jit import i64, inline, kernel
from smvq_torch._runtime.numba.long_vectors import load_long_ints, load_long_words, long_pair_products, long_splat
from smvq_torch._runtime.numba.simd import add, bits_and, maximum, minimum, shift_left, shift_right, store, times
from smvq_torch.side_match.colour import (
    CHROMA_BIAS,
    CHROMA_SHIFT,
    CHROMA_ZERO,
    COLOUR_BITS,
    FROM_RGB,
    LUMA_BIAS,
    RGB_BIAS,
    RGB_SHIFT,
    TO_RGB,
)

Vector = Any
_RUN = 16  # samples in a vector
LEAST_WIDTH = 2 * _RUN  # a row's last run overlaps the one before it, so a narrower picture must be padded
_ONES = np.ones(2 * _RUN, np.int16)


@inline
def _clipped_to_bytes(values: Vector) -> Vector:
    return minimum(maximum(values, long_splat(0)), long_splat(255))


@inline
def _times(values: Vector, factor: int) -> Vector:
    return times(values, long_splat(factor))


@inline
def _mixed(row: int, red: Vector, green: Vector, blue: Vector, bias: int) -> Vector:
    """Returns the channels' sum under a row of FROM_RGB, plus the bias."""
    total = add(_times(red, FROM_RGB[row, 0]), _times(green, FROM_RGB[row, 1]))
    return add(total, add(_times(blue, FROM_RGB[row, 2]), long_splat(bias)))


@inline
def _sums_of_quads(rgb: np.ndarray, upper: int, lower: int) -> Vector:
    """Returns the sum of each 2×2 samples of the two rows that start at these offsets."""
    column_sums = add(load_long_words(rgb, upper), load_long_words(rgb, lower))
    return long_pair_products(column_sums, load_long_words(_ONES, 0))


@kernel
def to_ycbcr(rgb: np.ndarray, luma: np.ndarray, chroma: np.ndarray) -> None:
    """Fill `luma` and the two planes of `chroma` from `rgb`, whose width is even and at least `LEAST_WIDTH`."""
    height, width = luma.shape
    area = luma.size
    _, rows, columns = chroma.shape
    for y in range(rows):
        upper = 2 * y * width
        lower = min(2 * y + 1, height - 1) * width
        for start in range(upper, lower + width, _RUN):
            at = min(start, lower + width - _RUN)
            red = load_long_ints(rgb, at)
            green = load_long_ints(rgb, area + at)
            blue = load_long_ints(rgb, 2 * area + at)
            total = _mixed(i64(0), red, green, blue, i64(LUMA_BIAS))
            store(luma, at, shift_right(total, long_splat(COLOUR_BITS)))
        for start in range(0, columns, _RUN):
            x = min(start, columns - _RUN)
            red = _sums_of_quads(rgb, upper + 2 * x, lower + 2 * x)
            green = _sums_of_quads(rgb, area + upper + 2 * x, area + lower + 2 * x)
            blue = _sums_of_quads(rgb, 2 * area + upper + 2 * x, 2 * area + lower + 2 * x)
            for plane in range(2):
                total = _mixed(plane + 1, red, green, blue, i64(CHROMA_BIAS))
                at = (plane * rows + y) * columns + x
                store(chroma, at, _clipped_to_bytes(shift_right(total, long_splat(CHROMA_SHIFT))))


@inline
def _enlarge_row(plane: np.ndarray, y: int, mixed: np.ndarray, pairs: np.ndarray) -> None:
    """Enlarge a chroma plane to the picture's row y, and write that to `pairs`, each of which holds two int16.

    `mixed` is scratch for the row after it is enlarged down and before across, with its edges repeated.
    """
    rows, columns = plane.shape
    near = (y >> 1) * columns
    far = min(max((y >> 1) + 2 * (y & 1) - 1, 0), rows - 1) * columns
    for start in range(0, columns, _RUN):
        x = min(start, columns - _RUN)
        total = add(_times(load_long_ints(plane, near + x), i64(3)), load_long_ints(plane, far + x))
        store(mixed, x + 1, add(total, long_splat(-4 * CHROMA_ZERO)))
    mixed[0], mixed[columns + 1] = mixed[1], mixed[columns]
    for start in range(0, columns, _RUN):
        x = min(start, columns - _RUN)
        centre = _times(load_long_ints(mixed, x + 1), i64(3))
        even = add(centre, load_long_ints(mixed, x))
        odd = add(centre, load_long_ints(mixed, x + 2))
        store(pairs, x, add(bits_and(even, long_splat(0xFFFF)), shift_left(odd, long_splat(16))))


@kernel
def to_rgb(luma: np.ndarray, blue: np.ndarray, red: np.ndarray, rgb: np.ndarray) -> None:
    """Fill `rgb` from Y, Cb and Cr. The width is at least `LEAST_WIDTH`."""
    height, width = luma.shape
    columns = blue.shape[1]
    mixed = np.empty(columns + 2, np.int32)
    blue_pairs = np.empty(columns, np.int32)
    red_pairs = np.empty(columns, np.int32)
    blue_row = blue_pairs.view(np.int16)
    red_row = red_pairs.view(np.int16)
    for y in range(height):
        _enlarge_row(blue, y, mixed, blue_pairs)
        _enlarge_row(red, y, mixed, red_pairs)
        for start in range(0, width, _RUN):
            x = min(start, width - _RUN)
            grey = load_long_ints(luma, y * width + x)
            u = load_long_ints(blue_row, x)
            v = load_long_ints(red_row, x)
            for channel in range(3):
                total = add(add(_times(u, TO_RGB[channel, 0]), _times(v, TO_RGB[channel, 1])), long_splat(RGB_BIAS))
                at = (channel * height + y) * width + x
                values = add(grey, shift_right(total, long_splat(RGB_SHIFT)))
                store(rgb, at, _clipped_to_bytes(values))
