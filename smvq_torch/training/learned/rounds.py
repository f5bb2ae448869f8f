"""One round's data: random crops, coded by the real integer codec."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from smvq_torch.learned.kernels import Backend
from smvq_torch.learned.kernels.torch.picture import filter_inputs
from smvq_torch.learned.kernels.torch.state import ContextReader
from smvq_torch.learned.lattice import LearnedModel, tag_count
from smvq_torch.learned.planes import lattice_schedule, search_planes
from smvq_torch.learned.scales import ONE
from smvq_torch.runtime.transfer import as_tensor, upload
from smvq_torch.waves.blocks import from_blocks

CROP = 160
_EFFORT = 3
# Steps are drawn evenly in the logarithm between these quantiles, so that the usual rates get most of the data.
_QUANTILES, _STEPS = (0, 0.1, 0.92, 1), (3, 14, 190, 330)


class Blocks(NamedTuple):
    """Training samples for one state network."""

    inputs: Tensor  # (n, inputs)
    tags: Tensor
    scale: Tensor  # (n, 1), in steps
    target: Tensor  # (n, 64): the source less the context's mean, in steps
    entries: Tensor  # (n, 2)
    levels: Tensor  # (n, 64)


def random_crops(pictures: Sequence[Tensor], count: int, random: np.random.Generator) -> list[Tensor]:
    """uint8 (3, h, w) crops, flipped and transposed at random. One in 25 is made grey."""
    crops = []
    for number in np.resize(random.permutation(len(pictures)), count).tolist():
        picture = pictures[number]
        height, width = (min(CROP, side // 8 * 8) for side in picture.shape[1:])
        top, left = random.integers(picture.shape[1] - height + 1), random.integers(picture.shape[2] - width + 1)
        crop = picture[:, top : top + height, left : left + width].flip([d for d in (1, 2) if random.random() < 0.5])
        crop = crop.mT if random.random() < 0.5 else crop
        crop = crop[:1] if random.random() < 0.04 else crop
        crops.append(crop.expand(3, -1, -1))
    return crops


class Round:
    def __init__(self, crops: list[Tensor], model: LearnedModel, backend: Backend, random: np.random.Generator) -> None:
        self.model, self.device, self.random = model, backend.device, random
        spread = (random.permutation(len(crops)) + random.random(len(crops))) / len(crops)
        self.steps = np.rint(16 * np.exp(np.interp(spread, _QUANTILES, np.log(_STEPS)))).astype(np.int64)
        self.schedule = lattice_schedule([crop.shape for crop in crops])
        coder = backend.coder(model, self.schedule, 3, self.steps)
        coder.load(crops)
        self.source = as_tensor(coder.samples).clone()
        self.levels = [upload(plane.levels, self.device) for plane in search_planes(coder, model, _EFFORT)]
        self.samples, self.entries = as_tensor(coder.samples), as_tensor(coder.entries)

    def blocks(self, planes: Sequence[int], count: int) -> Blocks:
        """`count` blocks of these planes, in random order."""
        reader, tags = ContextReader(self.device), tag_count(len(self.model.luma.lattices.bases))
        neighbours, parts = upload(self.schedule.neighbours, self.device, torch.int64), []
        for plane in planes:
            steps = upload(self.model.plane_steps(self.steps, plane)[self.schedule.plane, None], self.device)
            chosen = np.resize(self.random.permutation(self.schedule.size), count // len(planes))
            for slots in upload(chosen, self.device).split(2048):
                step = steps[slots]
                told = reader.inputs(self.samples, self.entries, plane, slots, neighbours[slots], step, tags)
                target = (self.source[plane, slots] - told.mean).float() / step
                coded = self.entries[plane, slots].long(), self.levels[plane][slots]
                parts.append((told.values.float() / ONE, told.tags, told.scale.float() / step, target, *coded))
        columns = [torch.cat(column) for column in zip(*parts, strict=True)]
        if len(planes) > 1:
            order = upload(self.random.permutation(len(columns[0])), self.device)
            columns = [column[order] for column in columns]
        return Blocks(*columns)

    def patches(self, count: int, blocks: int) -> tuple[Tensor, Tensor]:
        """The filter's inputs (count, 24, h, w) and the errors to remove (count, 12, h, w), in eighths of a step."""
        side = min(blocks, *(min(grid) for grid in self.schedule.grids))
        inputs, targets = [], []
        for number in self.random.integers(len(self.steps), size=count):
            slot_at, step = self.schedule.slot_at[number], int(self.steps[number])
            top, left = (self.random.integers(size - side + 1) for size in slot_at.shape)
            slots = upload(slot_at[top : top + side, left : left + side].ravel(), self.device)
            source, samples = (
                from_blocks(t.index_select(1, slots), (side, side), 8) for t in (self.source, self.samples)
            )
            inputs.append(filter_inputs(samples, self.entries[:, slots, 0].view(3, side, side), step).float() / ONE)
            targets.append(F.pixel_unshuffle((source - samples).float() * (8 / step), 2))
        return torch.stack(inputs).permute(0, 3, 1, 2), torch.stack(targets)
