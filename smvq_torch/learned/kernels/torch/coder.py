"""`learned` on any torch device. Nothing in the wave loop waits for the host."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from smvq_torch.learned.kernels.protocol import Chosen, Expected
from smvq_torch.learned.kernels.torch.layers import ExactLayer
from smvq_torch.learned.kernels.torch.picture import apply_change, filter_change, filter_inputs, to_samples
from smvq_torch.learned.kernels.torch.search import LatticeSearch
from smvq_torch.learned.kernels.torch.state import ContextReader, Inputs
from smvq_torch.learned.lattice import EFFORTS, GAINS, MISSING, LearnedModel, PlaneModel
from smvq_torch.learned.scales import (
    ACTIVATION_BITS,
    INVERSE_BITS,
    LIMIT,
    LOGIT_LIMIT,
    LOGIT_SHIFT,
    RESIDUAL_SHIFT,
    SAMPLE_LIMIT,
    rounded,
)
from smvq_torch.learned.slots import AREA, BLOCK, BLOCK_CELLS, LOGIT_SLOT
from smvq_torch.runtime import transfer
from smvq_torch.runtime.backends import CPU_BATCH_PIXELS, GPU_BATCH_PIXELS
from smvq_torch.runtime.cache import kept
from smvq_torch.runtime.transfer import upload
from smvq_torch.waves.blocks import from_blocks, to_blocks
from smvq_torch.waves.schedule import Schedule, Size

_TILE = 96  # blocks on a side of what is filtered at once


class DevicePlane:
    def __init__(self, model: PlaneModel, device: torch.device) -> None:
        self.layers = [ExactLayer(layer, device) for layer in model.network.layers]
        self.tag_count = model.network.embedding.shape[1]
        self.embedding = upload(model.network.embedding, device, torch.float64).flatten(0, 1)
        self.search = LatticeSearch(model.lattices, device)

    def network(self, inputs: Inputs) -> Tensor:
        x = inputs.values.double()
        told = self.embedding.index_select(0, inputs.tags.flatten()).view(*inputs.tags.shape, -1).sum(1)
        hidden = (self.layers[0](x) + told).clamp_(0, LIMIT)
        for layer in self.layers[1:-1]:
            hidden = layer(hidden).clamp_(0, LIMIT)
        return self.layers[-1](torch.cat([x, hidden], 1)).long()


class DeviceModel:
    """A model's weights on a device."""

    def __init__(self, model: LearnedModel, device: torch.device) -> None:
        self.model, self.device = model, device
        self.planes = [DevicePlane(plane, device) for plane in (model.luma, model.chroma)]
        self.filter = [ExactLayer(layer, device) for layer in model.filter]
        self.context = ContextReader(device)


_on_device = kept(DeviceModel)


class LatticeCoder:
    """A batch of pictures with the same number of planes. See `kernels.protocol.LatticeCoder`."""

    def __init__(self, weights: DeviceModel, schedule: Schedule, planes: int, steps: np.ndarray) -> None:
        self.weights, self.schedule, self.picture_steps, self.device = weights, schedule, steps, weights.device
        # The encoder keeps its source here too: a wave's blocks are searched before they are overwritten.
        self.samples = torch.zeros(planes, schedule.size + 1, AREA, dtype=torch.int16, device=self.device)
        self.entries = torch.zeros(planes, schedule.size + 1, 2, dtype=torch.uint8, device=self.device)
        self.entries[:, -1, 0].fill_(MISSING)
        self.neighbours = upload(schedule.neighbours, self.device, torch.int64)
        self.slots = torch.arange(schedule.size, device=self.device)

    def load(self, pictures: Sequence[Tensor]) -> None:
        for picture, slot_at in zip(pictures, self.schedule.slot_at, strict=True):
            blocks, slots = to_blocks(picture.to(self.device), BLOCK), upload(slot_at.ravel(), self.device, torch.int64)
            for part, where in zip(blocks.split(_TILE**2, 1), slots.split(_TILE**2), strict=True):
                self.samples.index_copy_(1, where, to_samples(part))

    def begin(self, plane: int, effort: int | None) -> None:
        self.plane, self.model, self.effort = plane, self.weights.planes[plane > 0], effort
        steps = self.weights.model.plane_steps(self.picture_steps, plane)[self.schedule.plane]
        self.steps = upload(steps[:, None], self.device, torch.int64)
        count = self.schedule.size if effort else 0
        self.logits = self.samples.new_empty(count, GAINS + len(self.model.search.bases))
        self.levels = self.samples.new_empty(count, AREA)

    def state(self, wave: slice) -> Expected[Tensor]:
        blocks = self.samples, self.entries, self.plane, self.slots[wave], self.neighbours[wave], self.steps[wave]
        inputs = self.weights.context.inputs(*blocks, self.model.tag_count)
        outputs = self.model.network(inputs)
        prediction = inputs.mean + rounded(outputs[:, :LOGIT_SLOT] * inputs.scale, ACTIVATION_BITS)
        logits = (outputs[:, LOGIT_SLOT:] >> LOGIT_SHIFT).clamp(-LOGIT_LIMIT, LOGIT_LIMIT).short()
        return Expected(prediction.clamp(-SAMPLE_LIMIT, SAMPLE_LIMIT), logits)

    def choose(self, wave: slice, state: Expected[Tensor]) -> Chosen[Tensor]:
        assert self.effort is not None
        inverse = torch.full_like(self.steps[wave], 1 << INVERSE_BITS) // self.steps[wave]
        residual = rounded((self.samples[self.plane, wave] - state.prediction) * inverse, RESIDUAL_SHIFT)
        entries, levels, values = self.model.search.search(residual, state.logits, EFFORTS[self.effort])
        self.logits[wave].copy_(state.logits)
        self.levels[wave].copy_(levels)
        return Chosen(entries, values)

    def reconstruct(self, wave: slice, state: Expected[Tensor], symbols: Chosen[Tensor]) -> None:
        residual = self.model.search.residual(*symbols, self.steps[wave])
        self.entries[self.plane, wave].copy_(symbols.entries)
        self.samples[self.plane, wave].copy_((state.prediction + residual).clamp(-SAMPLE_LIMIT, SAMPLE_LIMIT))

    def to_host(self, array: Tensor) -> np.ndarray:
        return transfer.download(array)

    def from_host(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device, non_blocking=True)

    def _filtered(self, slot_at: np.ndarray, step: int) -> Tensor:
        slots, grid = upload(slot_at.ravel(), self.device), (slot_at.shape[0], slot_at.shape[1])
        samples = from_blocks(self.samples.index_select(1, slots), grid, BLOCK)
        gains = self.entries[..., 0].index_select(1, slots).view(-1, *grid)
        change = filter_change(self.weights.filter, filter_inputs(samples, gains, step))
        return apply_change(samples, change, step)

    def pictures(self, sizes: Sequence[Size]) -> list[Tensor]:
        halo = len(self.weights.filter) // BLOCK_CELLS + 1  # blocks: a cell for each layer, and one for the local mean
        results = []
        for size, slot_at, step in zip(sizes, self.schedule.slot_at, self.picture_steps.tolist(), strict=True):
            picture = self.entries.new_empty(len(self.samples), *size)
            for i, j in itertools.product(*(range(0, count, _TILE) for count in slot_at.shape)):
                top, left = max(i - halo, 0), max(j - halo, 0)
                tile = self._filtered(slot_at[top : i + _TILE + halo, left : j + _TILE + halo], step)
                target = picture[:, BLOCK * i : BLOCK * (i + _TILE), BLOCK * j : BLOCK * (j + _TILE)]
                target.copy_(
                    tile[:, BLOCK * (i - top) :, BLOCK * (j - left) :][:, : target.shape[1], : target.shape[2]]
                )
            results.append(picture)
        return results


class TorchBackend:
    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.batch_pixels = CPU_BATCH_PIXELS if device.type == "cpu" else GPU_BATCH_PIXELS

    def coder(self, model: LearnedModel, schedule: Schedule, planes: int, steps: np.ndarray) -> LatticeCoder:
        return LatticeCoder(_on_device(model, self.device), schedule, planes, steps)
