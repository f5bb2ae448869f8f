"""The integer prior on any torch device, wave by wave across a batch. The range coder itself runs on the host.

Products ride in float64, where sums of integers under 2**53 are exact in any order, whatever TF32 and autocast do.
"""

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
from smvq_torch.entropy.models.softmax import LOGIT_BITS, NEVER, frequencies
from smvq_torch.prior.context import Grids, Shape
from smvq_torch.prior.integer import FLAG, Dense, IntegerPrior
from smvq_torch.prior.network import ACTIVATION_LIMIT, EMBEDDING, add_copies
from smvq_torch.side_match.states import StateFunction
from smvq_torch.side_match.torch.search import codewords_of, rows_at_once

R = TypeVar("R")
_LOG_INPUT_BITS = 15  # a total is shifted down by this, for the table of logarithms


class _Layer:
    """Its weights are divided by 2**shift, which is exact."""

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
        self.layers = [_Layer(layer, device) for layer in (prior.first, prior.second, prior.heads)]
        self.pairs = torch.triu_indices(self.design.neighbours, self.design.neighbours, 1, device=device)
        if prior.members is not None:
            layer = _Layer(prior.members, device)
            size = self.design.members
            padding = -self.design.codebook_size % size
            self.member_weights = F.pad(layer.weight, (0, 0, 0, padding)).view(-1, size, EMBEDDING)
            self.member_biases = F.pad(layer.bias, (0, padding), value=NEVER).view(-1, size)
            self.log2 = upload(log2_table(), device, torch.int64)

    def group_logits(self, neighbours: Tensor, position: Tensor) -> tuple[Tensor, Tensor]:
        """int64 (k, groups), and the heads that `member_logits` takes."""
        design, (first, second, last) = self.design, self.layers
        rows = torch.cat([neighbours, design.codebook_size + 1 + position[:, None]], 1)
        flags = FLAG * (neighbours[:, self.pairs[0]] == neighbours[:, self.pairs[1]]).double()
        hidden = first.apply(torch.cat([F.embedding(rows, self.embedding).flatten(1), flags], 1))
        hidden = second.apply(hidden.clamp_(0, ACTIVATION_LIMIT)).clamp_(0, ACTIVATION_LIMIT)
        heads = last.apply(hidden).long()
        end = design.groups + design.neighbours
        applies = neighbours < design.codebook_size
        copies = heads[:, design.groups : end]
        return add_copies(heads[:, : design.groups], neighbours // design.members, applies, copies), heads[:, end:]

    def _query(self, heads: Tensor) -> Tensor:
        return heads[:, self.design.neighbours :].clamp(-ACTIVATION_LIMIT, ACTIVATION_LIMIT).double()

    def member_logits(self, neighbours: Tensor, heads: Tensor, group: Tensor) -> Tensor:
        size = self.design.members
        products = (self.member_weights[group] @ self._query(heads)[:, :, None])[:, :, 0]
        applies = (neighbours // size == group[:, None]) & (neighbours < self.design.codebook_size)
        logits = (products + self.member_biases[group]).floor_().long()
        return add_copies(logits, neighbours % size, applies, heads[:, : self.design.neighbours])

    def logits(self, neighbours: Tensor, position: Tensor) -> Tensor:
        """int64 (k, N): each codeword's code length is a constant less this, in 1/256 bit."""
        logits, heads = self.group_logits(neighbours, position)
        if self.design.members == 1:
            return logits
        members = torch.addmm(self.member_biases.flatten(), self._query(heads), self.member_weights.flatten(0, 1).T)
        applies = neighbours < self.design.codebook_size
        copies = heads[:, : self.design.neighbours]
        members = add_copies(members.floor_().long(), neighbours, applies, copies).view(*logits.shape, -1)
        totals = self.log2[frequencies(members).sum(2) >> _LOG_INPUT_BITS]
        return (members + (logits - members.amax(2) - totals)[:, :, None]).flatten(1)[:, : self.design.codebook_size]


def choose_by_waves(
    network: ExactNetwork, grids: Grids, choose: Callable[[Tensor, Tensor, Tensor], Tensor], width: int
) -> Tensor:
    """Fill the grids. `choose` takes some indices' numbers in raster order, their neighbours and their `logits`.

    A step holds `width` numbers for each index. Nothing waits for the host.
    """
    for wave in grids.waves():
        for numbers in wave.flatten().split(rows_at_once(width, wave.device)):
            places = grids.places(numbers)
            neighbours, position = grids.inputs(places)
            grids.flat[places] = choose(numbers, neighbours, network.logits(neighbours, position))
    return grids.indices()


def _by_shape(shapes: Sequence[Sequence[int]], function: Callable[[list[int]], Sequence[R]]) -> list[R]:
    """Apply a function to the numbers of each set of equal shapes."""
    groups = defaultdict(list)
    for number, shape in enumerate(shapes):
        groups[tuple(shape)].append(number)
    results = {
        number: result for group in groups.values() for number, result in zip(group, function(group), strict=True)
    }
    return [results[number] for number in range(len(shapes))]


def _intervals(logits: Tensor, symbols: Tensor) -> Tensor:
    """(k, 3): start, frequency and total."""
    sizes = frequencies(logits)
    ends = sizes.cumsum(1)
    size = sizes.gather(1, symbols[:, None])
    return torch.cat([ends.gather(1, symbols[:, None]) - size, size, ends[:, -1:]], 1)


_exact_network = cached(ExactNetwork)


class TorchPriorCoder:
    """See `protocol.PriorCoder`."""

    def __init__(self, prior: IntegerPrior, device: torch.device, position_class: int = 0) -> None:
        self.design = prior.design
        self.device = device
        self.network = _exact_network(prior, device)
        self.first_position = position_class * prior.design.side**2
        self.width = max(self.design.groups, EMBEDDING * max(self.design.members, self.design.neighbours))

    def _grids(self, indices: Tensor) -> Grids:
        design = self.design
        return Grids(indices, design.offsets, design.codebook_size, design.side, self.first_position)

    def intervals(self, indices: Tensor) -> np.ndarray:
        """(n, symbols, 3), in the order of the code. All neighbours are known, so this takes one wave."""
        grids = self._grids(indices)
        network = self.network
        members = self.design.members
        found = []
        for numbers in torch.arange(indices.numel(), device=self.device).split(rows_at_once(self.width, self.device)):
            places = grids.places(numbers)
            (neighbours, position) = grids.inputs(places)
            symbols = grids.flat[places]
            logits, heads = network.group_logits(neighbours, position)
            stages = [_intervals(logits, symbols // members)]
            if members > 1:
                stages.append(
                    _intervals(network.member_logits(neighbours, heads, symbols // members), symbols % members)
                )
            found.append(torch.stack(stages, 1))
        count, frames, rows, columns = indices.shape
        frame, row, column, stage = np.indices((frames, rows, columns, found[0].shape[1])).reshape(4, -1)
        order = np.lexsort((row, stage, 2 * row + column, frame))
        return transfer.download(torch.cat(found)).reshape(count, -1, 3)[:, order]

    def _encode_alike(self, indices: Tensor) -> list[bytes]:
        codes = []
        for intervals in self.intervals(indices):
            starts, sizes, totals = transfer.checked(intervals, 0, MOST_TOTAL, "intervals").T
            transfer.checked(np.minimum(sizes, totals - starts - sizes + 1), 1, MOST_TOTAL, "frequencies")
            coder = range_coder.writer(len(intervals))
            range_coder.put_all(*coder, np.ascontiguousarray(intervals))
            codes.append(range_coder.written(*coder))
        return codes

    def _stacked(self, arrays: Sequence[Array], group: Sequence[int]) -> Tensor:
        return torch.stack([as_tensor(arrays[number]).to(self.device) for number in group])

    def encode(self, grids: Sequence[Array]) -> list[bytes]:
        return _by_shape(
            [grid.shape for grid in grids], lambda group: self._encode_alike(self._stacked(grids, group).long())
        )

    def _read(self, readers: Sequence[tuple[np.ndarray, np.ndarray]], logits: Tensor) -> Tensor:
        """The one exchange with the host, for all grids."""
        ends = transfer.download(frequencies(logits).cumsum(1).int()).reshape(len(readers), -1, logits.shape[1])
        transfer.checked(np.diff(ends, prepend=0), 0, MOST_TOTAL, "frequencies")
        transfer.checked(ends[..., -1], 1, MOST_TOTAL, "sums of frequencies")
        symbols = np.empty(ends.shape[:2], np.int64)
        for reader, grid_ends, grid_symbols in zip(readers, ends, symbols, strict=True):
            if not range_coder.take_all(*reader, grid_ends, grid_symbols):
                range_coder.finish_reading(*reader)
        return upload(symbols.ravel(), self.device)

    def _decode_alike(self, codes: Sequence[bytes], shape: Shape) -> list[Array]:
        grids = self._grids(torch.zeros(len(codes), *shape, dtype=torch.int64, device=self.device))
        readers = [range_coder.reader(code) for code in codes]
        for wave in grids.waves():
            places = grids.places(wave.flatten())
            neighbours, position = grids.inputs(places)
            logits, heads = self.network.group_logits(neighbours, position)
            symbols = self._read(readers, logits)
            if self.design.members > 1:
                logits = self.network.member_logits(neighbours, heads, symbols)
                symbols = symbols * self.design.members + self._read(readers, logits)
            grids.flat[places] = symbols
        for reader in readers:
            range_coder.finish_reading(*reader)
        return list(grids.indices())

    def decode(self, codes: Sequence[bytes], shapes: Sequence[Shape]) -> list[Array]:
        def decode(group: list[int]) -> list[Array]:
            shape = shapes[group[0]]
            step = rows_at_once(self.width * min(shape[1], shape[2] // 2 + 1), self.device)
            parts = (group[start : start + step] for start in range(0, len(group), step))
            return [grid for part in parts for grid in self._decode_alike([codes[number] for number in part], shape)]

        return _by_shape(shapes, decode)

    def search(self, planes: Sequence[Array], codebook: StateFunction, weight: int) -> tuple[list[Array], list[bytes]]:
        words = codewords_of(codebook, self.device).words.double()
        norms = words.square().sum(1)

        def search(group: list[int]) -> list[Array]:
            blocks = self._stacked(planes, group)[:, None]
            rows = blocks.flatten(0, 3)

            def choose(numbers: Tensor, neighbours: Tensor, logits: Tensor) -> Tensor:
                distances = torch.addmm(norms, rows[numbers].double(), words.T, alpha=-2).long()
                return (distances * (1000 << LOGIT_BITS) - weight * logits).argmin(1)

            grids = self._grids(blocks.new_zeros(blocks.shape[:4], dtype=torch.int64))
            return list(choose_by_waves(self.network, grids, choose, self.width))

        grids = _by_shape([plane.shape for plane in planes], search)
        return grids, self.encode(grids)
