"""The integer prior on any torch device, wave by wave across a batch. The range coder itself runs on the host.

Products ride in float64, where sums of integers under 2**53 are exact in any order, whatever TF32 and autocast do.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from smvq_torch._runtime.devices import transfer
from smvq_torch._runtime.devices.transfer import Array, as_tensor, upload
from smvq_torch._runtime.memory.cache import cached
from smvq_torch.entropy.coders import range_coder
from smvq_torch.entropy.coders.range_coder import MOST_TOTAL
from smvq_torch.entropy.fixed_point import log2_table
from smvq_torch.entropy.models.softmax import NEVER, frequencies
from smvq_torch.prior.context import Grids, Shape
from smvq_torch.prior.integer import FLAG, Dense, IntegerPrior
from smvq_torch.prior.mixed_grids import MixedGrids
from smvq_torch.prior.network import ACTIVATION_LIMIT, EMBEDDING, add_copies
from smvq_torch.prior.protocol import DISTANCE_SCALE
from smvq_torch.side_match.states import StateFunction
from smvq_torch.side_match.torch.search import codewords_of, rows_at_once

R = TypeVar("R")
_LOG_INPUT_BITS = 15  # a total is shifted down by this, for the table of logarithms


class _Layer:
    """A `Dense` layer in float64. Its weights are divided by 2**shift, which is exact."""

    def __init__(self, layer: Dense, device: torch.device) -> None:
        self.weight = upload(np.ldexp(layer.weight.astype(np.float64), -layer.shift[:, None]), device)
        self.bias = upload(np.ldexp(layer.bias.astype(np.float64), -layer.shift), device)

    def apply(self, x: Tensor) -> Tensor:
        return torch.addmm(self.bias, x, self.weight.T).floor_()


class ExactNetwork:
    """An `IntegerPrior` on a device."""

    def __init__(self, prior: IntegerPrior, device: torch.device) -> None:
        self.design = prior.design
        self.embedding = upload(prior.embedding, device, torch.float64)
        self.first = _Layer(prior.first, device)
        self.second = _Layer(prior.second, device)
        self.heads = _Layer(prior.heads, device)
        self.pairs = torch.triu_indices(self.design.neighbours, self.design.neighbours, 1, device=device)
        if prior.members is not None:
            layer = _Layer(prior.members, device)
            size = self.design.members
            padding = -self.design.codebook_size % size
            self.member_weights = F.pad(layer.weight, (0, 0, 0, padding)).view(-1, size, EMBEDDING)
            self.member_biases = F.pad(layer.bias, (0, padding), value=NEVER).view(-1, size)
            self.log2 = upload(log2_table(), device, torch.int64)

    def group_logits(self, neighbours: Tensor, position: Tensor) -> tuple[Tensor, Tensor]:
        """Return the groups' logits, int64 (k, groups), and the heads that `member_logits` takes."""
        design = self.design
        position_row = design.codebook_size + 1 + position
        rows = torch.cat([neighbours, position_row[:, None]], 1)
        embedded = F.embedding(rows, self.embedding).flatten(1)
        is_equal = neighbours[:, self.pairs[0]] == neighbours[:, self.pairs[1]]
        inputs = torch.cat([embedded, FLAG * is_equal.double()], 1)
        hidden = self.first.apply(inputs).clamp_(0, ACTIVATION_LIMIT)
        hidden = self.second.apply(hidden).clamp_(0, ACTIVATION_LIMIT)
        heads = self.heads.apply(hidden).long()

        end = design.groups + design.neighbours
        copies = heads[:, design.groups : end]
        is_present = neighbours < design.codebook_size
        logits = add_copies(heads[:, : design.groups], neighbours // design.members, is_present, copies)
        return logits, heads[:, end:]

    def _query(self, heads: Tensor) -> Tensor:
        return heads[:, self.design.neighbours :].clamp(-ACTIVATION_LIMIT, ACTIVATION_LIMIT).double()

    def member_logits(self, neighbours: Tensor, heads: Tensor, group: Tensor) -> Tensor:
        """Return the logits of the members of each row's `group`, int64 (k, members)."""
        size = self.design.members
        products = (self.member_weights[group] @ self._query(heads)[:, :, None])[:, :, 0]
        logits = (products + self.member_biases[group]).floor_().long()
        is_in_group = (neighbours // size == group[:, None]) & (neighbours < self.design.codebook_size)
        copies = heads[:, : self.design.neighbours]
        return add_copies(logits, neighbours % size, is_in_group, copies)

    def logits(self, neighbours: Tensor, position: Tensor) -> Tensor:
        """Return every codeword's logit, int64 (k, N). Its code length is a constant less this, in 1/256 bit."""
        group_logits, heads = self.group_logits(neighbours, position)
        if self.design.members == 1:
            return group_logits
        count = self.design.codebook_size
        all_weights = self.member_weights.flatten(0, 1)
        member_logits = torch.addmm(self.member_biases.flatten(), self._query(heads), all_weights.T).floor_().long()
        copies = heads[:, : self.design.neighbours]
        member_logits = add_copies(member_logits, neighbours, neighbours < count, copies)
        member_logits = member_logits.view(*group_logits.shape, -1)

        # Each group has a softmax of its own, so its members' logits are first reduced by the logarithm of their sum.
        log_totals = self.log2[frequencies(member_logits).sum(2) >> _LOG_INPUT_BITS]
        offsets = group_logits - member_logits.amax(2) - log_totals
        return (member_logits + offsets[:, :, None]).flatten(1)[:, :count]


def choose_by_waves(
    network: ExactNetwork, grids: Grids, choose: Callable[[Tensor, Tensor, Tensor], Tensor], width: int
) -> Tensor:
    """Fill the grids wave by wave with what `choose` returns, and return them.

    `choose` takes some indices' numbers in raster order, their neighbours and their `logits`.
    A step holds `width` numbers for each index. Nothing waits for the host.
    """
    for wave in grids.waves():
        for numbers in wave.flatten().split(rows_at_once(width, wave.device)):
            places = grids.places(numbers)
            neighbours, position = grids.inputs(places)
            grids.flat[places] = choose(numbers, neighbours, network.logits(neighbours, position))
    return grids.indices()


def _by_shape(shapes: Sequence[Sequence[int]], function: Callable[[list[int]], Sequence[R]]) -> list[R]:
    """Call `function` with the numbers of each set of equal shapes, and return its results in the shapes' order."""
    numbers_by_shape = defaultdict(list)
    for number, shape in enumerate(shapes):
        numbers_by_shape[tuple(shape)].append(number)
    results: dict[int, R] = {}
    for numbers in numbers_by_shape.values():
        results.update(zip(numbers, function(numbers), strict=True))
    return [results[number] for number in range(len(shapes))]


def _intervals(logits: Tensor, symbols: Tensor) -> Tensor:
    """Return each symbol's start, frequency and total, (k, 3)."""
    sizes = frequencies(logits)
    ends = sizes.cumsum(1)
    size = sizes.gather(1, symbols[:, None])
    start = ends.gather(1, symbols[:, None]) - size
    total = ends[:, -1:]
    return torch.cat([start, size, total], 1)


_exact_network = cached(ExactNetwork)


class TorchPriorCoder:
    """A `protocol.PriorCoder` on any torch device."""

    def __init__(self, prior: IntegerPrior, device: torch.device, position_class: int = 0) -> None:
        design = prior.design
        self.design = design
        self.device = device
        self.network = _exact_network(prior, device)
        self.first_position = position_class * design.side**2
        self.width = max(design.groups, EMBEDDING * max(design.members, design.neighbours))  # numbers for an index

    def _grids(self, indices: Tensor) -> Grids:
        design = self.design
        return Grids(
            indices, design.offsets, missing=design.codebook_size, side=design.side, first_position=self.first_position
        )

    def _intervals_at(self, grids: Grids, places: Tensor) -> Tensor:
        """Return the intervals of the indices at these places, (k, stages, 3)."""
        neighbours, position = grids.inputs(places)
        symbols = grids.flat[places]
        group = symbols // self.design.members
        group_logits, heads = self.network.group_logits(neighbours, position)
        stages = [_intervals(group_logits, group)]
        if self.design.members > 1:
            member_logits = self.network.member_logits(neighbours, heads, group)
            stages.append(_intervals(member_logits, symbols % self.design.members))
        return torch.stack(stages, 1)

    def intervals(self, indices: Tensor) -> np.ndarray:
        """Return the range coder's intervals, (n, symbols, 3), in the order of the code.

        All neighbours are known, so this takes one wave.
        """
        grids = self._grids(indices)
        numbers = torch.arange(indices.numel(), device=self.device)
        parts = numbers.split(rows_at_once(self.width, self.device))
        found = [self._intervals_at(grids, grids.places(part)) for part in parts]
        count, frames, rows, columns = indices.shape
        frame, row, column, stage = np.indices((frames, rows, columns, self.design.stages)).reshape(4, -1)
        wave = 2 * row + column
        order = np.lexsort((row, stage, wave, frame))  # by frame first, and by row last
        in_raster_order = transfer.download(torch.cat(found)).reshape(count, -1, 3)
        return in_raster_order[:, order]

    def _encode_alike(self, indices: Tensor) -> list[bytes]:
        """Return the codes of grids of one shape."""
        codes = []
        for intervals in self.intervals(indices):
            starts, sizes, totals = transfer.checked(intervals, 0, MOST_TOTAL, "intervals").T
            room_above = totals - starts - sizes
            # No interval may be empty, or end beyond its total.
            transfer.checked(np.minimum(sizes, room_above + 1), 1, MOST_TOTAL, "frequencies")
            coder = range_coder.writer(len(intervals))
            range_coder.put_all(*coder, np.ascontiguousarray(intervals))
            codes.append(range_coder.written(*coder))
        return codes

    def _stacked(self, arrays: Sequence[Array], numbers: Sequence[int]) -> Tensor:
        return torch.stack([as_tensor(arrays[number]).to(self.device) for number in numbers])

    def encode(self, grids: Sequence[Array]) -> list[bytes]:
        def encode_alike(numbers: list[int]) -> list[bytes]:
            return self._encode_alike(self._stacked(grids, numbers).long())

        return _by_shape([grid.shape for grid in grids], encode_alike)

    def _read(self, readers: range_coder.Readers, counts: np.ndarray, logits: Tensor) -> Tensor:
        """Read a symbol for each row of logits, so many from each reader. This is one exchange with the host."""
        sizes = transfer.download(frequencies(logits).int())
        totals = sizes.sum(1, dtype=np.int64)
        transfer.checked(sizes, 0, MOST_TOTAL, "frequencies")
        transfer.checked(totals, 1, MOST_TOTAL, "sums of frequencies")
        return upload(readers.take(counts, sizes, totals), self.device)

    def _decode_together(self, codes: Sequence[bytes], shapes: Sequence[Shape]) -> list[Tensor]:
        """Return the grids of some codes. They share their waves, whatever their shapes."""
        design = self.design
        runs = [(len(list(alike)), *shape) for shape, alike in itertools.groupby(shapes)]
        empty = [torch.zeros(run, dtype=torch.int64, device=self.device) for run in runs]
        grids = MixedGrids(empty, design.offsets, design.codebook_size, design.side, self.first_position)
        readers = range_coder.Readers(codes)
        for numbers, counts in grids.waves():
            places = grids.places(numbers)
            neighbours, position = grids.inputs(places)
            group_logits, heads = self.network.group_logits(neighbours, position)
            symbols = self._read(readers, counts, group_logits)
            if design.members > 1:
                member_logits = self.network.member_logits(neighbours, heads, group=symbols)
                symbols = symbols * design.members + self._read(readers, counts, member_logits)
            grids.flat[places] = symbols
        readers.finish()
        return grids.indices()

    def decode(self, codes: Sequence[bytes], shapes: Sequence[Shape]) -> list[Array]:
        longest_wave = max((min(rows, columns // 2 + 1) for _, rows, columns in shapes), default=1)
        at_once = rows_at_once(self.width * longest_wave, self.device)
        grids: list[Array] = []
        for start in range(0, len(codes), at_once):
            grids += self._decode_together(codes[start : start + at_once], shapes[start : start + at_once])
        return grids

    def search(self, planes: Sequence[Array], codebook: StateFunction, weight: int) -> tuple[list[Array], list[bytes]]:
        words = codewords_of(codebook, self.device).words.double()
        norms = words.square().sum(1)

        def search_alike(plane_numbers: list[int]) -> list[Array]:
            blocks = self._stacked(planes, plane_numbers)[:, None]
            rows = blocks.flatten(0, 3)

            def choose(numbers: Tensor, neighbours: Tensor, logits: Tensor) -> Tensor:
                distances = torch.addmm(norms, rows[numbers].double(), words.T, alpha=-2).long()
                return (distances * DISTANCE_SCALE - weight * logits).argmin(1)

            grids = self._grids(blocks.new_zeros(blocks.shape[:4], dtype=torch.int64))
            return list(choose_by_waves(self.network, grids, choose, self.width))

        grids = _by_shape([plane.shape for plane in planes], search_alike)
        return grids, self.encode(grids)
