"""The integer arithmetic that every step uses: matrix products, the DCT, energies and logarithms."""

from typing import Any

import numpy as np

from smvq_torch.bitstream.fixed_point import log2_table
from smvq_torch.learned.blocks.constants import LOG_BITS, SPECTRUM_LIMIT
from smvq_torch.learned.blocks.kernels.numba.memory import DCT_TILE, TILE
from smvq_torch.runtime.numba.jit import i64, inline, u64
from smvq_torch.runtime.numba.simd import (
    absolute,
    add,
    bit_length,
    bits_and,
    clipped,
    element_sum,
    interleaved,
    load_ints,
    load_pair,
    load_words,
    pair_products,
    shift_right,
    splat,
    store,
)

Vector = Any
_MANTISSA_LOGS = (log2_table()[256:512] - (8 << LOG_BITS)).astype(np.uint8)


@inline
def log2(value: int) -> int:
    """The logarithm of a positive number's nine leading bits, in units of 2**-LOG_BITS."""
    exponent = bit_length(value) - 1
    return (exponent << LOG_BITS) + _MANTISSA_LOGS[u64(value) << u64(63 - exponent) >> u64(55) & u64(255)]


@inline
def rounded_elements(vector: Vector, shift: int) -> Vector:
    return shift_right(add(vector, splat(1 << shift - 1)), splat(shift))


@inline
def tile_product(weights: np.ndarray, start: int, source: np.ndarray, first: int, inputs: int) -> tuple[Vector, Vector]:
    """The 16 outputs of the tile of weights at `start`, for source[first:first + inputs]. `inputs` divides by 8."""
    low = high = splat(0)
    for run in range(inputs >> 3):
        for pair in range(4):
            k = 8 * run + 2 * pair
            values = load_pair(source, first + k)
            low = add(low, pair_products(values, load_words(weights, start + TILE * k)))
            high = add(high, pair_products(values, load_words(weights, start + TILE * k + TILE)))
    return low, high


@inline
def _two_rows(tiles: np.ndarray, start: int, rows: np.ndarray, first: int, inputs: int) -> tuple[Vector, Vector]:
    """The 8 outputs of a tile, for each of two rows."""
    upper = lower = splat(0)
    for run in range(inputs >> 3):
        for pair in range(4):
            k = 8 * run + 2 * pair
            weights = load_words(tiles, start + DCT_TILE * k)
            upper = add(upper, pair_products(load_pair(rows, first + k), weights))
            lower = add(lower, pair_products(load_pair(rows, first + inputs + k), weights))
    return upper, lower


@inline
def transform(
    words: np.ndarray, matrix: int, shape: tuple[int, int], shift: int, buffers: tuple[np.ndarray, ...]
) -> None:
    """target = M source Mᵀ, where M is at `matrix` and has this shape. Each product is rounded by `shift`."""
    (outputs, inputs), (source, half_done, target), limit = shape, buffers, splat(SPECTRUM_LIMIT)
    for tile in range(outputs >> 3):
        x = DCT_TILE * tile
        for pair in range(inputs >> 1):
            upper, lower = _two_rows(words, matrix + x * inputs, source, 2 * pair * inputs, inputs)
            upper, lower = (
                clipped(rounded_elements(upper, shift), limit),
                clipped(rounded_elements(lower, shift), limit),
            )
            store(half_done, x * inputs + TILE * pair, interleaved(upper, lower))
        for pair in range(outputs >> 1):
            upper, lower = _two_rows(half_done, x * inputs, words, matrix + (outputs + 2 * pair) * inputs, inputs)
            store(target, 2 * pair * outputs + x, clipped(rounded_elements(upper, shift), limit))
            store(target, (2 * pair + 1) * outputs + x, clipped(rounded_elements(lower, shift), limit))


@inline
def dot(a: np.ndarray, a_start: int, b: np.ndarray, b_start: int, count: int) -> int:
    """Of int16 runs whose length divides by 16. The halves of the products are summed apart, to stay in 32 bits."""
    low = high = splat(0)
    for run in range(count >> 4):
        products = pair_products(load_words(a, a_start + 16 * run), load_words(b, b_start + 16 * run))
        low, high = add(low, bits_and(products, splat(0xFFFF))), add(high, shift_right(products, splat(16)))
    return element_sum(low) + (element_sum(high) << 16)


@inline
def mean_magnitude(values: np.ndarray, count: int) -> int:
    total = splat(0)
    for run in range(count >> 3):
        total = add(total, absolute(load_ints(values, 8 * run)))
    return i64(u64(element_sum(total)) // u64(count))
