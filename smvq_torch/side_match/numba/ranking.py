"""State codebooks, and a block's distances to their codewords, in SIMD."""

import numpy as np

from smvq_torch._runtime.numba.jit import helper, i64, inline, kernel, u32, u64
from smvq_torch._runtime.numba.simd import (
    add,
    element_sum,
    elements_below,
    fence,
    first_bit,
    fold_halves,
    fold_pairs,
    fold_singles,
    greatest_element,
    load_ints,
    load_words,
    minimum,
    pair_products,
    shift_right,
    splat,
    subtract,
)

HUGE = 2**31 - 2  # above every cost, and still an int32 with 1 added
_LEAST_AREA = 4
_SURPLUS = 16  # `rank` stops tightening its bound once it would sort at most so many codewords too many
_BIT_COUNTS = np.array([byte.bit_count() for byte in range(256)], np.uint8)
# A table's entry is 2 (index + 1). So 0 marks an empty row, and the codeword starts at ENTRY_STRIDE × entry, which x86
# addresses without a shift.
ENTRY_STRIDE = 8


@inline
def entry_of(index: int) -> int:
    return 2 * (index + 1)


@inline
def index_of(entry: int) -> int:
    return (i64(entry) >> 1) - 1


@inline
def _two(x: object, words: np.ndarray, table: np.ndarray, at: int) -> object:
    """Returns partial sums of the squared distances from x to the codewords table[at : at + 2]."""
    a = subtract(x, load_words(words, ENTRY_STRIDE * i64(table[u64(at)])))
    b = subtract(x, load_words(words, ENTRY_STRIDE * i64(table[u64(at + 1)])))
    return fold_singles(pair_products(a, a), pair_products(b, b))


@inline
def eight_distances(x: object, words: np.ndarray, table: np.ndarray, at: int) -> object:
    """Returns the squared distances from x to the codewords table[at : at + 8]."""
    low = fold_pairs(_two(x, words, table, at), _two(x, words, table, at + 2))
    high = fold_pairs(_two(x, words, table, at + 4), _two(x, words, table, at + 6))
    return fold_halves(low, high)


@inline
def distance(words: np.ndarray, word: int, blocks: np.ndarray, block: int) -> int:
    """Returns the squared distance between a codeword and a block, of 4 pixels or of any multiple of 16."""
    size = blocks.shape[1]
    if size == _LEAST_AREA:
        squares = 0
        for k in range(_LEAST_AREA):
            squares += (i64(blocks[u64(block), k]) - words[u64(word), k]) ** 2
        return squares
    total = splat(0)
    for k in range(0, size, 16):
        difference = subtract(load_words(blocks, size * block + k), load_words(words, size * word + k))
        total = add(total, pair_products(difference, difference))
    return element_sum(total)


@inline
def _count_below(values: np.ndarray, start: int, stop: int, limit: int) -> int:
    """Returns how many of values[start:stop] are below `limit`. It reads on to a multiple of 8."""
    total = splat(0)
    bound = splat(limit)
    sign = splat(31)
    for k in range(start, stop, 8):
        below = shift_right(subtract(load_ints(values, k), bound), sign)  # -1 where a value is below, and 0 elsewhere
        total = subtract(total, below)
    return element_sum(total)


@helper
def rank(scratch: np.ndarray, size: int, table: np.ndarray, at: int) -> None:
    """Write the `size` codewords of least cost, as entries, from table[at] on, padded to a multiple of 8.

    scratch[0] holds the costs, padded with HUGE. Threads may fill one row at once: each writes only final values, and
    the first entry last, so a row whose first entry is not 0 is whole.
    """
    costs, kept, entries = scratch[0], scratch[1], scratch[2]
    groups = (size + 7) // 8

    # Deal the costs into 8 × groups sets. At least `size` costs are within the greatest of the sets' minima.
    bound = -1
    for group in range(groups):
        least = splat(HUGE)
        for k in range(8 * group, len(costs) - 8, 8 * groups):
            least = minimum(least, load_ints(costs, k))
        bound = max(bound, greatest_element(least))

    # With many groups that bound is loose, and sorting takes the square of the count. So tighten it by bisection.
    floor = -2  # below every cost
    bound = min(bound, HUGE - 1)
    while groups > 2 and bound - floor > 1:
        middle = floor + (bound - floor) // 2
        count = _count_below(costs, i64(0), len(costs), middle + 1)
        floor, bound = (middle, bound) if count < size else (floor, middle)
        if size <= count <= size + _SURPLUS:
            break

    # Keep the costs that are within the bound, with their codewords' entries.
    count = 0
    above = splat(bound + 1)
    for k in range(0, len(costs) - 8, 8):
        elements = elements_below(load_ints(costs, k), above)
        while elements:
            word = k + first_bit(elements)
            kept[u32(count)] = costs[u32(word)]
            entries[u32(count)] = entry_of(word)
            count += 1
            elements &= elements - 1  # clears the first bit
    for k in range(count, count + 8):
        kept[k] = HUGE

    # Sort them. A codeword's rank is the number that beat it, and an earlier one also wins a tie.
    best = 0
    for i in range(count):
        key = i64(kept[i])
        first = i & ~7  # of the vector that holds it
        not_above = elements_below(load_ints(kept, first), splat(key + 1))
        below = elements_below(load_ints(kept, first), splat(key))
        ties = not_above & ~below
        place = _count_below(kept, i64(0), first, key + 1) + _count_below(kept, first, count, key)
        earlier = (1 << (i & 7)) - 1
        place += _BIT_COUNTS[ties & earlier]
        if place == 0:
            best = entries[i]
        elif place < size:
            table[at + place] = entries[i]
    for place in range(size, 8 * groups):
        table[at + place] = best
    fence()
    table[at] = best


@kernel
def rank_scratch(codebook_size: int) -> np.ndarray:
    """Returns the three rows of scratch that `rank` takes, each with a spare vector at its end."""
    return np.full((3, (codebook_size + 15) // 8 * 8), HUGE, np.int32)
