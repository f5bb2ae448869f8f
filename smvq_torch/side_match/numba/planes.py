"""Pictures, planes and 4×4 blocks. The colour arithmetic is that of `side_match.colour`."""

import numpy as np

from smvq_torch._runtime.numba.jit import i32, i64, inline, kernel, u32
from smvq_torch._runtime.numba.simd import (
    add,
    load_words,
    prefetch,
    shift_right,
    splat_words,
    store,
)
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
from smvq_torch.side_match.dct import DCT_BITS, DCT_ROWS, FRACTION_BITS
from smvq_torch.side_match.numba.block_moves import load_block, scatter_blocks, store_block


@kernel
def split(plane: np.ndarray, slot_at: np.ndarray, blocks: np.ndarray) -> None:
    """`plane` is padded to whole blocks."""
    width, columns = plane.shape[1], slot_at.shape[1]
    for i in range(slot_at.shape[0]):
        for j in range(0, columns - 7, 8):
            ahead = min(4 * (i + 1) * width + 16 * j, plane.size - 65)  # the picture is seldom in the cache
            prefetch(plane, ahead)
            prefetch(plane, ahead + 64)
            scatter_blocks(plane, 4 * (i * width + j), width, blocks, slot_at, i * columns + j)
        for j in range(columns & ~7, columns):
            store(blocks, 16 * slot_at[i, j], load_block(plane, 4 * (i * width + j), width))


@kernel
def paint(words: np.ndarray, index: np.ndarray, offsets: np.ndarray, slot_at: np.ndarray, plane: np.ndarray) -> None:
    width = plane.shape[1]
    for i in range(slot_at.shape[0]):
        for j in range(slot_at.shape[1]):
            slot = u32(slot_at[i, j])
            block = load_words(words, 16 * i64(index[slot]))
            if len(offsets):
                block = shift_right(add(block, splat_words(offsets[slot])), splat_words(FRACTION_BITS))
            store_block(plane, 4 * (i * width + j), width, block)


@kernel
def transform(blocks: np.ndarray, coefficients: np.ndarray, sums: np.ndarray) -> None:
    """The DCT across each block, and then down it."""
    across = np.empty(16, np.int64)
    for block in range(len(blocks)):
        pixels, total = blocks[block], 0
        for y in range(4):
            a, b, c, d = i64(pixels[4 * y]), i64(pixels[4 * y + 1]), i64(pixels[4 * y + 2]), i64(pixels[4 * y + 3])
            total += a + b + c + d
            for v in range(4):
                across[4 * y + v] = _weighted(v, a, b, c, d)
        for v in range(4):
            a, b, c, d = across[v], across[4 + v], across[8 + v], across[12 + v]
            for u in range(4):
                coefficients[block, 4 * u + v] = (_weighted(u, a, b, c, d) + (1 << DCT_BITS - 1)) >> DCT_BITS
        coefficients[block, 0], sums[block] = 0, total


@inline
def _weighted(frequency: int, a: int, b: int, c: int, d: int) -> int:
    even = DCT_ROWS[frequency, 0] * a + DCT_ROWS[frequency, 2] * c
    return even + DCT_ROWS[frequency, 1] * b + DCT_ROWS[frequency, 3] * d


@inline
def _byte(value: int) -> int:
    return min(max(i32(value), i32(0)), i32(255))


@kernel
def to_ycbcr(rgb: np.ndarray, luma: np.ndarray, chroma: np.ndarray) -> None:
    height, width = luma.shape
    for y in range(height):
        red, green, blue, row = rgb[0, y], rgb[1, y], rgb[2, y], luma[y]
        for x in range(width):
            total = FROM_RGB[0, 0] * red[x] + FROM_RGB[0, 1] * green[x] + FROM_RGB[0, 2] * blue[x]
            row[x] = i32(total + LUMA_BIAS) >> COLOUR_BITS
    sums = np.empty((3, chroma.shape[2]), np.int32)
    for y in range(chroma.shape[1]):
        for channel in range(3):
            upper, lower, fours = rgb[channel, 2 * y], rgb[channel, min(2 * y + 1, height - 1)], sums[channel]
            for x in range(width // 2):
                fours[x] = upper[2 * x] + upper[2 * x + 1] + lower[2 * x] + lower[2 * x + 1]
            if width % 2:
                fours[-1] = 2 * (upper[-1] + lower[-1])
        for plane in range(2):
            r, g, b, row = FROM_RGB[plane + 1, 0], FROM_RGB[plane + 1, 1], FROM_RGB[plane + 1, 2], chroma[plane, y]
            for x in range(len(row)):
                row[x] = _byte(i32(r * sums[0, x] + g * sums[1, x] + b * sums[2, x] + CHROMA_BIAS) >> CHROMA_SHIFT)


@kernel
def to_rgb(luma: np.ndarray, blue: np.ndarray, red: np.ndarray, rgb: np.ndarray) -> None:
    rows, columns = blue.shape
    mixed, full = np.empty(columns + 2, np.int32), np.empty((2, 2 * columns), np.int32)
    for y in range(luma.shape[0]):
        other = min(max((y >> 1) + 2 * (y & 1) - 1, 0), rows - 1)
        for number, plane in enumerate((blue, red)):
            near, far, row = plane[y >> 1], plane[other], full[number]
            for x in range(columns):
                mixed[x + 1] = 3 * near[x] + far[x] - 4 * CHROMA_ZERO
            mixed[0], mixed[-1] = mixed[1], mixed[-2]
            for x in range(columns):
                row[2 * x], row[2 * x + 1] = 3 * mixed[x + 1] + mixed[x], 3 * mixed[x + 1] + mixed[x + 2]
        for channel in range(3):
            u, v, grey, out = TO_RGB[channel, 0], TO_RGB[channel, 1], luma[y], rgb[channel, y]
            for x in range(len(grey)):
                out[x] = _byte(grey[x] + (i32(u * full[0, x] + v * full[1, x] + RGB_BIAS) >> RGB_SHIFT))
