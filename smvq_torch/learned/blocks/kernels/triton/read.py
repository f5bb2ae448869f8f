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
from smvq_torch.learned.trellis import NEXT_STATE

_BITS, _TOTAL = tl.constexpr(fixed_point.PROBABILITY_BITS), tl.constexpr(fixed_point.TOTAL)
_SYMBOLS, _SUPERBLOCK = map(tl.constexpr, (w.SYMBOLS, c.SUPERBLOCK_SIDE**2))
# For each parity of a level, four bits for each state.
_AFTER_EVEN, _AFTER_ODD = (
    tl.constexpr(sum(int(to) << 4 * at for at, to in enumerate(states))) for states in NEXT_STATE.T
)


class LaneCursor(NamedTuple):
    state: Any  # int64
    position: Any
    data: Any  # int32: for each byte of the codes, it and the next three, with the first highest
    last: Any  # of those


@gpu_helper
def _following(cursor: LaneCursor) -> Tile:
    """The next four bytes. They are fetched before the symbol is known."""
    return tl.load(cursor.data + tl.minimum(cursor.position, cursor.last)).to(tl.uint32)


@gpu_helper
def _slots(cursor: LaneCursor) -> tuple[Tile, Tile]:
    low = cursor.state.to(tl.int32)
    return low & _TOTAL - 1, low >> _BITS & _TOTAL - 1


@gpu_helper
def _take(cursor: LaneCursor, following: Tile, first: tl.tuple, second: tl.tuple) -> LaneCursor:
    """As `paired_rans.take_two`. Each symbol is given as its frequency, and how far its slot lies into it."""
    rest = second[0] * (cursor.state >> 2 * _BITS).to(tl.int32) + second[1]
    state = rest.to(tl.uint32).to(tl.int64) * tl.cast(first[0], tl.uint32).to(tl.int64) + first[1].to(tl.uint32)
    high = (state >> 8).to(tl.uint32)
    shift = tl.where(
        high < 1 << 8, tl.where(high == 0, 32, 24), tl.where(high < 1 << 16, 16, tl.where(high < 1 << 24, 8, 0))
    )
    state = state << shift | (following.to(tl.uint64) << shift.to(tl.uint64) >> 32).to(tl.int64)
    return LaneCursor(state, cursor.position + (shift >> 3), cursor.data, cursor.last)


@gpu_helper
def _read_symbol(
    superblock: Superblock, codebook: CodebookOffsets, head: Tile, mode: Tile, cursor: LaneCursor
) -> tuple[Tile, LaneCursor]:
    symbol = tl.arange(0, _SYMBOLS)
    following = _following(cursor)
    slots = _slots(cursor)
    starts, ends = entropy_model.intervals_of(entropy_model.logits_of(superblock, codebook, head, mode, symbol), symbol)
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
    a = tl.max(a)
    b = tl.max(b)
    counts = tl.sum(counts)
    return (
        (counts & 255) - 1,
        (a & _TOTAL - 1, slots[0] - (a >> _BITS)),
        (counts >> 8) - 1,
        (b & _TOTAL - 1, slots[1] - (b >> _BITS)),
    )


@gpu_helper
def _raw_bits(superblock: Superblock, token: Tile, slot: Tile) -> tuple[Tile, tuple[Tile, Tile]]:
    spare_bits = _BITS - tl.load(superblock.weights + w.RAW_BITS + token)
    return slot >> spare_bits, (1 << spare_bits, slot & (1 << spare_bits) - 1)


@gpu_helper
def _next_state(state: Tile, level: Tile) -> Tile:
    return tl.where(level & 1 == 1, _AFTER_ODD, _AFTER_EVEN) >> 4 * state & 7


@gpu_helper
def _read_levels(superblock: Superblock, length: Tile, cursor: LaneCursor) -> LaneCursor:
    """VALUES gets each one's raw bits, table and symbol. `_values` turns those into values, all at once."""
    state = zero()
    tables = superblock.weights + w.INTERVALS + tl.arange(0, _SYMBOLS)
    scratch = superblock.scratch
    next_a = tl.load(scratch + r.BUCKETS)
    next_b = tl.load(scratch + r.BUCKETS + 1)
    for k in range(0, length, 2):
        a_table = next_a + (state & 1)
        b_table = next_b + (_AFTER_EVEN >> 4 * state & 1)
        a_intervals, b_intervals = tl.load(tables + _SYMBOLS * a_table), tl.load(tables + _SYMBOLS * b_table)
        following = _following(cursor)
        slots = _slots(cursor)
        later = scratch + r.BUCKETS + k
        next_a, next_b = tl.load(later + 2), tl.load(later + 3)
        a_symbol, a_interval, b_symbol, b_interval = _find_tokens(a_intervals, b_intervals, slots)
        cursor = _take(cursor, following, a_interval, b_interval)
        a, b = a_symbol + 1 >> 1, b_symbol + 1 >> 1  # the tokens. Those without raw bits are their levels.
        a_extra, b_extra = zero(), zero()
        if tl.maximum(a, b) >= c.FIRST_RAW_TOKEN:
            following = _following(cursor)
            slots = _slots(cursor)
            a_extra, a_interval = _raw_bits(superblock, a, slots[0])
            b_extra, b_interval = _raw_bits(superblock, b, slots[1])
            cursor = _take(cursor, following, a_interval, b_interval)
            a = tl.where(a < c.FIRST_RAW_TOKEN, a, a_extra)  # only the parity matters, and those tokens start even
            b = tl.where(b < c.FIRST_RAW_TOKEN, b, b_extra)
        tl.store(scratch + r.VALUES + k, (a_extra * 2 * c.BUCKETS + a_table) * _SYMBOLS + a_symbol)
        tl.store(scratch + r.VALUES + k + 1, (b_extra * 2 * c.BUCKETS + b_table) * _SYMBOLS + b_symbol)
        state = _next_state(_next_state(state, a), b)
    return cursor


@gpu_helper
def _values(superblock: Superblock, k: Tile, sent: Tile) -> Tile:
    read = tl.load(superblock.scratch + r.VALUES + k, mask=sent, other=0).to(tl.uint32)
    symbol = (read % _SYMBOLS).to(tl.int32)
    table = (read // _SYMBOLS % (2 * c.BUCKETS)).to(tl.int32)
    magnitude = tl.load(superblock.weights + w.MAGNITUDES + c.ALPHABET * table + (symbol + 1 >> 1))
    magnitude += scales.STEP * (read // (_SYMBOLS * 2 * c.BUCKETS)).to(tl.int32)
    return tl.where(symbol & 1 == 1, magnitude, -magnitude)


@gpu_helper
def _read_choice(
    superblock: Superblock, codebook: CodebookOffsets, block: Block, cursor: LaneCursor
) -> tuple[TritonChoice, LaneCursor]:
    """Also fills the scratch's CONTEXT and SCALED."""
    state = find_state(superblock, codebook, block, c.ALPHABET * c.MODE_HEAD, WIDTH)
    k = tl.arange(0, WIDTH)
    mode, gain, first_alpha, second_alpha = zero(), zero(), zero(), zero()
    for turn in range(3 + superblock.plane.number):  # the group, the place in it, the gain and the alphas
        of_group = c.MODE_HEAD + turn - 1 + 2 * (mode // c.ALPHABET)
        head = tl.where(turn == 0, c.GROUP_HEAD, tl.where(turn < 3, of_group, c.CFL_HEAD + turn - 3))
        symbol, cursor = _read_symbol(superblock, codebook, head, mode, cursor)
        mode = tl.where(
            turn == 0, tl.minimum(c.ALPHABET * symbol, codebook.modes - c.ALPHABET), mode + symbol * (turn == 1)
        )
        if turn == 0:  # only the group's own two heads are worked out
            set_heads(superblock, codebook, c.ALPHABET * c.MODE_HEAD + 2 * mode, 2 * c.ALPHABET, WIDTH)
        gain = tl.where(turn == 2, symbol, gain)
        first_alpha = tl.where(turn == 3, symbol, first_alpha)
        second_alpha = tl.where(turn == 4, symbol, second_alpha)
    first_alpha = entropy_model.alpha_of(superblock, state.first_fit, first_alpha)
    second_alpha = entropy_model.alpha_of(superblock, state.second_fit, second_alpha)
    tl.store(halves(superblock.scratch, r.CONTEXT) + k, context_under(state, first_alpha, second_alpha).to(tl.int16))
    length = zero()
    if gain > 0:
        place = tl.minimum(k, codebook.coefficients - 1)
        places = tl.load(
            entropy_model.stored_places(superblock, codebook, mode, gain) + place
        ) + entropy_model.adjustments_of(entropy_model.fetch_spreads(superblock, codebook, mode, place))
        buckets, lengths = entropy_model.buckets_of(places, place)
        tl.store(superblock.scratch + r.BUCKETS + k, 2 * buckets)
        length = tl.max(lengths)
        tl.debug_barrier()
        cursor = _read_levels(superblock, length, cursor)
        tl.debug_barrier()
        scaled = scaled_values(superblock, codebook, mode, _values(superblock, k, k < length), k, k < length)
        tl.store(halves(superblock.scratch, r.SCALED) + k, scaled)
    tl.debug_barrier()
    return TritonChoice(mode, gain, length, first_alpha, second_alpha, state.coupling, state.means), cursor


@gpu_helper
def _read_superblock(
    superblock: Superblock, needed: Tile, cursor: LaneCursor, residual: Pointer, both: Tile
) -> LaneCursor:
    unit = zero()
    size = largest_size(unit)
    while unit < c.UNITS_IN_SUPERBLOCK:
        is_split = unit < 0
        if is_sent(needed, unit, size):
            codebook = codebook_at(superblock.weights, superblock.plane.number, size)
            offsets = unit_offsets(unit)
            block = Block(unit, superblock.row + offsets[0], superblock.column + offsets[1])
            if size > 0:
                following = _following(cursor)
                slots = _slots(cursor)
                frequency = split_frequency(superblock, codebook, block)
                is_split = slots[0] < frequency
                interval = (
                    tl.where(is_split, frequency, _TOTAL - frequency),
                    slots[0] - tl.where(is_split, 0, frequency),
                )
                cursor = _take(cursor, following, interval, (_TOTAL, slots[1]))
            if not is_split:
                choice, cursor = _read_choice(superblock, codebook, block, cursor)
                reconstruct(superblock, codebook, block, choice, 0, residual, both)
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
    """`cursors` has each lane's state and position."""
    program = tl.program_id(0)
    row = row_of(rows, program)
    if (wave >= row.start) & (wave < row.end):
        at = cursors + 2 * row.lane
        scratch = scratches + program.to(tl.int64) * r.DECODER_WORDS
        cursor = LaneCursor(tl.load(at), tl.load(at + 1).to(tl.int32), data, last)
        superblock, needed = open_superblock(weights, scratch, arrays, row.plane, row.row, wave - row.start)
        residual = samples_of(residuals, superblock.plane)
        both = tl.where(superblock.plane.number == 0, keeps_residual, 0)
        if (both > 0) & (needed != (1 << c.UNITS_IN_SUPERBLOCK) - 1):
            place = tl.arange(0, _SUPERBLOCK)
            y = c.UNIT * superblock.row + place // c.SUPERBLOCK_SIDE
            x = c.UNIT * superblock.column + place % c.SUPERBLOCK_SIDE
            tl.store(residual + sample_place(superblock.plane, y, x), tl.zeros(place.shape, tl.int16))
        cursor = _read_superblock(superblock, needed, cursor, residual, both)
        tl.store(at, cursor.state)
        tl.store(at + 1, cursor.position.to(tl.int64))
