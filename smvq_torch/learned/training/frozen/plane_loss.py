"""What a plane's network and refinement are trained to lessen: about the cost of coding each block, in nats."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from smvq_torch._runtime.devices.choice import HOST_FLOATS
from smvq_torch.learned.frozen.entry_tables import GAINS
from smvq_torch.learned.frozen.wiring import AREA
from smvq_torch.learned.training.frozen.lloyd import FLOOR, LEAST_LOG_VARIANCE, MOST_LOG_VARIANCE
from smvq_torch.learned.training.frozen.networks import StateNetwork
from smvq_torch.learned.training.frozen.refinement import Refinement
from smvq_torch.learned.training.frozen.samples import CHUNK, Samples
from smvq_torch.learned.training.frozen.weighting import STRENGTHS, low_pass

_FREEDOM = 4  # of the Student's t that stands in for the cost of a coefficient
_STRAYING = 2e-4  # the cost of a spread beyond the buckets
_DEAD_ZONE = 0.1  # in steps: how far the search moves each threshold away from 0


class Fit(NamedTuple):
    nats: Tensor  # the mean
    residual: Tensor  # (n, 64), with its frequency weighting
    coefficients: Tensor  # (n, 64), less their means
    weights: Tensor  # (n, 64): what each one's square costs, at the margin


def _level_nats(levels: Tensor, odd: Tensor, log_variance: Tensor) -> Tensor:
    """The cost of the levels that were really sent, under a Laplacian. Counting calibrates the tables afterwards."""
    point = (levels.abs() - odd / 2).clamp_min(0)
    edge = torch.where(point == 0, 0.5 - odd / 4, point + 0.5) + _DEAD_ZONE
    start = torch.where(point == 0, 0, (point - 0.5).clamp_min(0.25) + _DEAD_ZONE)
    limited = log_variance.clamp(LEAST_LOG_VARIANCE, MOST_LOG_VARIANCE)
    decay = math.sqrt(2) * (-0.5 * limited).exp()
    # The optimiser follows even a tiny slope, so a coefficient that is never sent would sink without end.
    return start * decay - (-((start - edge) * decay).expm1()).log() + _STRAYING * (log_variance - limited).square()


class PlaneLoss(nn.Module):
    """It holds all that gradients change, and no more, so that processes can share it."""

    low_pass: Tensor
    strengths: Tensor

    def __init__(self, network: StateNetwork, refinement: Refinement | None) -> None:
        super().__init__()
        self.network, self.refinement = network, refinement
        self.register_buffer("low_pass", low_pass().float(), persistent=False)
        self.register_buffer("strengths", torch.tensor(STRENGTHS, **HOST_FLOATS), persistent=False)

    def forward(self, samples: Samples, bases: Tensor, log_variances: Tensor) -> Fit:
        """The samples come in chunks."""
        (gain, basis), refinement = samples.entries.unbind(1), self.refinement
        outputs = self.network(samples.inputs, samples.tags, gain)
        prediction, gain_logits, basis_logits, features = outputs.split(
            [AREA, GAINS, len(bases), self.network.features], 1
        )
        prediction, coded = samples.scale * prediction, gain[:, None] > 0
        residual = samples.target - prediction
        residual = residual + self.strengths[samples.weighting, None] * (residual @ self.low_pass)
        nats = F.cross_entropy(gain_logits * math.log(2), gain, reduction="none")
        nats = nats + F.cross_entropy(basis_logits * math.log(2), basis, reduction="none") * coded[:, 0]

        def chunked(rows: Tensor) -> Tensor:
            return rows.unflatten(0, (-1, CHUNK))

        shared = basis[::CHUNK]
        transposed = bases.index_select(0, shared).mT
        coefficients = (chunked(residual) @ transposed).flatten(0, 1)
        log_variance = log_variances.flatten(0, 1).index_select(0, basis * GAINS + gain)
        if refinement is not None:
            spread_features, mean_features = features.split([refinement.spreads.shape[2], refinement.means.shape[2]], 1)
            coefficients = (
                coefficients - refinement.mean(chunked(mean_features * samples.scale), shared).flatten(0, 1) * coded
            )
            likely = torch.cat([samples.likely, prediction.detach()[:, None]], 1)
            likely = (chunked(likely - likely.mean(2, keepdim=True)).flatten(1, 2) @ transposed).abs_()
            told = chunked(spread_features), likely.unflatten(1, (CHUNK, -1)), shared, chunked(gain)
            log_variance = log_variance + refinement.spread(*told, chunked(samples.weighting)).flatten(0, 1) * coded
            nats = nats + _level_nats(samples.levels, samples.odd, log_variance).sum(1) * coded[:, 0]
        variance = _FREEDOM * (log_variance.detach().clamp_max(MOST_LOG_VARIANCE).exp() + FLOOR)
        error = coefficients.square() / variance
        nats = nats + (_FREEDOM + 1) / 2 * error.log1p().sum(1)
        weights = samples.worth[:, None] * (_FREEDOM + 1) / (variance * (1 + error.detach()))
        return Fit((samples.worth * nats).mean(), residual.detach(), coefficients.detach(), weights)
