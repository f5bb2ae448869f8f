"""The published methods on the CPU. A wave's blocks are independent, so the processor overlaps their work."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from smvq_torch.backends.numba_backend.gemm import aligned
from smvq_torch.backends.numba_backend.ranking import (
    HUGE,
    across,
    distance,
    eight_distances,
    nearest,
    rank,
    rank_scratch,
)
from smvq_torch.backends.numba_backend.simd import (
    add,
    fence,
    least_lane,
    load_ints,
    load_words,
    minimum,
    shift_left,
    splat,
)
from smvq_torch.core.cache import kept
from smvq_torch.core.edge_states import state_blocks
from smvq_torch.core.jit import helper, i64, inline, kernel, u32, u64
from smvq_torch.core.schedule import Schedule
from smvq_torch.core.states import NO_ESCAPE, TABLE_BYTES, Search, StateRule
from smvq_torch.core.threads import parallel_spans

_NO_BLOCKS = np.zeros((0, 16), np.int16)


class States(NamedTuple):
    """A `StateRule`, for kernels."""

    costs: np.ndarray
    size: int
    window: int
    window_start: np.ndarray
    classes: np.ndarray
    unlikeness: np.ndarray


class Finder(NamedTuple):
    """A `Search`, for kernels."""

    words: np.ndarray  # int16 (N + 1, d): the codebook after an unused row, since tables hold index + 1
    keys: np.ndarray  # int32: penalty << 10 | rank. A row's padding repeats rank 0's codeword, and loses to it.
    limit: int
    reserved: int
    escape_words: np.ndarray
    escape_keys: np.ndarray
    all_words: np.ndarray
    all_keys: np.ndarray


@kept
def _states(rule: StateRule) -> States:
    return States(rule.costs, rule.size, rule.window, rule.window_start, rule.classes, rule.unlikeness)


@kept
def _table(rule: StateRule) -> np.ndarray:
    """Every state's state codebook, filled on demand. The system supplies its zeroed pages as they are touched."""
    entries = rule.states * (rule.size + 7 & ~7)
    space = np.zeros(entries + 32 if 2 * entries <= TABLE_BYTES else 0, np.uint16)
    return space[-space.ctypes.data % 64 // 2 :][:entries]


@kept
def _finder(rule: StateRule, search: Search) -> Finder:
    penalties = np.zeros(rule.size, np.int32) if search.penalties is None else search.penalties
    penalties = np.append(penalties, penalties[:1].repeat(-rule.size % 8))
    keys = (penalties << 10 | np.arange(len(penalties))).astype(np.int32)
    allowed = rule.codebook[search.reserved : len(rule.codebook) - search.reserved, :16]
    words = aligned(np.pad(rule.codebook, ((1, 0), (0, 0))))
    return Finder(words, keys, search.limit, search.reserved, *across(allowed), *across(rule.codebook[:, :16]))


_PLAIN = Search()


@helper
def _fill(states: States, kind: int, a: int, b: int, scratch: np.ndarray, table: np.ndarray, at: int) -> None:
    first, second, costs = states.costs[2 * kind, a], states.costs[2 * kind + 1, b], scratch[0]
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
def _state(states: States, neighbours: np.ndarray, index: np.ndarray, slot: int) -> tuple[int, int]:
    a, b = index[u32(neighbours[slot, 0])], index[u32(neighbours[slot, 1])]
    if len(states.classes):
        words = a, b, index[u32(neighbours[slot, 2])], index[u32(neighbours[slot, 3])]
        first, second = state_blocks(states.classes, states.unlikeness, words)
        a, b = words[first], words[second]
    return i64(a), i64(b)


@kernel
def _code(
    states: States,
    finder: Finder,
    table: np.ndarray,
    scratch: np.ndarray,
    basic: int,
    neighbours: np.ndarray,
    kinds: np.ndarray,
    blocks: np.ndarray,
    symbols: np.ndarray,
    index: np.ndarray,
    exposed: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Encode slots start:stop if there are `blocks`, else decode them; or only copy their states to `exposed`."""
    size, span, ten = states.size, states.costs.shape[1], splat(10)
    stride = size + 7 & ~7
    tabulated = len(table) > stride
    for step in range(start, basic if len(blocks) else 0):
        index[step] = nearest(finder.all_words, finder.all_keys, blocks, step)
        symbols[step] = size + index[step]
    for step in range(max(start, basic), stop):
        slot = u64(step)
        if not len(blocks) and not len(exposed) and symbols[slot] >= size:
            index[slot] = symbols[slot] - size
            continue
        a, b = _state(states, neighbours, index, slot)
        kind = i64(kinds[slot])
        at = ((kind * span + a) * span + b) * stride if tabulated else 0
        if not tabulated or table[u64(at)] == 0:
            _fill(states, kind, a, b, scratch, table, at)
        fence()
        if len(blocks):
            x, best = load_words(blocks, 16 * step), splat(HUGE)
            for first in range(0, stride, 8):
                distances = eight_distances(x, finder.words, table, at + first)
                best = minimum(best, add(shift_left(distances, ten), load_ints(finder.keys, first)))
            key = least_lane(best)
            symbol = key & 1023
            word = table[u64(at + symbol)] - 1
            if finder.limit != NO_ESCAPE and (key - finder.keys[symbol]) >> 10 > finder.limit:
                word = finder.reserved + nearest(finder.escape_words, finder.escape_keys, blocks, step)
                symbol = size + word
            symbols[slot], index[slot] = symbol, word
        elif len(exposed):
            exposed[step - start, 0], exposed[step - start, 1] = a, b
            for k in range(size):
                exposed[step - start, 2 + k] = table[u64(at + k)] - 1
        else:
            index[slot] = table[u64(at + symbols[slot])] - 1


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
    scratch: np.ndarray,
    around: np.ndarray,
    own: np.ndarray,
    blocks: np.ndarray,
    symbols: np.ndarray,
    index: np.ndarray,
    start: int,
    stop: int,
) -> None:
    size, costs = states.size, scratch[0]
    row = np.empty(size + 8, np.uint16)
    for block in range(start, stop):
        if not len(blocks) and (symbols[block] >= size or (len(own) and symbols[block] == 0)):
            index[block] = symbols[block] - size if symbols[block] else own[block]
            continue
        costs[: states.costs.shape[2]] = 0
        for k in range(0, around.shape[1], 4):
            a, b = states.costs[k, around[block, k]], states.costs[k + 1, around[block, k + 1]]
            c, d = states.costs[k + 2, around[block, k + 2]], states.costs[k + 3, around[block, k + 3]]
            for word in range(len(a)):
                costs[word] += a[word] + b[word] + c[word] + d[word]
        if len(own):
            costs[own[block]] = -1
        rank(scratch, size, row, i64(0))
        if len(blocks):
            best = 1 << 62
            for place in range(size):
                best = min(best, distance(finder.words, i64(row[place]), blocks, block) << 10 | place)
            symbols[block] = best & 1023
            if best >> 10 > finder.limit:
                symbols[block] = size + nearest(finder.all_words, finder.all_keys, blocks, block)
        index[block] = symbols[block] - size if symbols[block] >= size else row[symbols[block]] - 1


def _host_blocks(blocks: Tensor | None) -> np.ndarray:
    return _NO_BLOCKS if blocks is None else np.ascontiguousarray(blocks.numpy(), np.int16)


def search_all(rule: StateRule, blocks: np.ndarray) -> np.ndarray:
    finder, index = _finder(rule, _PLAIN), np.empty(len(blocks), np.uint16)
    parallel_spans(
        lambda a, b: _search_all(finder.all_words, finder.all_keys, blocks, index, a, b), 0, len(index), 8192
    )
    return index


def code_surrounded(
    rule: StateRule,
    search: Search,
    around: np.ndarray,
    own: np.ndarray | None,
    blocks: Tensor | None,
    symbols: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    index = np.empty(len(around), np.uint16)
    found = np.empty_like(index) if symbols is None else symbols
    arrays = np.ascontiguousarray(around), index[:0] if own is None else own, _host_blocks(blocks), found, index
    states, finder, size = _states(rule), _finder(rule, search), len(rule.codebook)
    parallel_spans(lambda a, b: _surrounded(states, finder, rank_scratch(size), *arrays, a, b), 0, len(index), 1024)
    return found, index


class StateCoder:
    """See `backends.base.StateCoder`. State, choice and reconstruction are fused in one kernel."""

    _NOT_EXPOSED = np.zeros((0, 0), np.int16)

    def __init__(
        self, rule: StateRule, search: Search, schedule: Schedule, blocks: Tensor | None, symbols: np.ndarray | None
    ) -> None:
        self._owner = blocks  # while it lives, the space under `self.blocks` is not reused
        self.rule, self.schedule, self.blocks = rule, schedule, _host_blocks(blocks)
        self.symbols = np.empty(schedule.size, np.uint16) if symbols is None else symbols
        self.index = np.empty(schedule.size + 1, np.uint16)
        self.index[-1] = len(rule.codebook)
        if symbols is not None:
            self.index[: schedule.basic] = symbols[: schedule.basic] - rule.size
        table = _table(rule)
        table = table if len(table) else np.zeros(rule.size + 7 & ~7, np.uint16)
        self._tables = _states(rule), _finder(rule, search), table, rank_scratch(len(rule.codebook))

    def _run(self, wave: slice, blocks: np.ndarray, exposed: np.ndarray) -> None:
        where = self.schedule.basic, self.schedule.neighbours, self.schedule.kind
        _code(*self._tables, *where, blocks, self.symbols, self.index, exposed, wave.start, wave.stop)

    def waves(self) -> list[slice]:
        """Slots are already in wave order, so one call of the kernel walks them all, from the basic blocks on."""
        return [slice(0, self.schedule.size)]

    def state(self, wave: slice) -> None:
        return None

    def choose(self, wave: slice, state: None) -> None:
        return None

    def reconstruct(self, wave: slice, state: None, symbols: None) -> None:
        self._run(wave, self.blocks, self._NOT_EXPOSED)

    def expose(self, wave: slice, state: None) -> np.ndarray:
        exposed = np.empty((wave.stop - wave.start, 2 + self.rule.size), np.int16)
        self._run(wave, _NO_BLOCKS, exposed)
        return exposed

    def accept(self, wave: slice, symbols: np.ndarray) -> None:
        self.symbols[wave] = symbols

    def results(self) -> tuple[np.ndarray, np.ndarray]:
        return self.symbols, self.index[:-1]
