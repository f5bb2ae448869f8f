"""Plain vector quantisation (Linde, Buzo and Gray 1980; Chang 2013 §2.1): every block is basic."""

from typing import Any

import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import Array
from smvq_torch.methods import plain
from smvq_torch.methods.common.published import Published
from smvq_torch.methods.common.super_codebook import SuperCodebook
from smvq_torch.methods.common.symbols import ALL_SLOTS, CodedBlocks
from smvq_torch.side_match.distortions import squared_distances
from smvq_torch.side_match.plane_codes import RankCode, Readers, SymbolOrder, Writers
from smvq_torch.side_match.protocol import Backend
from smvq_torch.side_match.schedule import Schedule
from smvq_torch.symbols import Symbols


def vq(blocks: Tensor, codebook: Tensor, **stream_options: Any) -> Symbols:
    """Quantise blocks (rows, columns, b, b) with a codebook (N, b, b). The equations are Chang's."""
    x, y = plain.as_floats(blocks, codebook, stream_options)
    rows = []
    for row in x:  # no block depends on another, so this loop only bounds the memory
        distances = squared_distances(row.flatten(1), y.flatten(1))  # equation 2, squared
        rows.append(distances.argmin(1))  # equation 1
    indices = torch.stack(rows)
    return Symbols(indices, indices.clone(), torch.ones_like(indices, dtype=torch.bool))


class VQ(Published):
    layout = "exhaustive"

    def _code(self, super_codebook: SuperCodebook) -> RankCode:
        """Return the tables of the indices as those of ranks: with no state, a codeword's rank is its index."""
        return RankCode(super_codebook.index_table_set(self.options["entropy"]))

    def encode_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, blocks: Array, writers: Writers
    ) -> list[CodedBlocks]:
        index = backend.search_all(super_codebook.exhaustive(), blocks)
        writers.write(self._code(super_codebook), SymbolOrder.by_slot(schedule, basic=False), index)
        return [CodedBlocks(ALL_SLOTS, symbols=index, codewords=index, size=0)]

    def decode_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, readers: Readers
    ) -> list[CodedBlocks]:
        index = readers.read(self._code(super_codebook), SymbolOrder.by_slot(schedule, basic=False))
        return [CodedBlocks(ALL_SLOTS, symbols=index, codewords=index, size=0)]

    def check_index_table(self) -> None:
        """Raise nothing, since an index table is all that this method sends."""
