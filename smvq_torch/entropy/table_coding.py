"""Writes and reads runs of symbols under static tables, in a code that is rANS, Huffman or fixed-length."""

from collections.abc import Sequence
from typing import NamedTuple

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
NUMBER_BITS = 8  # of a table's number
NUMBER_SHIFT = PROBABILITY_BITS - NUMBER_BITS
NO_SYMBOLS = np.zeros(0, np.uint16)
_NO_NUMBER = -1  # in place of a table's number, where none is sent
_PAST_ANY_END = 1 << 60  # the position of a reader that has met damage
_LENGTH_SHIFT = 8  # from `TableSet.bits` to whole bits
_SPARE_WORDS = 2  # that a writer's buffer has beyond one for each symbol and each number


@kernel
def best_table(bits: np.ndarray, symbols: np.ndarray) -> int:
    """Returns the number of the table under which the symbols take the fewest bits."""
    if len(bits) == 1:
        return 0
    counts = np.zeros((4, bits.shape[1]), np.int64)  # four, so that a repeated symbol does not wait on itself
    for k in range(len(symbols)):
        counts[k & 3, symbols[k]] += 1
    for s in range(bits.shape[1]):
        counts[0, s] += counts[1, s] + counts[2, s] + counts[3, s]
    best = 0
    least = 1 << 62
    for table in range(len(bits)):
        total = 0
        for s in range(bits.shape[1]):
            total += bits[table, s] * counts[0, s]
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
    """Write a run's symbols, last first, and then its table's number. Returns the state and the position."""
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
    """Write a run's table's number, and then its symbols. Returns the position."""
    if number >= 0:
        position = prefix.put(position, buffer, number << NUMBER_SHIFT, i64(NUMBER_BITS))
    for k in range(len(symbols)):
        symbol = symbols[k]
        position = prefix.put(position, buffer, i64(start[symbol]), bits[symbol] >> _LENGTH_SHIFT)
    return position


class _Run(NamedTuple):
    """Symbols that wait to be written, with their table."""

    starts: np.ndarray
    sizes: np.ndarray  # frequencies for rANS, and lengths in 1/256 bit for a prefix code
    number: int  # of the table, or _NO_NUMBER
    symbols: np.ndarray


class Writer:
    """Collects runs of symbols, and codes them in `finish`, since rANS has to start with the last."""

    def __init__(self, entropy: str) -> None:
        self.entropy = entropy
        self._runs: list[_Run] = []

    def _best_run(self, table_set: TableSet, symbols: np.ndarray) -> _Run:
        table = best_table(table_set.bits, symbols)
        sizes = table_set.frequency if self.entropy == "rans" else table_set.bits
        number = table if len(table_set.start) > 1 else _NO_NUMBER
        return _Run(table_set.start[table], sizes[table], number, symbols)

    def write(self, table_set: TableSet, symbols: np.ndarray) -> None:
        """Write the number of the best table, and then the symbols. An empty run takes no bits."""
        if len(symbols):
            checked(symbols, 0, table_set.start.shape[1] - 1, "symbols")
            self._runs.append(self._best_run(table_set, symbols))

    def write_mixed(self, first: TableSet, second: TableSet, symbols: np.ndarray) -> None:
        """Write the numbers of two tables, and then symbols from both alphabets.

        The second alphabet's symbols are numbered after the first's.
        """
        size = first.start.shape[1]
        checked(symbols, 0, size + second.start.shape[1] - 1, "symbols")
        of_first = self._best_run(first, symbols.compress(symbols < size))
        of_second = self._best_run(second, symbols.compress(symbols >= size) - size)
        self._runs.append(of_first._replace(symbols=NO_SYMBOLS))
        self._runs.append(of_second._replace(symbols=NO_SYMBOLS))
        starts = np.concatenate([of_first.starts, of_second.starts])
        sizes = np.concatenate([of_first.sizes, of_second.sizes])
        self._runs.append(_Run(starts, sizes, _NO_NUMBER, symbols))

    def probabilities(self) -> np.ndarray:
        """Returns the probability under which each symbol and each table's number is coded."""
        parts = [np.zeros(0)]
        for run in self._runs:
            if run.number != _NO_NUMBER:
                parts.append(np.array([2.0**-NUMBER_BITS]))
            table = run.sizes / TOTAL if self.entropy == "rans" else 2.0 ** -(run.sizes >> _LENGTH_SHIFT)
            parts.append(table[run.symbols])
        return np.concatenate(parts)

    def finish(self) -> bytes:
        """Returns the code of all the runs."""
        words = sum(len(run.symbols) + 1 for run in self._runs) + _SPARE_WORDS
        if self.entropy == "rans":
            buffer = np.empty(words, np.uint16)
            state = rans.LOW
            position = words
            for run in reversed(self._runs):
                state, position = _write_rans(run.starts, run.sizes, run.number, run.symbols, buffer, state, position)
            return rans.seal(state, buffer[position:])
        buffer = np.zeros(words, np.uint16)
        position = 0
        for run in self._runs:
            position = _write_prefix(run.starts, run.sizes, run.number, run.symbols, buffer, position)
        return prefix.seal(position, buffer)


@inline
def _peek(state: int, position: int, data: np.ndarray) -> int:
    """Returns the slot that the next symbol's interval holds."""
    if state != PREFIX:
        return state & (TOTAL - 1)
    return prefix.peek(position, data)


@inline
def read_symbol(table_set: TableSet, table: int, state: int, position: int, data: np.ndarray) -> tuple[int, int, int]:
    """Returns the next symbol, state and position. Bits that are no symbol give 0, and a position past any end."""
    slot = _peek(state, position, data)
    row = u64(table)
    place = u32(table_set.coarse[row, u64(slot >> COARSE_SHIFT)])
    while table_set.bounds[row, place + u32(1)] <= slot:
        place += u32(1)
    if i64(place) == table_set.order.shape[1]:
        return 0, state, _PAST_ANY_END
    symbol = table_set.order[row, place]
    if state == PREFIX:
        return i64(symbol), state, position + (table_set.bits[row, symbol] >> _LENGTH_SHIFT)
    start = i64(table_set.bounds[row, place])
    frequency = table_set.bounds[row, place + u32(1)] - start
    state, position = take(state, position, data, start, frequency)
    return i64(symbol), state, position


@kernel
def read_run(
    table_set: TableSet, data: np.ndarray, state: int, position: int, symbols: np.ndarray
) -> tuple[int, int, int]:
    """Read a table's number, and fill `symbols`. Returns the number, the state and the position."""
    table = 0
    if len(table_set.start) > 1:
        table = _peek(state, position, data) >> NUMBER_SHIFT
        if state == PREFIX:
            position += NUMBER_BITS
        else:
            state, position = take(state, position, data, table << NUMBER_SHIFT, i64(1 << NUMBER_SHIFT))
    if table >= len(table_set.start):
        return 0, state, _PAST_ANY_END
    for k in range(len(symbols)):
        symbols[k], state, position = read_symbol(table_set, table, state, position, data)
    return table, state, position


class Reader:
    """Reads the runs that a `Writer` wrote, in the same order."""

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
        """Go on from where a kernel stopped reading `data`. Raises if that is past the end."""
        self.state = state
        self.position = position
        if position > self.end:
            raise StreamError(ENDS_EARLY)

    def _read(self, table_set: TableSet, symbols: np.ndarray) -> int:
        table, state, position = read_run(table_set, self.data, self.state, self.position, symbols)
        self.move_to(state, position)
        return table

    def fill(self, table_set: TableSet, symbols: np.ndarray) -> None:
        """Read a run into contiguous uint16. An empty run takes no bits."""
        if len(symbols):
            self._read(table_set, symbols)

    def read(self, table_set: TableSet, count: int) -> np.ndarray:
        symbols = np.empty(count, np.uint16)
        self.fill(table_set, symbols)
        return symbols

    def read_table(self, table_set: TableSet) -> int:
        """Read only a table's number, as `Writer.write_mixed` sends it."""
        return self._read(table_set, NO_SYMBOLS)

    def _has_ended(self) -> bool:
        spare = self.end - self.position
        if self.state == PREFIX:
            return 0 <= spare < 8  # the bits that fill its last byte
        return spare == 0 and self.state == rans.LOW

    def finish(self) -> None:
        """Raise unless the code ends here."""
        if not self._has_ended():
            raise StreamError(ENDS_LATE)


class ReaderGroup:
    """Lends several readers to a kernel, as one array of data and a cursor for each: state, position, tables."""

    def __init__(self, readers: Sequence[Reader], table_sets: Sequence[TableSet]) -> None:
        self.readers = readers
        self.data = np.concatenate([reader.data for reader in readers])
        self.origins = []  # the position at which each reader's data start
        cursors = []
        origin = 0
        for reader in readers:
            tables = [reader.read_table(table_set) for table_set in table_sets]
            cursors.append([reader.state, origin + reader.position, *tables])
            self.origins.append(origin)
            origin += 8 * reader.data.nbytes if reader.state == PREFIX else len(reader.data)
        self.cursors = np.array(cursors, np.int64)

    def release(self) -> None:
        """Move each reader on to where the kernel left its cursor."""
        for reader, origin, cursor in zip(self.readers, self.origins, self.cursors.tolist(), strict=True):
            reader.state = cursor[0]
            reader.position = cursor[1] - origin
