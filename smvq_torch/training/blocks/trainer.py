"""One round of training: encode random crops with the real codec, and fit every part of the model to what it chose."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.efforts import EFFORTS, FIRST_GAIN_ENERGY, Effort
from smvq_torch.learned.blocks.kernels.numba.coder import search_planes
from smvq_torch.learned.blocks.model import BlockModel, parse_blocks
from smvq_torch.learned.kernels.numba.survey import survey
from smvq_torch.learned.tunes import share_of
from smvq_torch.models.store import Model
from smvq_torch.runtime.memory.kept import clear_cache
from smvq_torch.runtime.threads.pool import parallel_map
from smvq_torch.training.blocks.float_model import FloatBlocks, FloatCodebook
from smvq_torch.training.blocks.modes import Inertia, by_mode, first_modes, sent_magnitudes
from smvq_torch.training.blocks.network import level_bits
from smvq_torch.training.blocks.samples import Samples, joined, samples_of
from smvq_torch.training.crops import random_crops
from smvq_torch.training.learned.plans import random_plan, random_steps, random_tunes

CROP = 320
_EFFORT = 3
_WORTH_POWER = 0.6  # BD-rates count shares of a picture's size, so a bit matters more at a coarse step
_BATCH, _PASSES = 512, 2
_LEARNING_RATE, _FINE_TUNING_RATE, _LAST_RATE = 3e-3, 1e-3, 1e-4
_DECAYED, _DECAY = ("by_entry", "spreads", "embedding"), 0.03  # few blocks see each of these weights
_FIRST_MEMORY, _LAST_MEMORY = 2, 1 / 6  # in rounds; the last as a share of the run
_INERTIA = 4  # usual blocks, for each frequency of the band
_FINE_TUNING_INERTIA, _SEEDING_INERTIA = 24, 0.5

# From nothing, round 0 seeds the modes. It codes many crops quickly, each with one size of block.
_SEEDING_CROPS = (2, 5, 5)  # for each size, in times a usual round's
_SEEDING_EFFORT = Effort(reach=0, margin=0, kept=1, gains=1, finalists=1, whole=0)
# For some rounds after it, a young mode is helped to stay in use, and large blocks are forced on more crops.
_YOUTH = 0.12  # as a share of the run
_SMOOTHING, _FORCED_SHARE = 0.3, 0.5


class Pace(NamedTuple):
    """How boldly a round learns."""

    learning_rate: float
    memory: float  # in rounds: how long the statistics last
    inertia: float  # as _INERTIA
    youth: float  # from 1 down to 0
    seeding: bool


def pace_of(number: int, rounds: int, from_nothing: bool) -> Pace:
    progress, seeding = number / rounds, from_nothing and number == 0
    rate = _LEARNING_RATE if from_nothing else _FINE_TUNING_RATE
    rate = _LAST_RATE + (rate - _LAST_RATE) * (1 + math.cos(math.pi * progress)) / 2
    memory = _FIRST_MEMORY + _LAST_MEMORY * rounds * progress**2
    inertia = _SEEDING_INERTIA if seeding else _INERTIA if from_nothing else _FINE_TUNING_INERTIA
    return Pace(rate, memory, inertia, max(1 - progress / _YOUTH, 0) * from_nothing, seeding)


def _efforts(crops: int, pace: Pace) -> list[Effort]:
    """One for each crop of a round."""
    if pace.seeding:
        return [
            _SEEDING_EFFORT._replace(smallest=size)
            for size in range(c.SIZES)
            for _ in range(crops * _SEEDING_CROPS[size])
        ]
    forced = [EFFORTS[_EFFORT]._replace(smallest=size) for size in range(1, c.SIZES)]
    return [EFFORTS[_EFFORT]] * crops + forced * round(crops * _FORCED_SHARE * pace.youth)


def coded_samples(
    model: BlockModel, crops: Sequence[Tensor], efforts: Sequence[Effort], random: np.random.Generator
) -> dict[int, Samples]:
    """By codebook, the blocks of these crops, which are coded at random steps and under random plans."""
    steps, tunes = random_steps(len(crops), random), random_tunes(len(crops), random)
    worths, randoms = np.array(steps) ** _WORTH_POWER, random.spawn(len(crops))

    def code(number: int) -> list[tuple[int, Samples]]:
        pixels, effort, tune = crops[number].contiguous().numpy(), efforts[number], tunes[number]
        plan = random_plan(survey(pixels), model, steps[number], tune, randoms[number])
        sizes = [effort.smallest] if effort.smallest else range(c.SIZES)
        return [
            (c.SIZES * (encoding.plane.number > 0) + size, samples_of(encoding, size, worths[number] / worths.mean()))
            for encoding in search_planes(model, plan, pixels, effort, share_of(model.rate_weight, tune.rate_weight))
            for size in sizes
        ]

    found = [item for items in parallel_map(code, range(len(crops))) for item in items]
    return {wanted: joined([own for book, own in found if book == wanted]) for wanted in sorted(dict(found))}


class Trainer:
    def __init__(self, model: FloatBlocks, crops: int, from_nothing: bool) -> None:
        self.model, self.crops, self.from_nothing = model, crops, from_nothing
        named = [(name.rpartition(".")[2] in _DECAYED, parameter) for name, parameter in model.named_parameters()]
        groups = [
            {"params": [parameter for decays, parameter in named if decays == wanted], "weight_decay": _DECAY * wanted}
            for wanted in (False, True)
        ]
        self.optimiser = torch.optim.AdamW(groups, betas=(0.9, 0.995), eps=1e-6, fused=True)

    def run(self, pictures: Sequence[Tensor], number: int, rounds: int, seed: int) -> dict[str, float]:
        random, pace = np.random.default_rng([seed, number]), pace_of(number, rounds, self.from_nothing)
        efforts = _efforts(self.crops, pace)
        crops = random_crops(pictures, len(efforts), CROP, random)
        by_book = coded_samples(parse_blocks(Model(self.model.export())), crops, efforts, random)
        clear_cache()  # of that model's tables
        for group in self.optimiser.param_groups:
            group["lr"] = pace.learning_rate
        self.model.tokens.forget(pace.memory)
        bits = [self._learn(self.model.books[book], by_book.pop(book), pace, random) for book in list(by_book)]
        symbols, levels = np.sum(bits, 0) / sum(crop[0].numel() for crop in crops)
        return {"symbols": float(symbols), "levels": float(levels)}

    def _learn(self, book: FloatCodebook, samples: Samples, pace: Pace, random: np.random.Generator) -> np.ndarray:
        """Returns the bits of the blocks' symbols, and about those of their levels."""
        samples = Samples(*(field.to(book.weightings.device) for field in samples))
        whole = samples.take(~samples.split)
        if len(whole.mode) < 2:
            return np.zeros(2)
        if pace.seeding:
            whole = _first_guess(book, whole)
        whole = whole.take(whole.mode.argsort(stable=True))
        coefficients = self._move_modes(book, whole, pace)[:, : book.sizes.coefficients]
        split = samples.take(samples.split)
        magnitudes = torch.cat([sent_magnitudes(coefficients), coefficients.new_zeros(split.levels.shape)])
        return self._fit_network(book, joined([whole, split]), magnitudes, pace, random)

    @torch.no_grad()
    def _move_modes(self, book: FloatCodebook, whole: Samples, pace: Pace) -> Tensor:
        """Move the predictors and the bases. Returns the coefficients that the network should learn to expect."""
        modes, mode, coded = book.modes, whole.mode, whole.gain > 0
        context, errors, residuals = _residuals(book, whole)
        coefficients = by_mode(modes.bases, mode, residuals)
        if not pace.seeding:
            self.model.tokens.count(whole, coefficients[:, : book.sizes.coefficients])
        weight, inertia = _weight(whole, residuals), Inertia(pace.memory, pace.inertia * book.sizes.band**2)
        modes.move_predictors(mode, context, errors, weight, inertia)
        if not coded.any():
            return coefficients
        if pace.seeding:
            residuals = _residuals(book, whole)[2]
            modes.start_bases(mode[coded], residuals[coded], weight[coded])
            return by_mode(modes.bases, mode, residuals)
        own = whole.take(coded)
        expected = [
            book.network.log_magnitudes(part.mode, part.gain, book.network.outputs(part)[:, c.SPREAD_HEAD]).exp()
            for part in (own.take(slice(start, start + _BATCH)) for start in range(0, len(own.mode), _BATCH))
        ]
        modes.turn_bases(own.mode, coefficients[coded], torch.cat(expected), own.worth, inertia)
        return coefficients

    def _fit_network(
        self, book: FloatCodebook, samples: Samples, magnitudes: Tensor, pace: Pace, random: np.random.Generator
    ) -> np.ndarray:
        network, count, totals = book.network, len(magnitudes), np.zeros(2)
        for done in range(_PASSES):
            for index in torch.from_numpy(random.permutation(count)).tensor_split(-(-count // _BATCH)):
                batch = samples.take(index)
                outputs, coded = network.outputs(batch), ((batch.gain > 0) & ~batch.split).nonzero()[:, 0]
                expected = network.log_magnitudes(batch.mode[coded], batch.gain[coded], outputs[coded, c.SPREAD_HEAD])
                symbols, levels = (
                    network.symbol_bits(batch, outputs, _SMOOTHING * pace.youth),
                    level_bits(expected, magnitudes[index][coded]),
                )
                self.optimiser.zero_grad()
                ((symbols @ batch.worth + levels @ batch.worth[coded]) / _BATCH).backward()
                self.optimiser.step()
                network.keep_in_range()
                if not done:
                    totals += symbols.sum().item(), levels.sum().item()
        return totals


def _residuals(book: FloatCodebook, whole: Samples) -> tuple[Tensor, Tensor, Tensor]:
    """In steps: the contexts, the errors of the predicted spectra, and those errors as the bases see them."""
    context = whole.context / whole.step[:, None]
    errors = whole.spectrum / whole.step[:, None] - by_mode(book.modes.predictors, whole.mode, context)
    return context, errors, errors * book.weightings[whole.emphasis]


def _weight(whole: Samples, residuals: Tensor) -> Tensor:
    """A block's cost grows about as the logarithm of its residual's energy."""
    return whole.worth / (1 + residuals.square().sum(1))


@torch.no_grad()
def _first_guess(book: FloatCodebook, whole: Samples) -> Samples:
    """Give an untrained codebook its first predictor, and its blocks their first modes and gains."""
    whole = whole._replace(mode=torch.zeros_like(whole.mode))
    context, errors, residuals = _residuals(book, whole)
    book.modes.start_predictors(context, errors, _weight(whole, residuals))
    doublings = torch.log2(_residuals(book, whole)[2].square().sum(1) * c.STEP**2 / FIRST_GAIN_ENERGY + 1e-9)
    gain = (doublings + 1).long().clamp(1, c.GAINS - 1) * (whole.gain > 0)
    return whole._replace(mode=first_modes(errors, book.sizes.band, book.sizes.modes), gain=gain)
