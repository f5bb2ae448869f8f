"""The light filter in floating point, and the steps that train it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from smvq_torch.learned.filters import light
from smvq_torch.learned.filters.kernels.torch.light import Units, taps_of, units_of
from smvq_torch.learned.filters.light import LightWeights
from smvq_torch.learned.kernels.torch.samples import downscaled_plane
from smvq_torch.learned.plan import Plan
from smvq_torch.learned.scales import BLOCK, WEIGHTING_STRENGTHS
from smvq_torch.learned.stages import Decoded
from smvq_torch.side_match.blocks import to_blocks

_BATCH = 512  # units
_SCALE = 1 << light.WEIGHT_BITS
_LIMITS = (0.6, 0.2, 0.19)  # of each of the three weights, whose sum must stay under 1
_ERROR_FLOOR = 0.005  # in squared steps: it keeps crops that are nearly exact from ruling the loss
_EPSILON = 1e-9  # keeps the ratio of two errors finite


class LightCase(NamedTuple):
    """What the light filter trains on, with a row for each unit."""

    units: Units
    errors: Tensor  # int16 (n, 8, 8): the source less the decoded samples
    weighting_strengths: Tensor
    weights: Tensor  # 1 over the mean squared error of its plane, so that decibels count


def light_case(crop: Tensor, plan: Plan, decoded: Decoded, plane: int) -> LightCase:
    downscale = plan.downscales[plane > 0]
    units = units_of(plan, decoded, plane, crop.device)
    source = downscaled_plane(crop, plane, BLOCK, downscale)
    errors = to_blocks(source, BLOCK).view(-1, BLOCK, BLOCK) - units.samples
    steps = units.steps / light.CLIP_FACTORS[0]
    usual = errors.float().square().mean() + _ERROR_FLOOR * steps.square().mean()
    return LightCase(
        units,
        errors,
        weighting_strengths=torch.full_like(units.steps, plan.weighting_strengths[plane > 0]),
        weights=(1 / usual).expand(len(errors)),
    )


def joined_cases(cases: list[LightCase]) -> LightCase:
    unit_fields = zip(*(case.units for case in cases), strict=True)
    return LightCase(
        units=Units(*map(torch.cat, unit_fields)),
        errors=torch.cat([case.errors for case in cases]),
        weighting_strengths=torch.cat([case.weighting_strengths for case in cases]),
        weights=torch.cat([case.weights for case in cases]),
    )


class FloatLight(nn.Module):
    """The light filter of one kind of plane. All places share a part of each weight, so that it is learned quickly."""

    def __init__(self, neighbours: int, tags: int) -> None:
        super().__init__()
        self.taps = neighbours * len(light.CLIP_SHIFTS)
        self.shared = nn.Parameter(torch.zeros(self.taps, 1))
        self.by_place = nn.Parameter(torch.zeros(light.POSITIONS * light.GAIN_CLASSES, self.taps * BLOCK**2))
        self.by_mode = nn.Parameter(torch.zeros(tags, self.taps))
        self.by_emphasis = nn.Parameter(torch.zeros(WEIGHTING_STRENGTHS, self.taps))

    def forward(self, units: Units, weighting_strengths: Tensor) -> Tensor:
        """Return the change to each sample, (n, 8, 8)."""
        of_unit = F.embedding(units.modes, self.by_mode) + F.embedding(weighting_strengths, self.by_emphasis)
        by_place = F.embedding(units.classes, self.by_place).unflatten(1, (self.taps, -1))
        weights = by_place + (of_unit[..., None] + self.shared)
        taps = taps_of(units, self.taps).flatten(2)
        return (weights * taps).sum(1).view(-1, BLOCK, BLOCK)

    def train_on(
        self, case: LightCase, steps: int, descend: Callable[[Tensor], object], random: np.random.Generator
    ) -> float:
        """Take steps on random units of the case. Returns what the filter did to the squared error, in dB."""
        totals = case.weights.new_zeros(2)
        batches = torch.from_numpy(random.integers(len(case.errors), size=(steps, _BATCH)))
        for index in batches.to(totals.device):
            errors = case.errors[index].float()
            weights = case.weights[index] / _BATCH
            left = errors - self(case.units.some(index), case.weighting_strengths[index])
            before = weights @ errors.square().mean((1, 2))
            after = weights @ left.square().mean((1, 2))
            descend(after)
            totals += torch.stack([before, after.detach()])
        total_before, total_after = totals + _EPSILON
        return float(10 * (total_after / total_before).log10())

    @torch.no_grad()
    def export(self, name: str) -> dict[str, np.ndarray]:
        by_place = (self.by_place.unflatten(1, (self.taps, -1)) + self.shared).unflatten(2, (BLOCK, BLOCK))
        parts = zip(LightWeights._fields, (by_place, self.by_mode, self.by_emphasis), _LIMITS, strict=True)
        return {
            f"{name}.{field}": (part.clamp(-limit, limit) * _SCALE).round().short().cpu().numpy()
            for field, part, limit in parts
        }

    @torch.no_grad()
    def restore(self, weights: LightWeights) -> None:
        self.shared.zero_()
        for parameter, stored in zip((self.by_place, self.by_mode, self.by_emphasis), weights, strict=True):
            parameter.copy_(torch.from_numpy(stored / _SCALE).flatten(1))
