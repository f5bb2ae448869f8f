"""Blocks that do not wait for each other: exhaustive search, and those whose neighbours are all known."""

import numpy as np

from smvq_torch.published.kernels.numba.ranking import (
    distance,
    index_of,
    nearest,
    rank,
    rank_scratch,
)
from smvq_torch.published.kernels.numba.state_table import (
    Finder,
    States,
    finder_of,
    states_of,
)
from smvq_torch.published.kernels.protocol import Coded
from smvq_torch.published.states import NEAREST, RANK_BITS, RANK_MASK, Search, StateFunction
from smvq_torch.runtime.devices.transfer import Array, as_array
from smvq_torch.runtime.numba.jit import i64, kernel
from smvq_torch.runtime.threads.pool import parallel_spans

_NO_BLOCKS = np.zeros((0, 16), np.int16)


@kernel
def _search_all(
    words: np.ndarray, keys: np.ndarray, blocks: np.ndarray, index: np.ndarray, start: int, stop: int
) -> None:
    for block in range(start, stop):
        index[block] = nearest(words, keys, blocks, block)


@kernel
def _surrounded(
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
    scratch = rank_scratch(states.costs.shape[2])
    size, costs = states.size, scratch[0]
    row = np.empty(size + 8, np.uint16)
    for block in range(start, stop):
        if not len(blocks) and (symbols[block] >= size or (len(previous) and symbols[block] == 0)):
            index[block] = symbols[block] - size if symbols[block] else previous[block]
            continue
        costs[: states.costs.shape[2]] = 0
        for k in range(0, around.shape[1], 4):
            a, b = states.costs[k, around[block, k]], states.costs[k + 1, around[block, k + 1]]
            c, d = states.costs[k + 2, around[block, k + 2]], states.costs[k + 3, around[block, k + 3]]
            for word in range(len(a)):
                costs[word] += a[word] + b[word] + c[word] + d[word]
        if len(previous):
            costs[previous[block]] = -1
        rank(scratch, size, row, i64(0))
        if len(blocks):
            best = 1 << 62
            for place in range(size):
                best = min(best, distance(finder.words, index_of(row[place]) + 1, blocks, block) << RANK_BITS | place)
            symbols[block] = best & RANK_MASK
            if best >> RANK_BITS > finder.limit:
                symbols[block] = size + nearest(finder.all_words, finder.all_keys, blocks, block)
        index[block] = symbols[block] - size if symbols[block] >= size else index_of(row[symbols[block]])


def _host_blocks(blocks: Array | None) -> np.ndarray:
    return _NO_BLOCKS if blocks is None else np.asarray(blocks).astype(np.int16, "C", copy=False)


def search_all(state_function: StateFunction, blocks: np.ndarray) -> np.ndarray:
    finder, index = finder_of(state_function, NEAREST), np.empty(len(blocks), np.uint16)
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
    arrays = (
        np.ascontiguousarray(around),
        index[:0] if previous is None else previous,
        _host_blocks(blocks),
        found,
        index,
    )
    states, finder = states_of(state_function), finder_of(state_function, search)
    parallel_spans(lambda a, b: _surrounded(states, finder, *arrays, a, b), 0, len(index), 1024)
    return Coded(found, index)
