"""Cuts planes into 4×4 blocks, and paints planes from codewords."""

import numpy as np

from smvq_torch._runtime.numba.jit import i64, kernel, u32
from smvq_torch._runtime.numba.simd import (
    add,
    load_words,
    prefetch,
    shift_right,
    splat_words,
    store,
)
from smvq_torch.side_match.dct import FRACTION_BITS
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
