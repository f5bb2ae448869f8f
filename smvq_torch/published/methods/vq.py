"""Plain vector quantisation: every block is basic."""

from collections.abc import Sequence

from torch import Tensor

from smvq_torch.bitstream.symbols import Reader, Writer
from smvq_torch.published.book import Book
from smvq_torch.published.codec import Published
from smvq_torch.published.kernels import Backend
from smvq_torch.runtime.transfer import Array
from smvq_torch.waves.schedule import Schedule, Size


class VQ(Published):
    layout = "exhaustive"

    def encode_blocks(
        self, backend: Backend, book: Book, schedule: Schedule, blocks: Array, writers: list[Writer]
    ) -> None:
        index, bank = backend.search_all(book.exhaustive(), blocks), book.index_bank(self.options["entropy"])
        backend.each(lambda plane: writers[plane].write(bank, index[schedule.slots[plane]]), range(len(writers)))

    def decode_planes(
        self, backend: Backend, book: Book, schedule: Schedule, readers: list[Reader], sizes: Sequence[Size]
    ) -> list[Tensor]:
        bank = book.index_bank(self.options["entropy"])
        parts = backend.each(lambda plane: readers[plane].read(bank, schedule.plane_basic[plane]), range(len(readers)))
        return backend.paint(book.words, schedule.merge(parts), schedule, sizes)
