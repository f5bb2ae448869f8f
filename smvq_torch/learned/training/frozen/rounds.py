"""One round's data: random crops, coded by the real integer codec."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.choice import CPU
from smvq_torch._runtime.devices.transfer import upload
from smvq_torch.learned.backends.on_numba import LearnedOnNumba
from smvq_torch.learned.frozen.entry_tables import LearnedModel, priced_for, tag_count
from smvq_torch.learned.frozen.kernels.numba.coder import NumbaCoder
from smvq_torch.learned.frozen.kernels.records import PlaneSet
from smvq_torch.learned.frozen.layout import Layout
from smvq_torch.learned.frozen.planes import search_planes
from smvq_torch.learned.plan import Plan, first_plan
from smvq_torch.learned.planning.by_block import NOT_FLAT
from smvq_torch.learned.planning.tunes import PSNR_TUNE, Tune
from smvq_torch.learned.scales import ONE
from smvq_torch.learned.training.filter_loss import FilterCase
from smvq_torch.learned.training.float_convolutional import filter_case
from smvq_torch.learned.training.frozen.context import BlockRows, ContextReader, likely_blocks
from smvq_torch.learned.training.frozen.lloyd import odd_states
from smvq_torch.learned.training.frozen.samples import Samples
from smvq_torch.learned.training.plans import random_plan, random_steps, random_tunes

CROP = 160
_EFFORT = 3
_WORTH_POWER = 0.6
_PART = 2048  # blocks whose inputs are made at once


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


class CropGroup:
    """The crops of one tune."""

    def __init__(
        self, crops: list[Tensor], model: LearnedModel, tune: Tune, device: torch.device, random: np.random.Generator
    ) -> None:
        self.crops, self.model, self.tune, self.device, self.random = crops, model, tune, device, random
        model, steps = priced_for(model, tune.rate_weight), random_steps(len(crops), random)
        if model.generation == 1:
            plans = [
                first_plan(model.calibration, (crop.shape[1], crop.shape[2]), 3, step)
                for crop, step in zip(crops, steps, strict=True)
            ]
        else:
            sources = zip(LearnedOnNumba(CPU).preanalysis(crops), steps, strict=True)
            plans = [
                _in_colour(random_plan(preanalysis, model.calibration, step, tune, random))
                for preanalysis, step in sources
            ]
        self.layout = Layout(plans)
        coder = NumbaCoder(model, self.layout)
        coder.load(crops)
        self.sources = [upload(stage.samples.copy(), device) for stage in coder.stages]
        self.coded = search_planes(coder, _EFFORT)
        self.stages = [PlaneSet(upload(stage.samples, device), upload(stage.entries, device)) for stage in coder.stages]
        self.decoded = coder.decoded()
        # BD-rates count shares of a picture's size, so a bit matters more at a coarse step, where there are few.
        worth = np.array(steps, np.float32) ** _WORTH_POWER
        self.worth = worth / worth.mean()

    def samples(self, plane: int, most: int) -> Iterator[Samples]:
        reader, tags = ContextReader(self.device), tag_count(len(self.model.luma.codebook.bases))
        stage, settings = self.stages[plane > 0], self.layout.settings(plane)
        every = BlockRows.of(self.layout.schedule(plane), settings, self.device)
        levels, buckets = upload(self.coded[plane].levels, self.device), upload(self.coded[plane].buckets, self.device)
        shuffled = self.random.permutation(len(settings.flat))
        worth = upload(self.worth[self.layout.schedule(plane).plane], self.device)
        useful = (settings.flat[shuffled] == NOT_FLAT) | (np.arange(len(shuffled)) == 0)  # never none
        for slots in upload(shuffled[useful][:most], self.device).split(_PART):
            blocks, entries = every.some(slots), stage.entries[plane, slots].long()
            told, step = reader.inputs(stage, plane, blocks, tags), blocks.step.float()
            target = (self.sources[plane > 0][plane, slots] - told.mean).float() / step
            likely = likely_blocks(stage.samples, plane, blocks).float() / step[..., None]
            sent = levels[slots] * (entries[:, :1] > 0)
            known = told.values.float() / ONE, told.tags, told.scale.float() / step
            coded = entries, sent, buckets[slots], odd_states(sent).float()
            yield Samples(*known, target, likely, blocks.weighting[:, 0], worth[slots], *coded)

    def filter_cases(self) -> Iterator[FilterCase]:
        for crop, plan, decoded in zip(self.crops, self.layout.plans, self.decoded, strict=True):
            yield filter_case(crop.to(self.device), plan, self.tune, decoded)


class Round:
    def __init__(
        self, crops: list[Tensor], model: LearnedModel, device: torch.device, random: np.random.Generator
    ) -> None:
        tunes = random_tunes(len(crops), model.generation, random) if model.generation > 1 else [PSNR_TUNE] * len(crops)
        by_tune: dict[Tune, list[Tensor]] = defaultdict(list)
        for crop, tune in zip(crops, tunes, strict=True):
            by_tune[tune].append(crop)
        self.count = len(crops)
        self.groups = [CropGroup(group, model, tune, device, random) for tune, group in by_tune.items()]

    def samples(self, planes: Sequence[int], most: int) -> Samples:
        """Up to `most` blocks of these planes. Flat ones teach nothing."""
        each = most // (len(planes) * self.count)
        parts = (group.samples(plane, each * len(group.crops)) for group in self.groups for plane in planes)
        return Samples(*map(torch.cat, zip(*itertools.chain(*parts), strict=True)))

    def filter_cases(self) -> list[FilterCase]:
        return [case for group in self.groups for case in group.filter_cases()]


def _in_colour(plan: Plan) -> Plan:
    """A round's crops go through the waves together, so a grey one gets chroma planes too."""
    if plan.planes == 1 and plan.flat is not None:
        plan = plan._replace(flat=plan.flat._replace(colours=plan.flat.colours.repeat(3, 1)))
    return plan._replace(planes=3)
