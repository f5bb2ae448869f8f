"""The published methods' wavefronts. A wave's blocks are independent, so the processor overlaps their work."""

import numpy as np

from smvq_torch._runtime.devices.transfer import Array, as_array
from smvq_torch._runtime.numba.jit import helper, i64, kernel, u64
from smvq_torch._runtime.numba.simd import (
    add,
    least_element,
    load_ints,
    load_words,
    minimum,
    never_inline,
    shift_left,
    splat,
    store,
)
from smvq_torch.side_match.numba import any_size
from smvq_torch.side_match.numba.byte_search import estimate_keys
from smvq_torch.side_match.numba.ranking import HUGE, eight_distances, index_of, nearest, rank_scratch
from smvq_torch.side_match.numba.state_table import (
    Finder,
    States,
    WaveOrder,
    finder_of,
    locate,
    order_of,
    row_of,
    row_stride,
    row_width,
    state_at,
    states_of,
    table_of,
)
from smvq_torch.side_match.protocol import Coded
from smvq_torch.side_match.schedule import Schedule
from smvq_torch.side_match.states import FAST_AREA, NEAREST, RANK_BITS, RANK_MASK, Search, StateFunction


@helper
def _accept(
    finder: Finder,
    table: np.ndarray,
    numbers: np.ndarray,
    keys: np.ndarray,
    symbols: np.ndarray,
    index: np.ndarray,
    doubts: np.ndarray,
) -> int:
    """Take a wave's estimated winners, without a branch. Lists the blocks to search again, and returns how many."""
    never_inline()
    count = 0
    width = len(finder.keys)
    for k in range(len(symbols)):
        key = keys[k]
        rank = key & RANK_MASK
        word = index_of(table[u64(numbers[k] * width + rank)])
        symbols[k] = rank
        index[k] = word
        doubts[u64(count)] = k
        count += key >= finder.doubt
    return count


@kernel
def _encode(
    states: States,
    finder: Finder,
    table: np.ndarray,
    order: WaveOrder,
    blocks: np.ndarray,
    symbols: np.ndarray,
    index: np.ndarray,
) -> None:
    """Fill `symbols` and `index` for all 4×4 blocks: the basic ones, and then wave by wave.

    Blocks of bytes whose states are tabulated go through `byte_search` first. Only those that it leaves in doubt are
    searched in 16 bits.
    """
    scratch = rank_scratch(states.costs.shape[2])
    block = np.empty(FAST_AREA, np.int16)
    numbers = np.empty(order.widest, np.int64)
    doubts = np.empty(order.widest, np.int64)
    width = len(finder.keys)
    keys = np.zeros(8 * (order.widest + 8), np.int32)
    quick = blocks.itemsize == 1 and row_stride(states, table) > 0
    for slot in range(order.edges[0]):
        store(block, 0, load_words(blocks, FAST_AREA * slot))
        index[slot] = nearest(finder.all_words, finder.all_keys, block, i64(0))
        symbols[slot] = states.size + index[slot]
    for wave in range(len(order.edges) - 1):
        start = order.edges[wave]
        stop = order.edges[wave + 1]
        locate(states, table, order, index, start, stop, numbers)
        count = stop - start
        if quick:
            estimate_keys(finder.bytes, finder.keys, table, numbers, blocks, start, count, keys)
            count = _accept(finder, table, numbers, keys, symbols[start:stop], index[start:stop], doubts)
        for k in range(count):
            slot = start + (doubts[k] if quick else k)
            at = row_of(states, numbers[u64(slot - start)], scratch, table)
            x = load_words(blocks, FAST_AREA * slot)
            best = splat(HUGE)
            for first in range(0, width, 8):
                distances = eight_distances(x, finder.words, table, at + first)
                shifted = shift_left(distances, splat(RANK_BITS))
                best = minimum(best, add(shifted, load_ints(finder.keys, first)))
            key = least_element(best)
            symbol = key & RANK_MASK
            word = index_of(table[u64(at + symbol)])
            if (key - finder.keys[symbol]) >> RANK_BITS > finder.limit:  # the block escapes
                store(block, 0, x)
                word = finder.reserved + nearest(finder.escape_words, finder.escape_keys, block, i64(0))
                symbol = states.size + word
            symbols[u64(slot)] = symbol
            index[u64(slot)] = word


@kernel
def _decode(
    states: States,
    table: np.ndarray,
    order: WaveOrder,
    symbols: np.ndarray,
    index: np.ndarray,
    exposed: np.ndarray,
    first_wave: int,
    first: int,
    last: int,
) -> None:
    """Decode the slots first:last, which start in `first_wave`. If `exposed` has rows, only copy their states to it."""
    scratch = rank_scratch(states.costs.shape[2])
    numbers = np.empty(order.widest, np.int64)
    for wave in range(first_wave, len(order.edges) - 1):
        start = max(order.edges[wave], first)
        stop = min(order.edges[wave + 1], last)
        if start >= stop:
            break
        locate(states, table, order, index, start, stop, numbers)
        for slot in range(start, stop):
            number = numbers[u64(slot - start)]
            symbol = symbols[u64(slot)]
            if len(exposed):
                at = row_of(states, number, scratch, table)
                row = u64(slot - first)
                exposed[row, 0], exposed[row, 1] = state_at(states, order.neighbours, index, u64(slot))
                for k in range(states.size):
                    exposed[row, 2 + k] = index_of(table[u64(at + k)])
            elif symbol < states.size:
                at = row_of(states, number, scratch, table)
                index[u64(slot)] = index_of(table[u64(at + symbol)])
            else:
                index[u64(slot)] = symbol - states.size


class NumbaStateCoder:
    """See `protocol.StateCoder`. State, choice and reconstruction are fused in one kernel."""

    _NOT_EXPOSED = np.zeros((0, 0), np.int16)

    def __init__(
        self,
        state_function: StateFunction,
        search: Search,
        schedule: Schedule,
        blocks: Array | None,
        symbols: Array | None,
    ) -> None:
        self.blocks = None if blocks is None else np.ascontiguousarray(blocks)
        self.symbols = np.empty(schedule.size, np.uint16) if symbols is None else as_array(symbols)
        self.index = np.empty(schedule.size + 1, np.uint16)
        self.index[-1] = len(state_function.codebook)  # a missing neighbour
        if symbols is not None:
            self.index[: schedule.basic] = symbols[: schedule.basic] - state_function.size
        self.state_function = state_function
        self.search = search
        self.states = states_of(state_function)
        self.order = order_of(schedule)
        table = table_of(state_function)
        self.table = table if len(table) else np.zeros(row_width(state_function), np.uint16)

    def waves(self) -> list[slice]:
        """Returns one step. Slots are in wave order, so one call of the kernel walks them all."""
        return [slice(0, len(self.symbols))]

    def state(self, wave: slice) -> None:
        return None

    def choose(self, wave: slice, state: None) -> None:
        return None

    def _decode(self, wave: slice, exposed: np.ndarray) -> None:
        first_wave = int(self.order.edges[1:].searchsorted(wave.start, "right")) if wave.start else 0
        _decode(
            self.states, self.table, self.order, self.symbols, self.index, exposed, first_wave, wave.start, wave.stop
        )

    def reconstruct(self, wave: slice, state: None, symbols: None) -> None:
        if self.blocks is None:
            self._decode(wave, self._NOT_EXPOSED)
        elif self.blocks.shape[1] == FAST_AREA:
            finder = finder_of(self.state_function, self.search)
            _encode(self.states, finder, self.table, self.order, self.blocks, self.symbols, self.index)
        else:
            layer = any_size.distance_layer(self.state_function)
            choice = any_size.choice_of(self.search, self.states.size)
            any_size.encode(self.states, layer, choice, self.table, self.order, self.blocks, self.symbols, self.index)

    def expose(self, wave: slice, state: None) -> np.ndarray:
        exposed = np.empty((wave.stop - wave.start, 2 + self.states.size), np.int16)
        self._decode(wave, exposed)
        return exposed

    def accept(self, wave: slice, symbols: np.ndarray) -> None:
        self.symbols[wave] = symbols

    def results(self) -> Coded:
        return Coded(self.symbols, self.index[:-1])

    def codewords(self) -> np.ndarray:
        return self.index[:-1]


def exchanging_coder(state_function: StateFunction, schedule: Schedule, symbols: np.ndarray) -> NumbaStateCoder:
    return NumbaStateCoder(state_function, NEAREST, schedule, blocks=None, symbols=symbols)
