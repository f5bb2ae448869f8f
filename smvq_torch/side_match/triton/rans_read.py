"""Reads a batch's rANS codes on the device, as `entropy.table_coding.Reader` would. A program owns one plane's code.

A damaged code reads on, within its own words, and gives symbols of its alphabet. Its cursor shows the damage, and the
host reads the cursors once, at the end. The host does no work for each symbol.
"""

from collections.abc import Sequence

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch._runtime.triton.jit import Count, Pointer, Tile, gpu_helper, gpu_kernel
from smvq_torch.entropy.coders import rans
from smvq_torch.entropy.coders.damage import ENDS_EARLY, ENDS_LATE, NOT_A_CODE
from smvq_torch.entropy.models import tables
from smvq_torch.errors import StreamError
from smvq_torch.side_match.plane_codes import RankCode, SymbolOrder
from smvq_torch.side_match.triton import runs
from smvq_torch.side_match.triton.runs import (
    ESCAPED,
    FLAGS,
    LOW,
    PADDING_BITS,
    PROBABILITY_BITS,
    STATE_WORDS,
    STAYED,
    TABLE_FREQUENCY,
    TABLE_SHIFT,
    TOTAL,
    WORD_BITS,
    WORD_MASK,
    DeviceOrder,
    DeviceTableSet,
    run_span,
)

_STATE, _POSITION, _END = map(tl.constexpr, range(3))  # the columns of a code's cursor
_CURSOR_COLUMNS = tl.constexpr(3)
_COARSE_SHIFT = tl.constexpr(tables.COARSE_SHIFT)


@gpu_helper
def _word_at(words: Pointer, position: Tile, end: Tile) -> Tile:
    """Load a code's next word. Past the end, words are 0."""
    return tl.load(words + position, mask=position < end, other=0)


@gpu_helper
def _take(state: Tile, position: Tile, word: Tile, start: Tile, frequency: Tile) -> tuple[Tile, Tile]:
    """Remove a symbol as `rans.take` does, and return the state and the position."""
    state = frequency * (state >> PROBABILITY_BITS) + (state & (TOTAL - 1)) - start
    empty = state < LOW
    refilled = state << WORD_BITS | word.to(tl.int64) & WORD_MASK
    return tl.where(empty, refilled, state), position + empty.to(tl.int64)


@gpu_kernel
def _read_run(
    order: DeviceOrder,
    part: Count,
    kind: Count,
    base: Count,
    table_set: DeviceTableSet,
    tables: Count,
    alphabet: Count,
    words: Pointer,
    cursors: Pointer,
    flags: Pointer,
    symbols: Pointer,
) -> None:
    """Read one run of each plane. A run of flags fills `flags`, for the two runs after it, and any other `symbols`."""
    cursor = cursors + _CURSOR_COLUMNS * tl.program_id(0).to(tl.int64)
    state = tl.load(cursor + _STATE)
    position = tl.load(cursor + _POSITION)
    end = tl.load(cursor + _END)
    first, last = run_span(order.edges, part)
    goes_by_flags = (kind == STAYED) | (kind == ESCAPED)
    table = tl.where(tables > 1, -1, 0)  # an empty run has no table's number, so it is read with the first symbol
    for place in range(first, last):
        escaped = tl.load(flags + place, mask=goes_by_flags, other=0) != 0
        if escaped == (kind == ESCAPED):
            if table < 0:
                table = (state & (TOTAL - 1)).to(tl.int32) >> TABLE_SHIFT
                word = _word_at(words, position, end)
                state, position = _take(state, position, word, table << TABLE_SHIFT, TABLE_FREQUENCY)
                position = tl.where(table < tables, position, end + 1)  # an unknown table is damage
                table = tl.minimum(table, tables - 1)
            # These two are loaded first, so that they arrive during the search.
            next_word = _word_at(words, position, end)
            slot = tl.load(order.slots + place)
            point = (state & (TOTAL - 1)).to(tl.int32)
            bounds = table_set.bounds + table * (alphabet + 2)
            sent = tl.load(table_set.coarse + ((table * TOTAL + point) >> _COARSE_SHIFT)).to(tl.int32)
            start = tl.load(bounds + sent)
            stop = tl.load(bounds + sent + 1)
            while stop <= point:  # on to the interval that holds the point
                sent += 1
                start = stop
                stop = tl.load(bounds + sent + 1)
            state, position = _take(state, position, next_word, start, stop - start)
            tl.store(flags + place, sent.to(tl.int8), mask=kind == FLAGS)
            tl.store(symbols + slot, (base + sent).to(tl.int16), mask=kind != FLAGS)
    tl.debug_barrier()  # every thread has read the cursor
    tl.store(cursor + _STATE, state)
    tl.store(cursor + _POSITION, position)


class DeviceReaders:
    """See `side_match.plane_codes.Readers`."""

    def __init__(self, queue: DeviceQueue, codes: Sequence[bytes]) -> None:
        lengths = np.array([len(code) for code in codes])
        word_bytes = lengths - rans.STATE_BYTES
        if (word_bytes < 0).any() or (word_bytes % 2).any():
            raise StreamError(NOT_A_CODE)
        words = np.frombuffer(b"\0".join([b"", *codes]), "<u2")  # each code after its byte of padding
        ends = np.cumsum(lengths + 1) // 2
        positions = ends - word_bytes // 2
        state_words = words[positions[:, None] + np.arange(-STATE_WORDS, 0)].astype(np.int64)
        shifts = WORD_BITS.value * np.arange(STATE_WORDS)
        states = (state_words << shifts).sum(1) >> PADDING_BITS.value
        if (states < rans.LOW).any():
            raise StreamError(NOT_A_CODE)
        self.queue = queue
        self.words = queue.upload(words.view(np.int16))
        self.cursors = queue.upload(np.stack([states, positions, ends], 1))

    def read(self, code: RankCode, order: SymbolOrder) -> Tensor:
        queue = self.queue
        total = sum(order.counts)
        symbols = queue.empty([total], torch.int16)
        if not total:
            return symbols
        on_device = runs.device_order(order, queue)
        flags = queue.empty([total if code.flags else 1], torch.int8)
        for table_set, part, kind, base in runs.runs_of(code, order):
            table_count, alphabet = table_set.start.shape
            queue.launch(
                _read_run,
                len(self.cursors),
                on_device,
                part,
                kind,
                base,
                runs.device_table_set(table_set, queue),
                table_count,
                alphabet,
                self.words,
                self.cursors,
                flags,
                symbols,
                num_warps=1,
                num_stages=1,
            )
        return symbols

    def finish(self) -> None:
        states, positions, ends = self.queue.download(self.cursors).T
        if (positions > ends).any():
            raise StreamError(ENDS_EARLY)
        if (positions < ends).any() or (states != rans.LOW).any():
            raise StreamError(ENDS_LATE)
