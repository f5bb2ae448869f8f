"""Blocks that do not wait for each other: exhaustive search, and those whose neighbours are all known."""

from functools import partial

import numpy as np

from smvq_torch._runtime.devices.transfer import Array, as_array, contiguous_array
from smvq_torch._runtime.numba.jit import i64, kernel, u64
from smvq_torch._runtime.numba.simd import load_words
from smvq_torch._runtime.threads.pool import parallel_spans
from smvq_torch.side_match.numba import any_size
from smvq_torch.side_match.numba.cost_groups import Groups, groups_of
from smvq_torch.side_match.numba.nearest import LARGEST_AREA, nearest, nearest_space, search_other_span, search_span
from smvq_torch.side_match.numba.ranking import index_of
from smvq_torch.side_match.numba.state_table import (
    Finder,
    States,
    finder_of,
    least_key,
    least_key_of_any_size,
    sorted_codebook_of,
    states_of,
)
from smvq_torch.side_match.numba.surrounded import BATCH, rank_surrounded, surrounded_space
from smvq_torch.side_match.protocol import Coded
from smvq_torch.side_match.states import FAST_AREA, RANK_BITS, RANK_MASK, Search, StateFunction

# The least work that is worth a thread.
_LEAST_SEARCHED_PIXELS = 1 << 17
_LEAST_SURROUNDED_BLOCKS = 1024


@kernel
def _encode_surrounded(
    states: States,
    groups: Groups,
    finder: Finder,
    around: np.ndarray,
    previous: np.ndarray,
    blocks: np.ndarray,
    symbols: np.ndarray,
    index: np.ndarray,
    start: int,
    stop: int,
) -> None:
    space = surrounded_space(states, groups)
    slots = np.arange(start, stop)
    wanted = np.full(BATCH, states.size)
    escaped = np.empty(len(slots), np.int64)
    escapes = 0
    for first in range(0, len(slots), BATCH):
        batch = slots[first : first + BATCH]
        rank_surrounded(states, groups, around, previous, batch, wanted, space)
        for block, slot in enumerate(batch):
            at = space.width * block
            if blocks.shape[1] == FAST_AREA:
                key = least_key(finder, space.rows, at, load_words(blocks, FAST_AREA * slot), i64(-1))
            else:
                key = least_key_of_any_size(finder, space.rows[at : at + states.size], blocks, slot)
            rank = key & RANK_MASK
            symbols[u64(slot)] = rank
            index[u64(slot)] = index_of(space.rows[u64(at + rank)])
            escaped[u64(escapes)] = slot  # without a branch: the next block overwrites one that does not escape
            escapes += (key - finder.keys[u64(rank)]) >> RANK_BITS > finder.limit
    nearest(finder.escapes, blocks, escaped[:escapes], nearest_space(i64(FAST_AREA)), index)
    for slot in escaped[:escapes]:
        symbols[slot] = states.size + index[slot]


@kernel
def _decode_surrounded(
    states: States,
    groups: Groups,
    around: np.ndarray,
    previous: np.ndarray,
    symbols: np.ndarray,
    index: np.ndarray,
    start: int,
    stop: int,
) -> None:
    slots = np.empty(stop - start, np.int64)  # those whose codewords only their state codebooks tell
    wanted = np.empty(stop - start, np.int64)
    count = 0
    least_ranked = 1 if len(previous) else 0
    for slot in range(start, stop):
        symbol = i64(symbols[slot])
        first = previous[slot] if len(previous) else 0
        index[slot] = symbol - states.size if symbol >= states.size else first
        slots[u64(count)] = slot  # without a branch: the next block overwrites one that is known
        wanted[u64(count)] = symbol + 1
        count += (least_ranked <= symbol) & (symbol < states.size)
    space = surrounded_space(states, groups)
    for first in range(0, count, BATCH):
        batch = slots[first : min(first + BATCH, count)]
        rank_surrounded(states, groups, around, previous, batch, wanted[first:], space)
        for block, slot in enumerate(batch):
            index[u64(slot)] = index_of(space.rows[u64(space.width * block + symbols[u64(slot)])])


def search_all(state_function: StateFunction, blocks: Array) -> np.ndarray:
    """Returns the index of each block's nearest codeword."""
    area = blocks.shape[1]
    if area > LARGEST_AREA:
        search = partial(any_size.search_span, any_size.distance_layer(state_function))
    else:
        search = partial(search_span if area == FAST_AREA else search_other_span, sorted_codebook_of(state_function, 0))
    index = np.empty(len(blocks), np.uint16)
    parallel_spans(partial(search, contiguous_array(blocks), index), 0, len(index), _LEAST_SEARCHED_PIXELS // area)
    return index


def code_surrounded(
    state_function: StateFunction,
    search: Search,
    around: np.ndarray,
    previous: np.ndarray | None,
    blocks: Array | None,
    symbols: Array | None,
) -> Coded:
    """See `protocol.Backend.code_surrounded`."""
    index = np.empty(len(around), np.uint16)
    found = np.empty_like(index) if symbols is None else as_array(symbols)
    states = states_of(state_function)
    groups = groups_of(state_function)
    around = np.ascontiguousarray(around)
    earlier = index[:0] if previous is None else previous  # kernels take an empty array for None
    if blocks is None:
        code = partial(_decode_surrounded, states, groups, around, earlier)
    elif previous is None or blocks.shape[1] == FAST_AREA:  # without `previous`, blocks are merged from ones of 4×4
        finder = finder_of(state_function, search)
        code = partial(_encode_surrounded, states, groups, finder, around, earlier, contiguous_array(blocks))
    else:
        layer = any_size.distance_layer(state_function)
        choice = any_size.choice_of(search, states.size)
        pixels = contiguous_array(blocks)
        code = partial(any_size.encode_surrounded, states, groups, layer, choice, around, earlier, pixels)
    parallel_spans(partial(code, found, index), 0, len(index), least=_LEAST_SURROUNDED_BLOCKS)
    return Coded(found, index)
