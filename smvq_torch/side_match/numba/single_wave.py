"""Blocks that do not wait for each other: exhaustive search, and those whose neighbours are all known."""

from functools import partial

import numpy as np

from smvq_torch._runtime.devices.transfer import Array, as_array, contiguous_array
from smvq_torch._runtime.numba.jit import kernel
from smvq_torch._runtime.threads.pool import parallel_spans
from smvq_torch.side_match.numba import any_size
from smvq_torch.side_match.numba.ranking import (
    distance,
    index_of,
    nearest,
    rank_scratch,
)
from smvq_torch.side_match.numba.state_table import (
    Finder,
    States,
    finder_of,
    rank_surrounded,
    states_of,
)
from smvq_torch.side_match.protocol import Coded
from smvq_torch.side_match.states import FAST_BLOCK, NEAREST, RANK_BITS, RANK_MASK, Search, StateFunction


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
        symbols[block], index[block] = best & RANK_MASK, index_of(row[best & RANK_MASK])
        if (best - finder.keys[best & RANK_MASK]) >> RANK_BITS > finder.limit:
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
    finder = finder_of(state_function, NEAREST)
    index = np.empty(len(blocks), np.uint16)
    parallel_spans(
        lambda a, b: _search_all(finder.all_words, finder.all_keys, blocks, index, a, b), 0, len(index), 8192
    )
    return index


def code_surrounded(
    state_function: StateFunction,
    search: Search,
    around: np.ndarray,
    previous: np.ndarray | None,
    blocks: Array | None,
    symbols: Array | None,
) -> Coded:
    index = np.empty(len(around), np.uint16)
    found = np.empty_like(index) if symbols is None else as_array(symbols)
    states = states_of(state_function)
    known = np.ascontiguousarray(around), index[:0] if previous is None else previous
    if blocks is None:
        code = partial(_decode_surrounded, states, *known)
    elif previous is None or blocks.shape[1] == FAST_BLOCK**2:  # or a merged block, which is made of such
        wide = contiguous_array(blocks).astype(np.int16)
        code = partial(_encode_surrounded, states, finder_of(state_function, search), *known, wide)
    else:
        layer = any_size.distance_layer(state_function)
        choice = any_size.choice_of(search, states.size)
        code = partial(any_size.encode_surrounded, states, layer, choice, *known, contiguous_array(blocks))
    parallel_spans(partial(code, found, index), 0, len(index), 1024)
    return Coded(found, index)
