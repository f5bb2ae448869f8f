"""What the side-match methods share: a wavefront under some distortion, and an optional second stage."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from torch import Tensor

from smvq_torch.distortions import Distortion
from smvq_torch.errors import OptionError
from smvq_torch.models.store import Model
from smvq_torch.options import Options
from smvq_torch.published.book import Book
from smvq_torch.published.codec import Published
from smvq_torch.published.entropy import RankCode, Readers, Writers
from smvq_torch.published.kernels import Backend
from smvq_torch.published.passes import decode_waves, encode_waves, escape_search
from smvq_torch.published.second_stage import decode_surrounded, encode_surrounded, surrounded
from smvq_torch.published.states import NEAREST, Search, StateRule
from smvq_torch.published.symbols import Sent
from smvq_torch.runtime.devices.transfer import Array
from smvq_torch.waves.schedule import Schedule, Size

_FIRST_STAGE_SIZE = 8


class SideMatch(Published):
    """`state_size` and `escape` belong to the last stage."""

    distortion: ClassVar[Distortion]

    def settle(self, options: Options, given: Options, model: Model | None) -> tuple[Model, Options]:
        if options.get("stages") == 1 and "first_stage_size" in given:
            raise OptionError("first_stage_size contradicts stages=1; pass stages=2 with it")
        if options.get("stages") == 2 and "first_stage_size" not in given:
            options["first_stage_size"] = _FIRST_STAGE_SIZE
        return super().settle(options, given, model)

    @property
    def two_stages(self) -> bool:
        return self.options.get("first_stage_size") is not None

    def rule(self, book: Book) -> StateRule:
        return book.rule(
            type(self).distortion, "surrounded" if self.two_stages else self.layout, self.options["state_size"]
        )

    def search(self, book: Book) -> Search:
        return escape_search(self.options["escape"])

    def code(self, book: Book) -> RankCode:
        return RankCode.of(
            book, self.options["entropy"], self.options["state_size"], self.options["escape"] is not None
        )

    def _first_stage(self, book: Book) -> tuple[StateRule, RankCode]:
        size = self.options["first_stage_size"]
        return book.rule(type(self).distortion, self.layout, size), RankCode.of(book, self.options["entropy"], size)

    def encode_blocks(
        self, backend: Backend, book: Book, schedule: Schedule, blocks: Array, writers: Writers
    ) -> list[Sent]:
        if not self.two_stages:
            rule, search, code = self.rule(book), self.search(book), self.code(book)
            return [encode_waves(backend, rule, search, code, schedule, blocks, writers)]
        rule, code = self._first_stage(book)
        first = encode_waves(backend, rule, NEAREST, code, schedule, blocks, writers)
        return [first, *self.encode_again(backend, book, schedule, backend.to_host(first.codewords), blocks, writers)]

    def decode_planes(
        self, backend: Backend, book: Book, schedule: Schedule, readers: Readers, sizes: Sequence[Size]
    ) -> list[Tensor]:
        if not self.two_stages:
            words, index = book.words, decode_waves(backend, self.rule(book), self.code(book), schedule, readers)
        else:
            first = backend.to_host(decode_waves(backend, *self._first_stage(book), schedule, readers))
            words, index = self.decode_again(backend, book, schedule, first, readers)
        return backend.paint(words, index, schedule, sizes)

    def encode_again(
        self,
        backend: Backend,
        book: Book,
        schedule: Schedule,
        first: np.ndarray,
        blocks: Array,
        writers: Writers,
        which: Sequence[np.ndarray] | None = None,
    ) -> list[Sent]:
        """The second stage, of the blocks in the masks `which`: by default all that are not basic."""
        groups = surrounded(schedule, first, len(book.words), which or not_basic(schedule))
        previous = first[groups.slots[:, 0]]
        rule, search, code = self.rule(book), self.search(book), self.code(book)
        return encode_surrounded(backend, rule, search, code, groups, previous, blocks, writers)

    def decode_again(
        self,
        backend: Backend,
        book: Book,
        schedule: Schedule,
        first: np.ndarray,
        readers: Readers,
        which: Sequence[np.ndarray] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns 4×4 codewords, and each slot's index among them."""
        groups, index = surrounded(schedule, first, len(book.words), which or not_basic(schedule)), first.copy()
        previous = first[groups.slots[:, 0]]
        index[groups.slots[:, 0]] = decode_surrounded(backend, self.rule(book), self.code(book), groups, previous, readers)
        return book.words, index


def not_basic(schedule: Schedule) -> list[np.ndarray]:
    return [slot_at >= schedule.basic for slot_at in schedule.slot_at]
