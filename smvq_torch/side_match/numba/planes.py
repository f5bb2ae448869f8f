"""Cuts planes into 4×4 blocks, paints planes from codewords, and takes the blocks' DCT."""

import numpy as np

from smvq_torch._runtime.numba.jit import i64, inline, kernel, u32
from smvq_torch._runtime.numba.simd import (
    add,
    load_words,
    prefetch,
    shift_right,
    splat_words,
    store,
)
from smvq_torch.side_match.dct import DCT_BITS, DCT_ROWS, FRACTION_BITS
from smvq_torch.side_match.numba.block_moves import load_block, scatter_blocks, store_block

CACHE_LINE = 64  # bytes


@kernel
def split(plane: np.ndarray, slot_at: np.ndarray, blocks: np.ndarray) -> None:
    """Copy each block of a plane that is padded to whole blocks into its slot, eight at a time where it can."""
    width = plane.shape[1]
    columns = slot_at.shape[1]
    for i in range(slot_at.shape[0]):
        for j in range(0, columns - 7, 8):
            # The picture is seldom in the cache, so fetch as many bytes of the next row of blocks as this step reads.
            ahead = min(4 * (i + 1) * width + 16 * j, plane.size - (CACHE_LINE + 1))
            prefetch(plane, ahead)
            prefetch(plane, ahead + CACHE_LINE)
            scatter_blocks(plane, 4 * (i * width + j), width, blocks, slot_at, i * columns + j)
        for j in range(columns & ~7, columns):
            store(blocks, 16 * slot_at[i, j], load_block(plane, 4 * (i * width + j), width))


@kernel
def paint(words: np.ndarray, index: np.ndarray, offsets: np.ndarray, slot_at: np.ndarray, plane: np.ndarray) -> None:
    """Fill a padded plane with its blocks' codewords, as `protocol.Backend.paint` says. `offsets` may be empty."""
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
    """Write each block's AC coefficients and the sum of its pixels. The DCT runs across a block, and then down it."""
    across = np.empty(16, np.int64)
    for block in range(len(blocks)):
        pixels = blocks[block]
        total = 0
        for y in range(4):
            a = i64(pixels[4 * y])
            b = i64(pixels[4 * y + 1])
            c = i64(pixels[4 * y + 2])
            d = i64(pixels[4 * y + 3])
            total += a + b + c + d
            for v in range(4):
                across[4 * y + v] = _weighted(v, a, b, c, d)
        for v in range(4):
            a = across[v]
            b = across[4 + v]
            c = across[8 + v]
            d = across[12 + v]
            for u in range(4):
                coefficients[block, 4 * u + v] = (_weighted(u, a, b, c, d) + (1 << DCT_BITS - 1)) >> DCT_BITS
        coefficients[block, 0] = 0
        sums[block] = total


@inline
def _weighted(frequency: int, a: int, b: int, c: int, d: int) -> int:
    """Returns one coefficient of the DCT of four values."""
    even = DCT_ROWS[frequency, 0] * a + DCT_ROWS[frequency, 2] * c
    return even + DCT_ROWS[frequency, 1] * b + DCT_ROWS[frequency, 3] * d
