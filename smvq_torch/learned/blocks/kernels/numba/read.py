"""The decoder: it reads an area's symbols from a rANS code, and reconstructs its blocks."""

import numpy as np

from smvq_torch.bitstream.fixed_point import PROBABILITY_BITS, TOTAL
from smvq_torch.bitstream.rans import take
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.numba.memory import (
    CHOICE,
    SCRATCH,
    STATE,
    TOKEN_FIELDS,
    TOKEN_FREQUENCY,
    TOKEN_POINT,
    TOKEN_START,
    Areas,
    Packed,
    Plane,
    Record,
)
from smvq_torch.learned.blocks.kernels.numba.odds import Logits, find_buckets, gain_logits, logits_of, set_intervals
from smvq_torch.learned.blocks.kernels.numba.state import codebook_of, find_state, largest_size, place_block
from smvq_torch.learned.blocks.kernels.numba.synthesis import apply_slopes, fill_unsent, is_sent, reconstruct
from smvq_torch.learned.trellis import NEXT_STATE
from smvq_torch.runtime.numba.jit import helper, i64, inline, kernel, u64
from smvq_torch.runtime.numba.simd import count_above, load_words, never_inline, splat, splat_words

Cursor = tuple[int, int]  # a rANS state, and the position of the next word
_NEXT_STATES = sum(int(state) << 3 * place for place, state in enumerate(NEXT_STATE.ravel()))  # three bits for each


@inline
def _read_symbol(logits: Logits, starts: np.ndarray, words: np.ndarray, cursor: Cursor) -> tuple[int, Cursor]:
    low, high = set_intervals(logits, starts)
    slot = splat(cursor[0] & TOTAL - 1)
    symbol = min(c.ALPHABET - count_above(low, slot) - count_above(high, slot), c.ALPHABET - 1)
    start = i64(starts[u64(symbol)])
    return symbol, take(cursor[0], cursor[1], words, start, starts[u64(symbol + 1)] - start)


@helper
def _read_values(starts: np.ndarray, tokens: np.ndarray, choice: Record, words: np.ndarray, cursor: Cursor) -> Cursor:
    never_inline()
    (state, position), trellis, buckets, values = cursor, 0, choice.buckets, choice.values
    for k in range(choice.length):
        table, slot = c.ALPHABET * (2 * buckets[k] + (trellis & 1)), state & TOTAL - 1
        level = c.ALPHABET - 1 - count_above(load_words(starts, table), splat_words(slot))
        at = TOKEN_FIELDS * (table + level)
        start, frequency = i64(tokens[u64(at + TOKEN_START)]), i64(tokens[u64(at + TOKEN_FREQUENCY)])
        value, sign = i64(tokens[u64(at + TOKEN_POINT)]), (start + frequency - 1 - slot) >> 63  # 0 or -1
        state, position = take(state, position, words, start + (frequency & sign), frequency)
        if level >= c.FIRST_RAW_TOKEN:
            spare_bits = PROBABILITY_BITS - c.TOKEN_RAW_BITS[u64(level)]
            level = (state & TOTAL - 1) >> spare_bits  # such a token's base is even, so the raw bits give the parity
            state, position = take(state, position, words, level << spare_bits, 1 << spare_bits)
            value += c.STEP * level
        values[k] = (value ^ sign) - sign
        trellis = _NEXT_STATES >> 6 * trellis + 3 * (level & 1) & 7
    return state, position


@inline
def _read_choice(
    model: Packed, book: Record, guides: int, records: tuple[Record, Record], words: np.ndarray, cursor: Cursor
) -> Cursor:
    """Read what follows a block's group, which `choice.mode` holds."""
    state, choice = records
    member, cursor = _read_symbol(
        logits_of(model, book, state, c.MODE_HEAD + 2 * choice.mode), state.starts, words, cursor
    )
    choice.mode = c.ALPHABET * choice.mode + member
    choice.gain, cursor = _read_symbol(gain_logits(model, book, state, choice.mode), state.starts, words, cursor)
    for guide in range(guides):
        symbol, cursor = _read_symbol(logits_of(model, book, state, c.SLOPE_HEAD + guide), state.starts, words, cursor)
        choice.slope_symbols[guide] = symbol
    find_buckets(model, book, state, choice)
    return _read_values(model.words, model.ints, choice, words, cursor) if choice.length else cursor


@inline
def read_area(
    model: Packed, plane: Plane, area: tuple[int, int], records: tuple[Record, ...], words: np.ndarray, cursor: Cursor
) -> Cursor:
    state, choice, scratch = records[0], records[1], records[2]
    unit, size = 0, c.SIZES - 1
    while unit < c.UNITS_IN_AREA:
        place_block(plane, state, area[0], area[1], unit)
        if is_sent(plane, state, size):
            book = codebook_of(model, plane, size)
            find_state(model, book, plane, state, unit)
            group, cursor = _read_symbol(logits_of(model, book, state, i64(c.GROUP_HEAD)), state.starts, words, cursor)
            if size and group == c.SPLIT:
                size -= 1
                continue
            choice.mode = min(group, (book.modes >> 4) - 1)
            cursor = _read_choice(model, book, plane.number, (state, choice), words, cursor)
            apply_slopes(plane, book, state, choice)
            reconstruct(model, book, plane, state, choice, scratch)
        else:
            fill_unsent(plane, state, size)
        unit += 1 << 2 * size
        size = largest_size(unit)
    return cursor


@helper
def _read_areas(
    model: Packed, plane: Plane, areas: Areas, work: tuple[np.ndarray, ...], words: np.ndarray, cursors: np.ndarray
) -> None:
    records = work[0][0], work[1][0], work[2][0]
    for row in range(areas.top, areas.bottom):
        lane = row % len(cursors)
        cursor = cursors[lane, 0], cursors[lane, 1]
        for column in range(areas.left, areas.right):
            cursor = read_area(model, plane, (row, column), records, words, cursor)
        cursors[lane, 0], cursors[lane, 1] = cursor


@kernel
def read_areas(model: Packed, plane: Plane, words: np.ndarray, cursors: np.ndarray, areas: Areas) -> None:
    """Row i of a plane's areas is in lane i % len(cursors). The cursors move on."""
    _read_areas(model, plane, areas, (np.zeros(1, STATE), np.zeros(1, CHOICE), np.empty(1, SCRATCH)), words, cursors)
