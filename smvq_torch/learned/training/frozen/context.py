"""Gathers the network's inputs for a block from its decoded neighbours, as the numba kernels do."""

from typing import NamedTuple

import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import upload
from smvq_torch.entropy.fixed_point import log2_table
from smvq_torch.learned.frozen.entry_tables import FIRST_BASIS_TAG, MISSING, NO_BASIS_TAG
from smvq_torch.learned.frozen.kernels.records import PlaneSet
from smvq_torch.learned.frozen.layout import Settings
from smvq_torch.learned.frozen.shifts import (
    CFL_BITS,
    CFL_LIMIT,
    CONTEXT_SHIFT,
    DAMPING_SHIFT,
    INVERSE_BITS,
    MEAN_SHIFT,
    RESIDUAL_SHIFT,
    SCALE_FLOOR_SHIFT,
)
from smvq_torch.learned.frozen.wiring import (
    ACTIVITY_INPUT,
    AREA,
    BORDER,
    BORDER_BITS,
    CONTEXT,
    CONTEXT_SIZE,
    DOWNSCALE_INPUT,
    FIT_INPUT,
    LEFT,
    MEAN_INPUT,
    NEAR,
    NEIGHBOURS,
    REFERENCE_FEATURES,
    REFERENCE_INPUT,
    SCALE_INPUT,
    STEP_INPUT,
    UPPER,
    UPPER_RIGHT,
    WEIGHTING_INPUT,
)
from smvq_torch.learned.scales import LEVEL_ACTIVATION, LIMIT, REFERENCE_STEP, rounded
from smvq_torch.side_match.schedule import Schedule


class Inputs(NamedTuple):
    values: Tensor  # (k, inputs), in 1/512
    tags: Tensor  # (k, 2 sources): rows of the flattened embedding
    mean: Tensor  # (k, 1)
    scale: Tensor  # (k, 1)


class BlockRows(NamedTuple):
    """Some blocks of a plane, with a row for each."""

    slots: Tensor  # (k,)
    around: Tensor  # (k, 4)
    step: Tensor  # (k, 1)
    flat: Tensor  # (k, 1)
    downscale: Tensor  # (k, 1)
    weighting: Tensor  # (k, 1)

    @classmethod
    def of(cls, schedule: Schedule, settings: Settings, device: torch.device) -> "BlockRows":
        columns = (upload(column[:, None], device, torch.int64) for column in settings)
        slots = torch.arange(schedule.size, device=device)
        return cls(slots, upload(schedule.neighbours, device, torch.int64), *columns)

    def some(self, rows: slice | Tensor) -> "BlockRows":
        return BlockRows(*(column[rows] for column in self))


def in_coefficient_units(samples: Tensor, step: Tensor) -> Tensor:
    return rounded(samples * (torch.full_like(step, 1 << INVERSE_BITS) // step), RESIDUAL_SHIFT)


def likely_blocks(samples: Tensor, plane: int, blocks: BlockRows) -> Tensor:
    """(k, LIKELY - 1, 64): all but the prediction."""
    upper, left, upper_right = (samples[plane].index_select(0, blocks.around[:, k]) for k in (UPPER, LEFT, UPPER_RIGHT))
    return torch.stack([upper, left, samples[plane - 1].index_select(0, blocks.slots) if plane else upper_right], 1)


class ContextReader:
    def __init__(self, device: torch.device) -> None:
        self.neighbour = upload(CONTEXT[:, 0], device)
        self.place = upload(AREA * CONTEXT[:, 0] + CONTEXT[:, 1], device)
        self.log2 = upload(log2_table(), device)

    def _centred(self, samples: Tensor, around: Tensor, count: int) -> tuple[Tensor, Tensor]:
        present = around < len(samples) - 1
        blocks = samples.index_select(0, around.flatten()).view(-1, NEIGHBOURS * AREA)
        context = blocks.index_select(1, self.place[:count]).long()
        total = context[:, :BORDER].sum(1, keepdim=True)
        mean = rounded(torch.where(present[:, :2].all(1, keepdim=True), total, 2 * total), BORDER_BITS)
        return context - mean * present.index_select(1, self.neighbour[:count]), mean

    def _log2(self, x: Tensor) -> Tensor:
        return self.log2.take(x)

    def inputs(self, decoded: PlaneSet[Tensor], plane: int, blocks: BlockRows, tag_count: int) -> Inputs:
        (samples, entries), slots, around, step = decoded, blocks.slots, blocks.around, blocks.step
        context, mean = self._centred(samples[plane], around, CONTEXT_SIZE)
        floor, log_step = (step >> SCALE_FLOOR_SHIFT) + 1, self._log2(step)
        scale = context.abs().sum(1, keepdim=True) // CONTEXT_SIZE + floor
        inverse = torch.full_like(scale, 1 << INVERSE_BITS) // scale
        features = {
            SCALE_INPUT: self._log2(scale) - log_step,
            STEP_INPUT: log_step - self.log2[REFERENCE_STEP],
            MEAN_INPUT: mean >> MEAN_SHIFT,
            DOWNSCALE_INPUT: LEVEL_ACTIVATION * blocks.downscale,
            WEIGHTING_INPUT: LEVEL_ACTIVATION * blocks.weighting,
        }
        sources = [entries[plane].index_select(0, around.flatten()).view(-1, NEIGHBOURS, 2).long()]
        damping, near, references = NEAR * ((step >> DAMPING_SHIFT).square() + 1), context[:, :NEAR], []
        for reference in range(plane):
            other, reference_mean = self._centred(samples[reference], around, NEAR)
            both = (near * other).sum(1, keepdim=True)
            reference_energy = other.square().sum(1, keepdim=True) + damping
            alpha = ((both << CFL_BITS) // reference_energy).clamp(-CFL_LIMIT, CFL_LIMIT)
            detail = samples[reference].index_select(0, slots) - reference_mean
            references.append((alpha * detail >> CFL_BITS) * inverse >> CONTEXT_SHIFT)
            energy = near.square().sum(1, keepdim=True) + damping
            features[FIT_INPUT + REFERENCE_FEATURES * reference] = 2 * alpha * both // energy
            activity = detail.abs().sum(1, keepdim=True) // AREA + floor
            features[ACTIVITY_INPUT + REFERENCE_FEATURES * reference] = self._log2(activity) - log_step
            sources.append(entries[reference].index_select(0, slots)[:, None].long())
        if plane == 1:  # the second reference is absent
            references.append(torch.zeros_like(references[0]))
            sources.append(torch.full_like(sources[1], MISSING))
        unused = torch.zeros_like(mean)
        columns = [features.get(slot, unused) for slot in range(CONTEXT_SIZE, REFERENCE_INPUT)]
        values = torch.cat([context * inverse >> CONTEXT_SHIFT, *columns, *references], 1).clamp_(-LIMIT, LIMIT)
        gain, basis = torch.cat(sources, 1).unbind(2)
        first = torch.arange(gain.shape[1], device=gain.device) * tag_count
        basis_tag = torch.where((gain > 0) & (gain < MISSING), FIRST_BASIS_TAG + basis, NO_BASIS_TAG)
        return Inputs(values, torch.cat([first + gain, first + basis_tag], 1), mean, scale)
