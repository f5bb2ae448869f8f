"""The entropy code of `learned`: for each block its gain, its basis and 64 levels, in rANS codes."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.numba.jit import helper, i64, inline, kernel, u32, u64
from smvq_torch.entropy.coders import rans
from smvq_torch.entropy.coders.rans import take
from smvq_torch.entropy.fixed_point import PROBABILITY_BITS, TOTAL, exp2_table
from smvq_torch.errors import StreamError
from smvq_torch.learned.frozen.entry_tables import GAINS, TOKEN_BASE, TOKEN_OF, TOKEN_RAW_BITS, EntryTables, PlaneModel
from smvq_torch.learned.frozen.kernels.numba.spread import SCRATCH_SHAPE, Spread, find_buckets, spread_of
from smvq_torch.learned.frozen.wiring import AREA
from smvq_torch.learned.trellis import NEXT_STATE

_SYMBOLS_PER_BLOCK, _CHUNK = 2 + 2 * AREA, 2048
_ENDS_EARLY = "damaged stream: the payload ends before the picture does"


class CodedPlane(NamedTuple):
    """By slot."""

    codebook: EntryTables
    logits: np.ndarray
    entries: np.ndarray
    levels: np.ndarray  # meaningless for a block whose gain is 0
    buckets: np.ndarray  # likewise


@helper
def _accumulate(logits: np.ndarray, gain: int, bias: np.ndarray, exp2: np.ndarray, sums: np.ndarray) -> int:
    """Running sums of the gains' weights if `gain` is 0, else of the bases'. Returns the number of symbols."""
    count, top = bias.shape[1] if gain else GAINS, -(1 << 20)
    for k in range(count):
        sums[k + 1] = logits[GAINS + k] + bias[gain, k] if gain else logits[k]
        top = max(top, sums[k + 1])
    total = sums[0] = 0
    for k in range(count):
        total += exp2[u32(min(top - sums[k + 1], len(exp2) - 1))]
        sums[k + 1] = total
    return count


@inline
def _start(sums: np.ndarray, count: int, symbol: int) -> int:
    return symbol + i64(u64(sums[symbol] * (TOTAL - count)) // u64(sums[count]))


@kernel
def _intervals(
    codebook: EntryTables,
    exp2: np.ndarray,
    logits: np.ndarray,
    entries: np.ndarray,
    levels: np.ndarray,
    buckets: np.ndarray,
    slots: np.ndarray,
    intervals: np.ndarray,
) -> int:
    """Fill `intervals` with each symbol's start and frequency. Returns how many there are."""
    sums, filled = np.empty(len(codebook.bases) + 1, np.int64), 0
    for slot in slots:
        gain, basis = i64(entries[slot, 0]), i64(entries[slot, 1])
        for part in range(2 if gain else 1):
            count = _accumulate(logits[slot], gain * part, codebook.basis_bias, exp2, sums)
            symbol = basis if part else gain
            start = _start(sums, count, symbol)
            intervals[filled, 0], intervals[filled, 1] = start, _start(sums, count, symbol + 1) - start
            filled += 1
        trellis = 0
        for k in range(AREA if gain else 0):
            table, level = u32(2 * buckets[slot, k] + (trellis & 1)), abs(i64(levels[slot, k]))
            token = TOKEN_OF[level]
            start = codebook.starts[table, token]
            intervals[filled, 0], intervals[filled, 1] = start, codebook.starts[table, token + 1] - start
            filled += 1
            if token:
                shift = PROBABILITY_BITS - 1 - TOKEN_RAW_BITS[token]
                raw = 2 * (level - TOKEN_BASE[token]) + (levels[slot, k] < 0)
                intervals[filled, 0], intervals[filled, 1] = raw << shift, 1 << shift
                filled += 1
            trellis = NEXT_STATE[trellis, level & 1]
    return filled


@kernel
def _read(
    codebook: EntryTables,
    exp2: np.ndarray,
    spread: Spread,
    logits: np.ndarray,
    hints: np.ndarray,
    weighting_strengths: np.ndarray,
    owners: np.ndarray,
    data: np.ndarray,
    cursors: np.ndarray,
    entries: np.ndarray,
    values: np.ndarray,
) -> int:
    """Returns the first code that has run out, or -1."""
    sums = np.empty(len(codebook.bases) + 1, np.int64)
    scratch, buckets = np.empty(SCRATCH_SHAPE, np.int32), np.empty(AREA, np.uint8)
    for block in range(len(logits)):
        owner = owners[block]
        state, position, gain = cursors[owner, 0], cursors[owner, 1], 0
        for part in range(2):
            count = _accumulate(logits[block], gain, codebook.basis_bias, exp2, sums)
            symbol, above = 0, count
            while above - symbol > 1:
                middle = (symbol + above) >> 1
                if _start(sums, count, middle) <= state & (TOTAL - 1):
                    symbol = middle
                else:
                    above = middle
            start = _start(sums, count, symbol)
            state, position = take(state, position, data, start, _start(sums, count, symbol + 1) - start)
            entries[block, part] = symbol
            gain = i64(entries[block, 0])
            if gain == 0:
                break
        if gain:
            find_buckets(
                spread, i64(entries[block, 1]), gain, i64(weighting_strengths[block]), hints[block], scratch, buckets
            )
        trellis = 0
        for k in range(AREA if gain else 0):
            table, token = u32(2 * buckets[k] + (trellis & 1)), 0
            while codebook.starts[table, token + 1] <= state & (TOTAL - 1):
                token += 1
            start = i64(codebook.starts[table, token])
            state, position = take(state, position, data, start, codebook.starts[table, token + 1] - start)
            level = 0
            if token:
                shift = PROBABILITY_BITS - 1 - TOKEN_RAW_BITS[token]
                raw = (state & (TOTAL - 1)) >> shift
                state, position = take(state, position, data, raw << shift, 1 << shift)
                level = TOKEN_BASE[token] + (raw >> 1)
                values[block, k] = codebook.points[table, level] * (1 - 2 * (raw & 1))
            trellis = NEXT_STATE[trellis, level & 1]
        if position > cursors[owner, 2]:
            return owner
        cursors[owner, 0], cursors[owner, 1] = state, position
    return -1


def intervals_backwards(planes: Sequence[CodedPlane], slots: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    """The (start, frequency) of one code's symbols, in chunks, the last chunk first. `slots` has each plane's."""
    for (codebook, logits, entries, levels, buckets), of_plane in zip(planes[::-1], slots[::-1], strict=True):
        for first in reversed(range(0, len(of_plane), _CHUNK)):
            some = of_plane[first : first + _CHUNK]
            intervals = np.empty((_SYMBOLS_PER_BLOCK * len(some), 2), np.uint16)
            yield intervals[: _intervals(codebook, exp2_table(), logits, entries, levels, buckets, some, intervals)]


class CodeReader:
    """Reads the codes of a batch, a wave at a time. A cursor holds a code's state, its position and its end."""

    def __init__(self, codes: Sequence[bytes]) -> None:
        states, words = zip(*map(rans.unseal, codes), strict=True)
        ends = np.cumsum([len(part) for part in words])
        self.data = np.concatenate(words)
        self.cursors = np.stack([states, np.append(0, ends[:-1]), ends - 1], 1).astype(np.int64)

    def read(
        self,
        plane: PlaneModel,
        logits: np.ndarray,
        hints: np.ndarray,
        weighting_strengths: np.ndarray,
        owners: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The entries (k, 2) and coefficient values (k, 64) of blocks whose codes are `owners`."""
        entries, values = np.zeros((len(logits), 2), np.uint8), np.zeros((len(logits), AREA), np.int32)
        blocks = logits, hints, weighting_strengths, owners
        if (
            _read(plane.codebook, exp2_table(), spread_of(plane), *blocks, self.data, self.cursors, entries, values)
            >= 0
        ):
            raise StreamError(_ENDS_EARLY)
        return entries, values

    def finish(self) -> None:
        if (self.cursors[:, 1] > self.cursors[:, 2]).any():
            raise StreamError(_ENDS_EARLY)
        if (self.cursors[:, 0] != rans.LOW).any() or (self.cursors[:, 1] != self.cursors[:, 2]).any():
            raise StreamError("damaged stream: the payload does not end with the picture")
