"""SSMWVQ(2) with high-detail basic blocks, and flat blocks merged to 16×16 and 8×8 (Yang 2005 §3.3).

  u u
l X X r        Both choices follow from the first stage, so they cost no bits. A merged block has a codebook of its
l X X r        own, and each 4×4 neighbour along its sides has its own weight.
  d d

Equations 4 to 15 are in `ssmwvq1.weighted_distortion`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import Array
from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.numba.jit import kernel
from smvq_torch.errors import ModelError, OptionError
from smvq_torch.methods import plain
from smvq_torch.methods.common.bundled import bundled_parts
from smvq_torch.methods.common.second_stage import Surrounded, decode_surrounded, encode_surrounded, surrounded
from smvq_torch.methods.common.side_match import not_basic
from smvq_torch.methods.common.super_codebook import ALL_SIDES, SuperCodebook, scaled_variance
from smvq_torch.methods.common.symbols import CodedBlocks, last_codewords
from smvq_torch.methods.ssmwvq1 import ssmwvq1, weighted_distortion
from smvq_torch.methods.ssmwvq2 import SSMWVQ2, second_stage
from smvq_torch.models.store import Model
from smvq_torch.options import Options, thousandths
from smvq_torch.side_match.costs import cost_tables, turned, whole_weighted_side_match
from smvq_torch.side_match.distortions import squared_distances
from smvq_torch.side_match.plane_codes import RankCode, Readers, SymbolOrder, Writers
from smvq_torch.side_match.protocol import Backend
from smvq_torch.side_match.schedule import DOWN, LEFT, RIGHT, UP, Schedule, Size
from smvq_torch.side_match.states import NEAREST, StateFunction
from smvq_torch.symbols import MERGED, Symbols

LARGE = (16, 8)


def merge_squares(mergeable: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Figure 5: take squares of count × count blocks, greedily in raster order. Returns their rows and columns."""
    free = mergeable.cpu().clone()
    corners = []
    for i, j in free.nonzero().tolist():
        square = free[i : i + count, j : j + count]
        if square.sum() == count * count:
            square.fill_(False)
            corners.append((i, j))
    rows, columns = torch.tensor(corners, dtype=torch.int64, device=mergeable.device).view(-1, 2).unbind(1)
    return rows, columns


def ssmwvq3(
    blocks: Tensor,
    codebook: Tensor,
    *,
    state_size: int = 8,
    layout: str = "diagonal",
    escape: float | None = None,
    first_stage_size: int = 8,
    high_detail_blocks: int = 128,
    low_detail: float = 0.2,
    state_size_8: int = 4,
    state_size_16: int = 4,
    codebook_8: Tensor | None = None,
    codebook_16: Tensor | None = None,
    **stream_options: Any,
) -> Symbols:
    """Blocks (rows, columns, 4, 4) and a codebook (N, 4, 4). The larger codebooks are by default the bundled ones."""
    x, y = plain.as_floats(blocks, codebook, stream_options)
    first = ssmwvq1(x, y, state_size=first_stage_size, layout=layout)  # a loop over diagonals
    indices, ranks, searched, _ = second_stage(x, y, first, weighted_distortion, state_size, escape)

    variances = y.square().mean((1, 2)) - y.mean((1, 2)).square()
    place = (-variances).argsort(stable=True).argsort()[first.indices]  # equation 17: 0 is the greatest variance
    order = place.masked_fill(first.searched, len(y)).flatten().argsort(stable=True).argsort().view(place.shape)
    is_detailed = (order < high_detail_blocks) & ~first.searched
    nearest = plain.full_search(x, y).indices
    indices, ranks = torch.where(is_detailed, nearest, indices), torch.where(is_detailed, nearest, ranks)
    searched |= is_detailed

    mergeable = (place >= len(y) - len(y) * thousandths(low_detail) // 1000) & ~first.searched & ~is_detailed
    merges = torch.zeros_like(indices)
    merged_indices = torch.full_like(indices, MERGED)
    for side, size, given in ((16, state_size_16, codebook_16), (8, state_size_8, codebook_8)):
        large = (torch.from_numpy(_large_codebook(*bundled_parts(y), side)) if given is None else given).to(x)
        count = side // 4
        i, j = merge_squares(mergeable, count)
        distortion = x.new_zeros(len(i), len(large))
        for k in range(count):  # equation 16, with a term for each neighbour along each side
            edges = {UP: (i, j + k), LEFT: (i + k, j), DOWN: (i + count - 1, j + k), RIGHT: (i + k, j + count - 1)}
            for edge, at in edges.items():
                [(u, _, exists)] = plain.neighbours(first.indices, y, plain.Wave(*at, (edge,)))
                distortion += exists * weighted_distortion(u, turned(large, edge)[:, :, 4 * k : 4 * k + 4])
        state_codebooks = plain.least(distortion, size)
        steps = torch.arange(count, device=x.device)
        square = i[:, None, None] + steps[:, None], j[:, None, None] + steps
        pixels = x[square].transpose(2, 3).flatten(1)
        rank = squared_distances(pixels, large.flatten(1)).gather(1, state_codebooks).argmin(1, keepdim=True)
        ranks[square], merged_indices[square] = rank[..., None], state_codebooks.gather(1, rank)[..., None]
        indices[square], searched[square], merges[square], mergeable[square] = MERGED, False, side, False
    return Symbols(indices, ranks, searched, first_stage=first, merges=merges, merged_indices=merged_indices)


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
    block_sizes = (4,)
    needs = "merges blocks of 4×4 into its own of 8×8 and 16×16"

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
        detailed = []
        rest = not_basic(schedule)
        corners = []
        for slot_at, free in zip(schedule.slot_at, rest, strict=True):
            words = first.take(slot_at)
            candidates = np.flatnonzero(free)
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
            [*map(len, segments.detailed)], np.concatenate(segments.detailed)
        )

    def _large(self, super_codebook: SuperCodebook, side: int) -> tuple[StateFunction, RankCode]:
        size = self.options[f"state_size_{side}"]
        return _large_state_function(super_codebook, side, size), super_codebook.rank_code(
            self.options["entropy"], size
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
            coded.append(encode_surrounded(backend, state_function, NEAREST, code, groups, None, blocks, writers))
        return coded + super().encode_again(backend, super_codebook, schedule, first, blocks, writers, segments.rest)

    def decode_again(
        self,
        backend: Backend,
        super_codebook: SuperCodebook,
        schedule: Schedule,
        first: np.ndarray,
        readers: Readers,
        which: Sequence[np.ndarray] | None = None,
    ) -> list[CodedBlocks]:
        segments = self._segments(super_codebook, schedule, first)
        found = readers.read(*self._detailed(super_codebook, segments))
        coded = [CodedBlocks(np.concatenate(segments.detailed), found, found, 0)]
        for side, groups in zip(LARGE, segments.merged, strict=True):
            coded.append(decode_surrounded(backend, *self._large(super_codebook, side), groups, None, readers))
        return coded + super().decode_again(backend, super_codebook, schedule, first, readers, segments.rest)

    def paint(
        self,
        backend: Backend,
        super_codebook: SuperCodebook,
        schedule: Schedule,
        passes: Sequence[CodedBlocks],
        sizes: Sequence[Size],
    ) -> list[Tensor]:
        """The large codewords' 4×4 pieces follow the codebook, and a merged block's parts index those."""
        words = [super_codebook.words]
        index = last_codewords([coded for coded in passes if coded.role != "merged"], backend.to_host)
        for side, coded in zip(LARGE, (coded for coded in passes if coded.role == "merged"), strict=True):
            pieces = (side // 4) ** 2
            first_pieces = sum(map(len, words)) + pieces * backend.to_host(coded.codewords)
            index[coded.slots] = first_pieces[:, None] + np.arange(pieces)
            words.append(self._large(super_codebook, side)[0].codebook.reshape(-1, 16))
        return backend.paint(np.concatenate(words), index, schedule, sizes)
