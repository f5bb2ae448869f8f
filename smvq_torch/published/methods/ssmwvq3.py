"""SSMWVQ(2) with high-detail basic blocks, and flat blocks merged to 16×16 and 8×8 (Yang 2005 §3.3).

  u u
l X X r        Both choices follow from the first stage, so they cost no bits. A merged block has a codebook of its
l X X r        own, and each 4×4 neighbour along its sides has its own weight.
  d d
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smvq_torch.errors import ModelError, OptionError
from smvq_torch.models.store import Model
from smvq_torch.options import Options, thousandths
from smvq_torch.published.costs import cost_tables, whole_weighted_side_match
from smvq_torch.published.entropy import RankCode, Readers, SymbolOrder, Writers
from smvq_torch.published.kernels import Backend
from smvq_torch.published.methods.ssmwvq2 import SSMWVQ2
from smvq_torch.published.second_stage import Surrounded, decode_surrounded, encode_surrounded, surrounded
from smvq_torch.published.side_match import not_basic
from smvq_torch.published.states import NEAREST, StateFunction
from smvq_torch.published.super_codebook import ALL_SIDES, SuperCodebook, scaled_variance
from smvq_torch.published.symbols import CodedBlocks
from smvq_torch.runtime.devices.transfer import Array
from smvq_torch.runtime.memory.cache import cached
from smvq_torch.runtime.numba.jit import kernel
from smvq_torch.waves.schedule import Schedule

LARGE = (16, 8)


def _large_codebook(model: Model, kind: str, side: int) -> np.ndarray:
    codebook = model.get(f"{kind}.codebook_{side}", np.uint8, (None, side, side))
    if len(codebook) > 1024:
        raise ModelError(f"{model.name}: has more than 1024 codewords of {side}×{side}")
    return codebook


@cached
def _large_state_function(super_codebook: SuperCodebook, side: int, size: int) -> StateFunction:
    """A large codeword is held as its 4×4 blocks, one after another."""
    codebook = _large_codebook(super_codebook.model, super_codebook.kind, side)
    pieces = codebook.reshape(-1, side // 4, 4, side // 4, 4).swapaxes(2, 3).reshape(len(codebook), -1)
    return StateFunction(
        pieces.astype(np.int16),
        cost_tables(whole_weighted_side_match, super_codebook.pixels, codebook, ALL_SIDES),
        size,
    )


@kernel
def _merge(low: np.ndarray, free: np.ndarray, side: int) -> np.ndarray:
    """Take squares of free, low-detail blocks at any position, greedily in raster order. Returns their corners."""
    corners = np.zeros(low.shape, np.bool_)
    for i in range(low.shape[0] - side + 1):
        for j in range(low.shape[1] - side + 1):
            k = 0
            while k < side * side and low[i + k // side, j + k % side] and free[i + k // side, j + k % side]:
                k += 1
            if k == side * side:
                corners[i, j] = True
                for k in range(side * side):
                    free[i + k // side, j + k % side] = False
    return corners


class Segments(NamedTuple):
    detailed: list[np.ndarray]  # for each plane, the slots of its high-detail blocks
    merged: list[Surrounded]  # for each size in LARGE
    rest: list[np.ndarray]  # for each plane, a mask


def low_detail_words(codebook: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Each codeword's place in order of falling variance (equation 17), and whether it counts as low-detail."""
    place = np.argsort(np.argsort(-scaled_variance(codebook), kind="stable")).astype(np.uint16)
    return place, place >= len(place) - len(place) * thousandths(share) // 1000


class SSMWVQ3(SSMWVQ2):
    part = "large"

    def resolve_options(self, options: Options, given: Options, model: Model | None) -> tuple[Model, Options]:
        model, options = super().resolve_options(options, given, model)
        for side in LARGE:
            size = min(len(_large_codebook(model, kind, side)) for kind in ("luma", "chroma"))
            if given.get(f"state_size_{side}", 0) > size:
                raise OptionError(f"state_size_{side} is larger than its super codebook of {size} words")
            options[f"state_size_{side}"] = min(options[f"state_size_{side}"], size)
        return model, options

    def _segments(self, super_codebook: SuperCodebook, schedule: Schedule, first: np.ndarray) -> Segments:
        place, is_low = low_detail_words(super_codebook.pixels, self.options["low_detail"])
        detailed, rest, corners = [], not_basic(schedule), []
        for slot_at, free in zip(schedule.slot_at, rest, strict=True):
            words, candidates = first.take(slot_at), np.flatnonzero(free)
            ranked = np.argsort(place.take(words.take(candidates)), kind="stable")
            chosen = np.sort(candidates[ranked[: self.options["high_detail_blocks"]]])
            free.ravel()[chosen] = False
            detailed.append(slot_at.take(chosen))
            corners.append([_merge(is_low.take(words), free, side // 4) for side in LARGE])
        by_size = zip(LARGE, zip(*corners, strict=True), strict=True)
        return Segments(
            detailed, [surrounded(schedule, first, len(place), masks, side // 4) for side, masks in by_size], rest
        )

    def _detailed(self, super_codebook: SuperCodebook, segments: Segments) -> tuple[RankCode, SymbolOrder]:
        return RankCode(super_codebook.index_table_set(self.options["entropy"])), SymbolOrder.in_turn(
            [*map(len, segments.detailed)]
        )

    def _large(self, super_codebook: SuperCodebook, side: int) -> tuple[StateFunction, RankCode]:
        size = self.options[f"state_size_{side}"]
        return _large_state_function(super_codebook, side, size), RankCode.of(
            super_codebook, self.options["entropy"], size
        )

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
        segments = self._segments(super_codebook, schedule, first)
        found = backend.search_all(
            super_codebook.exhaustive(), backend.gather(blocks, np.concatenate(segments.detailed)[:, None])
        )
        writers.write(*self._detailed(super_codebook, segments), found)
        coded = [CodedBlocks(np.concatenate(segments.detailed), found, found, 0)]
        for side, groups in zip(LARGE, segments.merged, strict=True):
            state_function, code = self._large(super_codebook, side)
            coded += encode_surrounded(backend, state_function, NEAREST, code, groups, None, blocks, writers)
        return coded + super().encode_again(backend, super_codebook, schedule, first, blocks, writers, segments.rest)

    def decode_again(
        self,
        backend: Backend,
        super_codebook: SuperCodebook,
        schedule: Schedule,
        first: np.ndarray,
        readers: Readers,
        which: Sequence[np.ndarray] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        segments = self._segments(super_codebook, schedule, first)
        found = [
            (
                np.concatenate(segments.detailed),
                backend.to_host(readers.read(*self._detailed(super_codebook, segments))),
            )
        ]
        words = [super_codebook.words]
        for side, groups in zip(LARGE, segments.merged, strict=True):
            state_function, code = self._large(super_codebook, side)
            chosen, pieces = (
                decode_surrounded(backend, state_function, code, groups, None, readers),
                groups.slots.shape[1],
            )
            found.append((groups.slots, sum(map(len, words)) + pieces * chosen[:, None] + np.arange(pieces)))
            words.append(state_function.codebook.reshape(-1, 16))
        _, index = super().decode_again(backend, super_codebook, schedule, first, readers, segments.rest)
        for slots, chosen in found:
            index[slots] = chosen
        return np.concatenate(words), index
