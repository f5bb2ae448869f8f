"""Orders a codebook by how well each codeword continues two neighbours. Nothing here waits for a GPU."""

import torch
from torch import Tensor

from smvq_torch import distortions
from smvq_torch.distortions import Distortion, checked_costs

_MOST_TABULATED = 2048  # codewords. For more, each neighbour's costs are worked out when they are needed.
_EXACT_BITS = 53  # of a float64
_MOST_BITS = 16  # of the integer codebook
_WEIGHT_BITS = 20  # of the fraction of a weighted cost
_PIXEL_BITS = 8  # of the range for which `ROUGHNESS_FLOOR` is meant


class Ranker:
    """Ranks on an integer copy of the codebook, held in float64, so that every device finds the same order.

    Of two codewords with the same cost, the one with the lower index comes first.
    """

    def __init__(self, codebook: Tensor, distortion: Distortion) -> None:
        self.size, self.distortion = len(codebook), distortion
        self.is_ours = distortion in distortions.NAMED.values()
        # A key is a cost times the size, plus an index. A cost has at most 2 bits + 5 for each sample of a side.
        spare = _EXACT_BITS - 5 - self.size.bit_length() - codebook[0, :, 0].numel().bit_length()
        self.bits, words = min(spare // 2, _MOST_BITS), codebook.detach().double()
        spread = (words.amax() - words.amin()).clamp_min(1e-100)
        scale = torch.frexp(spread).mantissa / spread * 2.0**self.bits  # a power of two, so whole numbers stay exact
        whole = (words * scale).round()
        # Our distortions see only differences. Another gets the codebook's own units.
        self.words = whole - whole.amin() if self.is_ours else whole / scale
        self.tables = None
        if self.size <= _MOST_TABULATED:
            upper, left = (self._costs(words, words) for words in (self.words, self.words.mT))
            self.tables = self._with_ties_broken(upper), left

    def _costs(self, above: Tensor, candidates: Tensor) -> Tensor:
        if not self.is_ours:
            return checked_costs(self.distortion, above, candidates, finite=above.is_cpu)
        if self.distortion is distortions.weighted_side_match:
            floor = distortions.ROUGHNESS_FLOOR * 2.0 ** (self.bits - _PIXEL_BITS)
            return (distortions.weighted_side_match(above, candidates, floor) * 2**_WEIGHT_BITS).floor_() * self.size
        return self.distortion(above, candidates) * self.size

    def _with_ties_broken(self, costs: Tensor) -> Tensor:
        return costs + torch.arange(self.size, device=costs.device) if self.is_ours else costs

    def _keys(self, upper: Tensor, left: Tensor) -> Tensor:
        """(k,) indices twice -> (k, N). Under our own distortions no two of a row are equal."""
        if self.tables is not None:
            return self.tables[0].index_select(0, upper).add_(self.tables[1].index_select(0, left))
        above = self._with_ties_broken(self._costs(self.words[upper], self.words))
        return above + self._costs(self.words[left].mT, self.words.mT)

    def best(self, upper: Tensor, left: Tensor, count: int) -> Tensor:
        """(k, count): the first codewords of each state, in order."""
        keys = self._keys(upper, left)
        return keys.topk(count, largest=False).indices if self.is_ours else keys.argsort(stable=True)[:, :count]

    def rank_of(self, upper: Tensor, left: Tensor, index: Tensor) -> Tensor:
        """(k,): each codeword's place in its state's order."""
        keys = self._keys(upper, left)
        key, earlier = keys.gather(1, index[:, None]), torch.arange(self.size, device=keys.device) < index[:, None]
        return ((keys < key) | ((keys == key) & earlier)).sum(1)
