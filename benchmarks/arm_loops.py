"""The hot loops that `arm_instructions.py` counts, each inside a small kernel."""

from collections.abc import Callable
from typing import Any

import numpy as np

from smvq_torch._runtime.numba.layers import multiply, multiply_row, pack
from smvq_torch._runtime.numba.long_vectors import load_long_ints
from smvq_torch._runtime.numba.pixels import RUN
from smvq_torch._runtime.numba.simd import count_above, load_words, minimum, splat, splat_words, store
from smvq_torch.entropy.models.softmax_simd import set_frequencies
from smvq_torch.learned.blocks.kernels.numba import entropy_model, products, transforms
from smvq_torch.learned.filters.kernels.numba import light
from smvq_torch.side_match.numba import byte_search, colour, nearest, ranking
from smvq_torch.side_match.states import FAST_AREA

LOOPS: dict[str, tuple[Callable[..., None], tuple[Any, ...]]] = {}
PIXELS = np.zeros(0, np.uint8)
BYTES = np.zeros(0, np.int8)
WORDS = np.zeros(0, np.int16)
INTS = np.zeros(0, np.int32)
ENTRIES = np.zeros(0, np.uint16)
ROWS = np.zeros((0, 0), np.int32)
PLANE = np.zeros((0, 0), np.uint8)
PLANES = np.zeros((0, 0, 0), np.uint8)
SORTED = nearest.sorted_codebook(np.zeros((1, FAST_AREA), np.int16))
SPACE = nearest.nearest_space.py_func(FAST_AREA)
COUNT = 0


def counted(*arguments: Any) -> Callable[[Callable[..., None]], None]:
    """List a kernel, with arguments of the types that it takes."""

    def add_loop(function: Callable[..., None]) -> None:
        LOOPS[function.__name__] = function, arguments

    return add_loop


@counted(SORTED, SPACE, COUNT)
def nearest_codeword(codebook: nearest.SortedCodebook, space: nearest.Space, count: int) -> None:
    best = splat(0)
    for group in range(count):
        best = minimum(best, nearest._group_keys(codebook, group, space, 0, FAST_AREA))
    store(space.keys, 0, best)


@counted(BYTES, ENTRIES, PIXELS, INTS, COUNT)
def search_in_bytes(words: np.ndarray, table: np.ndarray, blocks: np.ndarray, found: np.ndarray, count: int) -> None:
    pixels = byte_search._load_pixels(blocks, 0)
    for k in range(count):
        store(found, 8 * k, byte_search._eight(pixels, words, table, 8 * k))


@counted(WORDS, ENTRIES, PIXELS, INTS, COUNT)
def search_in_words(words: np.ndarray, table: np.ndarray, blocks: np.ndarray, found: np.ndarray, count: int) -> None:
    pixels = load_words(blocks, 0)
    for k in range(count):
        store(found, 8 * k, ranking.eight_distances(pixels, words, table, 8 * k))


@counted(PLANES, PLANE, COUNT)
def to_luma(rgb: np.ndarray, luma: np.ndarray, count: int) -> None:
    for run in range(count):
        colour._write_luma(rgb, RUN * run, luma)


@counted(PLANE, WORDS, PLANES, COUNT)
def to_rgb(luma: np.ndarray, line: np.ndarray, rgb: np.ndarray, count: int) -> None:
    for run in range(count):
        colour._write_rgb(luma, (line, line[count:]), 0, RUN * run, rgb)


@counted(BYTES, PIXELS, INTS, COUNT)
def network_tile(weights: np.ndarray, source: np.ndarray, sums: np.ndarray, count: int) -> None:
    low, high = products.byte_product(weights, 0, source, count, products.load_tile(sums, 0), 0)
    store(sums, 0, low)
    store(sums, 8, high)


@counted(BYTES, PIXELS, INTS, COUNT)
def mild_network_tile(weights: np.ndarray, source: np.ndarray, sums: np.ndarray, count: int) -> None:
    low, high = products.byte_product(weights, 0, source, count, products.load_tile(sums, 0), 1)
    store(sums, 0, low)
    store(sums, 8, high)


@counted(BYTES, WORDS, INTS, COUNT)
def spread_tile(weights: np.ndarray, source: np.ndarray, sums: np.ndarray, count: int) -> None:
    low, high = products.tile_product(weights, 0, source, 0, count)
    store(sums, 0, low)
    store(sums, 8, high)


@counted(BYTES, WORDS, INTS, COUNT)
def wide_tile(weights: np.ndarray, source: np.ndarray, sums: np.ndarray, count: int) -> None:
    first = load_long_ints(sums, 0)
    at = 0
    for vector in products.wide_product(weights, 0, source, 0, count, (first, first, first, first)):
        store(sums, at, vector)
        at += 16


@counted(WORDS, WORDS, INTS, COUNT)
def inverse_dct(words: np.ndarray, spectrum: np.ndarray, sums: np.ndarray, count: int) -> None:
    weights = transforms._four_vectors(words, 0)
    for k in range(count):
        store(sums, 8 * k, transforms._eight_inputs(weights, spectrum, 8 * k))


@counted(INTS, INTS, COUNT)
def intervals(logits: np.ndarray, starts: np.ndarray, count: int) -> None:
    for k in range(count):
        entropy_model.set_intervals(products.load_tile(logits, 16 * k), starts)


@counted(WORDS, INTS, COUNT)
def token(tables: np.ndarray, found: np.ndarray, count: int) -> None:
    """The search of one table, with which `read._find_token` starts."""
    slot = 0
    for k in range(count):
        slot = count_above(splat_words(slot), load_words(tables, 16 * k))
    found[0] = slot


@counted(WORDS, WORDS, COUNT)
def light_filter(lines: np.ndarray, weights: np.ndarray, count: int) -> None:
    limits = splat_words(lines[0]), splat_words(lines[1])
    shared = splat_words(weights[0]), splat_words(weights[1])
    for k in range(count):
        store(lines, 16 * k, light._change(load_words(lines, 16 * k), limits, shared, weights, 16 * k))


@counted(pack([]), WORDS, ROWS, COUNT)
def layer(stack: Any, source: np.ndarray, result: np.ndarray, count: int) -> None:
    multiply(stack, 0, count, source, 0, result.shape[1], len(result), 1, 0, result)


@counted(pack([]), WORDS, INTS)
def layer_on_one_row(stack: Any, source: np.ndarray, result: np.ndarray) -> None:
    multiply_row(stack, 0, source, 0, result)


@counted(INTS, INTS, INTS, COUNT)
def softmax(logits: np.ndarray, frequencies: np.ndarray, ends: np.ndarray, count: int) -> None:
    set_frequencies(logits, 0, count, count, frequencies, ends)
