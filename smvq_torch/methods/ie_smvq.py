"""Indicator elimination (Chang, Chou and Lin 2013). The paper's M and S are our N and M.

  U
L X → R        X's index also tells whether R escapes: X sends its codeword, or that codeword's unlike partner.

`ie_smvq` chooses the codewords (§2.2), and `eliminate_indicators` turns those into what is sent (§3.2).
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import Array, checked
from smvq_torch._runtime.memory.cache import cached
from smvq_torch.entropy.models.tables import TableSet
from smvq_torch.entropy.table_coding import ReaderGroup
from smvq_torch.errors import OptionError
from smvq_torch.methods import plain
from smvq_torch.methods.common import indicators
from smvq_torch.methods.common.given import GivenSymbols
from smvq_torch.methods.common.model import rank_name
from smvq_torch.methods.common.passes import escape_search
from smvq_torch.methods.common.side_match import SideMatch
from smvq_torch.methods.common.super_codebook import SuperCodebook, flag_table_set
from smvq_torch.methods.common.symbols import ALL_SLOTS, CodedBlocks
from smvq_torch.models.store import Model
from smvq_torch.options import Options
from smvq_torch.side_match.costs import corner_side_match
from smvq_torch.side_match.distortions import squared_distances
from smvq_torch.side_match.loop import run_waves
from smvq_torch.side_match.plane_codes import HostReaders, HostWriters, Readers, SymbolOrder, Writers
from smvq_torch.side_match.protocol import Backend, StateCoder
from smvq_torch.side_match.schedule import Schedule
from smvq_torch.side_match.states import FAST_BLOCK, FORBIDDEN, Search
from smvq_torch.symbols import Symbols

NOT_SENT = -1
_EXPOSED_AT_ONCE = 1 << 23  # blocks times codewords, which bounds the memory for their state codebooks


def side_match_distortion(upper: Tensor, left: Tensor, y: Tensor) -> Tensor:
    """Return equation 3, (k, N), for neighbours (k, b, b) and codewords (N, b, b)."""
    corner = (upper[:, -1, :1] + left[:, :1, -1]) / 2  # both neighbours touch the corner pixel
    expected = torch.cat([corner, upper[:, -1, 1:], left[:, 1:, -1]], 1)
    return squared_distances(expected, torch.cat([y[:, 0], y[:, 1:, 0]], 1))


def ie_smvq(
    blocks: Tensor, codebook: Tensor, *, state_size: int = 8, escape: float = 20.0, **stream_options: Any
) -> Symbols:
    """Quantise blocks (rows, columns, b, b) with a codebook (N, b, b). The indices are of the sorted codebook."""
    x, y = plain.as_floats(blocks, codebook, stream_options)
    y = y[y.mean((1, 2)).argsort(stable=True)]  # §3.1, equation 4
    symbols = plain.full_search(x, y)  # equations 1 and 2, which the basic blocks keep
    # The first and the last place of each codebook are reserved, so no other block takes them.
    inner = 1 + plain.full_search(x, y[1:-1]).indices[1:, 1:]
    symbols.indices[1:, 1:] = inner
    symbols.ranks[1:, 1:] = inner
    reserved = x.new_zeros(min(state_size, len(y)))
    reserved[0] = reserved[-1] = torch.inf
    for wave in plain.waves(x):
        upper = y[symbols.indices[wave.i - 1, wave.j]]
        left = y[symbols.indices[wave.i, wave.j - 1]]
        state_codebooks = plain.least(side_match_distortion(upper, left, y), state_size)
        plain.choose(symbols, wave, x, y, state_codebooks, escape, reserved)  # `escape` is the paper's TH
    return symbols


def eliminate_indicators(symbols: Symbols, codebook: Tensor, state_size: int = 8) -> Tensor:
    """Return the one or two places that each block sends (§3.2), as (rows - 1, columns - 1, 2).

    A place is a rank if the block's indicator is 1, and an index if it is 0. `codebook` must be sorted.
    """
    y = codebook.double()
    indicator = ~symbols.searched[1:, 1:]
    place = symbols.ranks[1:, 1:]
    upper = y[symbols.indices[:-1, 1:].flatten()]
    left = y[symbols.indices[1:, :-1].flatten()]
    distortion = side_match_distortion(upper, left, y).view(*place.shape, len(y))
    by_place = torch.where(indicator[..., None], distortion.sort().values, distortion)
    size = torch.where(indicator, state_size, len(y))
    partner = torch.where(place < size // 2, place + size // 2 - 1, place - size // 2 + 1)  # §3.1: declustering
    beats_partner = by_place.gather(2, place[..., None]) < by_place.gather(2, partner[..., None])
    hidden = indicator.roll(-1, 1)  # the right neighbour's indicator
    nothing = torch.full_like(place, NOT_SENT)
    reserved_place = torch.where(hidden, size - 1, 0)
    usual = torch.stack([torch.where(hidden, partner, place), nothing], 2)  # cases 001, 011, 101 and 111
    special = torch.stack([reserved_place, place], 2)  # cases 000, 010, 100 and 110
    sent = torch.where(beats_partner, usual, special)
    sent[:, -1:] = torch.stack([place, nothing], 2)[:, -1:]  # the last column has nothing to hide
    return sent


@cached
def _search(size: int, escape: float, block: int) -> Search:
    """Return the search that leaves out the first and the last place of each codebook."""
    penalties = np.zeros(size, np.int32)
    penalties[[0, -1]] = FORBIDDEN * block**2 // FAST_BLOCK**2
    return Search(penalties, escape_search(escape).limit, reserved=1)


@cached
def _following(schedule: Schedule) -> np.ndarray:
    """Return the slot of each block's right neighbour, or -1 in the last column."""
    following = np.full(schedule.size, -1, np.int32)
    for slot_at in schedule.slot_at:
        following[slot_at[:, :-1]] = slot_at[:, 1:]
    return following


def _type_one_blocks(slot_at: np.ndarray) -> np.ndarray:
    """Return the slots of the paper's type I blocks. Their left neighbours are basic, so they send their indicators."""
    return slot_at[1:, 1:2].ravel()


class IESMVQ(SideMatch):
    distortion = corner_side_match
    sorted_by = "mean"
    exchanges = True

    def resolve_options(self, options: Options, given: Options, model: Model | None) -> tuple[Model, Options]:
        model, options = super().resolve_options(options, given, model)
        for name in ("codebook_size", "state_size"):
            if options[name] < 4 or options[name] % 2:
                raise OptionError(f"ie-smvq pairs codewords and reserves two, so {name} must be even and at least 4")
        return model, options

    def _table_sets(self, super_codebook: SuperCodebook) -> tuple[TableSet, TableSet, TableSet]:
        """Return the code tables of the ranks, of the indices, and of the indicators that are sent."""
        entropy = self.options["entropy"]
        size = self.options["state_size"]
        ranks = super_codebook.table_set(entropy, size, f"hidden.{rank_name(size)}")
        indices = super_codebook.index_table_set(entropy)
        return ranks, indices, flag_table_set(entropy)

    def encode_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, blocks: Array, writers: Writers
    ) -> list[CodedBlocks]:
        state_function = self.state_function(super_codebook)
        search = _search(state_function.size, self.options["escape"], self.block)
        coder = backend.state_coder(state_function, search, schedule, blocks=blocks, symbols=None)
        run_waves(coder, coder.waves())
        self._send(backend, super_codebook, schedule, coder, writers)
        return [CodedBlocks(ALL_SLOTS, *coder.results(), state_function.size)]

    def write_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, given: GivenSymbols
    ) -> list[CodedBlocks]:
        state_function = self.state_function(super_codebook)
        unwritten = GivenSymbols(given.planes, schedule, writers=None)
        symbols = backend.to_host(unwritten.read(self.code(super_codebook), SymbolOrder.by_slot(schedule)))
        coder = backend.exchanging_coder(state_function, schedule, symbols)
        run_waves(coder, coder.waves())
        if given.writers is not None:
            self._send(backend, super_codebook, schedule, coder, given.writers)
        return [CodedBlocks(ALL_SLOTS, *coder.results(), state_function.size)]

    def _send(
        self,
        backend: Backend,
        super_codebook: SuperCodebook,
        schedule: Schedule,
        coder: StateCoder[Any, Any],
        writers: Writers,
    ) -> None:
        """Hide the indicators of a coder that has run, and write its places."""
        assert isinstance(writers, HostWriters)
        state_function = self.state_function(super_codebook)
        ranks, indices, flags = self._table_sets(super_codebook)
        symbols = backend.to_host(coder.results().symbols)
        size = state_function.size
        checked(symbols, 0, size + len(super_codebook.words) - 1, "symbols")

        sent = np.empty((schedule.size, 2), np.int16)
        following = _following(schedule)
        chunk = _EXPOSED_AT_ONCE // len(super_codebook.words)
        for start in range(schedule.basic, schedule.size, chunk):
            part = slice(start, min(start + chunk, schedule.size))
            exposed = coder.expose(part, coder.state(part))
            indicators.hide(state_function.costs, exposed, symbols, following, start, sent)

        planes = zip(writers.planes, schedule.slots, schedule.slot_at, schedule.plane_basic, strict=True)
        for writer, slots, slot_at, basic in planes:
            writer.write(indices, symbols[slots][:basic] - size)
            is_rank = symbols[_type_one_blocks(slot_at)] < size
            writer.write(flags, is_rank.astype(np.uint16))
            own = sent[slots] if isinstance(slots, slice) else sent.take(slots, axis=0)  # which is quicker
            places = own[basic:].ravel()
            writer.write_mixed(ranks, indices, places.compress(places >= 0).view(np.uint16))

    def decode_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, readers: Readers
    ) -> list[CodedBlocks]:
        assert isinstance(readers, HostReaders)
        state_function = self.state_function(super_codebook)
        ranks, indices, flags = self._table_sets(super_codebook)
        symbols = np.zeros(schedule.size, np.uint16)
        known = np.zeros(schedule.size, np.uint8)  # the indicators, as they are found
        basics = []
        for reader, slot_at, basic in zip(readers.planes, schedule.slot_at, schedule.plane_basic, strict=True):
            basics.append(reader.read(indices, basic) + state_function.size)
            type_one = _type_one_blocks(slot_at)
            known[type_one] = reader.read(flags, len(type_one))
        symbols[: schedule.basic] = np.concatenate(basics)
        group = ReaderGroup(readers.planes, (ranks, indices))
        coder = backend.exchanging_coder(state_function, schedule, symbols)
        same_in_each_wave = (
            state_function.costs,
            ranks,
            indices,
            group.data,
            group.cursors,
            schedule.plane,
            _following(schedule),
            known,
        )

        def exchange(wave: slice, state: object) -> object:
            exposed = coder.expose(wave, state)
            found = indicators.extract(*same_in_each_wave, exposed, wave.start)
            return coder.accept(wave, found)

        run_waves(coder, schedule.waves(), exchange)
        group.release()
        return [CodedBlocks(ALL_SLOTS, *coder.results(), state_function.size)]
