"""Indicator elimination (Chang, Chou and Lin 2013).

  U
L X → R        X's index also tells whether R escapes: X sends its codeword, or that codeword's unlike partner.
"""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from smvq_torch.bitstream.symbols import ReaderGroup
from smvq_torch.bitstream.tables import TableSet
from smvq_torch.errors import OptionError
from smvq_torch.models.store import Model
from smvq_torch.options import Options
from smvq_torch.published import indicators
from smvq_torch.published.costs import corner_side_match
from smvq_torch.published.entropy import HostReaders, HostWriters, Readers, Writers
from smvq_torch.published.kernels import Backend
from smvq_torch.published.model import rank_name
from smvq_torch.published.passes import escape_search
from smvq_torch.published.side_match import SideMatch
from smvq_torch.published.states import FORBIDDEN, Search
from smvq_torch.published.super_codebook import SuperCodebook, flag_table_set
from smvq_torch.published.symbols import CodedBlocks
from smvq_torch.runtime.devices.transfer import Array
from smvq_torch.runtime.memory.cache import cached
from smvq_torch.waves.loop import run_waves
from smvq_torch.waves.schedule import Schedule, Size


@cached
def _search(size: int, escape: float) -> Search:
    penalties = np.zeros(size, np.int32)
    penalties[[0, -1]] = FORBIDDEN
    return Search(penalties, escape_search(escape).limit, reserved=1)


@cached
def _following(schedule: Schedule) -> np.ndarray:
    following = np.full(schedule.size, -1, np.int32)
    for slot_at in schedule.slot_at:
        following[slot_at[:, :-1]] = slot_at[:, 1:]
    return following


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
        entropy, size = self.options["entropy"], self.options["state_size"]
        return (
            super_codebook.table_set(entropy, size, f"hidden.{rank_name(size)}"),
            super_codebook.index_table_set(entropy),
            flag_table_set(entropy),
        )

    def encode_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, blocks: Array, writers: Writers
    ) -> list[CodedBlocks]:
        assert isinstance(writers, HostWriters)
        state_function, (ranks, indices, flags) = self.state_function(super_codebook), self._table_sets(super_codebook)
        coder = backend.state_coder(
            state_function, _search(state_function.size, self.options["escape"]), schedule, blocks, None
        )
        run_waves(coder, coder.waves())
        symbols, sent = backend.to_host(coder.results().symbols), np.empty((schedule.size, 2), np.int16)
        chunk = (1 << 23) // len(super_codebook.words)
        for start in range(schedule.basic, schedule.size, chunk):
            part = slice(start, min(start + chunk, schedule.size))
            indicators.hide(
                state_function.costs, coder.expose(part, coder.state(part)), symbols, _following(schedule), start, sent
            )
        for writer, slots, slot_at, basic in zip(
            writers.planes, schedule.slots, schedule.slot_at, schedule.plane_basic, strict=True
        ):
            writer.write(indices, symbols[slots][:basic] - state_function.size)
            writer.write(
                flags, (symbols[slot_at[1:, 1:2].ravel()] < state_function.size).astype(np.uint16)
            )  # type I blocks
            places = sent[slots][basic:].ravel()
            writer.write_mixed(ranks, indices, places.compress(places >= 0).view(np.uint16))
        return [CodedBlocks(slice(None), *coder.results(), state_function.size)]

    def decode_planes(
        self,
        backend: Backend,
        super_codebook: SuperCodebook,
        schedule: Schedule,
        readers: Readers,
        sizes: Sequence[Size],
    ) -> list[Tensor]:
        assert isinstance(readers, HostReaders)
        state_function, (ranks, indices, flags) = self.state_function(super_codebook), self._table_sets(super_codebook)
        symbols, known, basics = np.zeros(schedule.size, np.uint16), np.zeros(schedule.size, np.uint8), []
        for reader, slot_at, basic in zip(readers.planes, schedule.slot_at, schedule.plane_basic, strict=True):
            basics.append(reader.read(indices, basic) + state_function.size)
            second_column = slot_at[1:, 1:2].ravel()
            known[second_column] = reader.read(flags, len(second_column))
        symbols[: schedule.basic] = np.concatenate(basics)
        group = ReaderGroup(readers.planes, (ranks, indices))
        coder = backend.exchanging_coder(state_function, schedule, symbols)
        fixed = (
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
            return coder.accept(wave, indicators.extract(*fixed, coder.expose(wave, state), wave.start))

        run_waves(coder, schedule.waves(), exchange)
        group.release()
        return backend.paint(super_codebook.words, coder.codewords(), schedule, sizes)
