"""Walks the published methods' wavefronts. In the drawing, digits are launches, and a slanted tile is one program's.

strip 0   0 0 0 0 1 1 1 1 2 2      A program walks all rows of its strip together. A block's left neighbour is its
          0 0 0 1 1 1 1 2 2 2      row's last result, and its upper ones are results of the row before. A strip's
strip 1   1 1 2 2 2 2 3 3 3 3      first row reads those from memory, where an earlier launch left them.
          1 2 2 2 2 3 3 3 3 4

A launch walks 64 waves of every strip of 64 rows in the batch (see `Tiling`). What a wave needs from the wave before
stays in registers. Programs never talk to each other within a launch, so each strip runs one launch behind the strip
above it. The host waits for nothing between launches.
"""

import functools
from typing import TypeAlias

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from smvq_torch._runtime.devices.transfer import checked
from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch._runtime.triton.jit import Count, Pointer, Tile, gpu_helper, gpu_kernel, power_of_two
from smvq_torch.side_match import states
from smvq_torch.side_match.numba.state_coder import NumbaStateCoder
from smvq_torch.side_match.protocol import Coded
from smvq_torch.side_match.schedule import Schedule
from smvq_torch.side_match.states import NO_ESCAPE, Search, StateFunction
from smvq_torch.side_match.triton.planes import raster_slots
from smvq_torch.side_match.triton.ranking import (
    TritonStateFunction,
    choose_by_costs,
    choose_in_table,
    device_penalties,
    device_state_function,
    state_costs,
    state_table,
    word_of_rank,
)
from smvq_torch.side_match.triton.single_wave import search_exhaustively
from smvq_torch.side_match.triton.strips import Region, Strip, strips_of
from smvq_torch.side_match.triton.tiling import WARPS, Tiling

# The columns of the table of strips.
_FIELDS = tl.constexpr(len(Region._fields + Strip._fields))
_ORIGIN, _ROW_STRIDE, _ROWS, _COLUMNS, _FIRST_COLUMN, _SHEAR, _DIRECTION, _KIND = map(tl.constexpr, range(8))
_NUMBER, _FIRST_WAVE, _END_WAVE = map(tl.constexpr, range(8, 11))

_SHADE, _ABSENT = tl.constexpr(states.SHADE), tl.constexpr(states.ABSENT)
_VERTICAL, _HORIZONTAL, _DIAGONAL = map(tl.constexpr, (states.VERTICAL, states.HORIZONTAL, states.DIAGONAL))

_Rows: TypeAlias = tl.tuple  # as `_row_of` makes them
# The given symbols, the codewords so far, and the counts of basic blocks, ranks and codewords.
_Past: TypeAlias = tl.tuple


@gpu_helper
def _field(strip: Pointer, FIELD: tl.constexpr) -> Tile:
    return tl.load(strip + FIELD).to(tl.int32)


@gpu_helper
def _row_of(strip: Pointer, slots: Pointer, row: Tile, wanted: Tile) -> _Rows:
    """Returns each row's slots, its column at wave 0, its direction, and its length.

    The length is 0 for a row that is not there or not wanted.
    """
    start = slots + tl.load(strip + _ORIGIN) + row * tl.load(strip + _ROW_STRIDE)
    is_used = wanted & (row >= 0) & (row < _field(strip, _ROWS))
    length = tl.where(is_used, _field(strip, _COLUMNS), 0)
    first_column = _field(strip, _FIRST_COLUMN) + row * _field(strip, _SHEAR)
    return start, first_column, _field(strip, _DIRECTION), length


@gpu_helper
def _slot_at(rows: _Rows, wave: Tile) -> tuple[Tile, Tile]:
    """Returns each row's slot at this wave, and whether it has one."""
    start, first_column, direction, length = rows
    column = first_column + direction * wave
    inside = (column >= 0) & (column < length) & (wave >= 0)
    return tl.load(start + column, mask=inside, other=0).to(tl.int64), inside


@gpu_helper
def _recall(rows: _Rows, wave: Tile, past: _Past) -> Tile:
    """Returns the codewords that earlier launches left at this wave, or `count` where there is no block."""
    given, index, basic, size, count = past
    slot, inside = _slot_at(rows, wave)
    basic_word = tl.load(given + slot, mask=inside & (slot < basic), other=0).to(tl.int32) - size
    word = tl.load(index + slot, mask=inside & (slot >= basic), other=0).to(tl.int32)
    return tl.where(inside, tl.where(slot < basic, basic_word, word), count)


@gpu_helper
def _class_of(state_function: TritonStateFunction, word: Tile) -> tuple[Tile, Tile]:
    """Returns each codeword's class, and whether that is an edge."""
    kind = tl.load(state_function.classes + word).to(tl.int32)
    return kind, (kind > _SHADE) & (kind < _ABSENT)


@gpu_helper
def _state_blocks(
    state_function: TritonStateFunction, span: Tile, n: Tile, w: Tile, ne: Tile, nw: Tile
) -> tuple[Tile, Tile]:
    """Returns the codewords of the two state blocks that `side_match.edge_states` chooses of the four neighbours."""
    n_class, n_edge = _class_of(state_function, n)
    w_class, w_edge = _class_of(state_function, w)
    ne_class, ne_edge = _class_of(state_function, ne)
    nw_class, nw_edge = _class_of(state_function, nw)

    # The first two neighbours from which an edge runs on into the block. Each line overrides the one before it.
    from_n = n_class == _VERTICAL
    from_w = w_class == _HORIZONTAL
    from_ne = ne_class == _DIAGONAL
    from_nw = nw_class == _DIAGONAL
    first = tl.where(from_nw, nw, n)
    first = tl.where(from_ne, ne, first)
    first = tl.where(from_w, w, first)
    first = tl.where(from_n, n, first)
    second = tl.where((from_n | from_w | from_ne) & from_nw, nw, first)
    second = tl.where((from_n | from_w) & from_ne, ne, second)
    second = tl.where(from_n & from_w, w, second)

    # If there are edges and none runs on, the second is the neighbour that is least like north.
    unlike = state_function.unlikeness + n * span
    to_w, to_ne, to_nw = tl.load(unlike + w), tl.load(unlike + ne), tl.load(unlike + nw)
    farthest = tl.where(to_nw > tl.maximum(to_w, to_ne), nw, tl.where(to_ne > to_w, ne, w))
    broken_off = (n_edge | w_edge | ne_edge | nw_edge) & ~(from_n | from_w | from_ne | from_nw)
    return first, tl.where(broken_off, farthest, second)


@gpu_kernel
def _walk(
    launch: Count,
    strips: Pointer,
    slots: Pointer,
    basic: Count,
    state_function: TritonStateFunction,
    count: Count,
    size: Count,
    window: Count,
    table: Pointer,
    blocks: Pointer,
    penalties: Pointer,
    limit: Count,
    given: Pointer,
    coded: Pointer,
    total: Count,
    STRIP_ROWS: tl.constexpr,
    WAVES: tl.constexpr,
    RANKS: tl.constexpr,
    WORDS: tl.constexpr,
) -> None:
    """Walk one launch's waves of each strip. Without `blocks` it decodes, and without `table` it ranks each state.

    `given` holds a decoder's symbols, or an encoder's for blocks that are basic or may escape. `coded` takes `total`
    symbols and then as many codewords.
    """
    strip = strips + tl.program_id(0).to(tl.int64) * _FIELDS
    number = _field(strip, _NUMBER)
    kind = _field(strip, _KIND)
    span = count + 1
    start = tl.maximum((launch - number) * WAVES, _field(strip, _FIRST_WAVE))
    stop = tl.minimum((launch - number + 1) * WAVES, _field(strip, _END_WAVE))
    own_row = tl.arange(0, STRIP_ROWS)
    row = number * STRIP_ROWS + own_row
    busy = start < stop
    here = _row_of(strip, slots, row, busy)
    above = _row_of(strip, slots, row - 1, busy)
    above_strip = _row_of(strip, slots, row - 1, own_row == 0)
    past = given, coded + total, basic, size, count

    # The codewords of this row's last wave, and of the last three waves of the row before.
    beside = _recall(here, start - 1, past)
    above_1 = _recall(above, start - 1, past)
    above_2 = _recall(above, start - 2, past)
    above_3 = _recall(above, start - 3, past)
    for wave in range(start, stop):
        slot, inside = _slot_at(here, wave)
        if state_function.classes is None:
            a, b = above_1, beside
        else:
            a, b = _state_blocks(state_function, span, n=above_2, w=beside, ne=above_1, nw=above_3)
        if table is None:
            costs = state_costs(state_function, count, window, kind, a, b, WORDS)
        else:
            state_codebook = table + ((kind * span + a) * span + b) * size

        if blocks is None:
            symbol = tl.load(given + slot).to(tl.int32)
            if table is None:
                word = word_of_rank(costs, size, symbol)
            else:
                word = tl.load(state_codebook + tl.minimum(symbol, size - 1)).to(tl.int32)
        else:
            block = tl.load(blocks + 16 * slot[:, None] + tl.arange(0, 16)[None, :]).to(tl.int32)
            if table is None:
                rank, word, distance = choose_by_costs(costs, size, state_function.codebook, penalties, block)
            else:
                rank, word, distance = choose_in_table(
                    state_codebook, size, state_function.codebook, penalties, block, RANKS
                )
            searched = (slot < basic) | (distance > limit)
            symbol = tl.where(searched, tl.load(given + slot, mask=searched, other=0).to(tl.int32), rank)
        word = tl.where(symbol < size, word, symbol - size)

        owned = inside & ((kind == 0) | (slot >= basic))  # both triangles pass over the diagonal
        tl.store(coded + slot, symbol.to(tl.int16), mask=owned)
        tl.store(coded + total + slot, word.to(tl.int16), mask=owned)

        # Move on a wave. The strip's first row takes its upper neighbour from memory, and the others from registers.
        beside = tl.where(inside, word, count)
        above_2, above_3 = above_1, above_2
        above_1 = _recall(above_strip, wave, past)
        if STRIP_ROWS > 1:
            above_1 = tl.where(own_row == 0, above_1, tl.gather(beside, tl.maximum(own_row - 1, 0), 0))


class TritonStateCoder:
    """See `protocol.StateCoder`. A step is a launch, which fuses state, choice and reconstruction."""

    def __init__(
        self,
        queue: DeviceQueue,
        tiling: Tiling,
        state_function: StateFunction,
        search: Search,
        schedule: Schedule,
        blocks: Tensor | None,
        symbols: Tensor | None,
    ) -> None:
        self.queue = queue
        self.state_function = state_function
        self.search = search
        self.schedule = schedule
        table = state_table(state_function, queue, tiling)
        count = len(state_function.codebook)
        words = power_of_two(count) if table is None else 1
        strip_rows = min(tiling.strip_rows, tiling.ranked_rows(words))
        self.strips, self.launches = strips_of(schedule, queue, strip_rows, tiling.waves)
        self.coded = queue.empty((2, schedule.size), torch.int16)
        given = queue.empty([schedule.size], torch.int16) if symbols is None else symbols
        if blocks is not None:
            search_exhaustively(queue, tiling, state_function, blocks, range(schedule.basic), given)
            if search.limit != NO_ESCAPE:  # any block may escape
                others = range(schedule.basic, schedule.size)
                search_exhaustively(queue, tiling, state_function, blocks, others, given, search.reserved)
        self.arguments = (  # of `_walk`, after the launch's number
            self.strips,
            raster_slots(schedule, queue),
            schedule.basic,
            device_state_function(state_function, queue),
            count,
            state_function.size,
            state_function.window,
            table,
            blocks,
            device_penalties(search, state_function.size, queue),
            search.limit,
            given,
            self.coded,
            schedule.size,
        )
        self.constants = {"STRIP_ROWS": strip_rows, "WAVES": tiling.waves, "RANKS": tiling.ranks, "WORDS": words}

    def waves(self) -> list[slice]:
        return [slice(launch, launch + 1) for launch in range(self.launches)]

    def state(self, wave: slice) -> None:
        return None

    def choose(self, wave: slice, state: None) -> None:
        return None

    def reconstruct(self, wave: slice, state: None, symbols: None) -> None:
        # One stage, so that the compiler moves no load of a wave ahead of the wave before.
        options = {"num_warps": WARPS, "num_stages": 1}
        self.queue.launch(_walk, len(self.strips), wave.start, *self.arguments, **self.constants, **options)

    @functools.cached_property
    def _host_coder(self) -> NumbaStateCoder:
        """A numba coder that holds this one's results. They are checked first, because numba checks no index."""
        symbols, codewords = self.queue.download(self.coded).view(np.uint16)
        size = self.state_function.size
        last_word = len(self.state_function.codebook) - 1
        checked(symbols, low=0, high=size + last_word, what="symbols")
        checked(symbols[: self.schedule.basic], low=size, high=size + last_word, what="basic blocks")
        coder = NumbaStateCoder(self.state_function, self.search, self.schedule, blocks=None, symbols=symbols)
        coder.index[:-1] = checked(codewords, low=0, high=last_word, what="codewords")
        return coder

    def expose(self, wave: slice, state: None) -> np.ndarray:
        """The host looks the states up: to fetch them would move more bytes than the pixels have."""
        return self._host_coder.expose(wave, state)

    def results(self) -> Coded:
        return Coded(*self.coded)

    def codewords(self) -> Tensor:
        return self.coded[1]
