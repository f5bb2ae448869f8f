"""Writes and reads runs of symbols under static tables, in a code that is rANS, Huffman or fixed-length."""

import itertools
from collections.abc import Sequence

import numpy as np

from smvq_torch._runtime.devices.transfer import checked
from smvq_torch._runtime.numba.jit import i64, inline, kernel, u32, u64
from smvq_torch.entropy.coders import prefix, rans
from smvq_torch.entropy.coders.damage import ENDS_EARLY, ENDS_LATE
from smvq_torch.entropy.coders.rans import put, reciprocal, take
from smvq_torch.entropy.fixed_point import PROBABILITY_BITS, TOTAL
from smvq_torch.entropy.models.tables import COARSE_SHIFT, TableSet
from smvq_torch.errors import StreamError

PREFIX = -1  # in place of a rANS state. The position of a prefix code counts bits.
NUMBER_SHIFT = PROBABILITY_BITS - 8  # a table's number takes 8 bits
NO_SYMBOLS = np.zeros(0, np.uint16)


@kernel
def best_table(bits: np.ndarray, symbols: np.ndarray) -> int:
    counts = np.zeros((4, bits.shape[1]), np.int64)  # four, so that a repeated symbol does not wait on itself
    for k in range(len(symbols) if len(bits) > 1 else 0):
        counts[k & 3, symbols[k]] += 1
    best = 0
    least = 1 << 62
    for table in range(len(bits)):
        total = 0
        for s in range(bits.shape[1]):
            total += bits[table, s] * (counts[0, s] + counts[1, s] + counts[2, s] + counts[3, s])
        if total < least:
            best, least = table, total
    return best


@kernel
def _write_rans(
    start: np.ndarray,
    frequency: np.ndarray,
    number: int,
    symbols: np.ndarray,
    buffer: np.ndarray,
    state: int,
    position: int,
) -> tuple[int, int]:
    inverse = np.empty(len(frequency), np.int64)
    for k in range(len(frequency)):
        inverse[k] = reciprocal(i64(frequency[k]))
    for k in range(len(symbols) - 1, -1, -1):
        symbol = symbols[u64(k)]
        state, position = put(state, position, buffer, i64(start[symbol]), i64(frequency[symbol]), inverse[symbol])
    if number >= 0:
        size = i64(1 << NUMBER_SHIFT)
        state, position = put(state, position, buffer, number * size, size, reciprocal(size))
    return state, position


@kernel
def _write_prefix(
    start: np.ndarray, bits: np.ndarray, number: int, symbols: np.ndarray, buffer: np.ndarray, position: int
) -> int:
    for k in range(-1 if number >= 0 else 0, len(symbols)):
        code, length = (number << NUMBER_SHIFT, 8) if k < 0 else (i64(start[symbols[k]]), bits[symbols[k]] >> 8)
        position = prefix.put(position, buffer, code, length)
    return position


class Writer:
    def __init__(self, entropy: str) -> None:
        self.entropy = entropy
        self._runs: list[tuple[np.ndarray, np.ndarray, int, np.ndarray]] = []  # starts, sizes, table, symbols

    def _add(self, table_set: TableSet, table: int, symbols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sizes = (table_set.frequency if self.entropy == "rans" else table_set.bits)[table]
        self._runs.append((table_set.start[table], sizes, table if len(table_set.start) > 1 else -1, symbols))
        return table_set.start[table], sizes

    def write(self, table_set: TableSet, symbols: np.ndarray) -> None:
        """The number of the best table, then the symbols. An empty run takes no bits."""
        if len(symbols):
            checked(symbols, 0, table_set.start.shape[1] - 1, "symbols")
            self._add(table_set, best_table(table_set.bits, symbols), symbols)

    def write_mixed(self, first: TableSet, second: TableSet, symbols: np.ndarray) -> None:
        """The numbers of two tables, then symbols from both alphabets; the second's are numbered after the first's."""
        size = first.start.shape[1]
        checked(symbols, 0, size + second.start.shape[1] - 1, "symbols")
        parts = (first, symbols[symbols < size]), (second, symbols[symbols >= size] - size)
        starts, sizes = zip(
            *(self._add(table_set, best_table(table_set.bits, run), NO_SYMBOLS) for table_set, run in parts),
            strict=True,
        )
        self._runs.append((np.concatenate(starts), np.concatenate(sizes), -1, symbols))

    def probabilities(self) -> np.ndarray:
        """The probability under which each symbol and each table's number is coded."""
        parts = [np.zeros(0)]
        for _, sizes, number, symbols in self._runs:
            table = sizes / TOTAL if self.entropy == "rans" else 2.0 ** -(sizes >> 8)
            parts += [np.full(int(number >= 0), 1 / 256), table[symbols]]
        return np.concatenate(parts)

    def finish(self) -> bytes:
        words = sum(len(run[3]) + 1 for run in self._runs) + 2
        if self.entropy == "rans":
            buffer = np.empty(words, np.uint16)
            state = rans.LOW
            position = words
            for starts, sizes, number, symbols in reversed(self._runs):
                state, position = _write_rans(starts, sizes, number, symbols, buffer, state, position)
            return rans.seal(state, buffer[position:])
        buffer = np.zeros(words, np.uint16)
        position = 0
        for run in self._runs:
            position = _write_prefix(*run, buffer, position)
        return prefix.seal(position, buffer)


@inline
def _peek(state: int, position: int, data: np.ndarray) -> int:
    if state != PREFIX:
        return state & (TOTAL - 1)
    return prefix.peek(position, data)


@inline
def read_symbol(table_set: TableSet, table: int, state: int, position: int, data: np.ndarray) -> tuple[int, int, int]:
    """The next symbol, state and position. Bits that are no symbol give 0, and a position past any end."""
    slot = _peek(state, position, data)
    row = u64(table)
    place = u32(table_set.coarse[row, u64(slot >> COARSE_SHIFT)])
    while table_set.bounds[row, place + u32(1)] <= slot:
        place += u32(1)
    if place == table_set.order.shape[1]:
        return 0, state, 1 << 60
    symbol = table_set.order[row, place]
    if state == PREFIX:
        return i64(symbol), state, position + (table_set.bits[row, symbol] >> 8)
    start = i64(table_set.bounds[row, place])
    state, position = take(state, position, data, start, table_set.bounds[row, place + u32(1)] - start)
    return i64(symbol), state, position


@kernel
def read_run(
    table_set: TableSet, data: np.ndarray, state: int, position: int, symbols: np.ndarray
) -> tuple[int, int, int]:
    """A table's number and a run of symbols."""
    table = 0
    if len(table_set.start) > 1:
        table = _peek(state, position, data) >> NUMBER_SHIFT
        if state == PREFIX:
            position += 8
        else:
            state, position = take(state, position, data, table << NUMBER_SHIFT, i64(1 << NUMBER_SHIFT))
    if table >= len(table_set.start):
        return 0, state, 1 << 60
    for k in range(len(symbols)):
        symbols[k], state, position = read_symbol(table_set, table, state, position, data)
    return table, state, position


class Reader:
    def __init__(self, entropy: str, code: bytes) -> None:
        self.position = 0
        if entropy == "rans":
            self.state, self.data = rans.unseal(code)
            self.end = len(self.data) - 1
        else:
            self.state = PREFIX
            self.end = 8 * len(code)
            self.data = prefix.unseal(code)

    def move_to(self, state: int, position: int) -> None:
        """After a kernel has read from `data`."""
        self.state = state
        self.position = position
        if position > self.end:
            raise StreamError(ENDS_EARLY)

    def _read(self, table_set: TableSet, symbols: np.ndarray) -> int:
        table, state, position = read_run(table_set, self.data, self.state, self.position, symbols)
        self.move_to(state, position)
        return table

    def read(self, table_set: TableSet, count: int) -> np.ndarray:
        symbols = np.empty(count, np.uint16)
        if count:
            self._read(table_set, symbols)
        return symbols

    def read_table(self, table_set: TableSet) -> int:
        return self._read(table_set, NO_SYMBOLS)

    def finish(self) -> None:
        spare = self.end - self.position
        if not (0 <= spare < 8 if self.state == PREFIX else spare == 0 and self.state == rans.LOW):
            raise StreamError(ENDS_LATE)


class ReaderGroup:
    """Lends several readers to a kernel, as one array of data and a cursor for each: state, position, tables."""

    def __init__(self, readers: Sequence[Reader], table_sets: Sequence[TableSet]) -> None:
        tables = [[reader.read_table(table_set) for table_set in table_sets] for reader in readers]
        self.readers = readers
        self.data = np.concatenate([reader.data for reader in readers])
        sizes = [len(reader.data) * (16 if reader.state == PREFIX else 1) for reader in readers]
        self.origins = [0, *itertools.accumulate(sizes[:-1])]
        rows = zip(readers, self.origins, tables, strict=True)
        self.cursors = np.array(
            [[reader.state, origin + reader.position, *numbers] for reader, origin, numbers in rows], np.int64
        )

    def release(self) -> None:
        for reader, origin, cursor in zip(self.readers, self.origins, self.cursors.tolist(), strict=True):
            reader.state = cursor[0]
            reader.position = cursor[1] - origin
