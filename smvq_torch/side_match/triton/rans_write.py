"""Writes a batch's rANS codes on the device, as `entropy.table_coding.Writer` would. A program owns one plane's code.

symbols ── _list_run, for each run ──> intervals, in order ── _write, from the last one back ──> words

The host does no work for each symbol, and waits once, for the finished codes.
"""

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from smvq_torch._runtime.devices.transfer import Array
from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch._runtime.triton.jit import Count, Pointer, Slice, Tile, gpu_helper, gpu_kernel
from smvq_torch.entropy.coders import rans
from smvq_torch.entropy.table_coding import NUMBER_BITS
from smvq_torch.side_match.plane_codes import RankCode, SymbolOrder
from smvq_torch.side_match.triton import runs
from smvq_torch.side_match.triton.runs import (
    ALL,
    ESCAPED,
    FLAGS,
    LOW,
    PADDING_BITS,
    PROBABILITY_BITS,
    STATE_WORDS,
    TABLE_SHIFT,
    TOTAL,
    WORD_BITS,
    WORD_MASK,
    DeviceOrder,
    DeviceTableSet,
    run_span,
)

_WARPS = 8
_SYMBOLS = tl.constexpr(256)  # how many a program lists at once
_TABLES = 16  # how many it prices at once, at most
_MOST_RUNS = 4  # of a pass. Each may start with its table's number.
_PLACE_BITS = tl.constexpr(NUMBER_BITS)  # a key is a cost with a table's number below it
_PLACE_MASK = tl.constexpr((1 << NUMBER_BITS) - 1)
_FULL_SHIFT = tl.constexpr(rans.STATE_BITS - PROBABILITY_BITS.value)
_RECIPROCAL_SHIFT = tl.constexpr(64 - rans.RECIPROCAL_BITS)  # so that a quotient is the upper half of a product
_TABLE_INTERVAL = tl.constexpr(runs.TABLE_FREQUENCY.value << WORD_BITS.value)  # of a table's number, less its start
_PLACE_WORDS = tl.constexpr(4)  # that hold where a code starts, as an int64
_STATE_WORDS = tl.constexpr(STATE_WORDS)


@gpu_helper
def _sent(order: DeviceOrder, symbols: Pointer, place: Tile, end: Tile, run: tl.tuple) -> tuple[Tile, Tile]:
    """Returns what the run sends for each of these blocks, and whether it sends anything."""
    kind, size, base = run
    exists = place < end
    slot = tl.load(order.slots + place, mask=exists, other=0)
    symbol = tl.load(symbols + slot, mask=exists, other=0).to(tl.int32)
    escaped = symbol >= size
    taken = exists & ((kind == ALL) | (kind == FLAGS) | (escaped == (kind == ESCAPED)))
    sent = tl.where(kind == FLAGS, escaped.to(tl.int32), symbol - base)
    return tl.where(taken, sent, 0), taken


@gpu_kernel
def _list_run(
    order: DeviceOrder,
    symbols: Slice,
    part: Count,
    kind: Count,
    size: Count,
    base: Count,
    table_set: DeviceTableSet,
    tables: Count,
    alphabet: Count,
    cursors: Pointer,
    intervals: Pointer,
    TABLES: tl.constexpr,
) -> None:
    """Choose the run's table, and add its intervals to the plane's, each as its start and frequency in one word."""
    first, end = run_span(order.edges, part)
    run = (kind, size, base)
    offsets = tl.arange(0, _SYMBOLS)

    # Find the table under which the run takes the fewest bits.
    best = tl.full((), 1 << 62, tl.int64)
    for first_table in range(0, tables, TABLES):
        table = tl.minimum(first_table + tl.arange(0, TABLES), tables - 1)
        costs = tl.zeros((_SYMBOLS, TABLES), tl.int64)
        for start in range(first, end, _SYMBOLS):
            sent, taken = _sent(order, symbols, start + offsets, end, run)
            costs += tl.load(table_set.bits + sent[:, None] * tables + table[None, :], mask=taken[:, None], other=0)
        keys = tl.sum(costs, 0) << _PLACE_BITS | table
        best = tl.minimum(best, tl.min(keys, 0))
    number = (best & _PLACE_MASK).to(tl.int32)

    # List the intervals, after a place for the table's number. An empty run gives that place back.
    before = tl.load(cursors + tl.program_id(0))
    after_number = before + (tables > 1).to(tl.int64)
    cursor = after_number
    for start in range(first, end, _SYMBOLS):
        sent, taken = _sent(order, symbols, start + offsets, end, run)
        entry = number * alphabet + sent
        counted = taken.to(tl.int32)
        interval = tl.load(table_set.start + entry) | tl.load(table_set.frequency + entry) << WORD_BITS
        tl.store(intervals + cursor + tl.cumsum(counted, 0) - 1, interval, mask=taken)
        cursor += tl.sum(counted, 0)
    is_empty = cursor == after_number
    tl.store(intervals + before, number << TABLE_SHIFT | _TABLE_INTERVAL, mask=(tables > 1) & ~is_empty)
    tl.debug_barrier()  # every thread has read the cursor
    tl.store(cursors + tl.program_id(0), tl.where(is_empty, before, cursor))


@gpu_kernel
def _write(rooms: Pointer, cursors: Pointer, intervals: Pointer, reciprocals: Pointer, result: Pointer) -> None:
    """Write each plane's code from its intervals, as `rans.put` does, so that it ends where the plane's room does.

    `result` starts with each code's first place, in _PLACE_WORDS words.
    """
    plane = tl.program_id(0)
    first = tl.load(rooms + plane)
    position = tl.load(rooms + plane + 1)
    end = tl.load(cursors + plane)
    state = tl.full((), LOW, tl.int64)
    for back in range(end - first):
        interval = tl.load(intervals + end - 1 - back)
        start = interval & WORD_MASK
        frequency = (interval >> WORD_BITS & WORD_MASK).to(tl.int64)
        full = state >= frequency << _FULL_SHIFT
        position -= full.to(tl.int64)
        tl.store(result + position, state.to(tl.int16), mask=full)
        state = tl.where(full, state >> WORD_BITS, state)
        dividend = (state << _RECIPROCAL_SHIFT).to(tl.uint64)
        quotient = tl.umulhi(dividend, tl.load(reciprocals + frequency).to(tl.uint64))
        state += start + quotient.to(tl.int64) * (TOTAL - frequency)
    word = tl.arange(0, _PLACE_WORDS)
    position -= _STATE_WORDS
    holds_state = word < _STATE_WORDS
    tl.store(result + position + word, ((state << PADDING_BITS) >> (WORD_BITS * word)).to(tl.int16), mask=holds_state)
    tl.store(result + _PLACE_WORDS * plane + word, (position >> (WORD_BITS * word)).to(tl.int16))


@cached
def _reciprocals(queue: DeviceQueue) -> Tensor:
    """Returns `rans.reciprocal` of every frequency."""
    frequencies = np.maximum(np.arange(TOTAL.value + 1), 1)
    return queue.upload((1 << rans.RECIPROCAL_BITS) // frequencies + 1)


class DeviceWriters:
    """See `plane_codes.Writers`. The passes wait until `finish`, which knows how much room each code needs."""

    def __init__(self, queue: DeviceQueue, planes: int) -> None:
        self.queue = queue
        self.planes = planes
        self.room = np.full(planes, STATE_WORDS)  # for each plane's code, in words. An interval moves at most one.
        self.passes: list[tuple[RankCode, SymbolOrder, Tensor]] = []

    def write(self, code: RankCode, order: SymbolOrder, symbols: Array) -> None:
        if not any(order.counts):
            return
        on_device = symbols if isinstance(symbols, Tensor) else self.queue.upload(symbols)
        self.passes.append((code, order, on_device))
        intervals_a_block = 1 if code.flags is None else 2
        self.room += np.array(order.counts) * intervals_a_block + _MOST_RUNS

    def _list(self, code: RankCode, order: SymbolOrder, symbols: Tensor, cursors: Tensor, intervals: Tensor) -> None:
        """Add a pass to each plane's `intervals`, in one launch for each run."""
        on_device = runs.device_order(order, self.queue)
        for table_set, part, kind, base in runs.runs_of(code, order):
            table_count, alphabet = table_set.start.shape
            self.queue.launch(
                _list_run,
                self.planes,
                on_device,
                symbols,
                part,
                kind,
                code.size,
                base,
                runs.device_table_set(table_set, self.queue),
                table_count,
                alphabet,
                cursors,
                intervals,
                TABLES=_TABLES,
                num_warps=_WARPS,
                num_stages=1,
            )

    def finish(self) -> list[bytes]:
        queue = self.queue
        header_words = _PLACE_WORDS.value * self.planes
        rooms = header_words + np.append(0, self.room.cumsum())  # plane k has rooms[k]:rooms[k + 1]
        intervals = queue.empty([rooms[-1]], torch.int32)
        result = queue.empty([rooms[-1]], torch.int16)
        cursors = queue.upload(rooms[:-1])
        for code, order, symbols in self.passes:
            self._list(code, order, symbols, cursors, intervals)
        arguments = queue.upload(rooms), cursors, intervals, _reciprocals(queue), result
        queue.launch(_write, self.planes, *arguments, num_warps=1, num_stages=1)
        words = queue.download(result)
        starts = words[:header_words].view(np.int64).tolist()
        ends = rooms[1:].tolist()
        data = words.data.cast("B")
        return [bytes(data[2 * start + 1 : 2 * end]) for start, end in zip(starts, ends, strict=True)]  # unpadded
