"""One round of training: encode random crops with the real codec, and fit the model's parts to what it chose."""

from collections.abc import Collection, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.memory.cache import clear_cache
from smvq_torch.learned.filters.kernels.numba.light import smoothed
from smvq_torch.learned.filters.light import Light
from smvq_torch.learned.third_generation import parts_of
from smvq_torch.learned.training.blocks.crops import random_crops
from smvq_torch.learned.training.blocks.float_model import FloatThird
from smvq_torch.learned.training.blocks.light import joined_cases, light_case
from smvq_torch.learned.training.blocks.lloyd import CodebookFitter
from smvq_torch.learned.training.blocks.rounds import CodedCrop, by_codebook, code_crops
from smvq_torch.learned.training.blocks.schedule import RoundSchedule, efforts_of, round_schedule
from smvq_torch.learned.training.float_convolutional import filter_case, train_filter
from smvq_torch.learned.training.optimiser import RotatedAdam

CROP = 256
PARTS = ("blocks", "convolutional", "light")
_DECAYED = ("by_entry", "spreads", "embedding")  # few blocks see each of these weights
_DECAY = 0.03
_CONVOLUTIONAL_RATE, _LIGHT_RATE = 0.4, 0.5  # in times the block coder's learning rate
_LONGEST_GRADIENT = 0.5  # of a filter
_FILTER_STEPS, _LIGHT_STEPS = 2, 0.5  # for each crop


def _descend(optimiser: torch.optim.Optimizer, loss: Tensor) -> None:
    optimiser.zero_grad()
    loss.backward()
    parameters = [parameter for group in optimiser.param_groups for parameter in group["params"]]
    torch.nn.utils.clip_grad_norm_(parameters, _LONGEST_GRADIENT)
    optimiser.step()


def _adam_for(model: FloatThird) -> torch.optim.Optimizer:
    """Return the optimiser of the codebooks and the light filter. A group's "share" is of the round's learning rate."""
    plain = []
    decayed = []
    for name, parameter in model.codebooks.named_parameters():
        if name.split(".")[-1] in _DECAYED:
            decayed.append(parameter)
        else:
            plain.append(parameter)
    light = [*model.light_luma.parameters(), *model.light_chroma.parameters()]
    groups = [
        {"params": plain, "weight_decay": 0.0, "share": 1},
        {"params": decayed, "weight_decay": _DECAY, "share": 1},
        {"params": light, "weight_decay": 0, "share": _LIGHT_RATE},
    ]
    return torch.optim.AdamW(groups, betas=(0.9, 0.995), eps=1e-6, fused=True)


def _rotated_adam_for(model: FloatThird) -> RotatedAdam:
    """Return the optimiser of the convolutional filter."""
    weights = [parameter for parameter in model.filter.parameters() if parameter.ndim == 4]
    biases = [parameter for parameter in model.filter.parameters() if parameter.ndim == 1]
    return RotatedAdam(
        [
            {"params": weights, "weight_decay": _DECAY, "rotate": True, "share": _CONVOLUTIONAL_RATE},
            {"params": biases, "share": _CONVOLUTIONAL_RATE},
        ]
    )


class BlockTrainer:
    """Trains a third-generation model, a round at a time.

    Under `torchrun` each process codes its own crops, which is the slow part, and learns from everyone's. Devices round
    differently, so after each round all take the first process's model.
    """

    def __init__(self, model: FloatThird, crops: int, from_nothing: bool, parts: Collection[str] = PARTS) -> None:
        self.model = model
        self.crops = crops
        self.from_nothing = from_nothing
        self.parts = parts
        self.device = model.light_luma.shared.device
        model.filter.to(memory_format=torch.channels_last)
        self.adam = _adam_for(model)
        self.rotated = _rotated_adam_for(model)
        self.optimisers = [self.adam, self.rotated]

    def run(self, pictures: Sequence[Tensor], number: int, rounds: int, seed: int) -> dict[str, float]:
        """Run round `number` of `rounds`, and return each part's loss. The crops depend only on the seed and number."""
        schedule = round_schedule(number, rounds, self.from_nothing)
        random = np.random.default_rng([seed, number])
        for group in (*self.adam.param_groups, *self.rotated.param_groups):
            group["lr"] = group["share"] * schedule.learning_rate
        own_random = np.random.default_rng([seed, number, 1 + distributed.rank()])
        efforts = efforts_of(self.crops, schedule)
        pixels = random_crops(pictures, len(efforts), CROP, own_random)
        blocks, _, light = parts_of(self.model.export())
        own_crops = code_crops(blocks, pixels, efforts, own_random)
        clear_cache()  # of that model's tables
        crops = [crop for coded in distributed.gather(own_crops) for crop in coded]
        losses = dict.fromkeys(self.parts, 0.0)
        if "blocks" in self.parts:
            losses["blocks"] = self._fit_blocks(crops, schedule, random)
        crops = [crop._replace(pixels=crop.pixels.to(self.device)) for crop in crops if crop.decoded]
        if "convolutional" in self.parts and crops:
            losses["convolutional"] = self._fit_convolutional(crops, light, random)
        if "light" in self.parts and crops:
            losses["light"] = self._fit_light(crops, random)
        distributed.follow_first(self.model)
        return losses

    def _fit_blocks(self, crops: Sequence[CodedCrop], schedule: RoundSchedule, random: np.random.Generator) -> float:
        """Fit the codebooks and the code tables. Returns about the bits that a pixel took."""
        fitter = CodebookFitter(self.model.tokens, self.adam)
        self.model.tokens.forget(schedule.memory)
        bits = sum(
            fitter.learn(self.model.books[codebook], samples, schedule, random)
            for codebook, samples in by_codebook(crops).items()
        )
        return bits / sum(crop.pixels[0].numel() for crop in crops)

    def _fit_convolutional(self, crops: Sequence[CodedCrop], light: Light, random: np.random.Generator) -> float:
        """Train the convolutional filter on what `light` leaves. Returns what it did to the squared error, in dB."""
        cases = [
            filter_case(crop.pixels, crop.plan, crop.tune, smoothed(light, crop.plan, crop.decoded))
            for crop in crops
            if crop.decoded
        ]
        descend = partial(_descend, self.rotated)
        return train_filter(self.model.filter, cases, _FILTER_STEPS * len(crops), descend, random)

    def _fit_light(self, crops: Sequence[CodedCrop], random: np.random.Generator) -> float:
        """Train the light filter. Returns what it did to luma's squared error, in dB."""
        steps = max(round(_LIGHT_STEPS * len(crops)), 1)
        decibels = []
        for network, planes in ((self.model.light_luma, (0,)), (self.model.light_chroma, (1, 2))):
            cases = [
                light_case(crop.pixels, crop.plan, crop.decoded, plane)
                for crop in crops
                for plane in planes
                if crop.decoded and plane < crop.plan.planes
            ]
            if cases:
                decibels.append(network.train_on(joined_cases(cases), steps, partial(_descend, self.adam), random))
        return decibels[0]
