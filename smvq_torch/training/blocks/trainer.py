"""One round of training: encode random crops with the real codec, and fit every part of the model to what it chose."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.efforts import EFFORTS, FIRST_GAIN_ENERGY
from smvq_torch.learned.blocks.kernels.numba.coder import search_planes
from smvq_torch.learned.blocks.model import BlockModel, parse_blocks
from smvq_torch.learned.kernels.numba.survey import survey
from smvq_torch.learned.tunes import Tune, share_of
from smvq_torch.models.store import Model
from smvq_torch.runtime.cache import clear_cache
from smvq_torch.runtime.threads import parallel_map
from smvq_torch.training.blocks.float_model import FloatBlocks, FloatCodebook
from smvq_torch.training.blocks.modes import by_mode, first_modes, sent_magnitudes
from smvq_torch.training.blocks.network import level_bits
from smvq_torch.training.blocks.samples import Samples, joined, samples_of
from smvq_torch.training.crops import random_crops
from smvq_torch.training.learned.plans import random_plan, random_steps, random_tunes

CROP = 320
_EFFORT = 3
_WORTH_POWER = 0.6  # BD-rates count shares of a picture's size, so a bit matters more at a coarse step
_FRESH_ROUNDS = 6  # from nothing, so many rounds make new bases. Later ones only turn them.
_BATCH, _PASSES, _FRESH_PASSES = 512, 2, 4
_LEARNING_RATE, _FINE_TUNING_RATE, _LAST_RATE = 3e-3, 1e-3, 1e-4
_DECAYED, _DECAY = ("by_entry", "spreads", "embedding"), 0.03  # few blocks see each of these weights
_FIRST_MEMORY, _FINE_TUNING_MEMORY, _LAST_MEMORY = 1.5, 8, 1 / 8  # in rounds; the last as a share of the run


class Pace(NamedTuple):
    """How boldly a round learns."""

    learning_rate: float
    memory: float  # in rounds: how long the statistics last
    fresh: bool  # whether the bases are made anew
    first: bool  # whether the modes have no meaning yet


def pace_of(number: int, rounds: int, from_nothing: bool) -> Pace:
    progress = number / rounds
    rate, memory = (_LEARNING_RATE, _FIRST_MEMORY) if from_nothing else (_FINE_TUNING_RATE, _FINE_TUNING_MEMORY)
    rate = _LAST_RATE + (rate - _LAST_RATE) * (1 + math.cos(math.pi * progress)) / 2
    memory += _LAST_MEMORY * rounds * progress**2
    return Pace(rate, memory, from_nothing and number < _FRESH_ROUNDS, from_nothing and number == 0)


def coded_samples(model: BlockModel, crops: Sequence[Tensor], random: np.random.Generator) -> list[Samples]:
    """For each codebook, the blocks of these crops, which are coded at random steps and under random plans."""
    steps, tunes = random_steps(len(crops), random), random_tunes(len(crops), random)
    worths = np.array(steps) ** _WORTH_POWER

    def code(job: tuple[Tensor, int, Tune, float, np.random.Generator]) -> list[tuple[int, Samples]]:
        crop, step, tune, worth, own_random = job
        pixels = crop.contiguous().numpy()
        plan = random_plan(survey(pixels), model, step, tune, own_random)
        planes = search_planes(model, plan, pixels, EFFORTS[_EFFORT], share_of(model.rate_weight, tune.rate_weight))
        return [
            (c.SIZES * (encoding.plane.number > 0) + size, samples_of(encoding, size, worth))
            for encoding in planes
            for size in range(c.SIZES)
        ]

    jobs = list(zip(crops, steps, tunes, worths / worths.mean(), random.spawn(len(crops)), strict=True))
    found = [item for items in parallel_map(code, jobs) for item in items]
    books = sorted({book for book, _ in found})
    return [joined([samples for book, samples in found if book == wanted]) for wanted in books]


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
        crops = random_crops(pictures, self.crops * (2 if pace.fresh else 1), CROP, random)
        by_book = coded_samples(parse_blocks(Model(self.model.export())), crops, random)
        clear_cache()  # of that model's tables
        for group in self.optimiser.param_groups:
            group["lr"] = pace.learning_rate
        self.model.tokens.forget(pace.memory)
        bits = [self._learn(book, own, pace, random) for book, own in zip(self.model.books, by_book, strict=False)]
        symbols, levels = np.sum(bits, 0) / sum(crop[0].numel() for crop in crops)
        return {"symbols": float(symbols), "levels": float(levels)}

    def _learn(self, book: FloatCodebook, samples: Samples, pace: Pace, random: np.random.Generator) -> np.ndarray:
        """Returns the bits of the blocks' symbols, and about those of their levels."""
        samples = Samples(*(field.to(book.weightings.device) for field in samples))
        whole = samples.take(~samples.split)
        if len(whole.mode) < 2:
            return np.zeros(2)
        if pace.first:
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
        if not pace.first:
            self.model.tokens.count(whole, coefficients[:, : book.sizes.coefficients])
        weight = _weight(whole, residuals)
        modes.move_predictors(mode, context, errors, weight, pace.memory)
        if not coded.any():
            return coefficients
        if pace.fresh:
            residuals = _residuals(book, whole)[2]
            modes.start_bases(mode[coded], residuals[coded], weight[coded])
            return by_mode(modes.bases, mode, residuals)
        own = whole.take(coded)
        expected = [
            book.network.log_magnitudes(part.mode, part.gain, book.network.outputs(part)[:, c.SPREAD_HEAD]).exp()
            for part in (own.take(slice(start, start + _BATCH)) for start in range(0, len(own.mode), _BATCH))
        ]
        modes.turn_bases(own.mode, coefficients[coded], torch.cat(expected), own.worth, pace.memory)
        return coefficients

    def _fit_network(
        self, book: FloatCodebook, samples: Samples, magnitudes: Tensor, pace: Pace, random: np.random.Generator
    ) -> np.ndarray:
        network, count, totals = book.network, len(magnitudes), np.zeros(2)
        for done in range(_FRESH_PASSES if pace.fresh else _PASSES):
            for index in torch.from_numpy(random.permutation(count)).tensor_split(-(-count // _BATCH)):
                batch = samples.take(index)
                outputs, coded = network.outputs(batch), ((batch.gain > 0) & ~batch.split).nonzero()[:, 0]
                expected = network.log_magnitudes(batch.mode[coded], batch.gain[coded], outputs[coded, c.SPREAD_HEAD])
                symbols, levels = network.symbol_bits(batch, outputs), level_bits(expected, magnitudes[index][coded])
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
