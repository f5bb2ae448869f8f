"""State codebooks on any torch device: a codebook's order under the costs of two neighbours. Nothing waits for a GPU.

A state is numbered (kind × span + a) × span + b, where a and b are its two codewords, and `kind` names their sides.
"""

import abc
import copy

import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import upload
from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.memory.footprint import Reserved
from smvq_torch.side_match import distortions
from smvq_torch.side_match.costs import turned
from smvq_torch.side_match.distortions import Distortion, checked_costs
from smvq_torch.side_match.edge_states import CONTINUING, FIRST_TWO
from smvq_torch.side_match.schedule import LEFT, UP
from smvq_torch.side_match.states import ABSENT, SHADE, TABLE_BYTES, StateFunction
from smvq_torch.side_match.torch.search import rows_at_once

_MOST_TABULATED = 2048  # codewords of floats. For more, each neighbour's costs are worked out when they are needed.
_EXACT_BITS = 53  # of a float64
_MOST_BITS = 16  # of the integer copy of a float codebook
_WEIGHT_BITS = 20  # of the fraction of a weighted cost
_PIXEL_BITS = 8  # of the range for which `ROUGHNESS_FLOOR` is meant
_COST_GROWTH_BITS = 5  # what one sample of a side adds to a cost has at most twice the sample's bits, plus these
_LEAST_EXTENT = 1e-100  # of a codebook's values, so that a flat codebook has a scale too
_OUTSIDE_THE_WINDOW = 2**31 - 1  # a cost


class Ranker(abc.ABC):
    """Orders `count` codewords by cost, and then by index. A state codebook is the first `size`."""

    keys_differ = True  # whether `keys` has broken the ties
    kinds = 1

    def __init__(self, count: int, size: int, device: torch.device) -> None:
        self.count = count
        self.size = size
        self.device = device
        self.span = count + 1  # the last stands for a missing neighbour
        self.places = torch.arange(count, device=device)

    @abc.abstractmethod
    def keys(self, state: Tensor) -> Tensor:
        """Returns the codewords' keys (k, N) in the numbered states (k,). A key rises with the cost."""

    def expect(self, blocks: int) -> None:  # noqa: B027
        """Tell the ranker how many blocks are about to be coded."""

    def state_blocks(self, neighbours: Tensor) -> Tensor:
        """Returns the two codewords that make each block's state, from those of its neighbours (k, neighbours)."""
        return neighbours

    def first(self, keys: Tensor) -> Tensor:
        """Returns the `size` codewords of least key in each row, in order."""
        if self.keys_differ:
            return keys.topk(self.size, largest=False).indices
        return keys.argsort(stable=True)[:, : self.size]

    def state_codebooks(self, state: Tensor) -> Tensor:
        """Returns the state codebooks of the numbered states (k,), as indices (k, M)."""
        return self.first(self.keys(state))

    def ranks_of(self, state: Tensor, index: Tensor) -> Tensor:
        """Returns the place of each codeword (k,) in its state's order."""
        ranks = []
        part = rows_at_once(self.count, self.device)
        for states, indices in zip(state.split(part), index[:, None].split(part), strict=True):
            keys = self.keys(states)
            key = keys.gather(1, indices)
            comes_before = (keys < key) | ((keys == key) & (self.places < indices))
            ranks.append(comes_before.sum(1))
        return torch.cat(ranks)


class TableRanker(Ranker):
    """The ranker of a `StateFunction`, whose costs are tables. It tabulates the state codebooks once that pays."""

    def __init__(self, function: StateFunction, device: torch.device) -> None:
        super().__init__(len(function.codebook), function.size, device)
        self.window = function.window
        self.states = function.states
        self.span = function.costs.shape[1]
        self.kinds = len(function.costs) // 2
        self.costs = upload(function.costs, device)
        self.window_start = upload(function.window_start, device, torch.int64)
        self.classes = upload(function.classes, device, torch.int64)
        self.unlikeness = upload(function.unlikeness, device)
        self.continuing = upload(CONTINUING, device)
        self.first_two = upload(FIRST_TWO, device)
        self.table: Tensor | None = None
        self._ranked = 0  # blocks so far
        self._table_bytes = torch.int16.itemsize * self.states * self.size
        self.reserved = Reserved(device, self._table_bytes if self._table_bytes <= TABLE_BYTES else 0)

    def expect(self, blocks: int) -> None:
        """Tabulate every state once as many blocks have come as would cost half as much to rank."""
        self._ranked += blocks
        if self.table is None and self._table_bytes <= TABLE_BYTES and 2 * self._ranked >= self.states:
            states = torch.arange(self.states, device=self.device)
            parts = states.split(rows_at_once(self.count, self.device))
            self.table = torch.cat([self.first(self.keys(part)).short() for part in parts])

    def keys_of_costs(self, costs: Tensor) -> Tensor:
        return torch.add(self.places, costs, alpha=self.count)

    def keys(self, state: Tensor) -> Tensor:
        kind = state // self.span**2
        pair = state % self.span**2
        rows = self.costs.flatten(0, 1)
        first = rows.index_select(0, 2 * kind * self.span + pair // self.span)
        second = rows.index_select(0, (2 * kind + 1) * self.span + pair % self.span)
        costs = torch.minimum(first, second) if len(self.classes) else first + second
        if self.window:
            place = self.places - self.window_start.take(pair)[:, None]
            costs = costs.masked_fill((place < 0) | (place >= self.window), _OUTSIDE_THE_WINDOW)
        return self.keys_of_costs(costs)

    def state_codebooks(self, state: Tensor) -> Tensor:
        if self.table is None:
            return super().state_codebooks(state)
        return self.table.index_select(0, state).long()

    def state_blocks(self, neighbours: Tensor) -> Tensor:
        """With edge classes, returns the two of four neighbours that `side_match.edge_states` chooses."""
        if not len(self.classes):
            return neighbours
        classes = self.classes.take(neighbours)
        continues = (classes == self.continuing).long()
        mask = (continues << torch.arange(4, device=self.device)).sum(1)
        north, others = neighbours[:, :1], neighbours[:, 1:]
        least_like = 1 + self.unlikeness.take(north * self.span + others).argmax(1)
        has_edges = ((classes > SHADE) & (classes < ABSENT)).any(1)
        goes_by_mask = (mask > 0) | ~has_edges
        by_mask = self.first_two.index_select(0, mask)
        by_unlikeness = torch.stack([torch.zeros_like(least_like), least_like], 1)
        return neighbours.gather(1, torch.where(goes_by_mask[:, None], by_mask, by_unlikeness))


table_ranker = cached(TableRanker)


class DistortionRanker(Ranker):
    """The ranker of a codebook of floats, (N, C, b, b), by the neighbours above and to the left.

    It ranks on an integer copy of the codebook, held in float64, so that every device finds the same order.
    """

    def __init__(self, codebook: Tensor, distortion: Distortion, size: int) -> None:
        super().__init__(len(codebook), size, codebook.device)
        self.distortion = distortion
        self.keys_differ = distortion in distortions.NAMED.values()  # another's costs need not be whole numbers
        # A key is a cost times N, plus an index, and has to be exact in float64.
        side_samples = codebook[0, :, 0].numel()
        spare = _EXACT_BITS - _COST_GROWTH_BITS - self.count.bit_length() - side_samples.bit_length()
        self.bits = min(spare // 2, _MOST_BITS)
        words = codebook.detach().double()
        extent = (words.amax() - words.amin()).clamp_min(_LEAST_EXTENT)
        scale = torch.frexp(extent).mantissa / extent * 2.0**self.bits  # a power of two, so whole numbers stay exact
        whole = (words * scale).round()
        # Our distortions see only differences. Another gets the codebook's own units.
        self.words = whole - whole.amin() if self.keys_differ else whole / scale
        self.factors = None
        if self.keys_differ and distortion in distortions.TERMS:
            self.factors = [self._factors(side) for side in (UP, LEFT)]
        self.tables = None
        if self.count <= _MOST_TABULATED:
            self.tables = [self._side_keys(self.places, side) for side in (UP, LEFT)]

    def with_size(self, size: int) -> "DistortionRanker":
        other = copy.copy(self)
        other.size = size
        return other

    def _factors(self, side: int) -> tuple[Tensor, Tensor]:
        """Returns two matrices whose product is the side's keys: N |a - b|², and for the upper side the index too.

        Row k of the first stands for codeword k as a neighbour, and of the second as a candidate.
        """
        words = turned(self.words, side)
        a, b = distortions.TERMS[self.distortion](words, words)
        a_norms = self.count * a.square().sum(1, keepdim=True)
        b_norms = self.count * b.square().sum(1, keepdim=True)
        if side == UP:
            b_norms = b_norms + self.places[:, None]
        ones = torch.ones_like(a_norms)
        of_neighbours = torch.cat([-2 * self.count * a, a_norms, ones], 1)
        of_candidates = torch.cat([b, ones, b_norms], 1)
        return of_neighbours, of_candidates

    def _side_keys(self, neighbours: Tensor, side: int) -> Tensor:
        """Returns one side's share of the keys (k, N), beside the codewords `neighbours`."""
        if self.factors is not None:
            of_neighbours, of_candidates = self.factors[side]
            return of_neighbours[neighbours] @ of_candidates.T
        above = turned(self.words[neighbours], side)
        candidates = turned(self.words, side)
        if not self.keys_differ:
            return checked_costs(self.distortion, above, candidates, finite=above.is_cpu)
        if self.distortion is distortions.weighted_side_match:
            floor = distortions.ROUGHNESS_FLOOR * 2.0 ** (self.bits - _PIXEL_BITS)
            costs = (distortions.weighted_side_match(above, candidates, floor) * 2**_WEIGHT_BITS).floor_()
        else:
            costs = self.distortion(above, candidates)
        return costs * self.count + self.places if side == UP else costs * self.count

    def keys(self, state: Tensor) -> Tensor:
        upper = state // self.span
        left = state % self.span
        if self.tables is not None:
            return self.tables[UP].index_select(0, upper).add_(self.tables[LEFT].index_select(0, left))
        if self.factors is not None and self.words.shape[-1] == 1:  # a block of 1 is the same from either side
            of_neighbours, of_candidates = self.factors[LEFT]
            return torch.addmm(self.places.double(), of_neighbours[upper] + of_neighbours[left], of_candidates.T)
        return self._side_keys(upper, UP).add(self._side_keys(left, LEFT))


def ranker_for(codebook: Tensor, state_size: int | None, distortion: str | Distortion) -> DistortionRanker | None:
    """Returns the codebook's ranker, or None for plain VQ, which has no `state_size`."""
    if state_size is None:
        return None
    return DistortionRanker(codebook, distortions.find_distortion(distortion), state_size)
