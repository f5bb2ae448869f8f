"""Blocks that do not wait for each other: exhaustive search, and those whose neighbours are all known."""

from functools import partial

import numpy as np

from smvq_torch._runtime.devices.transfer import Array, as_array, contiguous_array
from smvq_torch._runtime.numba.jit import kernel
from smvq_torch._runtime.threads.pool import parallel_spans
from smvq_torch.side_match.numba import any_size
from smvq_torch.side_match.numba.ranking import distance, index_of, nearest, rank_scratch
from smvq_torch.side_match.numba.state_table import Finder, States, finder_of, rank_surrounded, states_of
from smvq_torch.side_match.protocol import Coded
from smvq_torch.side_match.states import FAST_AREA, NEAREST, RANK_BITS, RANK_MASK, Search, StateFunction

# The fewest blocks that are worth a thread.
_LEAST_SEARCH_SPAN = 8192
_LEAST_SURROUNDED_SPAN = 1024


@kernel
def _search_all(
    words: np.ndarray, keys: np.ndarray, blocks: np.ndarray, index: np.ndarray, start: int, stop: int
) -> None:
    for block in range(start, stop):
        index[block] = nearest(words, keys, blocks, block)


@kernel
def _encode_surrounded(
    states: States,
    finder: Finder,
    around: np.ndarray,
    previous: np.ndarray,
    blocks: np.ndarray,
    symbols: np.ndarray,
    index: np.ndarray,
    start: int,
    stop: int,
) -> None:
    size = states.size
    scratch = rank_scratch(states.costs.shape[2])
    row = np.empty(states.size + 8, np.uint16)
    for block in range(start, stop):
        rank_surrounded(states, around, previous, block, scratch, row)
        best = 1 << 62
        for place in range(size):
            error = distance(finder.words, index_of(row[place]) + 1, blocks, block)
            best = min(best, (error << RANK_BITS) + finder.keys[place])
        rank = best & RANK_MASK
        word = index_of(row[rank])
        symbols[block] = rank
        index[block] = word
        if (best - finder.keys[rank]) >> RANK_BITS > finder.limit:  # the block escapes
            index[block] = nearest(finder.all_words, finder.all_keys, blocks, block)
            symbols[block] = size + index[block]


@kernel
def _decode_surrounded(
    states: States,
    around: np.ndarray,
    previous: np.ndarray,
    symbols: np.ndarray,
    index: np.ndarray,
    start: int,
    stop: int,
) -> None:
    scratch = rank_scratch(states.costs.shape[2])
    row = np.empty(states.size + 8, np.uint16)
    for block in range(start, stop):
        if symbols[block] >= states.size:
            index[block] = symbols[block] - states.size
        elif len(previous) and symbols[block] == 0:
            index[block] = previous[block]
        else:
            rank_surrounded(states, around, previous, block, scratch, row)
            index[block] = index_of(row[symbols[block]])


def search_all(state_function: StateFunction, blocks: np.ndarray) -> np.ndarray:
    """Returns the index of each 4×4 block's nearest codeword."""
    finder = finder_of(state_function, NEAREST)
    index = np.empty(len(blocks), np.uint16)
    search = partial(_search_all, finder.all_words, finder.all_keys, blocks, index)
    parallel_spans(search, 0, len(index), least=_LEAST_SEARCH_SPAN)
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
    around = np.ascontiguousarray(around)
    earlier = index[:0] if previous is None else previous  # kernels take an empty array for None
    if blocks is None:
        code = partial(_decode_surrounded, states, around, earlier)
    elif previous is None or blocks.shape[1] == FAST_AREA:  # without `previous`, blocks are merged from ones of 4×4
        finder = finder_of(state_function, search)
        wide = contiguous_array(blocks).astype(np.int16)
        code = partial(_encode_surrounded, states, finder, around, earlier, wide)
    else:
        layer = any_size.distance_layer(state_function)
        choice = any_size.choice_of(search, states.size)
        code = partial(any_size.encode_surrounded, states, layer, choice, around, earlier, contiguous_array(blocks))
    parallel_spans(partial(code, found, index), 0, len(index), least=_LEAST_SURROUNDED_SPAN)
    return Coded(found, index)
