"""The published methods' wavefronts. A wave's blocks are independent, so the processor overlaps their work."""

import numpy as np

from smvq_torch._runtime.devices.transfer import Array, as_array
from smvq_torch._runtime.numba.jit import helper, i64, kernel, u64
from smvq_torch._runtime.numba.simd import load_words, never_inline
from smvq_torch.side_match.numba import any_size
from smvq_torch.side_match.numba.byte_search import FAR, estimate_keys
from smvq_torch.side_match.numba.nearest import nearest, nearest_space
from smvq_torch.side_match.numba.ranking import distance, index_of, rank_scratch
from smvq_torch.side_match.numba.single_wave import search_all
from smvq_torch.side_match.numba.state_table import (
    Finder,
    States,
    WaveOrder,
    finder_of,
    least_key,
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
from smvq_torch.side_match.states import FAST_AREA, NEAREST, NO_ESCAPE, RANK_BITS, RANK_MASK, Search, StateFunction

# Finding each block's nearest codeword first pays for a state codebook of this size, and this share of the codewords.
_LEAST_CUT_SIZE = 128
_LEAST_CUT_SHARE = 1 / 4
_LEAST_PRODUCT_SHARE = 1 / 8  # from here on, one product with all codewords is faster for blocks of other sizes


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
    knows_nearest: bool,
) -> None:
    """Fill `symbols` and `index` for the 4×4 blocks, wave by wave. `index` comes with the basic blocks' codewords.

    If it `knows_nearest`, it comes with every block's nearest codeword, and a search ends once no later rank can win.
    Otherwise, blocks of bytes whose states are tabulated go through `byte_search` first. Only those that it leaves in
    doubt are searched in 16 bits.
    """
    scratch = rank_scratch(states.costs.shape[2])
    space = nearest_space(i64(FAST_AREA))
    numbers = np.empty(order.widest, np.int64)
    doubts = np.empty(order.widest, np.int64)
    escaped = np.empty(order.widest, np.int64)
    keys = np.zeros(8 * (order.widest + 8), np.int32)
    quick = blocks.itemsize == 1 and row_stride(states, table) > 0 and not knows_nearest
    for wave in range(len(order.edges) - 1):
        start = order.edges[wave]
        stop = order.edges[wave + 1]
        locate(states, table, order, index, start, stop, numbers)
        count = stop - start
        if quick:
            estimate_keys(finder.bytes, finder.keys, table, numbers, blocks, start, count, keys)
            count = _accept(finder, table, numbers, keys, symbols[start:stop], index[start:stop], doubts)
        escapes = 0
        for doubt in range(count):
            k = u64(doubts[doubt] if quick else doubt)
            slot = start + i64(k)
            key = i64(keys[k])
            if not quick or key >= FAR << RANK_BITS:
                at = row_of(states, numbers[k], scratch, table)
                floor = distance(finder.words, index[u64(slot)] + 1, blocks, slot) if knows_nearest else -1
                key = least_key(finder, table, at, load_words(blocks, FAST_AREA * slot), floor)
                symbols[u64(slot)] = key & RANK_MASK
                index[u64(slot)] = index_of(table[u64(at + (key & RANK_MASK))])
            escaped[u64(escapes)] = slot  # without a branch: the next block overwrites one that does not escape
            escapes += (key - finder.keys[u64(key & RANK_MASK)]) >> RANK_BITS > finder.limit
        if escapes:
            nearest(finder.escapes, blocks, escaped[:escapes], space, index)
            for slot in escaped[:escapes]:
                symbols[u64(slot)] = states.size + index[u64(slot)]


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

    def _find_nearest(self, blocks: np.ndarray, stop: int) -> None:
        """Give the slots before `stop` their nearest codewords, and the basic blocks among them their symbols."""
        basic = self.order.edges[0]
        self.index[:stop] = search_all(self.state_function, blocks[:stop])
        self.symbols[:basic] = self.states.size + self.index[:basic]

    def _encode(self, blocks: np.ndarray) -> None:
        size = self.states.size
        share = size / len(self.state_function.codebook)
        coded = self.table, self.order, blocks, self.symbols, self.index
        finder = finder_of(self.state_function, self.search)
        if blocks.shape[1] == FAST_AREA:
            nearest_pays = size >= _LEAST_CUT_SIZE and share >= _LEAST_CUT_SHARE
            self._find_nearest(blocks, len(blocks) if nearest_pays else self.order.edges[0])
            _encode(self.states, finder, *coded, nearest_pays)
        elif self.search.limit == NO_ESCAPE and share < _LEAST_PRODUCT_SHARE:
            self._find_nearest(blocks, self.order.edges[0])
            any_size.encode_within_states(self.states, finder, *coded)
        else:
            layer = any_size.distance_layer(self.state_function)
            any_size.encode(self.states, layer, any_size.choice_of(self.search, size), *coded)

    def reconstruct(self, wave: slice, state: None, symbols: None) -> None:
        if self.blocks is None:
            self._decode(wave, self._NOT_EXPOSED)
        else:
            self._encode(self.blocks)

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
