"""RGB to YCbCr 4:2:0 and back, in runs of 32 pixels. The results are those of `side_match.colour`.

Its weights have up to 17 bits, and here all arithmetic is on words. So each weight is taken apart into a whole number
and a fraction that fits in an int16.
"""

from typing import Any

import numpy as np

from smvq_torch._runtime.numba.jit import i64, inline, kernel
from smvq_torch._runtime.numba.pixels import RUN, high_product, high_sum, load_run, store_run
from smvq_torch._runtime.numba.simd import (
    add,
    load_pair,
    load_words,
    maximum,
    minimum,
    prefetch,
    scaled_product,
    shift_right,
    splat,
    splat_words,
    store,
    subtract,
    times,
)
from smvq_torch.side_match.colour import (
    CHROMA_BIAS,
    CHROMA_SHIFT,
    CHROMA_ZERO,
    COLOUR_BITS,
    FROM_RGB,
    LUMA_BIAS,
    RGB_SHIFT,
    TO_RGB,
)

Vector = Any
Differences = tuple[Vector, Vector]  # green less red, and green less blue
LEAST_WIDTH = RUN  # a row's last run overlaps the one before it, so a narrower picture must be padded
_CHROMA_RUN = RUN // 2
_AHEAD = 2048  # so many bytes ahead of where it is read, a picture is prefetched
# The weights of luma add up to 1 and those of chroma to 0. So luma less green, and chroma, are sums of `Differences`.
_OF_DIFFERENCES = (-FROM_RGB[:, ::2]).astype(np.int16, order="C")
_WHOLES = (TO_RGB + (1 << COLOUR_BITS - 1)) >> COLOUR_BITS
_FRACTIONS = (TO_RGB - (_WHOLES << COLOUR_BITS)).astype(np.int16)
_SIXTEENTH = 1 << 15 - (RGB_SHIFT - COLOUR_BITS)  # as a factor of `scaled_product`, which rounds


@inline
def _added(a: Differences, b: Differences) -> Differences:
    return add(a[0], b[0]), add(a[1], b[1])


@inline
def _weighted(plane: int, differences: Differences, bias: int) -> Vector:
    return high_sum(differences[0], differences[1], load_pair(_OF_DIFFERENCES, 2 * plane), splat(bias))


@inline
def _luma(red: Vector, green: Vector, blue: Vector) -> tuple[Vector, Differences]:
    differences = subtract(green, red), subtract(green, blue)
    return add(green, _weighted(i64(0), differences, i64(LUMA_BIAS))), differences


@inline
def _write_luma(rgb: np.ndarray, at: int, luma: np.ndarray) -> Differences:
    """Write the luma of the run at this offset, and return its differences, summed over each two pixels."""
    area = luma.size
    for channel in range(3):
        prefetch(rgb, channel * area + min(at + _AHEAD, area - 1))
    red = load_run(rgb, at)
    green = load_run(rgb, area + at)
    blue = load_run(rgb, 2 * area + at)
    even, of_even = _luma(red[0], green[0], blue[0])
    odd, of_odd = _luma(red[1], green[1], blue[1])
    store_run(luma, at, even, odd)
    return _added(of_even, of_odd)


@kernel
def to_ycbcr(rgb: np.ndarray, luma: np.ndarray, chroma: np.ndarray) -> None:
    """Fill `luma` and the two planes of `chroma` from `rgb`, whose width is even and at least `LEAST_WIDTH`."""
    height, width = luma.shape
    _, rows, columns = chroma.shape
    for y in range(rows):
        upper = 2 * y * width
        lower = min(2 * y + 1, height - 1) * width
        for start in range(0, columns, _CHROMA_RUN):
            x = min(start, columns - _CHROMA_RUN)
            of_quads = _added(_write_luma(rgb, upper + 2 * x, luma), _write_luma(rgb, lower + 2 * x, luma))
            for plane in range(2):
                total = _weighted(plane + 1, of_quads, i64(CHROMA_BIAS))
                samples = shift_right(total, splat_words(CHROMA_SHIFT - COLOUR_BITS))
                at = (plane * rows + y) * columns + x
                store(chroma, at, minimum(maximum(samples, splat_words(0)), splat_words(255)))


@inline
def _mixed(near: Vector, far: Vector) -> Vector:
    return add(times(near, splat_words(3)), far)


@inline
def _enlarge_down(plane: np.ndarray, y: int, line: np.ndarray) -> None:
    """Write a chroma plane's samples at the picture's row y to `line`, with one more at each end that repeats it."""
    rows, columns = plane.shape
    near = (y >> 1) * columns
    far = min(max((y >> 1) + 2 * (y & 1) - 1, 0), rows - 1) * columns
    for start in range(0, columns, _CHROMA_RUN):
        x = min(start, columns - _CHROMA_RUN)
        total = _mixed(load_words(plane, near + x), load_words(plane, far + x))
        store(line, x + 1, subtract(total, splat_words(4 * CHROMA_ZERO)))
    line[0], line[columns + 1] = line[1], line[columns]


@inline
def _enlarged_across(line: np.ndarray, x: int) -> Vector:
    """Return chroma in sixteenths, at every second pixel from x on."""
    near = 1 + (x >> 1)
    return _mixed(load_words(line, near), load_words(line, near + 2 * (x & 1) - 1))


@inline
def _with_wholes(channel: int, grey: Vector, u: Vector, v: Vector, of_fractions: Vector) -> Vector:
    """Return a channel's levels, from what the fractions of its weights add to luma."""
    of_wholes = add(times(u, splat_words(_WHOLES[channel, 0])), times(v, splat_words(_WHOLES[channel, 1])))
    return add(grey, scaled_product(add(of_wholes, of_fractions), splat_words(_SIXTEENTH)))


@inline
def _levels(grey: Vector, lines: tuple[np.ndarray, np.ndarray], x: int) -> tuple[Vector, Vector, Vector]:
    """Return red, green and blue at every second pixel from x on. Red has no part of Cb, and blue none of Cr."""
    u = _enlarged_across(lines[0], x)
    v = _enlarged_across(lines[1], x)
    red = _with_wholes(i64(0), grey, u, v, high_product(v, splat_words(_FRACTIONS[0, 1])))
    green = _with_wholes(i64(1), grey, u, v, high_sum(u, v, load_pair(_FRACTIONS, 2), splat(0)))
    blue = _with_wholes(i64(2), grey, u, v, high_product(u, splat_words(_FRACTIONS[2, 0])))
    return red, green, blue


@inline
def _write_rgb(luma: np.ndarray, lines: tuple[np.ndarray, np.ndarray], y: int, x: int, rgb: np.ndarray) -> None:
    at = y * luma.shape[1] + x
    grey = load_run(luma, at)
    even = _levels(grey[0], lines, x)
    odd = _levels(grey[1], lines, x + 1)
    store_run(rgb, at, even[0], odd[0])
    store_run(rgb, luma.size + at, even[1], odd[1])
    store_run(rgb, 2 * luma.size + at, even[2], odd[2])


@kernel
def to_rgb(luma: np.ndarray, blue: np.ndarray, red: np.ndarray, rgb: np.ndarray) -> None:
    """Fill `rgb` from Y, Cb and Cr. The width is at least `LEAST_WIDTH`."""
    height, width = luma.shape
    length = blue.shape[1] + 2
    lines = np.empty(length, np.int16), np.empty(length, np.int16)
    for y in range(height):
        _enlarge_down(blue, y, lines[0])
        _enlarge_down(red, y, lines[1])
        for run in range(width // RUN):
            _write_rgb(luma, lines, y, RUN * run, rgb)
        if width % RUN:
            _write_rgb(luma, lines, y, width - RUN, rgb)
