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
_OUTSIDE_THE_WINDOW = 2**31 - 1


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
        """(k,) numbered states -> (k, N), which rise with the cost."""

    def expect(self, blocks: int) -> None:  # noqa: B027
        """So many blocks are about to be coded."""

    def state_blocks(self, neighbours: Tensor) -> Tensor:
        """(k, neighbours) codewords -> the two that make the state."""
        return neighbours

    def first(self, keys: Tensor) -> Tensor:
        if self.keys_differ:
            return keys.topk(self.size, largest=False).indices
        return keys.argsort(stable=True)[:, : self.size]

    def state_codebooks(self, state: Tensor) -> Tensor:
        """(k,) -> (k, M) indices."""
        return self.first(self.keys(state))

    def ranks_of(self, state: Tensor, index: Tensor) -> Tensor:
        """(k,): each codeword's place in its state's order."""
        ranks = []
        part = rows_at_once(self.count, self.device)
        for states, indices in zip(state.split(part), index[:, None].split(part), strict=True):
            keys = self.keys(states)
            key = keys.gather(1, indices)
            ranks.append(((keys < key) | ((keys == key) & (self.places < indices))).sum(1))
        return torch.cat(ranks)


class TableRanker(Ranker):
    """For a `StateFunction`, whose costs are tables. It tabulates the state codebooks too, once that would pay."""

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
        self._ranked, self._table_bytes = 0, 2 * self.states * self.size
        self.reserved = Reserved(device, self._table_bytes if self._table_bytes <= TABLE_BYTES else 0)

    def expect(self, blocks: int) -> None:
        """Tabulate every state once as many blocks have come as would cost half as much to rank."""
        self._ranked += blocks
        if self.table is None and self._table_bytes <= TABLE_BYTES and 2 * self._ranked >= self.states:
            parts = torch.arange(self.states, device=self.device).split(rows_at_once(self.count, self.device))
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
        return super().state_codebooks(state) if self.table is None else self.table.index_select(0, state).long()

    def state_blocks(self, neighbours: Tensor) -> Tensor:
        """Of four neighbours, the two that `side_match.edge_states` chooses."""
        if not len(self.classes):
            return neighbours
        classes = self.classes.take(neighbours)
        mask = ((classes == self.continuing).long() << torch.arange(4, device=self.device)).sum(1)
        other = 1 + self.unlikeness.take(neighbours[:, :1] * self.span + neighbours[:, 1:]).argmax(1)
        by_edge = (mask > 0) | ~((classes > SHADE) & (classes < ABSENT)).any(1)
        chosen = torch.where(by_edge[:, None], self.first_two.index_select(0, mask), torch.stack([0 * other, other], 1))
        return neighbours.gather(1, chosen)


table_ranker = cached(TableRanker)


class DistortionRanker(Ranker):
    """For a codebook of floats, (N, C, b, b), and the neighbours above and to the left.

    It ranks on an integer copy of the codebook, held in float64, so that every device finds the same order.
    """

    def __init__(self, codebook: Tensor, distortion: Distortion, size: int) -> None:
        super().__init__(len(codebook), size, codebook.device)
        self.distortion = distortion
        self.keys_differ = distortion in distortions.NAMED.values()  # another's costs need not be whole numbers
        # A key is a cost times N, plus an index. A cost has at most 2 bits + 5 for each sample of a side.
        spare = _EXACT_BITS - 5 - self.count.bit_length() - codebook[0, :, 0].numel().bit_length()
        self.bits = min(spare // 2, _MOST_BITS)
        words = codebook.detach().double()
        extent = (words.amax() - words.amin()).clamp_min(1e-100)
        scale = torch.frexp(extent).mantissa / extent * 2.0**self.bits  # a power of two, so whole numbers stay exact
        whole = (words * scale).round()
        # Our distortions see only differences. Another gets the codebook's own units.
        self.words = whole - whole.amin() if self.keys_differ else whole / scale
        self.tables = self.factors = None
        terms = distortions.TERMS[distortion] if self.keys_differ and distortion in distortions.TERMS else None
        if terms is not None:
            self.factors = [self._factors(*terms(*[turned(self.words, side)] * 2), side) for side in (UP, LEFT)]
        if self.count <= _MOST_TABULATED:
            self.tables = [self._side_keys(self.places, side) for side in (UP, LEFT)]

    def with_size(self, size: int) -> "DistortionRanker":
        other = copy.copy(self)
        other.size = size
        return other

    def _factors(self, of_neighbours: Tensor, of_candidates: Tensor, side: int) -> tuple[Tensor, Tensor]:
        """Two matrices whose product is the side's keys: N |a - b|², and for the upper side the index too."""
        first, second = (self.count * terms.square().sum(1, keepdim=True) for terms in (of_neighbours, of_candidates))
        ones = torch.ones_like(first)
        second = second + self.places[:, None] if side == UP else second
        return torch.cat([-2 * self.count * of_neighbours, first, ones], 1), torch.cat([of_candidates, ones, second], 1)

    def _side_keys(self, neighbours: Tensor, side: int) -> Tensor:
        if self.factors is not None:
            return self.factors[side][0][neighbours] @ self.factors[side][1].T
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
    """None for plain VQ."""
    return (
        None if state_size is None else DistortionRanker(codebook, distortions.find_distortion(distortion), state_size)
    )
