"""What the side-match methods share: a wavefront under some distortion, and an optional second stage."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from smvq_torch._runtime.devices.choice import working_device
from smvq_torch._runtime.devices.transfer import Array, checked
from smvq_torch._runtime.memory.cache import cached
from smvq_torch.entropy.fixed_point import LENGTH_UNIT
from smvq_torch.errors import OptionError
from smvq_torch.methods.common.index_tables import SIDE_NAMES, ranks_of
from smvq_torch.methods.common.model import rank_lengths, rank_name
from smvq_torch.methods.common.passes import decode_waves, encode_waves, escape_search
from smvq_torch.methods.common.published import Published
from smvq_torch.methods.common.second_stage import decode_surrounded, encode_surrounded, surrounded
from smvq_torch.methods.common.super_codebook import SuperCodebook
from smvq_torch.methods.common.symbols import CodedBlocks
from smvq_torch.models.store import Model
from smvq_torch.options import Options, thousandths
from smvq_torch.side_match.distortions import Distortion
from smvq_torch.side_match.plane_codes import RankCode, Readers, Writers
from smvq_torch.side_match.protocol import Backend
from smvq_torch.side_match.schedule import SIDES, Schedule
from smvq_torch.side_match.states import NEAREST, Search, StateFunction

FIRST_STAGE_SIZE = 8


@cached
def _constrained_search(super_codebook: SuperCodebook, size: int, rate_weight: float, escape: float | None) -> Search:
    """Return the search for the least D + λR, in which each rank's penalty is λ times its code length."""
    lengths = rank_lengths(super_codebook.model, super_codebook.kind, size, rate_weight)
    penalties = lengths * thousandths(rate_weight) // (1000 * LENGTH_UNIT)
    return Search(penalties.astype(np.int32), escape_search(escape).limit)


class SideMatch(Published):
    """A codec that ranks codewords by its `distortion`. With two stages, `state_size` and `escape` are the second's."""

    distortion: ClassVar[Distortion]

    def resolve_options(self, options: Options, given: Options, model: Model | None) -> tuple[Model, Options]:
        if options.get("stages") == 1 and "first_stage_size" in given:
            raise OptionError("first_stage_size contradicts stages=1; pass stages=2 with it")
        if options.get("stages") == 2 and "first_stage_size" not in given:
            options["first_stage_size"] = FIRST_STAGE_SIZE
        return super().resolve_options(options, given, model)

    @property
    def two_stages(self) -> bool:
        return self.options.get("first_stage_size") is not None

    def state_function_for(self, super_codebook: SuperCodebook, layout: str, size: int) -> StateFunction:
        """Return the state function for the `layout` of a wavefront, or for all four sides with "surrounded"."""
        return super_codebook.state_function(type(self).distortion, layout, size)

    def state_function(self, super_codebook: SuperCodebook) -> StateFunction:
        """Return the state function of the last stage."""
        layout = "surrounded" if self.two_stages else self.layout
        return self.state_function_for(super_codebook, layout, self.options["state_size"])

    def state_function_of(self, sides: tuple[int, int], super_codebook: SuperCodebook) -> tuple[StateFunction, int]:
        layouts = list(SIDES) if "layout" in self.options else [self.layout]
        for layout in layouts:
            if sides in SIDES[layout]:
                state_function = self.state_function_for(super_codebook, layout, self.options["state_size"])
                return state_function, SIDES[layout].index(sides)
        raise OptionError(f"no block of {self.method.name} looks {SIDE_NAMES[sides[0]]} and {SIDE_NAMES[sides[1]]}")

    def check_index_table(self) -> None:
        if self.two_stages:
            super().check_index_table()

    def ranks_of(self, indices: np.ndarray, kind: str, schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
        state_function = self.state_function(self.super_codebook(kind))
        escapes = self.options["escape"] is not None
        return ranks_of(indices, state_function, schedule, escapes, working_device(self.device))

    def search(self, super_codebook: SuperCodebook) -> Search:
        size = self.options["state_size"]
        escape = self.options["escape"]
        rate_weight = self.options.get("rate_weight")
        if rate_weight is None:
            return escape_search(escape)
        return _constrained_search(super_codebook, size, rate_weight, escape)

    def code(self, super_codebook: SuperCodebook) -> RankCode:
        """Return the code tables of the last stage."""
        entropy = self.options["entropy"]
        size = self.options["state_size"]
        code = super_codebook.rank_code(entropy, size, escapes=self.options["escape"] is not None)
        if self.options.get("rate_weight") is None:
            return code
        return code._replace(ranks=super_codebook.table_set(entropy, size, rank_name(size), "constrained"))

    def _first_stage(self, super_codebook: SuperCodebook) -> tuple[StateFunction, RankCode]:
        size = self.options["first_stage_size"]
        state_function = self.state_function_for(super_codebook, self.layout, size)
        code = super_codebook.rank_code(self.options["entropy"], size)
        return state_function, code

    def encode_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, blocks: Array, writers: Writers
    ) -> list[CodedBlocks]:
        if not self.two_stages:
            state_function = self.state_function(super_codebook)
            search = self.search(super_codebook)
            code = self.code(super_codebook)
            return [encode_waves(backend, state_function, search, code, schedule, blocks, writers)]
        state_function, code = self._first_stage(super_codebook)
        first = encode_waves(backend, state_function, NEAREST, code, schedule, blocks, writers)
        codewords = checked(backend.to_host(first.codewords), 0, len(super_codebook.words) - 1, "codewords")
        again = self.encode_again(backend, super_codebook, schedule, codewords, blocks, writers)
        return [first._replace(codewords=codewords, role="first_stage"), *again]

    def decode_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, readers: Readers
    ) -> list[CodedBlocks]:
        if not self.two_stages:
            state_function = self.state_function(super_codebook)
            code = self.code(super_codebook)
            return [decode_waves(backend, state_function, code, schedule, readers)]
        state_function, code = self._first_stage(super_codebook)
        first = decode_waves(backend, state_function, code, schedule, readers, is_first_stage=True)
        codewords = checked(backend.to_host(first.codewords), 0, len(super_codebook.words) - 1, "codewords")
        again = self.decode_again(backend, super_codebook, schedule, codewords, readers)
        return [first._replace(codewords=codewords, role="first_stage"), *again]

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
        """Encode the second stage, given the codewords of the `first`.

        `which` has a mask for each plane, of the blocks to code. By default they are all that are not basic.
        """
        groups = surrounded(schedule, first, len(super_codebook.words), which or not_basic(schedule))
        state_function = self.state_function(super_codebook)
        search = self.search(super_codebook)
        code = self.code(super_codebook)
        previous = first.take(groups.slots[:, 0])
        return [encode_surrounded(backend, state_function, search, code, groups, previous, blocks, writers)]

    def decode_again(
        self,
        backend: Backend,
        super_codebook: SuperCodebook,
        schedule: Schedule,
        first: np.ndarray,
        readers: Readers,
        which: Sequence[np.ndarray] | None = None,
    ) -> list[CodedBlocks]:
        """Decode the second stage. `first` and `which` are as for `encode_again`."""
        groups = surrounded(schedule, first, len(super_codebook.words), which or not_basic(schedule))
        state_function = self.state_function(super_codebook)
        code = self.code(super_codebook)
        previous = first.take(groups.slots[:, 0])
        return [decode_surrounded(backend, state_function, code, groups, previous, readers)]


def not_basic(schedule: Schedule) -> list[np.ndarray]:
    """Return a mask for each plane, of the blocks that are not basic."""
    return [slot_at >= schedule.basic for slot_at in schedule.slot_at]
