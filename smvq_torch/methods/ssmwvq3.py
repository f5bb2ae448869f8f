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
from smvq_torch._runtime.numba.jit import kernel, u64
from smvq_torch.errors import ModelError, OptionError
from smvq_torch.methods import plain
from smvq_torch.methods.common.bundled import bundled_parts
from smvq_torch.methods.common.model import KINDS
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
from smvq_torch.side_match.states import MAX_CODEBOOK_SIZE, NEAREST, StateFunction
from smvq_torch.symbols import MERGED, Symbols

LARGE = (16, 8)  # the sides of merged blocks, in the order in which they are taken
_MOST_LARGE_WORDS = 1024


def merge_squares(mergeable: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Take squares of count × count blocks, greedily in raster order (figure 5). Return their rows and columns."""
    free = mergeable.cpu().clone()
    corners = []
    for i, j in free.nonzero().tolist():
        square = free[i : i + count, j : j + count]
        if square.sum() == count * count:
            square.fill_(False)
            corners.append((i, j))
    rows, columns = torch.tensor(corners, dtype=torch.int64, device=mergeable.device).view(-1, 2).unbind(1)
    return rows, columns


def merged_distortion(first: Tensor, y: Tensor, large: Tensor, i: Tensor, j: Tensor) -> Tensor:
    """Return equation 16 for merged blocks, with a term for each 4×4 neighbour along each side.

    The blocks' corners are at rows i and columns j of the first stage's indices, and `large` is their codebook.
    """
    count = large.shape[1] // 4
    distortion = y.new_zeros(len(i), len(large))
    for k in range(count):
        edges = {UP: (i, j + k), LEFT: (i + k, j), DOWN: (i + count - 1, j + k), RIGHT: (i + k, j + count - 1)}
        for edge, (rows, columns) in edges.items():
            [(u, _, exists)] = plain.neighbours(first, y, plain.Wave(rows, columns, sides=(edge,)))
            under_neighbour = turned(large, edge)[:, :, 4 * k : 4 * k + 4]
            distortion += exists * weighted_distortion(u, under_neighbour)
    return distortion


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
    """Quantise blocks (rows, columns, 4, 4) with a codebook (N, 4, 4).

    The codebooks of merged blocks are by default the bundled ones.
    """
    x, y = plain.as_floats(blocks, codebook, stream_options)
    first = ssmwvq1(x, y, state_size=first_stage_size, layout=layout)  # a loop over diagonals
    indices, ranks, searched, _ = second_stage(x, y, first, weighted_distortion, state_size, escape)

    # The high-detail blocks, whose first-stage codewords vary most, get a full search.
    is_basic = first.searched
    place = (-plain.variances(y)).argsort(stable=True).argsort()[first.indices]  # equation 17: 0 varies most
    order = place.masked_fill(is_basic, len(y)).flatten().argsort(stable=True).argsort().view(place.shape)
    is_detailed = (order < high_detail_blocks) & ~is_basic
    nearest = plain.full_search(x, y).indices
    indices = torch.where(is_detailed, nearest, indices)
    ranks = torch.where(is_detailed, nearest, ranks)
    searched |= is_detailed

    # Squares of low-detail blocks merge.
    low_detail_count = len(y) * thousandths(low_detail) // 1000
    mergeable = (place >= len(y) - low_detail_count) & ~is_basic & ~is_detailed
    merges = torch.zeros_like(indices)
    merged_indices = torch.full_like(indices, MERGED)
    for side, size, large in ((16, state_size_16, codebook_16), (8, state_size_8, codebook_8)):
        if large is None:
            model, kind = bundled_parts(y)
            large = torch.from_numpy(_large_codebook(model, kind, side))
        large = large.to(x)
        count = side // 4
        i, j = merge_squares(mergeable, count)
        state_codebooks = plain.least(merged_distortion(first.indices, y, large, i, j), size)
        steps = torch.arange(count, device=x.device)
        square = i[:, None, None] + steps[:, None], j[:, None, None] + steps
        pixels = x[square].transpose(2, 3).flatten(1)
        distances = squared_distances(pixels, large.flatten(1)).gather(1, state_codebooks)
        rank = distances.argmin(1, keepdim=True)
        ranks[square] = rank[..., None]
        merged_indices[square] = state_codebooks.gather(1, rank)[..., None]
        merges[square] = side
        indices[square] = MERGED
        searched[square] = False
        mergeable[square] = False
    return Symbols(indices, ranks, searched, first_stage=first, merges=merges, merged_indices=merged_indices)


def _large_codebook(model: Model, kind: str, side: int) -> np.ndarray:
    codebook = model.get(f"{kind}.codebook_{side}", np.uint8, shape=(None, side, side))
    if len(codebook) > _MOST_LARGE_WORDS:
        raise ModelError(f"{model.name}: has more than {_MOST_LARGE_WORDS} codewords of {side}×{side}")
    return codebook


@cached
def _large_state_function(super_codebook: SuperCodebook, side: int, size: int) -> StateFunction:
    """Return the state function of merged blocks. It holds a large codeword as its 4×4 blocks, one after another."""
    codebook = _large_codebook(super_codebook.model, super_codebook.kind, side)
    pieces = codebook.reshape(-1, side // 4, 4, side // 4, 4).swapaxes(2, 3).reshape(len(codebook), -1)
    costs = cost_tables(whole_weighted_side_match, super_codebook.pixels, codebook, ALL_SIDES)
    return StateFunction(pieces.astype(np.int16), costs, size)


@kernel
def _take_detailed(places: np.ndarray, free: np.ndarray, count: int) -> np.ndarray:
    """Take the `count` free blocks whose codewords have the first places. Of equal ones it takes the earlier.

    Both arrays are in raster order. It returns the blocks' numbers, and clears them in `free`.
    """
    with_place = np.zeros(MAX_CODEBOOK_SIZE, np.int64)
    for block in range(len(places)):
        with_place[places[block]] += free[block]
    last = 0  # the place at which the count is reached
    spare = count  # how many blocks of that place are taken
    while last < MAX_CODEBOOK_SIZE - 1 and with_place[last] < spare:
        spare -= with_place[last]
        last += 1
    taken = []
    for block in range(len(places)):
        if places[block] <= last and free[block] and (places[block] < last or spare > 0):
            spare -= places[block] == last
            free[block] = False
            taken.append(block)
    return np.array(taken, np.int64)


@kernel
def _take_greedily(fitting: np.ndarray, side: int, free: np.ndarray, corners: np.ndarray) -> None:
    """Take each square that no earlier one overlaps. `fitting` has their corners' numbers, in raster order."""
    columns = free.shape[1]
    flat = free.reshape(-1)
    for corner in fitting:
        # An earlier square of the same size can overlap this one only by covering an end of its top row.
        if flat[u64(corner)] and flat[u64(corner + side - 1)]:
            corners[u64(corner)] = True
            for row in range(side):
                for column in range(side):
                    flat[u64(corner + row * columns + column)] = False


def _merge(low: np.ndarray, free: np.ndarray, side: int) -> np.ndarray:
    """Take squares of free, low-detail blocks at any position, greedily in raster order. `side` is a power of two.

    It returns a mask of their corners, and clears their blocks in `free`.
    """
    fits = low & free
    for level in range(side.bit_length() - 1):  # from squares of one size to those of twice the size
        step = 1 << level
        smaller = fits
        fits = np.zeros_like(smaller)
        tall = smaller[:-step] & smaller[step:]
        fits[:-step, :-step] = tall[:, :-step] & tall[:, step:]
    corners = np.zeros_like(free)
    _take_greedily(np.flatnonzero(fits), side, free, corners.ravel())
    return corners


class Segments(NamedTuple):
    """The three groups into which the second stage divides the blocks that are not basic."""

    detailed: list[np.ndarray]  # for each plane, the slots of its high-detail blocks
    merged: list[Surrounded]  # for each size in LARGE
    rest: list[np.ndarray]  # for each plane, a mask


def low_detail_words(codebook: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each codeword's place in order of falling variance (equation 17), and whether it is low-detail."""
    place = np.argsort(np.argsort(-scaled_variance(codebook), kind="stable")).astype(np.uint16)
    count = len(place) * thousandths(share) // 1000
    return place, place >= len(place) - count


@cached
def _detail_order(super_codebook: SuperCodebook, share: float) -> tuple[np.ndarray, int]:
    """Return each codeword's place in order of falling variance, and the first place that is low-detail."""
    place, is_low = low_detail_words(super_codebook.pixels, share)
    return place, int(np.count_nonzero(~is_low))


class SSMWVQ3(SSMWVQ2):
    part = "large"
    block_sizes = (4,)
    needs = "merges blocks of 4×4 into its own of 8×8 and 16×16"

    def resolve_options(self, options: Options, given: Options, model: Model | None) -> tuple[Model, Options]:
        model, options = super().resolve_options(options, given, model)
        for side in LARGE:
            name = f"state_size_{side}"
            size = min(len(_large_codebook(model, kind, side)) for kind in KINDS)
            if given.get(name, 0) > size:
                raise OptionError(f"{name} is larger than its super codebook of {size} words")
            options[name] = min(options[name], size)
        return model, options

    def _segments(self, super_codebook: SuperCodebook, schedule: Schedule, first: np.ndarray) -> Segments:
        place, first_low = _detail_order(super_codebook, self.options["low_detail"])
        place_by_slot = place.take(first)
        detailed = []
        rest = not_basic(schedule)
        corners: dict[int, list[np.ndarray]] = {side: [] for side in LARGE}
        for slot_at, free in zip(schedule.slot_at, rest, strict=True):
            places = place_by_slot.take(slot_at)
            chosen = _take_detailed(places.ravel(), free.ravel(), self.options["high_detail_blocks"])
            detailed.append(slot_at.take(chosen))
            low = places >= first_low
            for side in LARGE:
                corners[side].append(_merge(low, free, side // 4))
        merged = [surrounded(schedule, first, len(place), corners[side], side // 4) for side in LARGE]
        return Segments(detailed, merged, rest)

    def _detailed(self, super_codebook: SuperCodebook, segments: Segments) -> tuple[RankCode, SymbolOrder, np.ndarray]:
        """Return the code tables of the high-detail blocks, the order of their symbols, and their slots."""
        code = RankCode(super_codebook.index_table_set(self.options["entropy"]))
        counts = [len(own) for own in segments.detailed]
        slots = np.concatenate(segments.detailed)
        return code, SymbolOrder.in_turn(counts, slots), slots

    def _large(self, super_codebook: SuperCodebook, side: int) -> tuple[StateFunction, RankCode]:
        """Return the state function and the code tables of merged blocks of this size."""
        size = self.options[f"state_size_{side}"]
        state_function = _large_state_function(super_codebook, side, size)
        code = super_codebook.rank_code(self.options["entropy"], size)
        return state_function, code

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
        code, order, slots = self._detailed(super_codebook, segments)
        found = backend.search_all(super_codebook.exhaustive(), backend.gather(blocks, slots[:, None]))
        writers.write(code, order, found)
        coded = [CodedBlocks(slots, symbols=found, codewords=found, size=0)]
        for side, groups in zip(LARGE, segments.merged, strict=True):
            state_function, code = self._large(super_codebook, side)
            merged = encode_surrounded(
                backend, state_function, NEAREST, code, groups, previous=None, blocks=blocks, writers=writers
            )
            coded.append(merged)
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
        code, order, slots = self._detailed(super_codebook, segments)
        found = readers.read(code, order)
        coded = [CodedBlocks(slots, symbols=found, codewords=found, size=0)]
        for side, groups in zip(LARGE, segments.merged, strict=True):
            state_function, code = self._large(super_codebook, side)
            coded.append(decode_surrounded(backend, state_function, code, groups, previous=None, readers=readers))
        return coded + super().decode_again(backend, super_codebook, schedule, first, readers, segments.rest)

    def paint(
        self,
        backend: Backend,
        super_codebook: SuperCodebook,
        schedule: Schedule,
        passes: Sequence[CodedBlocks],
        sizes: Sequence[Size],
    ) -> list[Tensor]:
        """Paint with a codebook to which the large codewords' 4×4 pieces are added, for the parts of merged blocks."""
        words = [super_codebook.words]
        small = [coded for coded in passes if coded.role != "merged"]
        merged = [coded for coded in passes if coded.role == "merged"]
        index = last_codewords(small, backend.to_host)
        for side, coded in zip(LARGE, merged, strict=True):
            pieces = (side // 4) ** 2
            first_pieces = sum(map(len, words)) + pieces * backend.to_host(coded.codewords)
            index[coded.slots] = first_pieces[:, None] + np.arange(pieces)
            state_function, _ = self._large(super_codebook, side)
            words.append(state_function.codebook.reshape(-1, 16))
        return backend.paint(np.concatenate(words), index, schedule, sizes)
