"""A range coder for frequencies of any total under 2**31. It ends in one byte, which suits short streams.

A coder is an int64 array of four, beside its bytes. Its range stays in [2**48, 2**56].
"""

from collections.abc import Sequence

import numpy as np

from smvq_torch._runtime.numba.jit import i64, inline, kernel, u64
from smvq_torch.entropy.coders.damage import ENDS_EARLY, ENDS_LATE
from smvq_torch.errors import StreamError

LOW, RANGE, POSITION, INVALID = range(4)  # a reader's LOW is how far the code lies above the writer's
MOST_TOTAL = (1 << 31) - 1
_WINDOW_BYTES = 7
_TOP, _BOTTOM = 1 << 56, 1 << 48
_MOST_SYMBOL_BYTES = 4


def writer(symbols: int) -> tuple[np.ndarray, np.ndarray]:
    return np.array([0, _TOP, 0, 0], np.int64), np.empty(_MOST_SYMBOL_BYTES * symbols + 1, np.uint8)


@inline
def _carry(data: np.ndarray, position: int) -> None:
    while data[u64(position - 1)] == 255:
        data[u64(position - 1)], position = 0, position - 1
    data[u64(position - 1)] += 1


@inline
def put(coder: np.ndarray, data: np.ndarray, start: int, frequency: int, total: int) -> None:
    unit = i64(u64(coder[RANGE]) // u64(total))
    low = coder[LOW] + unit * start
    width = unit * frequency
    position = coder[POSITION]
    if low >= _TOP:
        _carry(data, position)
        low -= _TOP
    while width < _BOTTOM:
        data[u64(position)], position = low >> 48, position + 1
        low = (low & _BOTTOM - 1) << 8
        width = width << 8
    coder[LOW], coder[RANGE], coder[POSITION] = low, width, position


@kernel
def _flush(coder: np.ndarray, data: np.ndarray) -> None:
    last = coder[LOW] + _BOTTOM - 1 >> 48  # with zeros after it, this byte lies within the range
    if last > 255:
        _carry(data, coder[POSITION])
    data[coder[POSITION]] = last & 255


def written(coder: np.ndarray, data: np.ndarray) -> bytes:
    _flush(coder, data)
    return data[: coder[POSITION] + 1].tobytes()


@kernel
def put_all(coder: np.ndarray, data: np.ndarray, intervals: np.ndarray) -> None:
    """Each row is a start, a frequency and a total."""
    for k in range(len(intervals)):
        put(coder, data, intervals[k, 0], intervals[k, 1], intervals[k, 2])


def reader(code: bytes) -> tuple[np.ndarray, np.ndarray]:
    padded = code + bytes(_WINDOW_BYTES - 1)
    coder = np.array([int.from_bytes(padded[:_WINDOW_BYTES]), _TOP, _WINDOW_BYTES, 0], np.int64)
    return coder, np.frombuffer(bytearray(padded + bytes(1)), np.uint8)


@inline
def peek(coder: np.ndarray, total: int) -> tuple[int, int]:
    """The slot that the next symbol's interval holds, and the unit for `take`."""
    unit = u64(coder[RANGE]) // u64(total)
    slot = i64(u64(coder[LOW]) // unit)
    if slot >= total:
        coder[LOW], coder[INVALID], slot = 0, 1, 0
    return slot, i64(unit)


@inline
def take(coder: np.ndarray, data: np.ndarray, unit: int, start: int, frequency: int) -> None:
    low = coder[LOW] - unit * start
    width = unit * frequency
    position = coder[POSITION]
    while width < _BOTTOM:
        low = low << 8 | data[u64(min(position, len(data) - 1))]
        width = width << 8
        position = position + 1
    coder[LOW], coder[RANGE], coder[POSITION] = low, width, position


@inline
def take_symbol(coder: np.ndarray, data: np.ndarray, frequencies: np.ndarray, total: int) -> int:
    """Read a symbol, given each symbol's frequency and their sum."""
    slot, unit = peek(coder, total)
    symbol = start = 0
    while start + frequencies[u64(symbol)] <= slot:
        start += frequencies[u64(symbol)]
        symbol += 1
    take(coder, data, unit, start, i64(frequencies[u64(symbol)]))
    return symbol


@inline
def has_failed(coder: np.ndarray, data: np.ndarray) -> bool:
    return coder[INVALID] != 0 or coder[POSITION] >= len(data)


@kernel
def _take_each(
    coders: np.ndarray,
    data: np.ndarray,
    edges: np.ndarray,
    counts: np.ndarray,
    frequencies: np.ndarray,
    totals: np.ndarray,
    symbols: np.ndarray,
) -> bool:
    """Returns whether every code is still sound."""
    row = 0
    for number in range(len(coders)):
        coder = coders[number]
        own_data = data[edges[number] : edges[number + 1]]
        for _ in range(counts[number]):
            symbols[row] = take_symbol(coder, own_data, frequencies[row], totals[row])
            row += 1
        if has_failed(coder, own_data):
            return False
    return True


def is_spent(coder: np.ndarray, data: np.ndarray) -> bool:
    """`has_failed`, for Python to call."""
    return bool(coder[INVALID] or coder[POSITION] >= len(data))


def most_bits_left(coder: np.ndarray, data: np.ndarray) -> int:
    """Returns an upper bound on the bits of the symbols that a reader can still take."""
    return 8 * (len(data) - int(coder[POSITION]) + 1)


def has_ended(coder: np.ndarray, data: np.ndarray) -> bool:
    """Whether the code ends just as a writer would have ended it here."""
    return bool(not coder[INVALID] and coder[POSITION] == len(data) - 1 and coder[LOW] < _BOTTOM)


def finish_reading(coder: np.ndarray, data: np.ndarray) -> None:
    if is_spent(coder, data):
        raise StreamError(ENDS_EARLY)
    if not has_ended(coder, data):
        raise StreamError(ENDS_LATE)


class Readers:
    """The readers of several codes, of which one call advances all."""

    def __init__(self, codes: Sequence[bytes]) -> None:
        coders, datas = zip(*map(reader, codes), strict=True)
        self._coders = np.stack(coders)
        self._data = np.concatenate(datas)
        self._edges = np.cumsum([0, *map(len, datas)])

    def take(self, counts: np.ndarray, frequencies: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """Read a symbol for each row of frequencies, whose sums are `totals`. Each code has its count of rows."""
        symbols = np.empty(len(frequencies), np.int64)
        if not _take_each(self._coders, self._data, self._edges, counts, frequencies, totals, symbols):
            raise StreamError(ENDS_EARLY)
        return symbols

    def finish(self) -> None:
        for coder, data in zip(self._coders, np.split(self._data, self._edges[1:-1]), strict=True):
            finish_reading(coder, data)
