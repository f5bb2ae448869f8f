"""What the side-match methods share: a wavefront under some distortion, and an optional second stage."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from torch import Tensor

from smvq_torch.distortions import Distortion
from smvq_torch.errors import OptionError
from smvq_torch.models.store import Model
from smvq_torch.options import Options
from smvq_torch.published.codec import Published
from smvq_torch.published.entropy import RankCode, Readers, Writers
from smvq_torch.published.kernels import Backend
from smvq_torch.published.passes import decode_waves, encode_waves, escape_search
from smvq_torch.published.second_stage import decode_surrounded, encode_surrounded, surrounded
from smvq_torch.published.states import NEAREST, Search, StateFunction
from smvq_torch.published.super_codebook import SuperCodebook
from smvq_torch.published.symbols import CodedBlocks
from smvq_torch.runtime.devices.transfer import Array
from smvq_torch.waves.schedule import Schedule, Size

_FIRST_STAGE_SIZE = 8


class SideMatch(Published):
    """`state_size` and `escape` belong to the last stage."""

    distortion: ClassVar[Distortion]

    def resolve_options(self, options: Options, given: Options, model: Model | None) -> tuple[Model, Options]:
        if options.get("stages") == 1 and "first_stage_size" in given:
            raise OptionError("first_stage_size contradicts stages=1; pass stages=2 with it")
        if options.get("stages") == 2 and "first_stage_size" not in given:
            options["first_stage_size"] = _FIRST_STAGE_SIZE
        return super().resolve_options(options, given, model)

    @property
    def two_stages(self) -> bool:
        return self.options.get("first_stage_size") is not None

    def state_function(self, super_codebook: SuperCodebook) -> StateFunction:
        return super_codebook.state_function(
            type(self).distortion, "surrounded" if self.two_stages else self.layout, self.options["state_size"]
        )

    def search(self, super_codebook: SuperCodebook) -> Search:
        return escape_search(self.options["escape"])

    def code(self, super_codebook: SuperCodebook) -> RankCode:
        return RankCode.of(
            super_codebook, self.options["entropy"], self.options["state_size"], self.options["escape"] is not None
        )

    def _first_stage(self, super_codebook: SuperCodebook) -> tuple[StateFunction, RankCode]:
        size = self.options["first_stage_size"]
        return super_codebook.state_function(type(self).distortion, self.layout, size), RankCode.of(
            super_codebook, self.options["entropy"], size
        )

    def encode_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, blocks: Array, writers: Writers
    ) -> list[CodedBlocks]:
        if not self.two_stages:
            state_function, search, code = (
                self.state_function(super_codebook),
                self.search(super_codebook),
                self.code(super_codebook),
            )
            return [encode_waves(backend, state_function, search, code, schedule, blocks, writers)]
        state_function, code = self._first_stage(super_codebook)
        first = encode_waves(backend, state_function, NEAREST, code, schedule, blocks, writers)
        return [
            first,
            *self.encode_again(backend, super_codebook, schedule, backend.to_host(first.codewords), blocks, writers),
        ]

    def decode_planes(
        self,
        backend: Backend,
        super_codebook: SuperCodebook,
        schedule: Schedule,
        readers: Readers,
        sizes: Sequence[Size],
    ) -> list[Tensor]:
        if not self.two_stages:
            words, index = (
                super_codebook.words,
                decode_waves(
                    backend, self.state_function(super_codebook), self.code(super_codebook), schedule, readers
                ),
            )
        else:
            first = backend.to_host(decode_waves(backend, *self._first_stage(super_codebook), schedule, readers))
            words, index = self.decode_again(backend, super_codebook, schedule, first, readers)
        return backend.paint(words, index, schedule, sizes)

    def encode_again(
        self,
        backend: Backend,
        super_codebook: SuperCodebook,
        schedule: Schedule,
        first: np.ndarray,
        blocks: Array,
        writers: Writers,
        which: Sequence[np.ndarray] | None = None,
    ) -> list[CodedBlocks]:
        """The second stage, of the blocks in the masks `which`: by default all that are not basic."""
        groups = surrounded(schedule, first, len(super_codebook.words), which or not_basic(schedule))
        previous = first[groups.slots[:, 0]]
        state_function, search, code = (
            self.state_function(super_codebook),
            self.search(super_codebook),
            self.code(super_codebook),
        )
        return encode_surrounded(backend, state_function, search, code, groups, previous, blocks, writers)

    def decode_again(
        self,
        backend: Backend,
        super_codebook: SuperCodebook,
        schedule: Schedule,
        first: np.ndarray,
        readers: Readers,
        which: Sequence[np.ndarray] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns 4×4 codewords, and each slot's index among them."""
        groups, index = (
            surrounded(schedule, first, len(super_codebook.words), which or not_basic(schedule)),
            first.copy(),
        )
        previous = first[groups.slots[:, 0]]
        index[groups.slots[:, 0]] = decode_surrounded(
            backend, self.state_function(super_codebook), self.code(super_codebook), groups, previous, readers
        )
        return super_codebook.words, index


def not_basic(schedule: Schedule) -> list[np.ndarray]:
    return [slot_at >= schedule.basic for slot_at in schedule.slot_at]
