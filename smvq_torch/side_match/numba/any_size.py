"""The search for blocks of any size. Where it needs many codewords' distances, one matrix product gives them all."""

from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.numba.jit import helper, i64, inline, kernel, u32, u64
from smvq_torch._runtime.numba.layers import Products, Stack, multiply, pack
from smvq_torch._runtime.numba.long_vectors import halves_of, load_long_ints, long_below, long_splat
from smvq_torch._runtime.numba.simd import first_bit, least_element, minimum
from smvq_torch.side_match.numba.cost_groups import Groups
from smvq_torch.side_match.numba.ranking import HUGE, index_of, rank_scratch
from smvq_torch.side_match.numba.state_table import (
    Finder,
    States,
    WaveOrder,
    least_key_of_any_size,
    locate,
    row_of,
    state_at,
)
from smvq_torch.side_match.numba.surrounded import BATCH, rank_surrounded, surrounded_space
from smvq_torch.side_match.states import NO_ESCAPE, RANK_BITS, RANK_MASK, Search, StateFunction

ROWS = 16  # blocks in one product
_COLUMNS = 16  # the codebook is padded to a multiple of this
_PADDING = 1 << 30  # the distance to a codeword that pads it
_WORD_BYTES = 8  # the most that one move copies


class Choice(NamedTuple):
    """A `Search`, for these kernels."""

    penalties: np.ndarray
    limit: int
    reserved: int


@cached
def distance_layer(state_function: StateFunction) -> Stack:
    """Returns a linear layer that takes a block x to |c|² - 2 c·x, for each codeword c.

    It has further outputs, which no search will choose.
    """
    words = state_function.codebook
    padding = -len(words) % _COLUMNS
    weights = np.pad(-2 * words, ((0, padding), (0, 0)))
    norms = np.square(words, dtype=np.int32).sum(1, dtype=np.int32)
    biases = np.pad(norms, (0, padding), constant_values=_PADDING)
    return pack([Products(weights, biases, shift=np.zeros_like(biases))])


def choice_of(search: Search, size: int) -> Choice:
    penalties = np.zeros(size, np.int32) if search.penalties is None else search.penalties
    return Choice(penalties, search.limit, search.reserved)


@kernel
def _split(plane: np.ndarray, slot_at: np.ndarray, blocks: np.ndarray) -> None:
    side = plane.shape[0] // slot_at.shape[0]
    words = plane.shape[1] // slot_at.shape[1]  # in a block's line
    for y in range(plane.shape[0]):
        line = plane[y]
        slots = slot_at[y // side]
        first = y % side * words
        for x in range(words):
            for j in range(len(slots)):
                blocks[u32(slots[j]), u64(first + x)] = line[u64(j * words + x)]


def split(plane: np.ndarray, slot_at: np.ndarray, blocks: np.ndarray) -> None:
    """Copy each block of a plane that is padded to whole blocks into its slot. A line moves as one word, or as two."""
    side = len(plane) // len(slot_at)
    word = f"u{min(side, _WORD_BYTES)}"
    _split(np.ascontiguousarray(plane).view(word), slot_at, blocks.view(word))


@kernel
def paint(words: np.ndarray, index: np.ndarray, slot_at: np.ndarray, plane: np.ndarray) -> None:
    side = plane.shape[0] // slot_at.shape[0]
    for y in range(plane.shape[0]):
        line = plane[y]
        slots = slot_at[y // side]
        first = y % side * side
        for j in range(len(slots)):
            word = index[u32(slots[j])]
            for x in range(side):
                line[u64(j * side + x)] = words[word, u64(first + x)]


@helper
def measure(layer: Stack, blocks: np.ndarray, start: int, count: int, wide: np.ndarray, distances: np.ndarray) -> None:
    """Fill distances[k] with the squared distances from block start + k to the codewords, less its squared norm.

    `wide` is int16 (ROWS, d), and is left holding the `count` blocks.
    """
    for k in range(count):
        for d in range(blocks.shape[1]):
            wide[k, d] = blocks[u64(start + k), d]
    multiply(
        layer,
        layer=i64(0),
        outputs=distances.shape[1],
        source=wide,
        start=i64(0),
        stride=blocks.shape[1],
        rows=count,
        parts=i64(1),
        part_stride=i64(0),
        result=distances,
    )


@inline
def _least(values: np.ndarray, start: int, count: int) -> int:
    least = long_splat(HUGE)
    for k in range(start, start + count, 16):
        least = minimum(least, load_long_ints(values, k))
    low, high = halves_of(least)
    return least_element(minimum(low, high))


@inline
def first_least(values: np.ndarray, start: int, count: int) -> int:
    """Returns the first place of the least of `count` values from `start` on. `count` is a multiple of 16."""
    above = long_splat(_least(values, start, count) + 1)
    place = 0  # a vector's offset, above a bit for each of its 16 elements that holds the least
    for k in range(count - 16, -1, -16):  # without an early exit, which no processor could predict
        found = long_below(load_long_ints(values, start + k), above)
        place = k << 16 | found if found else place
    return (place >> 16) + first_bit(place & 0xFFFF)


@helper
def _choose(
    choice: Choice, count: int, table: np.ndarray, at: int, wide: np.ndarray, distances: np.ndarray, row: int
) -> tuple[int, int]:
    """Returns the symbol and the codeword of the block that `measure` left in this row of `wide` and `distances`.

    Its state codebook starts at table[at]. The super codebook has `count` codewords.
    """
    size = len(choice.penalties)
    least = 1 << 62
    for place in range(size):
        candidate = index_of(table[u64(at + place)])
        cost = i64(distances[row, u64(candidate)]) + choice.penalties[place]
        least = min(least, cost << RANK_BITS | place)
    rank = least & RANK_MASK
    distance = (least >> RANK_BITS) - choice.penalties[rank]
    if choice.limit < NO_ESCAPE:  # only the test for an escape needs the block's own squared norm
        for d in range(wide.shape[1]):
            distance += i64(wide[row, d]) ** 2
    if distance <= choice.limit:
        return rank, index_of(table[u64(at + rank)])
    for k in range(choice.reserved):
        distances[row, k] = distances[row, count - 1 - k] = _PADDING
    word = first_least(distances, row * distances.shape[1], distances.shape[1])
    return size + word, word


@kernel
def search_span(layer: Stack, blocks: np.ndarray, index: np.ndarray, start: int, stop: int) -> None:
    """Set index[start:stop] to the nearest codewords of those blocks."""
    width = len(layer.biases)
    wide = np.zeros((ROWS, blocks.shape[1]), np.int16)
    distances = np.empty((ROWS, width), np.int32)
    for first in range(start, stop, ROWS):
        count = min(ROWS, stop - first)
        measure(layer, blocks, first, count, wide, distances)
        for row in range(count):
            index[u64(first + row)] = first_least(distances, row * width, width)


@kernel
def encode(
    states: States,
    layer: Stack,
    choice: Choice,
    table: np.ndarray,
    order: WaveOrder,
    blocks: np.ndarray,
    symbols: np.ndarray,
    index: np.ndarray,
) -> None:
    """Fill `symbols` and `index` for every slot in turn, which is in the order of the waves."""
    count = states.costs.shape[2]
    span = states.costs.shape[1]
    width = len(layer.biases)
    wide = np.zeros((ROWS, blocks.shape[1]), np.int16)
    distances = np.empty((ROWS, width), np.int32)
    scratch = rank_scratch(count)
    for slot in range(len(blocks)):
        row = slot % ROWS
        if row == 0:
            measure(layer, blocks, slot, min(ROWS, len(blocks) - slot), wide, distances)
        if slot < order.edges[0]:  # a basic block
            index[slot] = first_least(distances, row * width, width)
            symbols[slot] = states.size + index[slot]
        else:
            a, b = state_at(states, order.neighbours, index, u64(slot))
            number = (order.kinds[slot] * span + a) * span + b
            at = row_of(states, number, scratch, table)
            symbols[slot], index[slot] = _choose(choice, count, table, at, wide, distances, row)


@kernel
def encode_within_states(
    states: States,
    finder: Finder,
    table: np.ndarray,
    order: WaveOrder,
    blocks: np.ndarray,
    symbols: np.ndarray,
    index: np.ndarray,
) -> None:
    """`encode` for a search that never escapes, and so needs only the distances to a state codebook.

    `symbols` and `index` come with those of the basic blocks.
    """
    scratch = rank_scratch(states.costs.shape[2])
    numbers = np.empty(order.widest, np.int64)
    for wave in range(len(order.edges) - 1):
        start = order.edges[wave]
        stop = order.edges[wave + 1]
        locate(states, table, order, index, start, stop, numbers)
        for slot in range(start, stop):
            at = row_of(states, numbers[u64(slot - start)], scratch, table)
            row = table[at : at + states.size]
            rank = least_key_of_any_size(finder, row, blocks, slot) & RANK_MASK
            symbols[u64(slot)] = rank
            index[u64(slot)] = index_of(row[u64(rank)])


@kernel
def encode_surrounded(
    states: States,
    groups: Groups,
    layer: Stack,
    choice: Choice,
    around: np.ndarray,
    previous: np.ndarray,
    blocks: np.ndarray,
    symbols: np.ndarray,
    index: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Fill `symbols` and `index` for the blocks start:stop, whose neighbours are all known."""
    count = states.costs.shape[2]
    wide = np.zeros((BATCH, blocks.shape[1]), np.int16)
    distances = np.empty((BATCH, len(layer.biases)), np.int32)
    space = surrounded_space(states, groups)
    slots = np.arange(start, stop)
    wanted = np.full(BATCH, states.size)
    for first in range(0, len(slots), BATCH):
        batch = slots[first : first + BATCH]
        measure(layer, blocks, batch[0], len(batch), wide, distances)
        rank_surrounded(states, groups, around, previous, batch, wanted, space)
        for row, slot in enumerate(batch):
            symbols[slot], index[slot] = _choose(choice, count, space.rows, space.width * row, wide, distances, row)
