"""The float original of `entry_tables.Refinements`. Spreads are logarithms of variances, in units of the step."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from smvq_torch._runtime.devices.choice import HOST_FLOATS
from smvq_torch.learned.frozen.entry_tables import GAINS, Refinements
from smvq_torch.learned.frozen.model import LIKENESS_WEIGHT_LIMIT, MEAN_SUM_LIMIT
from smvq_torch.learned.frozen.shifts import LIKENESS_BITS, LIKENESS_FLOOR, MEAN_BITS, SPREAD_BITS, SPREAD_WEIGHT_BITS
from smvq_torch.learned.frozen.wiring import AREA
from smvq_torch.learned.layers import BYTE_LIMIT
from smvq_torch.learned.scales import STEP
from smvq_torch.learned.training.frozen.lloyd import BUCKET_WIDTH, LEAST_LOG_VARIANCE

_PACE = 3  # the tables have few samples for each number, and a long way to go
_MEAN_LIMIT = BYTE_LIMIT / 2**MEAN_BITS
_SPREAD_LIMIT = BYTE_LIMIT * BUCKET_WIDTH / 2**SPREAD_WEIGHT_BITS
_FIRST_LIKENESS = (0.5, 0.5, 0.25, 0.5)
_MOST_LIKENESS = 2  # with more, the rounding of small magnitudes would show
_USUAL_DOUBLINGS = 2.0  # taken off the likely magnitude's, so that a slope does not have to fight the table


def _whole(value: Tensor, dtype: type, limit: int) -> np.ndarray:
    return value.detach().round().clamp(-limit, limit).cpu().numpy().astype(dtype)


class Refinement(nn.Module):
    """Its outputs are changes to an entry's own variances, and start as none."""

    def __init__(self, bases: int, spread_features: int, mean_features: int) -> None:
        super().__init__()

        def zeros(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(shape, **HOST_FLOATS))

        self.means, self.spreads = zeros(bases, AREA, mean_features), zeros(bases, AREA, spread_features)
        self.by_entry, self.by_basis, self.by_gain = zeros(bases, GAINS, AREA), zeros(bases, AREA), zeros(GAINS, AREA)
        self.tilt, self.slope = zeros(bases, AREA), zeros(GAINS, AREA)
        self.log_likeness = nn.Parameter(torch.tensor(_FIRST_LIKENESS, **HOST_FLOATS).log())

    def table(self) -> Tensor:
        """(B, GAINS, 64)"""
        return self.by_entry + _PACE * (self.by_basis[:, None] + self.by_gain)

    def mean(self, features: Tensor, basis: Tensor) -> Tensor:
        """features (chunks, n, f), in steps, and each chunk's basis -> (chunks, n, 64)"""
        return features @ self.means.index_select(0, basis).mT

    def spread(self, features: Tensor, likely: Tensor, basis: Tensor, gain: Tensor, weighting: Tensor) -> Tensor:
        """likely: (chunks, n, LIKELY, 64) magnitudes in steps. gain and frequency weighting: (chunks, n)."""
        total = (likely.transpose(2, 3) @ self.log_likeness.exp()) * (STEP / LIKENESS_FLOOR)
        doublings = total.log1p() / math.log(2) - _USUAL_DOUBLINGS
        table = F.embedding(basis[:, None] * GAINS + gain, self.table().flatten(0, 1))
        tilt = weighting[..., None] * self.tilt.index_select(0, basis)[:, None]
        told = features @ self.spreads.index_select(0, basis).mT
        return table + tilt + told + _PACE * F.embedding(gain, self.slope) * doublings

    @torch.no_grad()
    def limit_likeness(self) -> None:
        self.log_likeness.clamp_max_(math.log(_MOST_LIKENESS))

    @torch.no_grad()
    def keep_in_range(self) -> None:
        self.spreads.clamp_(-_SPREAD_LIMIT, _SPREAD_LIMIT)
        self.means.clamp_(-_MEAN_LIMIT, _MEAN_LIMIT)
        room = (MEAN_SUM_LIMIT - self.means.shape[2]) / 2**MEAN_BITS
        self.means.mul_((room / self.means.abs().sum(2, keepdim=True)).clamp_max_(1))

    def export(self, name: str, log_variance: Tensor) -> dict[str, np.ndarray]:
        self.keep_in_range()
        unit, slope = 2**SPREAD_BITS / BUCKET_WIDTH, _PACE * self.slope
        table = log_variance + self.table() - _USUAL_DOUBLINGS * slope - LEAST_LOG_VARIANCE
        tensors = {
            "means": _whole(self.means * 2**MEAN_BITS, np.int8, BYTE_LIMIT),
            "spreads": _whole(self.spreads * 2**SPREAD_WEIGHT_BITS / BUCKET_WIDTH, np.int8, BYTE_LIMIT),
            "table": _whole(table * unit, np.int16, 32767),
            "tilt": _whole(self.tilt * unit, np.int16, 32767),
            "likeness": _whole(self.log_likeness.exp() * 2**LIKENESS_BITS, np.int16, LIKENESS_WEIGHT_LIMIT),
            "slope": _whole(slope * unit, np.int16, 32767),
        }
        return {f"{name}.{key}": value for key, value in tensors.items()}

    @torch.no_grad()
    def restore(self, stored: Refinements, log_variance: Tensor) -> None:
        means, spreads, table, tilt, likeness, slope = (torch.from_numpy(part).to(log_variance) for part in stored[:-1])
        unit = 2**SPREAD_BITS / BUCKET_WIDTH
        self.means.copy_(means / 2**MEAN_BITS)
        self.spreads.copy_(spreads * BUCKET_WIDTH / 2**SPREAD_WEIGHT_BITS)
        self.by_entry.copy_((table + _USUAL_DOUBLINGS * slope) / unit + LEAST_LOG_VARIANCE - log_variance)
        self.tilt.copy_(tilt / unit)
        self.slope.copy_(slope / unit / _PACE)
        self.log_likeness.copy_((likeness.clamp_min(0.25) / 2**LIKENESS_BITS).log())
