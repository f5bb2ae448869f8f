"""Plain vector quantisation: every block is basic."""

from collections.abc import Sequence

from torch import Tensor

from smvq_torch.published.codec import Published
from smvq_torch.published.entropy import RankCode, Readers, SymbolOrder, Writers
from smvq_torch.published.kernels import Backend
from smvq_torch.published.super_codebook import SuperCodebook
from smvq_torch.published.symbols import CodedBlocks
from smvq_torch.runtime.devices.transfer import Array
from smvq_torch.waves.schedule import Schedule, Size


class VQ(Published):
    layout = "exhaustive"

    def _code(self, super_codebook: SuperCodebook) -> RankCode:
        """With no state, a codeword's rank is its index."""
        return RankCode(super_codebook.index_table_set(self.options["entropy"]))

    def encode_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, blocks: Array, writers: Writers
    ) -> list[CodedBlocks]:
        index = backend.search_all(super_codebook.exhaustive(), blocks)
        writers.write(self._code(super_codebook), SymbolOrder.by_slot(schedule, basic=False), index)
        return [CodedBlocks(slice(None), index, index, 0)]

    def decode_planes(
        self,
        backend: Backend,
        super_codebook: SuperCodebook,
        schedule: Schedule,
        readers: Readers,
        sizes: Sequence[Size],
    ) -> list[Tensor]:
        index = readers.read(self._code(super_codebook), SymbolOrder.by_slot(schedule, basic=False))
        return backend.paint(super_codebook.words, index, schedule, sizes)
