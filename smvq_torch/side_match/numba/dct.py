"""The 4×4 DCT of `side_match.dct`, in SIMD.

Its factors have too many bits for 16-bit products. So they are cut into a high and a low half, each its own matrix.
"""

import numpy as np

from smvq_torch._runtime.numba.jit import i64, inline, kernel
from smvq_torch._runtime.numba.long_vectors import load_long_pair, load_long_words, long_pair_products, long_splat
from smvq_torch._runtime.numba.simd import add, aligned, load_words, shift_right, store
from smvq_torch.side_match.dct import DCT, DCT_BITS
from smvq_torch.side_match.states import FAST_AREA

_HALF_BITS = DCT_BITS // 2


def _halves() -> np.ndarray:
    """Returns the low and the high matrix, each by pairs of pixels. In place of the DC they give the block's sum."""
    factors = DCT.copy()
    factors[0] = 1 << DCT_BITS
    halves = np.stack([factors & (1 << _HALF_BITS) - 1, factors >> _HALF_BITS]).astype(np.int16)
    return aligned(halves.reshape(2, FAST_AREA, FAST_AREA // 2, 2).swapaxes(1, 2))


_HALVES = _halves()


@inline
def _product(halves: np.ndarray, half: int, pixels: np.ndarray, block: int, start: object) -> object:
    total = start
    for pixel in range(0, FAST_AREA, 2):
        pair = load_long_pair(pixels, FAST_AREA * block + pixel)
        factors = load_long_words(halves, FAST_AREA * (FAST_AREA * half + pixel))
        total = add(total, long_pair_products(pair, factors))
    return total


@kernel
def _transform(halves: np.ndarray, blocks: np.ndarray, coefficients: np.ndarray, sums: np.ndarray) -> None:
    shift = long_splat(_HALF_BITS)
    for block in range(len(blocks)):
        store(coefficients, FAST_AREA * block, load_words(blocks, FAST_AREA * block))
    for block in range(len(blocks)):
        low = _product(halves, i64(0), coefficients, block, long_splat(1 << DCT_BITS - 1))
        whole = _product(halves, i64(1), coefficients, block, shift_right(low, shift))
        store(coefficients, FAST_AREA * block, shift_right(whole, shift))
    for block in range(len(blocks)):
        sums[block] = coefficients[block, 0]
        coefficients[block, 0] = 0


def transform(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each block's AC coefficients, and the sum of its pixels."""
    coefficients = np.empty(blocks.shape, np.int16)
    sums = np.empty(len(blocks), np.int16)
    _transform(_HALVES, blocks, coefficients, sums)
    return coefficients, sums
