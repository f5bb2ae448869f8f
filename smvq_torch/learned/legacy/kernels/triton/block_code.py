"""Writes and reads the entropy code of `learned.legacy.block_code` on the device.

To encode, a program owns ROWS blocks, and writes their symbols' intervals in the order of the stream. To decode, a
program owns one rANS code, and reads and reconstructs that code's blocks of the wave, one after another.
"""

import triton.language as tl

from smvq_torch.bitstream import fixed_point, rans
from smvq_torch.learned.kernels.triton.arithmetic import fetch
from smvq_torch.learned.legacy import entry_tables
from smvq_torch.learned.legacy.kernels.protocol import Expected, Searched
from smvq_torch.learned.legacy.kernels.triton.spread import (
    Target,
    basis_logits,
    buckets_of,
    hints_of,
    logits_of,
    reconstruct,
    softmax_weights,
)
from smvq_torch.learned.legacy.kernels.triton.state import EMPHASIS, SETTINGS, Plane, wave_rows
from smvq_torch.learned.legacy.kernels.triton.tiling import AREA, ROWS
from smvq_torch.learned.legacy.kernels.triton.weights import DeviceEntries, Tables
from smvq_torch.runtime.triton.jit import Count, Pointer, Slice, Tile, gpu_helper, gpu_kernel

STATE, POSITION, NEXT, CURSOR = map(tl.constexpr, range(4))  # the columns of a code's cursor
_MOST_BASES = tl.constexpr(1 << entry_tables.PLACE_BITS)
_WORD_BITS, _WORD_MASK = tl.constexpr(16), tl.constexpr(0xFFFF)
_STARTS = tl.constexpr(entry_tables.TOKENS + 1)


@gpu_helper
def _bounds(logits: Tile, COUNT: tl.constexpr, tables: Tables) -> tuple[Tile, Tile]:
    """Where each symbol's interval starts and stops. Those from COUNT on lie past the total."""
    _, weights = softmax_weights(logits, COUNT, tables)
    symbol, sums = tl.arange(0, logits.shape[1])[None, :], tl.cumsum(weights, 1).to(tl.int64)
    total, spare = tl.sum(weights, 1)[:, None], fixed_point.TOTAL - COUNT
    return (symbol + (sums - weights) * spare // total).to(tl.int32), (symbol + 1 + sums * spare // total).to(tl.int32)


@gpu_helper
def _put(intervals: Pointer, place: Tile, start: Tile, frequency: Tile, mask: Tile) -> None:
    tl.store(intervals + 2 * place, start.to(tl.int16), mask=mask)
    tl.store(intervals + 2 * place + 1, frequency.to(tl.int16), mask=mask)


@gpu_helper
def _put_choice(
    intervals: Pointer, place: Tile, logits: Tile, symbol: Tile, mask: Tile, COUNT: tl.constexpr, tables: Tables
) -> None:
    starts, stops = _bounds(logits, COUNT, tables)
    column = tl.arange(0, logits.shape[1])[None, :]
    _put(intervals, place + 0 * column, starts, stops - starts, mask & (column == symbol))


@gpu_kernel
def count_symbols(found: Searched[Pointer], count: Count, turns: Slice, counts: Pointer) -> None:
    """`turns` gives each slot's place in the order of the stream."""
    _, slot, exists = wave_rows(0, count)
    signs = tl.sum((fetch(found.levels + AREA * slot + tl.arange(0, AREA)[None, :]) != 0).to(tl.int32), 1)
    total = tl.where(fetch(found.entries + 2 * slot) > 0, 2 + AREA + signs[:, None], 1)
    tl.store(counts + tl.load(turns + slot), total.to(tl.int64), mask=exists)


@gpu_kernel
def write_intervals(
    found: Searched[Pointer],
    count: Count,
    turns: Slice,
    ends: Pointer,
    entries: DeviceEntries,
    tables: Tables,
    intervals: Pointer,
    SIZES: tl.constexpr,
) -> None:
    """`ends` has the running sums of the counts."""
    _, slot, exists = wave_rows(0, count)
    turn, logits = tl.load(turns + slot), logits_of(found, slot, SIZES)
    place = tl.load(ends + turn - 1, mask=turn > 0, other=0)
    gain, basis = fetch(found.entries + 2 * slot), fetch(found.entries + 2 * slot + 1)
    coded = exists & (gain > 0)
    _put_choice(
        intervals,
        place,
        fetch(logits + tl.arange(0, entry_tables.GAINS)[None, :]),
        gain,
        exists,
        entry_tables.GAINS,
        tables,
    )
    own = basis_logits(logits, gain, tl.arange(0, _MOST_BASES)[None, :], entries, SIZES)
    _put_choice(intervals, place + 1, own, basis, coded, SIZES.bases, tables)

    coefficient, state, odd = tl.arange(0, AREA)[None, :], 0 * gain, tl.zeros((ROWS, AREA), tl.int32)
    for k in range(AREA):
        odd = tl.where(coefficient == k, state & 1, odd)
        state = tl.load(tables.next_state + 2 * state + (fetch(found.levels + AREA * slot + k) & 1))
    levels = fetch(found.levels + AREA * slot + coefficient)
    token, signed = tl.load(tables.token_of + tl.abs(levels)), (levels != 0).to(tl.int32)
    starts = entries.starts + _STARTS * (2 * fetch(found.buckets + AREA * slot + coefficient) + odd) + token
    places = place + 2 + coefficient + tl.cumsum(signed, 1) - signed
    _put(intervals, places, tl.load(starts), tl.load(starts + 1) - tl.load(starts), coded)
    shift = fixed_point.PROBABILITY_BITS - 1 - tl.load(tables.token_raw_bits + token)
    raw = 2 * (tl.abs(levels) - tl.load(tables.token_base + token)) + (levels < 0).to(tl.int32)
    _put(intervals, places + 1, raw << shift, 1 << shift, coded & (levels != 0))


@gpu_helper
def _take(state: Tile, position: Tile, words: Pointer, last: Tile, start: Tile, frequency: Tile) -> tuple[Tile, Tile]:
    """As `rans.take`: past the end, the last word repeats."""
    state = frequency * (state >> fixed_point.PROBABILITY_BITS) + (state & fixed_point.TOTAL - 1) - start
    word, empty = fetch(words + tl.minimum(position, last)) & _WORD_MASK, state < rans.LOW
    return tl.where(empty, state << _WORD_BITS | word, state), position + empty.to(tl.int64)


@gpu_helper
def _take_symbol(state: Tile, position: Tile, words: Pointer, last: Tile, starts: Tile) -> tuple[Tile, Tile, Tile]:
    """`starts` rises from 0, to the total or beyond."""
    reached = starts <= (state & fixed_point.TOTAL - 1).to(tl.int32)
    start, stop = tl.max(tl.where(reached, starts, 0)), tl.min(tl.where(reached, fixed_point.TOTAL, starts))
    state, position = _take(state, position, words, last, start, stop - start)
    return state, position, tl.sum(reached.to(tl.int32)) - 1


@gpu_helper
def _take_values(
    state: Tile, position: Tile, words: Pointer, last: Tile, buckets: Tile, entries: DeviceEntries, tables: Tables
) -> tuple[Tile, Tile, Tile]:
    column, values, trellis = tl.arange(0, AREA), tl.zeros((AREA,), tl.int32), (0 * state).to(tl.int32)
    for k in range(AREA):
        table = 2 * tl.sum(tl.where(column == k, buckets, 0)) + (trellis & 1)
        starts = tl.load(entries.starts + _STARTS * table + tl.minimum(column, entry_tables.TOKENS))
        state, position, level = _take_symbol(state, position, words, last, starts)
        if level > 0:
            shift = fixed_point.PROBABILITY_BITS - 1 - tl.load(tables.token_raw_bits + level)
            raw = (state & fixed_point.TOTAL - 1).to(tl.int32) >> shift
            state, position = _take(state, position, words, last, raw << shift, 1 << shift)
            level = tl.load(tables.token_base + level) + (raw >> 1)
            point = tl.load(entries.points + entry_tables.LEVELS * table + level)
            values = tl.where(column == k, point * (1 - 2 * (raw & 1)), values)
        trellis = tl.load(tables.next_state + 2 * trellis + (level & 1))
    return state, position, values


@gpu_kernel
def read_wave(
    plane: Plane,
    first: Count,
    stop: Count,
    expected: Expected[Pointer],
    words: Pointer,
    last: Count,
    queued: Pointer,
    cursors: Pointer,
    next_cursors: Pointer,
    entries: DeviceEntries,
    tables: Tables,
    target: Target,
    PLANE: tl.constexpr,
    SIZES: tl.constexpr,
    SPAN: tl.constexpr,
) -> None:
    """`queued` has each code's blocks as (plane, slot), and after them a plane that does not exist."""
    own = CURSOR * tl.program_id(0)
    state, position, turn = (
        tl.load(cursors + own + STATE),
        tl.load(cursors + own + POSITION),
        tl.load(cursors + own + NEXT),
    )
    while (tl.load(queued + 2 * turn) == PLANE) & (tl.load(queued + 2 * turn + 1) < stop):
        slot = tl.load(queued + 2 * turn + 1).to(tl.int64)
        logits = logits_of(expected, slot - first, SIZES)
        starts, _ = _bounds(fetch(logits + tl.arange(0, entry_tables.GAINS)[None, :]), entry_tables.GAINS, tables)
        state, position, gain = _take_symbol(state, position, words, last, starts)
        basis, values = 0 * gain, tl.zeros((AREA,), tl.int32)
        if gain > 0:
            of_bases = basis_logits(logits, gain, tl.arange(0, _MOST_BASES)[None, :], entries, SIZES)
            state, position, basis = _take_symbol(
                state, position, words, last, _bounds(of_bases, SIZES.bases, tables)[0]
            )
            hints, emphasis = (
                hints_of(expected, slot - first, SIZES),
                tl.load(plane.settings + SETTINGS * slot + EMPHASIS),
            )
            buckets = buckets_of(hints, basis, gain, emphasis, entries, tables, SIZES, SPAN)
            state, position, values = _take_values(state, position, words, last, buckets, entries, tables)
        reconstruct(target, plane, slot, expected, slot - first, gain, basis, values, entries, SIZES, SPAN)
        turn += 1
    tl.store(next_cursors + own + STATE, state)
    tl.store(next_cursors + own + POSITION, position)
    tl.store(next_cursors + own + NEXT, turn)
