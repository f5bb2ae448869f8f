"""The integer arithmetic that every step uses: matrix products, energies and logarithms."""

from typing import Any

import numpy as np

from smvq_torch._runtime.numba.jit import i64, inline, u64
from smvq_torch._runtime.numba.long_vectors import (
    add_long_quad_products,
    halves_of,
    has_long_quad_products,
    joined,
    load_long_bytes,
    load_long_four,
    load_long_pair,
    load_long_words,
    long_pair_products,
    long_splat,
)
from smvq_torch._runtime.numba.narrow import (
    byte_products,
    has_quad_products,
    load_bytes,
    load_four,
    quad_products,
    wide_sum,
)
from smvq_torch._runtime.numba.simd import (
    add,
    bit_length,
    bits_and,
    element_sum,
    first_bit,
    load_ints,
    load_words,
    pair_products,
    shift_right,
    splat,
    splat_words,
)
from smvq_torch.entropy.fixed_point import log2_table
from smvq_torch.learned.blocks.kernels.numba.buffers import TILE, WIDE_TILE
from smvq_torch.learned.scales import LOG_BITS

Vector = Any
Tile = tuple[Vector, Vector]  # 16 sums
WideTile = tuple[Vector, Vector, Vector, Vector]  # 64 sums, in long vectors
_MANTISSA_BITS = 8  # those after a number's leading 1
_LEADING_LOGS = log2_table()[1 << _MANTISSA_BITS : 2 << _MANTISSA_BITS]
_MANTISSA_LOGS = (_LEADING_LOGS - (_MANTISSA_BITS << LOG_BITS)).astype(np.uint8)


@inline
def log2(value: int) -> int:
    """Return the logarithm of a positive number's nine leading bits, in units of 2**-LOG_BITS."""
    exponent = bit_length(value) - 1
    normalised = u64(value) << u64(63 - exponent)  # its leading 1 is now bit 63
    mantissa = normalised >> u64(63 - _MANTISSA_BITS) & u64((1 << _MANTISSA_BITS) - 1)
    return (exponent << LOG_BITS) + _MANTISSA_LOGS[mantissa]


@inline
def rounded_elements(vector: Vector, shift: int) -> Vector:
    return shift_right(add(vector, splat(1 << shift - 1)), splat(shift))


@inline
def load_tile(array: np.ndarray, start: int) -> Tile:
    return load_ints(array, start), load_ints(array, start + 8)


@inline
def _add_pair(sums: Vector, values: Vector, weights: np.ndarray, start: int) -> Vector:
    return add(sums, long_pair_products(values, load_long_words(weights, start)))


@inline
def tile_product(weights: np.ndarray, start: int, source: np.ndarray, first: int, inputs: int) -> Tile:
    """Return the 16 outputs of the tile of weights at `start`, for source[first:first + inputs].

    `inputs` must be a multiple of 8.
    """
    a = b = c = d = joined(splat(0), splat(0))  # four sums, so that no product waits for the last
    for run in range(inputs >> 3):
        x = first + 8 * run
        at = start + 8 * TILE * run
        a = _add_pair(a, load_long_pair(source, x), weights, at)
        b = _add_pair(b, load_long_pair(source, x + 2), weights, at + 2 * TILE)
        c = _add_pair(c, load_long_pair(source, x + 4), weights, at + 4 * TILE)
        d = _add_pair(d, load_long_pair(source, x + 6), weights, at + 6 * TILE)
    return halves_of(add(add(a, b), add(c, d)))


@inline
def _add_wide_pair(sums: WideTile, weights: np.ndarray, start: int, source: np.ndarray, pair: int) -> WideTile:
    values = load_long_pair(source, 2 * pair)
    at = start + 2 * WIDE_TILE * pair
    return (
        _add_pair(sums[0], values, weights, at),
        _add_pair(sums[1], values, weights, at + 2 * TILE),
        _add_pair(sums[2], values, weights, at + 4 * TILE),
        _add_pair(sums[3], values, weights, at + 6 * TILE),
    )


@inline
def wide_product(
    weights: np.ndarray, start: int, source: np.ndarray, first: int, inputs: int, sums: WideTile
) -> WideTile:
    """Return `sums` plus the 64 outputs of the wide tile of weights at `start`, for its inputs first:first + inputs.

    Both those numbers must be even.
    """
    for pair in range(inputs >> 1):
        sums = _add_wide_pair(sums, weights, start, source, (first >> 1) + pair)
    return sums


@inline
def sparse_product(weights: np.ndarray, start: int, source: np.ndarray, pairs: int, sums: WideTile) -> WideTile:
    """Do `wide_product` for only some pairs of inputs: those whose bits are set in `pairs`."""
    while pairs:
        sums = _add_wide_pair(sums, weights, start, source, first_bit(pairs))
        pairs &= i64(u64(pairs) - u64(1))  # clears the lowest bit
    return sums


@inline
def _run_of_bytes(weights: np.ndarray, start: int, values: tuple[Vector, ...], is_mild: int) -> Vector:
    """Return eight sums of 16 products. Mild weights are summed in words first, which spares three multiplications."""
    apart = 4 * TILE
    if has_quad_products():
        sums = splat(0)
        for k in range(4):
            sums = add(sums, quad_products(values[k], load_bytes(weights, start + k * apart)))
        return sums
    ones = splat_words(1)
    a = byte_products(values[0], load_bytes(weights, start))
    b = byte_products(values[1], load_bytes(weights, start + apart))
    c = byte_products(values[2], load_bytes(weights, start + 2 * apart))
    d = byte_products(values[3], load_bytes(weights, start + 3 * apart))
    if is_mild:
        return pair_products(add(add(a, b), add(c, d)), ones)
    first_half = add(pair_products(a, ones), pair_products(b, ones))
    second_half = add(pair_products(c, ones), pair_products(d, ones))
    return add(first_half, second_half)


@inline
def short_byte_product(
    weights: np.ndarray, start: int, source: np.ndarray, inputs: int, biases: Tile, is_mild: int
) -> Tile:
    """Do `byte_product` in `simd`'s vectors."""
    low, high = biases
    for run in range(inputs >> 4):
        k = 16 * run
        values = load_four(source, k), load_four(source, k + 4), load_four(source, k + 8), load_four(source, k + 12)
        low = add(low, _run_of_bytes(weights, start + TILE * k, values, is_mild))
        high = add(high, _run_of_bytes(weights, start + TILE * k + 2 * TILE, values, is_mild))
    return low, high


@inline
def _add_four(sums: Vector, weights: np.ndarray, start: int, source: np.ndarray, k: int) -> Vector:
    return add_long_quad_products(sums, load_long_four(source, k), load_long_bytes(weights, start + TILE * k))


@inline
def _long_byte_product(weights: np.ndarray, start: int, source: np.ndarray, inputs: int, biases: Tile) -> Tile:
    """Do `byte_product` in long vectors."""
    a = joined(biases[0], biases[1])
    b = c = d = long_splat(0)  # four sums, so that no product waits for the last
    for run in range(inputs >> 4):
        k = 16 * run
        a = _add_four(a, weights, start, source, k)
        b = _add_four(b, weights, start, source, k + 4)
        c = _add_four(c, weights, start, source, k + 8)
        d = _add_four(d, weights, start, source, k + 12)
    return halves_of(add(add(a, b), add(c, d)))


@inline
def byte_product(weights: np.ndarray, start: int, source: np.ndarray, inputs: int, biases: Tile, is_mild: int) -> Tile:
    """Return `biases` plus the 16 outputs of a tile of the network's weights. The source is uint8, in runs of 16."""
    if has_long_quad_products():
        return _long_byte_product(weights, start, source, inputs, biases)
    return short_byte_product(weights, start, source, inputs, biases, is_mild)


@inline
def dot(a: np.ndarray, a_start: int, b: np.ndarray, b_start: int, count: int) -> int:
    """Return the dot product of two runs of int16, whose length `count` is a multiple of 16.

    The low and the high halves of the products are summed apart, to stay in 32 bits.
    """
    low = high = splat(0)
    for run in range(count >> 4):
        products = pair_products(load_words(a, a_start + 16 * run), load_words(b, b_start + 16 * run))
        low = add(low, bits_and(products, splat(0xFFFF)))
        high = add(high, shift_right(products, splat(16)))
    return wide_sum(low) + (element_sum(high) << 16)
