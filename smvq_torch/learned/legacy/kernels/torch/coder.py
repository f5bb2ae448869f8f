"""`learned` on any torch device. Nothing in the wave loop waits for the host."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from smvq_torch.learned.kernels.torch.layers import ExactLayer
from smvq_torch.learned.kernels.torch.samples import halved, to_samples
from smvq_torch.learned.legacy.entry_tables import EFFORTS, GAINS, MISSING, LearnedModel, PlaneModel
from smvq_torch.learned.legacy.kernels.host_entropy import HostEntropy
from smvq_torch.learned.legacy.kernels.protocol import Chosen, Expected, PlaneSet
from smvq_torch.learned.legacy.kernels.torch.search import EntrySearch
from smvq_torch.learned.legacy.kernels.torch.slots import from_slots, guide_blocks
from smvq_torch.learned.legacy.kernels.torch.state import (
    Blocks,
    ContextReader,
    Inputs,
    hints_of,
    in_coefficient_units,
    likely_blocks,
)
from smvq_torch.learned.legacy.layout import Layout
from smvq_torch.learned.legacy.shifts import LOGIT_LIMIT, LOGIT_SHIFT
from smvq_torch.learned.legacy.wiring import AREA, LOGIT_OUTPUT
from smvq_torch.learned.planning.by_block import NOT_FLAT
from smvq_torch.learned.scales import ACTIVATION_BITS, BLOCK, LIMIT, SAMPLE_LIMIT, rounded
from smvq_torch.learned.stages import Decoded
from smvq_torch.runtime.devices import transfer
from smvq_torch.runtime.devices.transfer import upload
from smvq_torch.runtime.memory.kept import kept
from smvq_torch.waves.blocks import to_blocks
from smvq_torch.waves.schedule import Schedule


class DevicePlane:
    def __init__(self, model: PlaneModel, device: torch.device) -> None:
        self.layers = [ExactLayer(layer, device) for layer in model.network.layers]
        self.tag_count = model.network.embedding.shape[1]
        self.embedding = upload(model.network.embedding, device, torch.float64).flatten(0, 1)
        self.search = EntrySearch(model, device)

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
        self.context = ContextReader(device)


_on_device = kept(DeviceModel)


def _stage(planes: int, schedule: Schedule, device: torch.device) -> PlaneSet[Tensor]:
    entries = torch.zeros(planes, schedule.size + 1, 2, dtype=torch.uint8, device=device)
    entries[:, -1, 0].fill_(MISSING)
    return PlaneSet(torch.zeros(planes, schedule.size + 1, AREA, dtype=torch.int16, device=device), entries)


class TorchCoder(HostEntropy[Tensor]):
    """See `kernels.protocol.PlaneCoder`."""

    least_blocks = 0

    def __init__(self, model: LearnedModel, layout: Layout, device: torch.device) -> None:
        self.weights, self.model, self.layout, self.device = _on_device(model, device), model, layout, device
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
            [LOGIT_OUTPUT, LOGIT_OUTPUT + model.logit_count], 1
        )
        prediction = (inputs.mean + rounded(change * inputs.scale, ACTIVATION_BITS)).clamp(-SAMPLE_LIMIT, SAMPLE_LIMIT)
        logits = (logits >> LOGIT_SHIFT).clamp(-LOGIT_LIMIT, LOGIT_LIMIT).short()
        if not model.hint_count:
            return Expected(prediction, logits, logits[:, :0])
        flat = blocks.flat != NOT_FLAT
        prediction = torch.where(flat, blocks.flat, prediction)
        logits[:, :1].masked_fill_(flat, LOGIT_LIMIT)
        logits[:, 1:GAINS].masked_fill_(flat, -LOGIT_LIMIT)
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

    def _decoded(self, number: int) -> Decoded:
        planes, gains = [], []
        for plane in range(self.layout.planes):
            stage, slot_at = self.stages[plane > 0], self.layout.schedule(plane).slot_at[number]
            planes.append(from_slots(stage.samples[plane], slot_at))
            gains.append(stage.entries[plane, :, 0].take(upload(slot_at, self.device, torch.int64)))
        luma_slots = self.layout.schedule(0).slot_at[number]
        return Decoded(planes, gains, from_slots(self.residuals, luma_slots) if len(self.residuals) else None)

    def decoded(self) -> list[Decoded]:
        return [self._decoded(number) for number in range(len(self.layout.plans))]
