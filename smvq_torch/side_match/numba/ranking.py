"""State codebooks and nearest codewords, in SIMD."""

import numpy as np

from smvq_torch._runtime.numba.jit import helper, i64, inline, kernel, u32, u64
from smvq_torch._runtime.numba.simd import (
    add,
    aligned,
    element_sum,
    elements_below,
    fence,
    first_bit,
    fold_halves,
    fold_pairs,
    fold_singles,
    greatest_element,
    least_element,
    load_ints,
    load_pair,
    load_words,
    minimum,
    pair_products,
    shift_left,
    shift_right,
    splat,
    subtract,
)

HUGE = 2**31 - 2
_GROUP_BITS = 9  # number the groups of eight codewords
# A table's entry is 2 (index + 1). So 0 marks an empty row, and the codeword starts at ENTRY_STRIDE × entry, which x86
# addresses without a shift.
ENTRY_STRIDE = 8


@inline
def index_of(entry: int) -> int:
    return (i64(entry) >> 1) - 1


def across(codebook: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A codebook laid out for `nearest`: eight codewords side by side, and their norms with their group's number."""
    words = np.pad(codebook, ((0, -len(codebook) % 8), (0, 0)), "edge")
    keys = np.square(words, dtype=np.int32).sum(1) << _GROUP_BITS | np.arange(len(words)) // 8
    return aligned(words.reshape(-1, 8, 8, 2).transpose(0, 2, 1, 3).ravel()), keys.astype(np.int32)


@helper
def nearest(words: np.ndarray, keys: np.ndarray, blocks: np.ndarray, block: int) -> int:
    """Exhaustive search. A key is (|c|² - 2 c·x) << _GROUP_BITS | group, so the least key also breaks ties."""
    at = 16 * block
    best = splat(HUGE)
    doubled = splat(_GROUP_BITS + 1)
    x0 = load_pair(blocks, at)
    x1 = load_pair(blocks, at + 2)
    x2 = load_pair(blocks, at + 4)
    x3 = load_pair(blocks, at + 6)
    at += 8
    x4 = load_pair(blocks, at)
    x5 = load_pair(blocks, at + 2)
    x6 = load_pair(blocks, at + 4)
    x7 = load_pair(blocks, at + 6)
    for first in range(0, len(keys), 8):
        w = 16 * first
        a = add(pair_products(x0, load_words(words, w)), pair_products(x1, load_words(words, w + 16)))
        b = add(pair_products(x2, load_words(words, w + 32)), pair_products(x3, load_words(words, w + 48)))
        c = add(pair_products(x4, load_words(words, w + 64)), pair_products(x5, load_words(words, w + 80)))
        d = add(pair_products(x6, load_words(words, w + 96)), pair_products(x7, load_words(words, w + 112)))
        best = minimum(best, subtract(load_ints(keys, first), shift_left(add(add(a, b), add(c, d)), doubled)))
    least = least_element(best)
    return 8 * (least & (1 << _GROUP_BITS) - 1) + first_bit(elements_below(best, splat(least + 1)))


@inline
def _two(x: object, words: np.ndarray, table: np.ndarray, at: int) -> object:
    a = subtract(x, load_words(words, ENTRY_STRIDE * i64(table[u64(at)])))
    b = subtract(x, load_words(words, ENTRY_STRIDE * i64(table[u64(at + 1)])))
    return fold_singles(pair_products(a, a), pair_products(b, b))


@inline
def eight_distances(x: object, words: np.ndarray, table: np.ndarray, at: int) -> object:
    """The squared distances from x to the codewords table[at : at + 8]."""
    low = fold_pairs(_two(x, words, table, at), _two(x, words, table, at + 2))
    return fold_halves(low, fold_pairs(_two(x, words, table, at + 4), _two(x, words, table, at + 6)))


@inline
def distance(words: np.ndarray, word: int, blocks: np.ndarray, block: int) -> int:
    size = blocks.shape[1]
    total = splat(0)
    for k in range(0, size, 16):
        difference = subtract(load_words(blocks, size * block + k), load_words(words, size * word + k))
        total = add(total, pair_products(difference, difference))
    return element_sum(total)


@inline
def _count_below(values: np.ndarray, start: int, stop: int, limit: int) -> int:
    total, bound, sign = splat(0), splat(limit), splat(31)
    for k in range(start, stop, 8):
        total = subtract(total, shift_right(subtract(load_ints(values, k), bound), sign))
    return element_sum(total)


@helper
def rank(scratch: np.ndarray, size: int, table: np.ndarray, at: int) -> None:
    """Write the `size` codewords of least cost, as entries, from table[at] on, padded to a multiple of 8.

    scratch[0] holds the costs, padded with HUGE. Threads may fill one row at once: each writes only final values, and
    the first entry last, so a row whose first entry is not 0 is whole.
    """
    costs, kept, index = scratch[0], scratch[1], scratch[2]
    groups = (size + 7) // 8
    bound = -1
    # The minima of 8 × groups disjoint sets: at least `size` costs are within their maximum.
    for group in range(groups):
        least = splat(HUGE)
        for k in range(8 * group, len(costs) - 8, 8 * groups):
            least = minimum(least, load_ints(costs, k))
        bound = max(bound, greatest_element(least))
    floor = -2
    bound = min(bound, HUGE - 1)
    while groups > 2 and bound - floor > 1:  # with many groups that bound is loose, and sorting takes the square
        middle = floor + (bound - floor) // 2
        count = _count_below(costs, i64(0), len(costs), middle + 1)
        floor, bound = (middle, bound) if count < size else (floor, middle)
        if size <= count <= size + 16:
            break
    count = 0
    above = splat(bound + 1)
    for k in range(0, len(costs) - 8, 8):
        elements = elements_below(load_ints(costs, k), above)
        while elements:
            word = k + first_bit(elements)
            kept[u32(count)], index[u32(count)] = costs[u32(word)], 2 * (word + 1)
            count = count + 1
            elements = elements & (elements - 1)
    for k in range(count, count + 8):
        kept[k] = HUGE
    best = 0
    for i in range(count):  # a codeword's rank is the number that beat it; an earlier one also wins a tie
        key = i64(kept[i])
        first = i & ~7
        ties = elements_below(load_ints(kept, first), splat(key + 1)) & ~elements_below(
            load_ints(kept, first), splat(key)
        )
        place = _count_below(kept, i64(0), first, key + 1) + _count_below(kept, first, count, key)
        place += _BITS[ties & ((1 << (i & 7)) - 1)]
        if place == 0:
            best = index[i]
        elif place < size:
            table[at + place] = index[i]
    for place in range(size, 8 * groups):
        table[at + place] = best
    fence()
    table[at] = best


_BITS = np.array([elements.bit_count() for elements in range(256)], np.uint8)


@kernel
def rank_scratch(codebook_size: int) -> np.ndarray:
    return np.full((3, (codebook_size + 15) // 8 * 8), HUGE, np.int32)
