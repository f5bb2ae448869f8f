"""`learned` on any torch device. Nothing in the wave loop waits for the host."""

import itertools

import numpy as np
import torch
from torch import Tensor

from smvq_torch.backends.torch_backend import exact, lattice_picture
from smvq_torch.backends.torch_backend.blocks import from_blocks, to_blocks
from smvq_torch.backends.torch_backend.exact import ExactLayer, upload
from smvq_torch.backends.torch_backend.lattice_search import LatticeSearch
from smvq_torch.backends.torch_backend.lattice_state import ContextReader, Inputs
from smvq_torch.core.lattice import EFFORTS, GAINS, LOGIT_LIMIT, MISSING, SAMPLE_LIMIT, LearnedModel, PlaneModel
from smvq_torch.core.layers import LIMIT
from smvq_torch.core.schedule import Schedule

Pair = tuple[Tensor, Tensor]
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

    def filter_change(self, inputs: Tensor) -> Tensor:
        return lattice_picture.filter_change(self.filter, inputs)


class LatticeCoder:
    """A batch of pictures with the same number of planes. See `backends.base.LatticeCoder`."""

    def __init__(self, weights: DeviceModel, schedule: Schedule, planes: int, steps: np.ndarray) -> None:
        self.weights, self.schedule, self.picture_steps, self.device = weights, schedule, steps, weights.device
        # The encoder keeps its source here too: a wave's blocks are searched before they are overwritten.
        self.samples = torch.zeros(planes, schedule.size + 1, 64, dtype=torch.int16, device=self.device)
        self.entries = torch.zeros(planes, schedule.size + 1, 2, dtype=torch.uint8, device=self.device)
        self.entries[:, -1, 0].fill_(MISSING)
        self.neighbours = upload(schedule.neighbours, self.device, torch.int64)
        self.slots = torch.arange(schedule.size, device=self.device)

    def load(self, pictures: list[Tensor]) -> None:
        for picture, slot_at in zip(pictures, self.schedule.slot_at, strict=True):
            blocks, slots = to_blocks(picture.to(self.device), 8), upload(slot_at.ravel(), self.device, torch.int64)
            for part, where in zip(blocks.split(_TILE**2, 1), slots.split(_TILE**2), strict=True):
                self.samples.index_copy_(1, where, lattice_picture.to_samples(part))

    def begin(self, plane: int, effort: int | None) -> None:
        self.plane, self.model, self.effort = plane, self.weights.planes[plane > 0], effort
        steps = self.weights.model.plane_steps(self.picture_steps, plane)[self.schedule.plane]
        self.steps = upload(steps[:, None], self.device, torch.int64)
        kept = self.schedule.size if effort else 0
        self.logits = self.samples.new_empty(kept, GAINS + len(self.model.search.bases))
        self.levels = self.samples.new_empty(kept, 64)

    def state(self, wave: slice) -> Pair:
        blocks = self.samples, self.entries, self.plane, self.slots[wave], self.neighbours[wave], self.steps[wave]
        inputs = self.weights.context.inputs(*blocks, self.model.tag_count)
        outputs = self.model.network(inputs)
        prediction = inputs.mean + ((outputs[:, :64] * inputs.scale + 256) >> 9)
        logits = (outputs[:, 64:] >> 4).clamp(-LOGIT_LIMIT, LOGIT_LIMIT).short()
        return prediction.clamp(-SAMPLE_LIMIT, SAMPLE_LIMIT), logits

    def choose(self, wave: slice, state: Pair) -> Pair:
        assert self.effort is not None
        inverse = torch.full_like(self.steps[wave], 1 << 22) // self.steps[wave]
        residual = ((self.samples[self.plane, wave] - state[0]) * inverse + 32768) >> 16
        entries, levels, values = self.model.search.search(residual, state[1], EFFORTS[self.effort])
        self.logits[wave].copy_(state[1])
        self.levels[wave].copy_(levels)
        return entries, values

    def reconstruct(self, wave: slice, state: Pair, symbols: Pair) -> None:
        residual = self.model.search.residual(*symbols, self.steps[wave])
        self.entries[self.plane, wave].copy_(symbols[0])
        self.samples[self.plane, wave].copy_((state[0] + residual).clamp(-SAMPLE_LIMIT, SAMPLE_LIMIT))

    def to_host(self, array: Tensor) -> np.ndarray:
        return exact.download(array)

    def from_host(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device, non_blocking=True)

    def _filtered(self, slot_at: np.ndarray, step: int) -> Tensor:
        slots, grid = upload(slot_at.ravel(), self.device), (slot_at.shape[0], slot_at.shape[1])
        samples = from_blocks(self.samples.index_select(1, slots), grid, 8)
        gains = self.entries[..., 0].index_select(1, slots).view(-1, *grid)
        change = self.weights.filter_change(lattice_picture.filter_inputs(samples, gains, step))
        return lattice_picture.apply_change(samples, change, step)

    def pictures(self, sizes: list[tuple[int, int]]) -> list[Tensor]:
        halo = len(self.weights.filter) // 4 + 1  # blocks: a cell for each layer, and one for the local mean
        results = []
        for size, slot_at, step in zip(sizes, self.schedule.slot_at, self.picture_steps.tolist(), strict=True):
            picture = self.entries.new_empty(len(self.samples), *size)
            for i, j in itertools.product(*(range(0, count, _TILE) for count in slot_at.shape)):
                top, left = max(i - halo, 0), max(j - halo, 0)
                tile = self._filtered(slot_at[top : i + _TILE + halo, left : j + _TILE + halo], step)
                target = picture[:, 8 * i : 8 * (i + _TILE), 8 * j : 8 * (j + _TILE)]
                target.copy_(tile[:, 8 * (i - top) :, 8 * (j - left) :][:, : target.shape[1], : target.shape[2]])
            results.append(picture)
        return results
