"""Plain vector quantisation: every block is basic."""

from collections.abc import Sequence

from torch import Tensor

from smvq_torch.published.book import Book
from smvq_torch.published.codec import Published
from smvq_torch.published.entropy import Order, RankCode, Readers, Writers
from smvq_torch.published.kernels import Backend
from smvq_torch.published.symbols import Sent
from smvq_torch.runtime.devices.transfer import Array
from smvq_torch.waves.schedule import Schedule, Size


class VQ(Published):
    layout = "exhaustive"

    def _code(self, book: Book) -> RankCode:
        """With no state, a codeword's rank is its index."""
        return RankCode(book.index_bank(self.options["entropy"]))

    def encode_blocks(
        self, backend: Backend, book: Book, schedule: Schedule, blocks: Array, writers: Writers
    ) -> list[Sent]:
        index = backend.search_all(book.exhaustive(), blocks)
        writers.write(self._code(book), Order.by_slot(schedule, basic=False), index)
        return [Sent(slice(None), index, index, 0)]

    def decode_planes(
        self, backend: Backend, book: Book, schedule: Schedule, readers: Readers, sizes: Sequence[Size]
    ) -> list[Tensor]:
        index = readers.read(self._code(book), Order.by_slot(schedule, basic=False))
        return backend.paint(book.words, index, schedule, sizes)
