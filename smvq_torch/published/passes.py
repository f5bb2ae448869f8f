"""A pass over a batch of planes, and its runs of symbols: basic indices, escape flags, ranks, escaped indices."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smvq_torch.bitstream.symbols import Reader, Writer
from smvq_torch.bitstream.tables import Bank
from smvq_torch.options import thousandths
from smvq_torch.published.book import Book, flag_bank
from smvq_torch.published.kernels import Backend
from smvq_torch.published.states import NO_ESCAPE, PLAIN, Search, StateRule
from smvq_torch.runtime.cache import kept
from smvq_torch.runtime.transfer import Array
from smvq_torch.waves.loop import run_waves
from smvq_torch.waves.schedule import Schedule


@kept
def escape_search(escape: float | None) -> Search:
    return Search(limit=NO_ESCAPE if escape is None else thousandths(escape) ** 2 // 10**6)


class RankCode(NamedTuple):
    """The tables for symbols that are ranks, or escapes if there are `flags`."""

    ranks: Bank
    indices: Bank
    flags: Bank | None = None

    @classmethod
    def of(cls, book: Book, entropy: str, size: int, escapes: bool = False) -> "RankCode":
        return cls(book.rank_bank(entropy, size), book.index_bank(entropy), flag_bank(entropy) if escapes else None)

    def write(self, writer: Writer, symbols: np.ndarray, basic: int = 0) -> None:
        size, rest = self.ranks.start.shape[1], symbols[basic:]
        writer.write(self.indices, symbols[:basic] - size)
        if self.flags is None:
            writer.write(self.ranks, rest)
            return
        escaped = rest >= size
        writer.write(self.flags, escaped.astype(np.uint16))
        writer.write(self.ranks, rest.compress(~escaped))
        writer.write(self.indices, rest.compress(escaped) - size)

    def read(self, reader: Reader, count: int, basic: int = 0) -> np.ndarray:
        size = self.ranks.start.shape[1]
        first = reader.read(self.indices, basic) + size
        if self.flags is None:
            return np.concatenate([first, reader.read(self.ranks, count - basic)])
        flags = reader.read(self.flags, count - basic)
        stayed, escaped = np.flatnonzero(flags == 0), np.flatnonzero(flags != 0)
        flags[stayed] = reader.read(self.ranks, len(stayed))
        flags[escaped] = reader.read(self.indices, len(escaped)) + size
        return np.concatenate([first, flags])


def encode_waves(
    backend: Backend,
    rule: StateRule,
    search: Search,
    code: RankCode,
    schedule: Schedule,
    blocks: Array,
    writers: Sequence[Writer],
) -> np.ndarray:
    """Returns each slot's codeword."""
    coder = backend.state_coder(rule, search, schedule, blocks, None)
    run_waves(coder, coder.waves())
    symbols, index = coder.results()

    def write(plane: int) -> None:
        code.write(writers[plane], symbols[schedule.slots[plane]], schedule.plane_basic[plane])

    backend.each(write, range(len(writers)))
    return index


def decode_waves(
    backend: Backend, rule: StateRule, code: RankCode, schedule: Schedule, readers: Sequence[Reader]
) -> Array:
    """Returns each slot's codeword, wherever the backend has it."""

    def read(plane: int) -> np.ndarray:
        return code.read(readers[plane], schedule.slot_at[plane].size, schedule.plane_basic[plane])

    symbols = schedule.merge(backend.each(read, range(len(readers))))
    coder = backend.state_coder(rule, PLAIN, schedule, None, symbols)
    run_waves(coder, coder.waves())
    return coder.codewords()
