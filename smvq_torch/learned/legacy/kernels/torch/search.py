"""Finds the entry and the levels of least D + λR, for all the blocks of a wave at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from smvq_torch.bitstream.fixed_point import exp2_table, log2_table
from smvq_torch.learned.legacy import entry_tables
from smvq_torch.learned.legacy.entry_tables import (
    COARSE_BIN_OFFSET,
    COARSE_BIN_SHIFT,
    COST_BINS,
    FINE_BIN_SHIFT,
    GAINS,
    LEAST_CODED_BITS,
    LEVELS,
    PLACE_BITS,
    Effort,
    PlaneModel,
)
from smvq_torch.learned.legacy.kernels.protocol import Chosen, Expected
from smvq_torch.learned.legacy.kernels.torch.spread import Spread
from smvq_torch.learned.legacy.shifts import (
    BASIS_BITS,
    LOGIT_TO_LENGTH,
    MEAN_BITS,
    SYNTHESIS_SHIFT,
    TOP_WEIGHT_LOG,
    WEIGHT_SUM_SHIFT,
    WEIGHTED_LIMIT,
    WEIGHTING_BITS,
)
from smvq_torch.learned.legacy.wiring import AREA
from smvq_torch.learned.scales import COEFFICIENT_BITS, HALF_STEP, LOG_BITS, rounded
from smvq_torch.learned.trellis import ENTERED_FROM, UNREACHED
from smvq_torch.runtime.devices.transfer import upload


def _least(costs: Tensor, count: int) -> Tensor:
    """The places of each row's least costs, in order, with ties going to the lower place."""
    keys = (costs << PLACE_BITS) + torch.arange(costs.shape[1], device=costs.device)
    return keys.topk(min(count, costs.shape[1]), largest=False).indices


def _rows(table: Tensor, index: Tensor) -> Tensor:
    """table (k, n, 64), index (k, m) -> (k, m, 64)"""
    return table.gather(1, index[..., None].expand(-1, -1, AREA))


class Found(NamedTuple):
    entries: Tensor  # (k, 2)
    values: Tensor  # (k, 64)
    levels: Tensor
    buckets: Tensor


class EntrySearch:
    def __init__(self, plane: PlaneModel, device: torch.device) -> None:
        codebook, self.spread = plane.codebook, Spread(plane, device)
        self.weight = codebook.rate_weight
        self.analysis, self.weightings, self.means = (
            upload(table, device, torch.float64)
            for table in (plane.analysis_rows(), plane.refinements.weightings, plane.refinements.means)
        )
        self.synthesis = upload(plane.synthesis, device)
        self.basis_bias, self.points, self.rates, self.estimates = (
            upload(table, device, torch.int32)
            for table in (codebook.basis_bias, codebook.points, codebook.rates, codebook.estimates)
        )
        self.exp2, self.log2 = upload(exp2_table(), device), upload(log2_table(), device)
        self.thresholds = upload(entry_tables.GAIN_ENERGY, device)
        self.came_from = upload(ENTERED_FROM[..., 0].T, device).flatten()  # by way, then by state
        self.subset = upload((2 * (ENTERED_FROM[..., 0] & 1) + ENTERED_FROM[..., 1]).T, device).flatten()

    def _rates(self, logits: Tensor) -> Tensor:
        below = (logits.amax(-1, keepdim=True) - logits).long()
        total = self.exp2.take(below.clamp_max(len(self.exp2) - 1)).sum(-1, keepdim=True)
        norm = self.log2.take(total >> WEIGHT_SUM_SHIFT) - TOP_WEIGHT_LOG
        return (LOGIT_TO_LENGTH * below + norm) * self.weight >> LOG_BITS

    def _estimate(self, basis: Tensor, gain: Tensor, bins: Tensor) -> Tensor:
        cells = torch.add(bins, self.spread.usual(basis, gain), alpha=COST_BINS)
        return self.estimates.flatten().index_select(0, cells.flatten()).view(cells.shape).sum(-1)

    def _trellis(self, coefficients: Tensor, buckets: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """(n, 64) twice -> the paths' costs (8, n), the ways (64, 8, n), and levels and points (64, 4, n)."""
        subset = torch.arange(4, device=buckets.device, dtype=torch.int32)[:, None]
        magnitude = coefficients.T.contiguous().abs().clamp_max(entry_tables.MAGNITUDE_LIMIT)[:, None]
        lower = (magnitude + HALF_STEP * (subset >> 1)) >> COEFFICIENT_BITS
        levels = lower + ((lower ^ subset) & 1)
        cells = ((2 * buckets.T[:, None] + (subset >> 1)) * LEVELS + levels).flatten()
        points = self.points.flatten().index_select(0, cells).view(levels.shape)
        costs = (magnitude - points).square() + self.rates.flatten().index_select(0, cells).view(levels.shape)
        paths = costs.new_full((8, len(buckets)), UNREACHED)
        paths[0].zero_()
        ways = []
        for branches in costs.index_select(1, self.subset).unbind(0):
            first, second = (paths.index_select(0, self.came_from) + branches).chunk(2)
            ways.append(second < first)
            paths = torch.minimum(first, second)
        return paths, torch.stack(ways), levels, points

    def _trace(self, state: Tensor, ways: Tensor) -> Tensor:
        """The last state (1, k) and the ways (64, 8, k) -> each coefficient's subset (64, 1, k)."""
        branches = ways * 8 + torch.arange(8, device=ways.device)[:, None]
        taken = []
        for choices in reversed(branches.unbind(0)):
            taken.append(choices.gather(0, state))
            state = self.came_from.take(taken[-1])
        return self.subset.take(torch.stack(taken[::-1]))

    def _mean_features(self, hints: Tensor) -> Tensor:
        return hints[:, hints.shape[1] - self.means.shape[2] :].double()

    def _weighted(self, residual: Tensor, emphasis: Tensor) -> Tensor:
        if not len(self.weightings):
            return residual
        every = (residual.double() @ self.weightings.flatten(0, 1).T).view(len(residual), -1, AREA)
        weighted = rounded(_rows(every, emphasis)[:, 0].long(), WEIGHTING_BITS).clamp_(-WEIGHTED_LIMIT, WEIGHTED_LIMIT)
        return torch.where(emphasis > 0, weighted, residual)

    def search(self, residual: Tensor, emphasis: Tensor, expected: Expected[Tensor], effort: Effort) -> Found:
        """residual: int64 (k, 64), in coefficient units."""
        count, device, logits = len(residual), residual.device, expected.logits
        residual = self._weighted(residual, emphasis)
        energy = residual.square().sum(1, keepdim=True)
        gain_rates = self._rates(logits[:, :GAINS])
        centre = (1 + (energy > self.thresholds).sum(1, keepdim=True)).clamp(2, GAINS - 2)
        gains = centre + torch.arange(-1, 2, device=device)
        bias = self.basis_bias.index_select(0, gains.flatten()).view(count, 3, -1)
        rates = self._rates(logits[:, None, GAINS:] + bias) + gain_rates.gather(1, gains)[..., None]

        tried, mean_features = min(effort.tried, self.synthesis.shape[1]), self._mean_features(expected.hints)
        products = (
            torch.cat([residual.double(), mean_features], 1) @ self.analysis[: AREA * tried].T
        )  # float64, with sums below 2**31
        coefficients = rounded(products.int(), BASIS_BITS).view(count, -1, AREA)
        magnitude = coefficients.abs()
        coarse = (magnitude >> COARSE_BIN_SHIFT) + COARSE_BIN_OFFSET
        bins = torch.minimum(magnitude >> FINE_BIN_SHIFT, coarse).clamp_max_(COST_BINS - 1)
        basis = torch.arange(tried, device=device)
        basis = _least(self._estimate(basis, centre, bins) + rates[:, 1, :tried], effort.kept)

        rate = rates.gather(2, basis[:, None].expand(-1, 3, -1)).transpose(1, 2).flatten(1)
        basis, gain = basis[..., None].expand(-1, -1, 3).flatten(1), gains.repeat(1, basis.shape[1])
        order = _least(self._estimate(basis, gain, _rows(bins, basis)) + rate, effort.finalists)
        basis, gain, rate = (column.gather(1, order) for column in (basis, gain, rate))

        coefficients = _rows(coefficients, basis).flatten(0, 1)
        buckets = self.spread.find(basis, gain, emphasis, expected.hints).flatten(0, 1)
        paths, ways, levels, points = self._trellis(coefficients, buckets)
        costs, last = paths.min(0)
        cost, best = (costs.view(count, -1) + rate).min(1, keepdim=True)
        winner = best[:, 0] + torch.arange(count, device=device) * order.shape[1]
        subset = self._trace(last.index_select(0, winner)[None], ways.index_select(2, winner))

        nothing = energy + gain_rates[:, :1]
        coded = (cost < nothing) & (nothing > gain_rates[:, 1:].amin(1, keepdim=True) + LEAST_CODED_BITS * self.weight)
        sign = torch.where(coefficients.index_select(0, winner) < 0, -1, 1) * coded
        levels, values = (table.index_select(2, winner).gather(1, subset)[:, 0].T * sign for table in (levels, points))
        entries = torch.cat([gain.gather(1, best), basis.gather(1, best)], 1) * coded
        return Found(entries, values, levels, buckets.index_select(0, winner))

    def residual(self, chosen: Chosen[Tensor], hints: Tensor, step: Tensor, emphasis: Tensor) -> Tensor:
        """The inverse transform: float64, with sums below 2**40."""
        (gain, basis), values = chosen.entries.long().unbind(1), chosen.values
        if len(self.means):
            means = torch.bmm(self.means.index_select(0, basis), self._mean_features(hints)[..., None])[..., 0]
            values = values + rounded(means.long(), MEAN_BITS) * (gain[:, None] > 0)
        vectors = self.synthesis.flatten(0, 1).index_select(0, emphasis[:, 0] * self.synthesis.shape[1] + basis)
        total = torch.bmm(values.double()[:, None], vectors.double())[:, 0].long()
        return rounded(total * step, SYNTHESIS_SHIFT)
