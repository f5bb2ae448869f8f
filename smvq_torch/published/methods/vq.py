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
        index = backend.search_all(book.exhaustive(), blocks)
        for writer, slots in zip(writers, schedule.slots, strict=True):
            writer.write(book.index_bank(self.options["entropy"]), index[slots])

    def decode_planes(
        self, backend: Backend, book: Book, schedule: Schedule, readers: list[Reader], sizes: Sequence[Size]
    ) -> list[Tensor]:
        bank = book.index_bank(self.options["entropy"])
        parts = [reader.read(bank, count) for reader, count in zip(readers, schedule.plane_basic, strict=True)]
        return backend.paint(book.words, schedule.merge(parts), schedule, sizes)
