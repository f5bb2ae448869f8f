"""State functions, searches and schedules as kernels take them, and the table of state codebooks."""

from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.numba.jit import helper, i64, inline, u32, u64
from smvq_torch._runtime.numba.simd import (
    add,
    aligned,
    elements_below,
    fence,
    least_element,
    load_ints,
    minimum,
    never_inline,
    prefetch,
    shift_left,
    splat,
)
from smvq_torch.side_match.edge_states import state_blocks
from smvq_torch.side_match.numba.byte_search import FAR, signed_bytes
from smvq_torch.side_match.numba.nearest import LARGEST_AREA, SortedCodebook, sorted_codebook
from smvq_torch.side_match.numba.ranking import HUGE, distance, eight_distances, index_of, rank
from smvq_torch.side_match.schedule import Schedule
from smvq_torch.side_match.states import RANK_BITS, TABLE_BYTES, Search, StateFunction

_ALIGNMENT = 64  # of a table, in bytes: a cache line
_ENTRY_BYTES = 2


class States(NamedTuple):
    """A `StateFunction`, for kernels."""

    costs: np.ndarray
    size: int
    window: int
    window_start: np.ndarray
    classes: np.ndarray
    unlikeness: np.ndarray


class Finder(NamedTuple):
    """A `Search`, for kernels."""

    words: np.ndarray  # int16 (N + 1, d): the codebook after an unused row, for a table's entries
    bytes: np.ndarray  # the same, for `byte_search`
    keys: np.ndarray  # int32: penalty << RANK_BITS | rank. A row's padding repeats rank 0's codeword, and loses to it.
    limit: int
    doubt: int  # a key below this is exact, and within the limit
    later_keys: np.ndarray  # int32: the least key of a rank from k on, and HUGE past the last
    escapes: SortedCodebook  # the codewords that an escape may use


class WaveOrder(NamedTuple):
    """A `Schedule`, for kernels."""

    edges: np.ndarray  # of the waves after the basic blocks
    widest: int
    neighbours: np.ndarray
    kinds: np.ndarray


@cached
def states_of(state_function: StateFunction) -> States:
    return States(
        costs=state_function.costs,
        size=state_function.size,
        window=state_function.window,
        window_start=state_function.window_start,
        classes=state_function.classes,
        unlikeness=state_function.unlikeness,
    )


def row_width(state_function: StateFunction) -> int:
    """Returns the entries in a row of the table: a state codebook, padded to a multiple of 8."""
    return state_function.size + 7 & ~7


@cached
def table_of(state_function: StateFunction) -> np.ndarray:
    """Returns a table with a row for each state's state codebook, or an empty array if that would be too large.

    Rows are filled on demand, and the system supplies the table's zeroed pages as they are touched.
    """
    entries = state_function.states * row_width(state_function)
    if _ENTRY_BYTES * entries > TABLE_BYTES:
        return np.zeros(0, np.uint16)
    space = np.zeros(entries + _ALIGNMENT // _ENTRY_BYTES, np.uint16)
    start = -space.ctypes.data % _ALIGNMENT // _ENTRY_BYTES
    return space[start : start + entries]


@cached
def sorted_codebook_of(state_function: StateFunction, reserved: int) -> SortedCodebook:
    """Returns the codebook for `nearest`. Merged blocks never escape, so their first pixels stand in for them."""
    return sorted_codebook(state_function.codebook[:, :LARGEST_AREA], reserved)


@cached
def finder_of(state_function: StateFunction, search: Search) -> Finder:
    codebook = state_function.codebook
    penalties = np.zeros(state_function.size, np.int32) if search.penalties is None else search.penalties
    padding = row_width(state_function) - state_function.size
    penalties = np.append(penalties, penalties[:1].repeat(padding))
    keys = penalties << RANK_BITS | np.arange(len(penalties))
    real_keys = np.pad(keys[: state_function.size], (0, padding + 1), constant_values=HUGE)
    later_keys = np.minimum.accumulate(real_keys[::-1])[::-1]
    return Finder(
        words=aligned(np.pad(codebook, ((1, 0), (0, 0)))),
        bytes=signed_bytes(codebook),
        keys=keys.astype(np.int32),
        limit=search.limit,
        doubt=min(search.limit + 1, FAR) << RANK_BITS,
        later_keys=later_keys.astype(np.int32),
        escapes=sorted_codebook_of(state_function, search.reserved),
    )


@cached
def order_of(schedule: Schedule) -> WaveOrder:
    edges = np.array([schedule.basic, *(wave.stop for wave in schedule.waves())], np.int64)
    return WaveOrder(edges, schedule.widest, schedule.neighbours, schedule.kind)


@inline
def row_stride(states: States, table: np.ndarray) -> int:
    """Returns the distance between a table's rows. It is 0 for a single row, which serves every state in turn."""
    width = states.size + 7 & ~7  # as in `row_width`
    return width if len(table) > width else 0


@helper
def _fill(states: States, number: int, scratch: np.ndarray, table: np.ndarray, at: int) -> None:
    """Write the state codebook of the state with this number, from table[at] on."""
    span = states.costs.shape[1]
    kind = number // (span * span)
    a = number // span % span
    b = number % span
    first = states.costs[2 * kind, a]
    second = states.costs[2 * kind + 1, b]
    costs = scratch[0]
    if len(states.classes):
        for k in range(len(first)):
            costs[k] = min(first[k], second[k])
    else:
        for k in range(len(first)):
            costs[k] = first[k] + second[k]
    if states.window:
        for k in range(len(first)):
            if not 0 <= k - states.window_start[a, b] < states.window:
                costs[k] = HUGE
    rank(scratch, states.size, table, at)


@inline
def state_at(states: States, neighbours: np.ndarray, index: np.ndarray, slot: int) -> tuple[int, int]:
    """Returns the two codewords that make a slot's state."""
    a, b = index[u32(neighbours[slot, 0])], index[u32(neighbours[slot, 1])]
    if len(states.classes):
        words = a, b, index[u32(neighbours[slot, 2])], index[u32(neighbours[slot, 3])]
        first, second = state_blocks(states.classes, states.unlikeness, words)
        a, b = index[u32(neighbours[slot, u64(first)])], index[u32(neighbours[slot, u64(second)])]
    return i64(a), i64(b)


@helper
def locate(
    states: States, table: np.ndarray, order: WaveOrder, index: np.ndarray, start: int, stop: int, numbers: np.ndarray
) -> None:
    """Number the states of a wave, and start to fetch their rows, so that their cache misses overlap."""
    never_inline()
    span = states.costs.shape[1]
    stride = row_stride(states, table)
    for slot in range(start, stop):
        a, b = state_at(states, order.neighbours, index, u64(slot))
        number = (order.kinds[u64(slot)] * span + a) * span + b
        numbers[u64(slot - start)] = number
        prefetch(table, number * stride)


@inline
def row_of(states: States, number: int, scratch: np.ndarray, table: np.ndarray) -> int:
    """Returns where a state's state codebook starts in the table, and fills that row first if it has to."""
    at = number * row_stride(states, table)
    if not row_stride(states, table) or table[u64(at)] == 0:
        _fill(states, number, scratch, table, at)
    fence()
    return at


@inline
def least_key(finder: Finder, table: np.ndarray, at: int, x: object, floor: int) -> int:
    """Returns the least key of a block x over the state codebook at table[at]. No codeword is nearer than `floor`."""
    best = splat(HUGE)
    for first in range(0, len(finder.keys), 8):
        distances = eight_distances(x, finder.words, table, at + first)
        shifted = shift_left(distances, splat(RANK_BITS))
        best = minimum(best, add(shifted, load_ints(finder.keys, first)))
        if floor >= 0:
            unbeatable = min((floor << RANK_BITS) + finder.later_keys[u64(first + 8)], HUGE)
            if elements_below(best, splat(unbeatable)):
                break
    return least_element(best)


@inline
def least_key_of_any_size(finder: Finder, row: np.ndarray, blocks: np.ndarray, slot: int) -> int:
    """`least_key` for a block of any size, whose keys may pass 32 bits."""
    least = 1 << 62
    for place, entry in enumerate(row):
        error = distance(finder.words, index_of(entry) + 1, blocks, slot)
        least = min(least, (error << RANK_BITS) + finder.keys[place])
    return least
