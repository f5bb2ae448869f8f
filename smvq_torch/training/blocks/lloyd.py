"""Fits a codebook to the blocks that the encoder gave it: its predictors, its bases and its network."""

import numpy as np
import torch
from torch import Tensor

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.efforts import FIRST_GAIN_ENERGY
from smvq_torch.learned.scales import STEP
from smvq_torch.training.blocks.float_model import FloatCodebook
from smvq_torch.training.blocks.modes import Inertia, by_mode, first_modes, sent_magnitudes
from smvq_torch.training.blocks.network import level_bits
from smvq_torch.training.blocks.pace import SMOOTHING, Pace
from smvq_torch.training.blocks.samples import Samples
from smvq_torch.training.blocks.tokens import Tokens

_BATCH, _PASSES = 512, 2


class CodebookFitter:
    def __init__(self, tokens: Tokens, optimiser: torch.optim.Optimizer) -> None:
        self.tokens, self.optimiser = tokens, optimiser

    def learn(self, book: FloatCodebook, samples: Samples, pace: Pace, random: np.random.Generator) -> float:
        """Returns about the bits that the blocks took."""
        samples = Samples(*(field.to(book.weightings.device) for field in samples))
        whole = samples.take(~samples.split)
        if len(whole.mode) < 2:
            return 0.0
        if pace.seeding:
            whole = _first_guess(book, whole)
        whole = whole.take(whole.mode.argsort(stable=True))
        coefficients = self._move_modes(book, whole, pace)[:, : book.sizes.coefficients]
        return self._fit_network(book, whole, sent_magnitudes(coefficients), samples, pace, random)

    @torch.no_grad()
    def _move_modes(self, book: FloatCodebook, whole: Samples, pace: Pace) -> Tensor:
        """Move the predictors and the bases. Returns the coefficients that the network should learn to expect."""
        modes, mode, coded = book.modes, whole.mode, whole.gain > 0
        context, errors, residuals = _residuals(book, whole)
        coefficients = by_mode(modes.bases, mode, residuals)
        if not pace.seeding:
            self.tokens.count(whole, coefficients[:, : book.sizes.coefficients])
        weight, inertia = _weight(whole, residuals), Inertia(pace.memory, pace.inertia * book.sizes.band**2)
        modes.move_predictors(mode, context, errors, weight, inertia)
        if not coded.any():
            return coefficients
        if pace.seeding:
            residuals = _residuals(book, whole)[2]
            modes.start_bases(mode[coded], residuals[coded], weight[coded])
            return by_mode(modes.bases, mode, residuals)
        subset = whole.take(coded)
        expected = [
            book.network.log_magnitudes(part.mode, part.gain, book.network.outputs(part)[:, c.SPREAD_HEAD]).exp()
            for part in (subset.take(slice(start, start + _BATCH)) for start in range(0, len(subset.mode), _BATCH))
        ]
        modes.turn_bases(subset.mode, coefficients[coded], torch.cat(expected), subset.worth, inertia)
        return coefficients

    def _fit_network(
        self,
        book: FloatCodebook,
        whole: Samples,
        magnitudes: Tensor,
        tried: Samples,
        pace: Pace,
        random: np.random.Generator,
    ) -> float:
        """`tried` has the blocks that were split too."""
        network, total, batches = book.network, 0.0, -(-len(magnitudes) // _BATCH)
        for done in range(_PASSES):
            orders = (
                torch.from_numpy(random.permutation(len(part.mode))).tensor_split(batches) for part in (whole, tried)
            )
            for index, flag_index in zip(*orders, strict=True):
                batch, flags = whole.take(index), tried.take(flag_index)
                outputs, coded = network.outputs(batch), batch.gain.nonzero()[:, 0]
                expected = network.log_magnitudes(batch.mode[coded], batch.gain[coded], outputs[coded, c.SPREAD_HEAD])
                symbols = network.symbol_bits(batch, outputs, SMOOTHING * pace.youth)
                levels, splits = level_bits(expected, magnitudes[index][coded]), network.split_bits(flags)
                self.optimiser.zero_grad()
                ((symbols @ batch.worth + levels @ batch.worth[coded] + splits @ flags.worth) / _BATCH).backward()
                self.optimiser.step()
                network.keep_in_range()
                if not done:
                    total += sum(bits.sum().item() for bits in (symbols, levels, splits))
        return total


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
    doublings = torch.log2(_residuals(book, whole)[2].square().sum(1) * STEP**2 / FIRST_GAIN_ENERGY + 1e-9)
    gain = (doublings + 1).long().clamp(1, c.GAINS - 1) * (whole.gain > 0)
    return whole._replace(mode=first_modes(errors, book.sizes.band, book.sizes.modes), gain=gain)
