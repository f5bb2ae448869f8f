"""The decoder. Every thread follows the lane's state, and a warp's threads each hold one symbol's interval.

A damaged code reads on within the batch's bytes, and gives symbols of its alphabet. Its cursor shows the damage.
"""

from typing import Any, NamedTuple

import triton.language as tl

from smvq_torch._runtime.triton.jit import Count, Pointer, Tile, gpu_helper, gpu_kernel, zero
from smvq_torch.entropy import fixed_point
from smvq_torch.learned import scales
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.triton import entropy_model
from smvq_torch.learned.blocks.kernels.triton import scratch as r
from smvq_torch.learned.blocks.kernels.triton import weights as w
from smvq_torch.learned.blocks.kernels.triton.batch_layout import Arrays
from smvq_torch.learned.blocks.kernels.triton.entropy_model import (
    FIRST_CFL_TURN,
    GAIN_TURN,
    GROUP_TURN,
    MEMBER_TURN,
    SECOND_CFL_TURN,
)
from smvq_torch.learned.blocks.kernels.triton.planes import (
    Superblock,
    is_sent,
    largest_size,
    open_superblock,
    row_of,
    sample_place,
    samples_of,
    unit_offsets,
)
from smvq_torch.learned.blocks.kernels.triton.reconstruction import TritonChoice, reconstruct, scaled_values
from smvq_torch.learned.blocks.kernels.triton.scratch import halves
from smvq_torch.learned.blocks.kernels.triton.state import (
    Block,
    context_under,
    find_state,
    set_heads,
    split_frequency,
)
from smvq_torch.learned.blocks.kernels.triton.threads import WIDTH
from smvq_torch.learned.blocks.kernels.triton.weights import CodebookOffsets, codebook_at
from smvq_torch.learned.kernels.triton.memory import load, store
from smvq_torch.learned.trellis import NEXT_STATE


def _packed_states(parity: int) -> tl.constexpr:
    """Pack the state that follows each state, after a level of this parity, into four bits of one number."""
    return tl.constexpr(sum(int(after) << 4 * state for state, after in enumerate(NEXT_STATE[:, parity])))


_AFTER_EVEN, _AFTER_ODD = _packed_states(0), _packed_states(1)
_BITS = tl.constexpr(fixed_point.PROBABILITY_BITS)
_TOTAL = tl.constexpr(fixed_point.TOTAL)
_SYMBOLS = tl.constexpr(w.SYMBOLS)
_SUPERBLOCK = tl.constexpr(c.SUPERBLOCK_SIDE**2)  # its samples


class LaneCursor(NamedTuple):
    state: Any  # int64
    position: Any
    data: Any  # int32: for each byte of the codes, it and the next three, with the first highest
    last: Any  # the last place in `data`


@gpu_helper
def _following(cursor: LaneCursor) -> Tile:
    """Load the next four bytes. They are fetched before the symbol is known."""
    return load(cursor.data + tl.minimum(cursor.position, cursor.last)).to(tl.uint32)


@gpu_helper
def _slots(cursor: LaneCursor) -> tuple[Tile, Tile]:
    low = cursor.state.to(tl.int32)
    return low & _TOTAL - 1, low >> _BITS & _TOTAL - 1


@gpu_helper
def _take(cursor: LaneCursor, following: Tile, first: tl.tuple, second: tl.tuple) -> LaneCursor:
    """Move the cursor past a step, as `paired_rans.take_two` does.

    Each symbol is given as its frequency, and how far its slot lies into its interval.
    """
    rest = second[0] * (cursor.state >> 2 * _BITS).to(tl.int32) + second[1]
    state = rest.to(tl.uint32).to(tl.int64) * tl.cast(first[0], tl.uint32).to(tl.int64) + first[1].to(tl.uint32)
    # Refill the state with as many whole bytes as it has room for.
    high = (state >> 8).to(tl.uint32)
    long_shift = tl.where(high == 0, 32, 24)
    short_shift = tl.where(high < 1 << 16, 16, tl.where(high < 1 << 24, 8, 0))
    shift = tl.where(high < 1 << 8, long_shift, short_shift)
    state = state << shift | (following.to(tl.uint64) << shift.to(tl.uint64) >> 32).to(tl.int64)
    return LaneCursor(state, cursor.position + (shift >> 3), cursor.data, cursor.last)


@gpu_helper
def _read_symbol(
    superblock: Superblock, codebook: CodebookOffsets, head: Tile, mode: Tile, cursor: LaneCursor
) -> tuple[Tile, LaneCursor]:
    symbol = tl.arange(0, _SYMBOLS)
    following = _following(cursor)
    slots = _slots(cursor)
    logits = entropy_model.logits_of(superblock, codebook, head, mode, symbol)
    starts, ends = entropy_model.intervals_of(logits, symbol)
    holds = (starts <= slots[0]) & (slots[0] < ends) & (symbol < c.ALPHABET)
    found = tl.sum(tl.where(holds, symbol << _BITS | (ends - starts), 0))  # one sum finds the symbol and its frequency
    offset = tl.sum(tl.where(holds, slots[0] - starts, 0))
    return found >> _BITS, _take(cursor, following, (found & _TOTAL - 1, offset), (_TOTAL, slots[1]))


@gpu_helper
def _find_tokens(first: Tile, second: Tile, slots: tl.tuple) -> tuple[Tile, ...]:
    """Return, for each of two code tables, the symbol that holds its slot and what `_take` needs of that symbol."""
    a_reached = first < (slots[0] + 1) << _BITS
    b_reached = second < (slots[1] + 1) << _BITS
    a = tl.where(a_reached, first, 0)
    b = tl.where(b_reached, second, 0)
    counts = a_reached.to(tl.int32) + (b_reached.to(tl.int32) << 8)  # one sum counts both, a byte each
    a = tl.max(a)
    b = tl.max(b)
    counts = tl.sum(counts)
    a_symbol = (counts & 255) - 1
    a_interval = a & (_TOTAL - 1), slots[0] - (a >> _BITS)
    b_symbol = (counts >> 8) - 1
    b_interval = b & (_TOTAL - 1), slots[1] - (b >> _BITS)
    return a_symbol, a_interval, b_symbol, b_interval


@gpu_helper
def _raw_bits(superblock: Superblock, token: Tile, slot: Tile) -> tuple[Tile, tuple[Tile, Tile]]:
    """Return what the raw bits add to a token's least level, and what `_take` needs of them."""
    spare_bits = _BITS - load(superblock.weights + w.RAW_BITS + token)
    return slot >> spare_bits, (1 << spare_bits, slot & (1 << spare_bits) - 1)


@gpu_helper
def _next_state(state: Tile, level: Tile) -> Tile:
    return tl.where(level & 1 == 1, _AFTER_ODD, _AFTER_EVEN) >> 4 * state & 7


@gpu_helper
def _read_levels(superblock: Superblock, length: Tile, cursor: LaneCursor) -> LaneCursor:
    """Read a block's levels, a pair `a` and `b` at a time.

    The scratch's VALUES gets each level's raw bits, table and symbol. `_values` turns those into values, all at once.
    """
    state = zero()
    tables = superblock.weights + w.INTERVALS + tl.arange(0, _SYMBOLS)
    scratch = superblock.scratch
    next_a = load(scratch + r.BUCKETS)
    next_b = load(scratch + r.BUCKETS + 1)
    for k in range(0, length, 2):
        a_table = next_a + (state & 1)
        b_table = next_b + (_AFTER_EVEN >> 4 * state & 1)
        a_intervals, b_intervals = load(tables + _SYMBOLS * a_table), load(tables + _SYMBOLS * b_table)
        following = _following(cursor)
        slots = _slots(cursor)
        later = scratch + r.BUCKETS + k
        next_a, next_b = load(later + 2), load(later + 3)
        a_symbol, a_interval, b_symbol, b_interval = _find_tokens(a_intervals, b_intervals, slots)
        cursor = _take(cursor, following, a_interval, b_interval)
        a, b = (a_symbol + 1) >> 1, (b_symbol + 1) >> 1  # the tokens. Those without raw bits are their levels.
        a_extra, b_extra = zero(), zero()
        if tl.maximum(a, b) >= c.FIRST_RAW_TOKEN:
            following = _following(cursor)
            slots = _slots(cursor)
            a_extra, a_interval = _raw_bits(superblock, a, slots[0])
            b_extra, b_interval = _raw_bits(superblock, b, slots[1])
            cursor = _take(cursor, following, a_interval, b_interval)
            a = tl.where(a < c.FIRST_RAW_TOKEN, a, a_extra)  # only the parity matters, and those tokens start even
            b = tl.where(b < c.FIRST_RAW_TOKEN, b, b_extra)
        store(scratch + r.VALUES + k, (a_extra * 2 * c.BUCKETS + a_table) * _SYMBOLS + a_symbol)
        store(scratch + r.VALUES + k + 1, (b_extra * 2 * c.BUCKETS + b_table) * _SYMBOLS + b_symbol)
        state = _next_state(_next_state(state, a), b)
    return cursor


@gpu_helper
def _values(superblock: Superblock, k: Tile, sent: Tile) -> Tile:
    read = load(superblock.scratch + r.VALUES + k, mask=sent).to(tl.uint32)
    symbol = (read % _SYMBOLS).to(tl.int32)
    table = (read // _SYMBOLS % (2 * c.BUCKETS)).to(tl.int32)
    magnitude = load(superblock.weights + w.MAGNITUDES + c.ALPHABET * table + ((symbol + 1) >> 1))
    magnitude += scales.STEP * (read // (_SYMBOLS * 2 * c.BUCKETS)).to(tl.int32)
    return tl.where(symbol & 1 == 1, magnitude, -magnitude)


@gpu_helper
def _read_choice(
    superblock: Superblock, codebook: CodebookOffsets, block: Block, cursor: LaneCursor
) -> tuple[TritonChoice, LaneCursor]:
    """Read the symbols of a block that is not split, and fill the scratch's CONTEXT and SCALED."""
    state = find_state(superblock, codebook, block, outputs=c.ALPHABET * c.MODE_HEAD, AT_ONCE=WIDTH)
    k = tl.arange(0, WIDTH)
    mode, gain, first_symbol, second_symbol = zero(), zero(), zero(), zero()
    for turn in range(c.FIRST_SYMBOLS + superblock.plane.number):
        group_head = c.MODE_HEAD + turn - MEMBER_TURN + 2 * (mode // c.ALPHABET)  # of its members, or of its gains
        cfl_head = c.CFL_HEAD + turn - FIRST_CFL_TURN
        head = tl.where(turn == GROUP_TURN, c.GROUP_HEAD, tl.where(turn < FIRST_CFL_TURN, group_head, cfl_head))
        symbol, cursor = _read_symbol(superblock, codebook, head, mode, cursor)
        first_of_group = tl.minimum(c.ALPHABET * symbol, codebook.modes - c.ALPHABET)
        mode = tl.where(turn == GROUP_TURN, first_of_group, mode + symbol * (turn == MEMBER_TURN))
        if turn == GROUP_TURN:  # only the group's own two heads are worked out
            start = c.ALPHABET * c.MODE_HEAD + 2 * mode
            set_heads(superblock, codebook, start, count=2 * c.ALPHABET, AT_ONCE=WIDTH)
        gain = tl.where(turn == GAIN_TURN, symbol, gain)
        first_symbol = tl.where(turn == FIRST_CFL_TURN, symbol, first_symbol)
        second_symbol = tl.where(turn == SECOND_CFL_TURN, symbol, second_symbol)
    first_alpha = entropy_model.alpha_of(superblock, state.first_fit, first_symbol)
    second_alpha = entropy_model.alpha_of(superblock, state.second_fit, second_symbol)
    store(halves(superblock.scratch, r.CONTEXT) + k, context_under(state, first_alpha, second_alpha))
    length = zero()
    if gain > 0:
        place = tl.minimum(k, codebook.coefficients - 1)
        stored = load(entropy_model.stored_places(superblock, codebook, mode, gain) + place)
        adjustments = entropy_model.adjustments_of(entropy_model.fetch_spreads(superblock, codebook, mode, place))
        buckets, lengths = entropy_model.buckets_of(stored + adjustments, place)
        store(superblock.scratch + r.BUCKETS + k, 2 * buckets)
        length = tl.max(lengths)
        tl.debug_barrier()
        cursor = _read_levels(superblock, length, cursor)
        tl.debug_barrier()
        values = _values(superblock, k, k < length)
        scaled = scaled_values(superblock, codebook, mode, values, k, k < length)
        store(halves(superblock.scratch, r.SCALED) + k, scaled)
    tl.debug_barrier()
    return TritonChoice(mode, gain, length, first_alpha, second_alpha, state.coupling, state.means), cursor


@gpu_helper
def _read_superblock(
    superblock: Superblock, needed: Tile, cursor: LaneCursor, residual: Pointer, with_residual: Tile
) -> LaneCursor:
    unit = zero()
    size = largest_size(unit)
    while unit < c.UNITS_IN_SUPERBLOCK:
        is_split = unit < 0  # False, as a tensor
        if is_sent(needed, unit, size):
            codebook = codebook_at(superblock.weights, superblock.plane.number, size)
            down, across = unit_offsets(unit)
            block = Block(unit, superblock.row + down, superblock.column + across)
            if size > 0:
                following = _following(cursor)
                slots = _slots(cursor)
                frequency = split_frequency(superblock, codebook, block)
                is_split = slots[0] < frequency
                own_frequency = tl.where(is_split, frequency, _TOTAL - frequency)
                offset = slots[0] - tl.where(is_split, 0, frequency)
                cursor = _take(cursor, following, (own_frequency, offset), (_TOTAL, slots[1]))
            if not is_split:
                choice, cursor = _read_choice(superblock, codebook, block, cursor)
                reconstruct(superblock, codebook, block, choice, kept=0, residual=residual, with_residual=with_residual)
        unit = tl.where(is_split, unit, unit + (1 << 2 * size))
        size = tl.where(is_split, size - 1, largest_size(unit))
    return cursor


@gpu_kernel
def read_wave(
    wave: Count,
    rows: Pointer,
    arrays: Arrays,
    weights: Pointer,
    scratches: Pointer,
    cursors: Pointer,
    data: Pointer,
    last: Count,
    residuals: Pointer,
    keeps_residual: Count,
) -> None:
    """Decode one wave, with a program for each row of superblocks. `cursors` has each lane's state and position."""
    program = tl.program_id(0)
    row = row_of(rows, program)
    if (wave >= row.start) & (wave < row.end):
        at = cursors + 2 * row.lane
        scratch = scratches + program.to(tl.int64) * r.DECODER_WORDS
        cursor = LaneCursor(load(at), load(at + 1).to(tl.int32), data, last)
        superblock, needed = open_superblock(weights, scratch, arrays, row.plane, row.row, wave - row.start)
        residual = samples_of(residuals, superblock.plane)
        with_residual = tl.where(superblock.plane.number == 0, keeps_residual, 0)
        if (with_residual > 0) & (needed != (1 << c.UNITS_IN_SUPERBLOCK) - 1):  # it is 0 where nothing is sent
            place = tl.arange(0, _SUPERBLOCK)
            y = c.UNIT * superblock.row + place // c.SUPERBLOCK_SIDE
            x = c.UNIT * superblock.column + place % c.SUPERBLOCK_SIDE
            store(residual + sample_place(superblock.plane, y, x), tl.zeros(place.shape, tl.int16))
        cursor = _read_superblock(superblock, needed, cursor, residual, with_residual)
        store(at, cursor.state)
        store(at + 1, cursor.position.to(tl.int64))
