"""`learned` on any torch device. Nothing in the wave loop waits for the host."""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from smvq_torch.learned.analysis import Survey
from smvq_torch.learned.kernels.host_entropy import HostEntropy
from smvq_torch.learned.kernels.protocol import Chosen, Decoded, Expected
from smvq_torch.learned.kernels.torch.layers import ExactLayer
from smvq_torch.learned.kernels.torch.picture import apply_change, filter_change, filter_inputs, unfiltered
from smvq_torch.learned.kernels.torch.planes import guide_blocks, halved, paint_plain, to_samples
from smvq_torch.learned.kernels.torch.search import LatticeSearch
from smvq_torch.learned.kernels.torch.state import (
    Blocks,
    ContextReader,
    Inputs,
    hints_of,
    in_coefficient_units,
    likely_blocks,
)
from smvq_torch.learned.kernels.torch.survey import survey
from smvq_torch.learned.lattice import EFFORTS, GAINS, MISSING, LearnedModel, PlaneModel
from smvq_torch.learned.layout import NOT_PLAIN, Layout
from smvq_torch.learned.scales import (
    ACTIVATION_BITS,
    LIMIT,
    LOGIT_LIMIT,
    LOGIT_SHIFT,
    SAMPLE_LIMIT,
    rounded,
)
from smvq_torch.learned.slots import AREA, BLOCK, BLOCK_CELLS, LOGIT_SLOT
from smvq_torch.runtime.devices import transfer
from smvq_torch.runtime.devices.backends import CPU_BATCH_PIXELS, GPU_BATCH_PIXELS
from smvq_torch.runtime.devices.transfer import upload
from smvq_torch.runtime.memory.kept import kept
from smvq_torch.waves.blocks import to_blocks
from smvq_torch.waves.schedule import Schedule

R = TypeVar("R")
_TILE = 96  # blocks on a side of what is filtered at once


class DevicePlane:
    def __init__(self, model: PlaneModel, device: torch.device) -> None:
        self.layers = [ExactLayer(layer, device) for layer in model.network.layers]
        self.tag_count = model.network.embedding.shape[1]
        self.embedding = upload(model.network.embedding, device, torch.float64).flatten(0, 1)
        self.search = LatticeSearch(model, device)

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


def _stage(planes: int, schedule: Schedule, device: torch.device) -> Decoded[Tensor]:
    entries = torch.zeros(planes, schedule.size + 1, 2, dtype=torch.uint8, device=device)
    entries[:, -1, 0].fill_(MISSING)
    return Decoded(torch.zeros(planes, schedule.size + 1, AREA, dtype=torch.int16, device=device), entries)


class LatticeCoder(HostEntropy[Tensor]):
    """See `kernels.protocol.LatticeCoder`."""

    least_blocks = 0

    def __init__(self, weights: DeviceModel, layout: Layout) -> None:
        self.weights, self.model, self.layout, self.device = weights, weights.model, layout, weights.device
        self.stages = [_stage(*pair, self.device) for pair in zip((1, 3), layout.schedules, strict=False)]
        self.residuals = self.stages[0].samples.new_zeros(layout.schedule(0).size * (self.model.generation > 1), AREA)

    def _slots(self, plane: int, number: int) -> Tensor:
        return upload(self.layout.schedule(plane).slot_at[number].ravel(), self.device, torch.int64)

    def load(self, pictures: Sequence[Tensor]) -> None:
        for number, (picture, plan) in enumerate(zip(pictures, self.layout.plans, strict=True)):
            pixels = picture.to(self.device)
            for plane in range(plan.planes):
                samples = to_samples(pixels, plane, BLOCK << plan.shrinks[plane > 0])
                for _ in range(plan.shrinks[plane > 0]):
                    samples = halved(samples)
                self.stages[plane > 0].samples[plane].index_copy_(
                    0, self._slots(plane, number), to_blocks(samples, BLOCK)
                )

    def _make_guides(self) -> None:
        luma, chroma = self.stages
        for number, (plan, luma_slots) in enumerate(
            zip(self.layout.plans, self.layout.schedule(0).slot_at, strict=True)
        ):
            guides, slots = guide_blocks(luma, luma_slots, plan.shrinks[1] - plan.shrinks[0]), self._slots(1, number)
            for target, guide in zip(chroma, guides, strict=True):
                target[0].index_copy_(0, slots, guide)

    def begin(self, plane: int, effort: int | None) -> None:
        if plane == 1:
            self._make_guides()
        self.plane, self.own, self.effort = plane, self.weights.planes[plane > 0], effort
        self.stage, self.settings = self.stages[plane > 0], self.layout.settings(plane)
        self.blocks = Blocks.of(self.layout.schedule(plane), self.settings, self.device)
        count = len(self.blocks.slots) if effort else 0
        self.logits = self.residuals.new_empty(count, self.model.plane(plane).logit_count)
        self.levels, self.buckets = self.residuals.new_empty(count, AREA), self.stage.entries.new_empty(count, AREA)

    def state(self, wave: slice) -> Expected[Tensor]:
        blocks, model = self.blocks.some(wave), self.model.plane(self.plane)
        inputs = self.weights.context.inputs(self.stage, self.plane, blocks, self.own.tag_count)
        change, logits, features = self.own.network(inputs).tensor_split(
            [LOGIT_SLOT, LOGIT_SLOT + model.logit_count], 1
        )
        prediction = (inputs.mean + rounded(change * inputs.scale, ACTIVATION_BITS)).clamp(-SAMPLE_LIMIT, SAMPLE_LIMIT)
        logits = (logits >> LOGIT_SHIFT).clamp(-LOGIT_LIMIT, LOGIT_LIMIT).short()
        if not model.hint_count:
            return Expected(prediction, logits, logits[:, :0])
        plain = blocks.plain != NOT_PLAIN
        prediction = torch.where(plain, blocks.plain, prediction)
        logits[:, :1].masked_fill_(plain, LOGIT_LIMIT)
        logits[:, 1:GAINS].masked_fill_(plain, -LOGIT_LIMIT)
        likely = torch.cat([likely_blocks(self.stage.samples, self.plane, blocks).long(), prediction[:, None]], 1)
        hints = hints_of(likely, features, model.refinements.spreads.shape[2], inputs.scale, blocks.step)
        return Expected(prediction, logits, hints)

    def choose(self, wave: slice, state: Expected[Tensor]) -> Chosen[Tensor]:
        assert self.effort is not None
        residual = in_coefficient_units(self.stage.samples[self.plane, wave] - state.prediction, self.blocks.step[wave])
        found = self.own.search.search(residual, self.blocks.emphasis[wave], state, EFFORTS[self.effort])
        self.logits[wave].copy_(state.logits)
        self.levels[wave].copy_(found.levels)
        self.buckets[wave].copy_(found.buckets)
        return Chosen(found.entries, found.values)

    def reconstruct(self, wave: slice, state: Expected[Tensor], symbols: Chosen[Tensor]) -> None:
        residual = self.own.search.residual(symbols, state.hints, self.blocks.step[wave], self.blocks.emphasis[wave])
        samples = (state.prediction + residual).clamp(-SAMPLE_LIMIT, SAMPLE_LIMIT)
        self.stage.entries[self.plane, wave].copy_(symbols.entries)
        self.stage.samples[self.plane, wave].copy_(samples)
        if len(self.residuals) and not self.plane:
            self.residuals[wave].copy_(samples - state.prediction)

    def to_host(self, array: Tensor) -> np.ndarray:
        return transfer.download(array)

    def for_reader(self, state: Expected[Tensor]) -> tuple[np.ndarray, np.ndarray]:
        both = transfer.download(torch.cat([state.logits, state.hints], 1))
        return both[:, : state.logits.shape[1]].copy(), both[:, state.logits.shape[1] :].copy()

    def from_host(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.device, non_blocking=True)

    def _picture(self, number: int) -> Tensor:
        plan, source = self.layout.plans[number], unfiltered(self.stages, self.residuals, self.layout, number)
        halo = len(self.weights.filter) // BLOCK_CELLS + 1  # blocks: a cell for each layer, and one for the local mean
        pixels = torch.empty(plan.planes, *plan.size, dtype=torch.uint8, device=self.device)
        for i, j in itertools.product(*(range(0, count, _TILE) for count in source.steps.shape)):
            top, left = max(i - halo, 0), max(j - halo, 0)
            part = source.part(slice(top, i + _TILE + halo), slice(left, j + _TILE + halo))
            tile = apply_change(part, filter_change(self.weights.filter, filter_inputs(part)))
            target = pixels[:, BLOCK * i : BLOCK * (i + _TILE), BLOCK * j : BLOCK * (j + _TILE)]
            target.copy_(tile[:, BLOCK * (i - top) :, BLOCK * (j - left) :][:, : target.shape[1], : target.shape[2]])
        return pixels if plan.plain is None else paint_plain(plan.plain, pixels)

    def pictures(self) -> list[Tensor]:
        return [self._picture(number) for number in range(len(self.layout.plans))]


class TorchBackend:
    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.batch_pixels = CPU_BATCH_PIXELS if device.type == "cpu" else GPU_BATCH_PIXELS

    def map(self, function: Callable[[Sequence[int]], list[R]], areas: Sequence[int]) -> list[R]:
        return function(range(len(areas)))

    def survey(self, pictures: Sequence[Tensor]) -> list[Survey]:
        return [survey(pixels.to(self.device)) for pixels in pictures]

    def coder(self, model: LearnedModel, layout: Layout) -> LatticeCoder:
        return LatticeCoder(_on_device(model, self.device), layout)
