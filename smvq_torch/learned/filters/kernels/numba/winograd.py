"""A 3×3 convolution of two rows at once. With 8-bit weights it takes two thirds of the products, and stays exact.

For rows d0 to d3 and rows of weights g0 to g2, Winograd's identity gives twice each sum:

    m0 = (d0 - d2) 2 g0        m1 = (d1 + d2) (g0 + g1 + g2)        2 y0 = m0 + m1 + m2
    m3 = (d1 - d3) 2 g2        m2 = (d2 - d1) (g0 - g1 + g2)        2 y1 = m1 - m2 - m3

The m may wrap around in 32 bits. That does no harm, because 2 y does not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.numba.jit import helper, i64
from smvq_torch._runtime.numba.layers import Stack, multiply, pack
from smvq_torch._runtime.numba.simd import add, load_ints, load_words, shift_right, splat, store, subtract
from smvq_torch.learned.layers import SUM_LIMIT, Layer, largest_sum

RING = 4  # row y of a layer's input is at y % RING
RING_ROWS = RING + 2  # the first two are repeated at the end, so that any three in a row are contiguous
TERMS = 4


class Convolutions(NamedTuple):
    direct: Stack
    terms: Stack  # TERMS layers for each of those, or none


def _terms(layer: Layer) -> list[Layer]:
    """Return the layers that give m0 to m3. The bias goes with m1, which both sums hold once."""
    g0, g1, g2 = np.split(layer.weight.astype(np.int16), 3, axis=1)
    none = np.zeros_like(layer.bias)
    return [
        Layer(2 * g0, none, none),
        Layer(g0 + g1 + g2, 2 * layer.bias, none),
        Layer(g0 - g1 + g2, none, none),
        Layer(2 * g2, none, none),
    ]


def pack_convolutions(layers: Sequence[Layer]) -> Convolutions:
    """Pack the layers, with their terms if all have 8-bit weights and twice their sums fit in 32 bits."""
    terms = []
    if all(
        layer.weight.dtype == np.int8 and 2 * largest_sum(layer.weight, layer.bias) <= SUM_LIMIT for layer in layers
    ):
        terms = [term for layer in layers for term in _terms(layer)]
    return Convolutions(pack(layers), pack(terms))


@helper
def _repeat_rows(ring: np.ndarray) -> None:
    """Copy the ring's first two rows to its end."""
    line = ring[0].size
    for k in range(0, 2 * line, 16):
        store(ring, RING * line + k, load_words(ring, k))


@helper
def convolve_pair(
    network: Convolutions, layer: int, ring: np.ndarray, y: int, count: int, mixed: np.ndarray, results: np.ndarray
) -> None:
    """Write a layer's rows y and y + 1, each of `count` quads, to results[0] and results[1].

    `mixed` is scratch, with TERMS rows like those of `ring`.
    """
    direct, terms = network
    channels = ring.shape[2]
    line = ring[0].size
    outputs = direct.layout[layer, 3]
    width = results.shape[2]
    if not len(terms.layout):
        _repeat_rows(ring)
        for k in range(2):
            start = (y + k - 1) % RING * line
            multiply(direct, layer, outputs, ring, start, channels, count, i64(3), line, results[k])
        return
    at0 = (y - 1) % RING * line
    at1 = y % RING * line
    at2 = (y + 1) % RING * line
    at3 = (y + 2) % RING * line
    for k in range(0, line, 16):
        d1, d2 = load_words(ring, at1 + k), load_words(ring, at2 + k)
        store(mixed, k, subtract(load_words(ring, at0 + k), d2))
        store(mixed, line + k, add(d1, d2))
        store(mixed, 2 * line + k, subtract(d2, d1))
        store(mixed, 3 * line + k, subtract(d1, load_words(ring, at3 + k)))
    for k in range(TERMS):
        multiply(terms, TERMS * layer + k, outputs, mixed, k * line, channels, count, i64(1), line, results[k])
    size = results[0].size
    for column in range(0, outputs, 8):
        shift = add(load_ints(direct.shifts, direct.layout[layer, 1] + column), splat(1))  # the sums are doubled
        for at in range(column, count * width, width):
            m1 = load_ints(results, size + at)
            m2 = load_ints(results, 2 * size + at)
            m0 = load_ints(results, at)
            store(results, at, shift_right(add(m0, add(m1, m2)), shift))
            m3 = load_ints(results, 3 * size + at)
            store(results, size + at, shift_right(subtract(subtract(m1, m2), m3), shift))
