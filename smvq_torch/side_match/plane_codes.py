"""The entropy codes of a batch of planes, one code for each plane, and the passes that are written to them.

A pass is up to four runs of symbols: the basic blocks' indices, the escape flags, the ranks, and the escaped indices.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from smvq_torch._runtime.devices.transfer import Array
from smvq_torch._runtime.numba.jit import kernel, u32
from smvq_torch.entropy.models.tables import TableSet
from smvq_torch.entropy.table_coding import Reader, Writer
from smvq_torch.side_match.schedule import Schedule

Each = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]  # a backend's `each`


class RankCode(NamedTuple):
    """The tables of a pass. A symbol is a rank, or else `size` plus an index. Only with `flags` may a block escape."""

    ranks: TableSet
    indices: TableSet | None = None
    flags: TableSet | None = None

    @property
    def size(self) -> int:
        return self.ranks.start.shape[1]

    def write(self, writer: Writer, symbols: np.ndarray, basic: int) -> None:
        """Write one plane's pass. The first `basic` symbols are those of basic blocks."""
        rest = symbols[basic:]
        if self.indices is not None:
            writer.write(self.indices, symbols[:basic] - self.size)
        if self.indices is None or self.flags is None:
            writer.write(self.ranks, rest)
            return
        escaped = rest >= self.size
        writer.write(self.flags, escaped.astype(np.uint16))
        writer.write(self.ranks, rest.compress(~escaped))
        writer.write(self.indices, rest.compress(escaped) - self.size)

    def read(self, reader: Reader, count: int, basic: int) -> np.ndarray:
        """Read one plane's pass of `count` symbols, of which the first `basic` are those of basic blocks."""
        if self.indices is None:
            return reader.read(self.ranks, count)
        symbols = np.empty(count, np.uint16)
        first, rest = symbols[:basic], symbols[basic:]
        reader.fill(self.indices, first)
        first += self.size
        if self.flags is None:
            reader.fill(self.ranks, rest)
            return symbols
        flags = reader.read(self.flags, len(rest))
        stayed = np.flatnonzero(flags == 0)
        escaped = np.flatnonzero(flags != 0)
        rest[stayed] = reader.read(self.ranks, len(stayed))
        rest[escaped] = reader.read(self.indices, len(escaped)) + self.size
        return symbols


@kernel
def _gather(symbols: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """Returns symbols[slots], several times as fast as NumPy does with int32 slots."""
    gathered = np.empty(len(slots), symbols.dtype)
    for k in range(len(slots)):
        gathered[k] = symbols[u32(slots[k])]
    return gathered


@kernel
def _scatter(part: np.ndarray, slots: np.ndarray, symbols: np.ndarray) -> None:
    for k in range(len(slots)):
        symbols[u32(slots[k])] = part[k]


@dataclass(frozen=True)
class SymbolOrder:
    """Which of an array's symbols each plane sends."""

    counts: tuple[int, ...]  # how many symbols each plane sends
    basic: tuple[int, ...]  # how many of each plane's come from basic blocks
    schedule: Schedule | None = None  # the array is by slot; or with None, it holds one plane after another
    # For `Readers` that take the symbols from a `Symbols`, and not from a code: the blocks, and the stage.
    slots: np.ndarray | None = field(default=None, compare=False)  # (k,) or (k, blocks), without a schedule
    is_first_stage: bool = field(default=False, compare=False)

    @classmethod
    def by_slot(cls, schedule: Schedule, basic: bool = True, is_first_stage: bool = False) -> "SymbolOrder":
        """Returns the order of an array by slot. Without `basic`, basic blocks are sent like any others."""
        counts = schedule.plane_sizes
        basic_counts = schedule.plane_basic if basic else (0,) * len(counts)
        return cls(counts, basic_counts, schedule=schedule, is_first_stage=is_first_stage)

    @classmethod
    def in_turn(cls, counts: Sequence[int], slots: np.ndarray) -> "SymbolOrder":
        """Returns the order of an array that holds one plane after another, and no basic blocks."""
        return cls(tuple(counts), basic=(0,) * len(counts), slots=slots)

    @functools.cached_property
    def _ends(self) -> np.ndarray:
        return np.cumsum(self.counts)

    def of_plane(self, symbols: np.ndarray, plane: int) -> np.ndarray:
        if self.schedule is not None:
            slots = self.schedule.slots[plane]
            return symbols[slots] if isinstance(slots, slice) else _gather(symbols, slots)
        end = self._ends[plane]
        return symbols[end - self.counts[plane] : end]

    def merge(self, parts: list[np.ndarray]) -> np.ndarray:
        """Merge the planes' symbols into one array. This is the inverse of `of_plane`."""
        if len(parts) == 1:
            return parts[0]
        if self.schedule is None:
            return np.concatenate(parts)
        merged = np.empty(self.schedule.size, parts[0].dtype)
        for slots, part in zip(self.schedule.slots, parts, strict=True):
            assert isinstance(slots, np.ndarray)  # only a single plane has a slice
            _scatter(part, slots, merged)
        return merged


class Writers(Protocol):
    def write(self, code: RankCode, order: SymbolOrder, symbols: Array) -> None:
        """Add a pass to each plane's code."""

    def finish(self) -> list[bytes]: ...


class Readers(Protocol):
    def read(self, code: RankCode, order: SymbolOrder) -> Array:
        """Read a pass, and return its symbols. Each is of its alphabet, even if its code is damaged."""

    def finish(self) -> object:
        """Raises unless every code was sound, and ended with its plane."""


class HostWriters:
    """`Writers` that run on the host, in any entropy code."""

    def __init__(self, planes: list[Writer], each: Each, to_host: Callable[[Array], np.ndarray]) -> None:
        self.planes = planes
        self.each = each
        self.to_host = to_host

    def write(self, code: RankCode, order: SymbolOrder, symbols: Array) -> None:
        on_host = self.to_host(symbols)

        def write(plane: int) -> None:
            code.write(self.planes[plane], order.of_plane(on_host, plane), order.basic[plane])

        self.each(write, range(len(self.planes)))

    def finish(self) -> list[bytes]:
        return self.each(Writer.finish, self.planes)


class HostReaders:
    """`Readers` that run on the host, in any entropy code."""

    def __init__(self, entropy: str, codes: Sequence[bytes], each: Each) -> None:
        self.planes = [Reader(entropy, code) for code in codes]
        self.each = each

    def read(self, code: RankCode, order: SymbolOrder) -> np.ndarray:
        def read(plane: int) -> np.ndarray:
            return code.read(self.planes[plane], order.counts[plane], order.basic[plane])

        return order.merge(self.each(read, range(len(self.planes))))

    def finish(self) -> None:
        for reader in self.planes:
            reader.finish()
