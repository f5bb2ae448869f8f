"""The DCT of a block, and its inverse. Each is two matrix products, whose results are rounded to int16."""

import numpy as np

from smvq_torch._runtime.numba.jit import i64, inline
from smvq_torch._runtime.numba.narrow import saturated, saturated_pairs
from smvq_torch._runtime.numba.simd import (
    add,
    load_pair,
    load_words,
    pair_products,
    shift_right,
    splat,
    store,
    store_lines,
    subtract,
)
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.numba.buffers import DCT_TILE, TILE, Struct
from smvq_torch.learned.blocks.kernels.numba.products import Tile, Vector, rounded_elements


@inline
def _two_rows(
    tiles: np.ndarray, start: int, rows: np.ndarray, firsts: tuple[int, int], inputs: int, shift: int
) -> Tile:
    """Return the 8 rounded outputs of a tile, for each of the two rows that start at `firsts`."""
    upper = lower = splat(1 << shift - 1)
    for run in range(inputs >> 3):
        for pair in range(4):
            k = 8 * run + 2 * pair
            weights = load_words(tiles, start + DCT_TILE * k)
            upper = add(upper, pair_products(load_pair(rows, firsts[0] + k), weights))
            lower = add(lower, pair_products(load_pair(rows, firsts[1] + k), weights))
    return shift_right(upper, splat(shift)), shift_right(lower, splat(shift))


@inline
def forward_dct(words: np.ndarray, matrix: int, codebook: Struct, scratch: Struct, spectrum: np.ndarray) -> None:
    """Fill `spectrum` with all the frequencies of `scratch.block`. The DCT's matrix starts at `words[matrix]`."""
    side = codebook.side
    shift = c.FORWARD_DCT_SHIFT + codebook.size
    half_done = scratch.half_done
    for tile in range(side >> 3):
        x = DCT_TILE * tile
        for pair in range(side >> 1):
            rows = 2 * pair * side, (2 * pair + 1) * side
            upper, lower = _two_rows(words, matrix + x * side, scratch.block, rows, side, shift)
            store(half_done, TILE * pair, saturated_pairs(upper, lower))
        for pair in range(side >> 1):
            first = matrix + (side + 2 * pair) * side
            at = 2 * pair * side + x
            upper, lower = _two_rows(half_done, i64(0), words, (first, first + side), side, shift)
            store_lines(spectrum, at, at + side, saturated(upper, lower))


@inline
def _eight_inputs(weights: tuple[Vector, ...], spectrum: np.ndarray, at: int) -> Vector:
    """Return the products of eight inputs from `at` on with their weights, summed for each of eight outputs."""
    a = pair_products(load_pair(spectrum, at), weights[0])
    b = pair_products(load_pair(spectrum, at + 2), weights[1])
    first_half = add(a, b)
    a = pair_products(load_pair(spectrum, at + 4), weights[2])
    b = pair_products(load_pair(spectrum, at + 6), weights[3])
    return add(first_half, add(a, b))


@inline
def _four_vectors(words: np.ndarray, at: int) -> tuple[Vector, ...]:
    return load_words(words, at), load_words(words, at + 16), load_words(words, at + 32), load_words(words, at + 48)


@inline
def undo_across(words: np.ndarray, codebook: Struct, spectrum: np.ndarray, x: int, half_done: np.ndarray) -> None:
    """Do the inverse DCT's first product, for the eight columns from x on. Rows are paired in the order ROW_ORDER."""
    band = codebook.band
    shift = i64(c.INVERSE_DCT_SHIFT)
    low = _four_vectors(words, codebook.inverse_dct + x * band)
    if band == DCT_TILE:
        for pair in range(4):
            at = DCT_TILE * (4 * (pair & 1) + (pair >> 1))  # rows 0, 4, 1 and 5, each with the row two below it
            upper = _eight_inputs(low, spectrum, at)
            lower = _eight_inputs(low, spectrum, at + 2 * DCT_TILE)
            both = saturated_pairs(rounded_elements(upper, shift), rounded_elements(lower, shift))
            store(half_done, TILE * pair, both)
        return
    high = _four_vectors(words, codebook.inverse_dct + x * band + DCT_TILE**2)
    for pair in range(8):
        at = TILE * (4 * (pair & 1) + (pair >> 1 & 1) + 8 * (pair >> 2))  # likewise, in each eight rows
        upper = add(_eight_inputs(low, spectrum, at), _eight_inputs(high, spectrum, at + 8))
        lower = add(_eight_inputs(low, spectrum, at + 2 * TILE), _eight_inputs(high, spectrum, at + 2 * TILE + 8))
        both = saturated_pairs(rounded_elements(upper, shift), rounded_elements(lower, shift))
        store(half_done, TILE * pair, both)


@inline
def _four_frequencies(words: np.ndarray, row: int, half_done: np.ndarray, k: int) -> Vector:
    first = pair_products(load_pair(words, row + k), load_words(half_done, DCT_TILE * k))
    return add(first, pair_products(load_pair(words, row + k + 2), load_words(half_done, DCT_TILE * (k + 2))))


@inline
def undo_down(words: np.ndarray, codebook: Struct, half_done: np.ndarray, y: int, mean: int) -> Vector:
    """Do the inverse DCT's second product, and add a mean. Returns eight samples of line y, then of line side - 1 - y.

    The two lines have the same terms of even frequency, and opposite ones of odd frequency.
    """
    row = codebook.inverse_dct + (codebook.side + y) * codebook.band
    shift = splat(c.INVERSE_DCT_SHIFT)
    mean_and_half = splat((2 * mean + 1) << (c.INVERSE_DCT_SHIFT - 1))  # the half rounds the sum
    even = add(mean_and_half, _four_frequencies(words, row, half_done, i64(0)))
    odd = _four_frequencies(words, row, half_done, i64(4))
    if codebook.band > DCT_TILE:
        even = add(even, _four_frequencies(words, row, half_done, i64(8)))
        odd = add(odd, _four_frequencies(words, row, half_done, i64(12)))
    return saturated(shift_right(add(even, odd), shift), shift_right(subtract(even, odd), shift))
