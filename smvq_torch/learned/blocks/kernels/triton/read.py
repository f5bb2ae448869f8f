"""The decoder. Every thread follows the lane's state, and a warp's threads each hold one symbol's interval.

A damaged code reads on within the batch's bytes, and gives symbols of its alphabet. Its cursor shows the damage.
"""

from typing import Any, NamedTuple

import triton.language as tl

from smvq_torch.bitstream import fixed_point
from smvq_torch.learned import scales
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.triton import odds
from smvq_torch.learned.blocks.kernels.triton import room as r
from smvq_torch.learned.blocks.kernels.triton import weights as w
from smvq_torch.learned.blocks.kernels.triton.planes import (
    Area,
    is_sent,
    largest_size,
    open_area,
    row_of,
    sample_place,
    samples_of,
    unit_offsets,
)
from smvq_torch.learned.blocks.kernels.triton.room import halves
from smvq_torch.learned.blocks.kernels.triton.sheet import Arrays
from smvq_torch.learned.blocks.kernels.triton.state import (
    Block,
    context_under,
    find_state,
    set_heads,
    split_frequency,
)
from smvq_torch.learned.blocks.kernels.triton.synthesis import Choice, reconstruct, scaled_values
from smvq_torch.learned.blocks.kernels.triton.threads import WIDTH
from smvq_torch.learned.blocks.kernels.triton.weights import Book, book_of
from smvq_torch.learned.trellis import NEXT_STATE
from smvq_torch.runtime.triton.jit import Count, Pointer, Tile, gpu_helper, gpu_kernel, zero

_BITS, _TOTAL = tl.constexpr(fixed_point.PROBABILITY_BITS), tl.constexpr(fixed_point.TOTAL)
_SYMBOLS, _AREA = map(tl.constexpr, (w.SYMBOLS, c.AREA_SIDE**2))
# For each parity of a level, four bits for each state.
_AFTER_EVEN, _AFTER_ODD = (tl.constexpr(sum(int(to) << 4 * at for at, to in enumerate(states))) for states in NEXT_STATE.T)


class Cursor(NamedTuple):
    state: Any  # int64
    position: Any
    data: Any  # int32: for each byte of the codes, it and the next three, with the first highest
    last: Any  # of those


@gpu_helper
def _following(cursor: Cursor) -> Tile:
    """The next four bytes. They are fetched before the symbol is known."""
    return tl.load(cursor.data + tl.minimum(cursor.position, cursor.last)).to(tl.uint32)


@gpu_helper
def _slots(cursor: Cursor) -> tuple[Tile, Tile]:
    low = cursor.state.to(tl.int32)
    return low & _TOTAL - 1, low >> _BITS & _TOTAL - 1


@gpu_helper
def _take(cursor: Cursor, following: Tile, first: tl.tuple, second: tl.tuple) -> Cursor:
    """As `paired.take_two`. Each symbol is given as its frequency, and how far its slot lies into it."""
    rest = second[0] * (cursor.state >> 2 * _BITS).to(tl.int32) + second[1]
    state = rest.to(tl.uint32).to(tl.int64) * tl.cast(first[0], tl.uint32).to(tl.int64) + first[1].to(tl.uint32)
    high = (state >> 8).to(tl.uint32)
    shift = tl.where(
        high < 1 << 8, tl.where(high == 0, 32, 24), tl.where(high < 1 << 16, 16, tl.where(high < 1 << 24, 8, 0))
    )
    state = state << shift | (following.to(tl.uint64) << shift.to(tl.uint64) >> 32).to(tl.int64)
    return Cursor(state, cursor.position + (shift >> 3), cursor.data, cursor.last)


@gpu_helper
def _read_symbol(area: Area, book: Book, head: Tile, mode: Tile, cursor: Cursor) -> tuple[Tile, Cursor]:
    symbol, following, slots = tl.arange(0, _SYMBOLS), _following(cursor), _slots(cursor)
    starts, ends = odds.intervals_of(odds.logits_of(area, book, head, mode, symbol), symbol)
    holds = (starts <= slots[0]) & (slots[0] < ends) & (symbol < c.ALPHABET)
    found = tl.sum(tl.where(holds, symbol << _BITS | ends - starts, 0))
    offset = tl.sum(tl.where(holds, slots[0] - starts, 0))
    return found >> _BITS, _take(cursor, following, (found & _TOTAL - 1, offset), (_TOTAL, slots[1]))


@gpu_helper
def _find_tokens(first: Tile, second: Tile, slots: tl.tuple) -> tuple[Tile, ...]:
    """In each of two tables: the symbol that holds its slot, and what `_take` needs of that."""
    a_reached, b_reached = first < slots[0] + 1 << _BITS, second < slots[1] + 1 << _BITS
    a, b = tl.where(a_reached, first, 0), tl.where(b_reached, second, 0)
    counts = a_reached.to(tl.int32) + (b_reached.to(tl.int32) << 8)
    a, b, counts = tl.max(a), tl.max(b), tl.sum(counts)
    return (
        (counts & 255) - 1,
        (a & _TOTAL - 1, slots[0] - (a >> _BITS)),
        (counts >> 8) - 1,
        (b & _TOTAL - 1, slots[1] - (b >> _BITS)),
    )


@gpu_helper
def _raw_bits(area: Area, token: Tile, slot: Tile) -> tuple[Tile, tuple[Tile, Tile]]:
    spare_bits = _BITS - tl.load(area.weights + w.RAW_BITS + token)
    return slot >> spare_bits, (1 << spare_bits, slot & (1 << spare_bits) - 1)


@gpu_helper
def _next_state(state: Tile, level: Tile) -> Tile:
    return tl.where(level & 1 == 1, _AFTER_ODD, _AFTER_EVEN) >> 4 * state & 7


@gpu_helper
def _read_levels(area: Area, length: Tile, cursor: Cursor) -> Cursor:
    """VALUES gets each one's raw bits, table and symbol. `_values` turns those into values, all at once."""
    state, tables, room = zero(), area.weights + w.INTERVALS + tl.arange(0, _SYMBOLS), area.room
    next_a, next_b = tl.load(room + r.BUCKETS), tl.load(room + r.BUCKETS + 1)
    for k in range(0, length, 2):
        a_table, b_table = next_a + (state & 1), next_b + (_AFTER_EVEN >> 4 * state & 1)
        a_intervals, b_intervals = tl.load(tables + _SYMBOLS * a_table), tl.load(tables + _SYMBOLS * b_table)
        following, slots, later = _following(cursor), _slots(cursor), room + r.BUCKETS + k
        next_a, next_b = tl.load(later + 2), tl.load(later + 3)
        a_symbol, a_interval, b_symbol, b_interval = _find_tokens(a_intervals, b_intervals, slots)
        cursor = _take(cursor, following, a_interval, b_interval)
        a, b = a_symbol + 1 >> 1, b_symbol + 1 >> 1  # the tokens. Those without raw bits are their levels.
        a_extra, b_extra = zero(), zero()
        if tl.maximum(a, b) >= c.FIRST_RAW_TOKEN:
            following, slots = _following(cursor), _slots(cursor)
            a_extra, a_interval = _raw_bits(area, a, slots[0])
            b_extra, b_interval = _raw_bits(area, b, slots[1])
            cursor = _take(cursor, following, a_interval, b_interval)
            a = tl.where(a < c.FIRST_RAW_TOKEN, a, a_extra)  # only the parity matters, and those tokens start even
            b = tl.where(b < c.FIRST_RAW_TOKEN, b, b_extra)
        tl.store(room + r.VALUES + k, (a_extra * 2 * c.BUCKETS + a_table) * _SYMBOLS + a_symbol)
        tl.store(room + r.VALUES + k + 1, (b_extra * 2 * c.BUCKETS + b_table) * _SYMBOLS + b_symbol)
        state = _next_state(_next_state(state, a), b)
    return cursor


@gpu_helper
def _values(area: Area, k: Tile, sent: Tile) -> Tile:
    read = tl.load(area.room + r.VALUES + k, mask=sent, other=0).to(tl.uint32)
    symbol, table = (read % _SYMBOLS).to(tl.int32), (read // _SYMBOLS % (2 * c.BUCKETS)).to(tl.int32)
    magnitude = tl.load(area.weights + w.MAGNITUDES + c.ALPHABET * table + (symbol + 1 >> 1))
    magnitude += scales.STEP * (read // (_SYMBOLS * 2 * c.BUCKETS)).to(tl.int32)
    return tl.where(symbol & 1 == 1, magnitude, -magnitude)


@gpu_helper
def _read_choice(area: Area, book: Book, block: Block, cursor: Cursor) -> tuple[Choice, Cursor]:
    """Also fills the room's CONTEXT and SCALED."""
    state, k = find_state(area, book, block, c.ALPHABET * c.MODE_HEAD, WIDTH), tl.arange(0, WIDTH)
    mode, gain, first_slope, second_slope = zero(), zero(), zero(), zero()
    for turn in range(3 + area.plane.number):  # the group, the place in it, the gain and the slopes
        of_group = c.MODE_HEAD + turn - 1 + 2 * (mode // c.ALPHABET)
        head = tl.where(turn == 0, c.GROUP_HEAD, tl.where(turn < 3, of_group, c.SLOPE_HEAD + turn - 3))
        symbol, cursor = _read_symbol(area, book, head, mode, cursor)
        mode = tl.where(
            turn == 0, tl.minimum(c.ALPHABET * symbol, book.modes - c.ALPHABET), mode + symbol * (turn == 1)
        )
        if turn == 0:  # only the group's own two heads are worked out
            set_heads(area, book, c.ALPHABET * c.MODE_HEAD + 2 * mode, 2 * c.ALPHABET, WIDTH)
        gain = tl.where(turn == 2, symbol, gain)
        first_slope = tl.where(turn == 3, symbol, first_slope)
        second_slope = tl.where(turn == 4, symbol, second_slope)
    first_slope = odds.slope_of(area, state.first_fit, first_slope)
    second_slope = odds.slope_of(area, state.second_fit, second_slope)
    tl.store(halves(area.room, r.CONTEXT) + k, context_under(state, first_slope, second_slope).to(tl.int16))
    length = zero()
    if gain > 0:
        place = tl.minimum(k, book.coefficients - 1)
        places = tl.load(odds.stored_places(area, book, mode, gain) + place) + odds.adjustments_of(
            odds.fetch_spreads(area, book, mode, place)
        )
        buckets, lengths = odds.buckets_of(places, place)
        tl.store(area.room + r.BUCKETS + k, 2 * buckets)
        length = tl.max(lengths)
        tl.debug_barrier()
        cursor = _read_levels(area, length, cursor)
        tl.debug_barrier()
        scaled = scaled_values(area, book, mode, _values(area, k, k < length), k, k < length)
        tl.store(halves(area.room, r.SCALED) + k, scaled)
    tl.debug_barrier()
    return Choice(mode, gain, length, first_slope, second_slope, state.coupling, state.means), cursor


@gpu_helper
def _read_area(area: Area, needed: Tile, cursor: Cursor, residual: Pointer, both: Tile) -> Cursor:
    unit = zero()
    size = largest_size(unit)
    while unit < c.UNITS_IN_AREA:
        is_split = unit < 0
        if is_sent(needed, unit, size):
            book, offsets = book_of(area.weights, area.plane.number, size), unit_offsets(unit)
            block = Block(unit, area.row + offsets[0], area.column + offsets[1])
            if size > 0:
                following, slots = _following(cursor), _slots(cursor)
                frequency = split_frequency(area, book, block)
                is_split = slots[0] < frequency
                interval = tl.where(is_split, frequency, _TOTAL - frequency), slots[0] - tl.where(is_split, 0, frequency)
                cursor = _take(cursor, following, interval, (_TOTAL, slots[1]))
            if not is_split:
                choice, cursor = _read_choice(area, book, block, cursor)
                reconstruct(area, book, block, choice, 0, residual, both)
        unit = tl.where(is_split, unit, unit + (1 << 2 * size))
        size = tl.where(is_split, size - 1, largest_size(unit))
    return cursor


@gpu_kernel
def read_wave(
    wave: Count,
    rows: Pointer,
    arrays: Arrays,
    weights: Pointer,
    rooms: Pointer,
    cursors: Pointer,
    data: Pointer,
    last: Count,
    residuals: Pointer,
    keeps_residual: Count,
) -> None:
    """`cursors` has each lane's state and position."""
    program = tl.program_id(0)
    row = row_of(rows, program)
    if (wave >= row.start) & (wave < row.end):
        at, room = cursors + 2 * row.lane, rooms + program.to(tl.int64) * r.DECODER_WORDS
        cursor = Cursor(tl.load(at), tl.load(at + 1).to(tl.int32), data, last)
        area, needed = open_area(weights, room, arrays, row.plane, row.row, wave - row.start)
        residual, both = samples_of(residuals, area.plane), tl.where(area.plane.number == 0, keeps_residual, 0)
        if (both > 0) & (needed != (1 << c.UNITS_IN_AREA) - 1):
            place = tl.arange(0, _AREA)
            y, x = c.UNIT * area.row + place // c.AREA_SIDE, c.UNIT * area.column + place % c.AREA_SIDE
            tl.store(residual + sample_place(area.plane, y, x), tl.zeros(place.shape, tl.int16))
        cursor = _read_area(area, needed, cursor, residual, both)
        tl.store(at, cursor.state)
        tl.store(at + 1, cursor.position.to(tl.int64))
