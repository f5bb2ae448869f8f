"""Fits a codebook to the blocks that the encoder gave it: its predictors, its bases and its network."""

import numpy as np
import torch
from torch import Tensor

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.efforts import FIRST_GAIN_ENERGY
from smvq_torch.learned.scales import STEP
from smvq_torch.learned.training.blocks.float_model import FloatCodebook
from smvq_torch.learned.training.blocks.modes import Damping, by_mode, first_modes, sent_magnitudes
from smvq_torch.learned.training.blocks.network import level_bits
from smvq_torch.learned.training.blocks.samples import BlockSamples
from smvq_torch.learned.training.blocks.schedule import SMOOTHING, RoundSchedule
from smvq_torch.learned.training.blocks.tokens import Tokens

_BATCH, _PASSES = 512, 2


class CodebookFitter:
    def __init__(self, tokens: Tokens, optimiser: torch.optim.Optimizer) -> None:
        self.tokens = tokens
        self.optimiser = optimiser

    def learn(
        self, codebook: FloatCodebook, samples: BlockSamples, schedule: RoundSchedule, random: np.random.Generator
    ) -> float:
        """Returns about the bits that the blocks took."""
        samples = BlockSamples(*(field.to(codebook.weightings.device) for field in samples))
        whole = samples.take(~samples.split)
        if len(whole.mode) < 2:
            return 0.0
        if schedule.seeding:
            whole = _first_guess(codebook, whole)
        whole = whole.take(whole.mode.argsort(stable=True))
        coefficients = self._move_modes(codebook, whole, schedule)[:, : codebook.sizes.coefficients]
        return self._fit_network(codebook, whole, sent_magnitudes(coefficients), samples, schedule, random)

    @torch.no_grad()
    def _move_modes(self, codebook: FloatCodebook, whole: BlockSamples, schedule: RoundSchedule) -> Tensor:
        """Move the predictors and the bases. Returns the coefficients that the network should learn to expect."""
        modes = codebook.modes
        mode = whole.mode
        coded = whole.gain > 0
        context, errors, residuals = _residuals(codebook, whole)
        coefficients = by_mode(modes.bases, mode, residuals)
        if not schedule.seeding:
            self.tokens.count(whole, coefficients[:, : codebook.sizes.coefficients])
        weight = _weight(whole, residuals)
        damping = Damping(schedule.memory, schedule.damping * codebook.sizes.band**2)
        modes.move_predictors(mode, context, errors, weight, damping)
        if not coded.any():
            return coefficients
        if schedule.seeding:
            residuals = _residuals(codebook, whole)[2]
            modes.start_bases(mode[coded], residuals[coded], weight[coded])
            return by_mode(modes.bases, mode, residuals)
        subset = whole.take(coded)
        expected = [
            codebook.network.log_magnitudes(
                part.mode, part.gain, codebook.network.outputs(part)[:, c.SPREAD_HEAD]
            ).exp()
            for part in (subset.take(slice(start, start + _BATCH)) for start in range(0, len(subset.mode), _BATCH))
        ]
        modes.turn_bases(subset.mode, coefficients[coded], torch.cat(expected), subset.worth, damping)
        return coefficients

    def _fit_network(
        self,
        codebook: FloatCodebook,
        whole: BlockSamples,
        magnitudes: Tensor,
        tried: BlockSamples,
        schedule: RoundSchedule,
        random: np.random.Generator,
    ) -> float:
        """`tried` has the blocks that were split too."""
        network = codebook.network
        total = 0.0
        batches = -(-len(magnitudes) // _BATCH)
        for done in range(_PASSES):
            orders = (
                torch.from_numpy(random.permutation(len(part.mode))).tensor_split(batches) for part in (whole, tried)
            )
            for index, flag_index in zip(*orders, strict=True):
                batch = whole.take(index)
                flags = tried.take(flag_index)
                outputs = network.outputs(batch)
                coded = batch.gain.nonzero()[:, 0]
                expected = network.log_magnitudes(batch.mode[coded], batch.gain[coded], outputs[coded, c.SPREAD_HEAD])
                symbols = network.symbol_bits(batch, outputs, SMOOTHING * schedule.warm_up)
                levels = level_bits(expected, magnitudes[index][coded])
                splits = network.split_bits(flags)
                self.optimiser.zero_grad()
                ((symbols @ batch.worth + levels @ batch.worth[coded] + splits @ flags.worth) / _BATCH).backward()
                self.optimiser.step()
                network.keep_in_range()
                if not done:
                    total += sum(bits.sum().item() for bits in (symbols, levels, splits))
        return total


def _residuals(codebook: FloatCodebook, whole: BlockSamples) -> tuple[Tensor, Tensor, Tensor]:
    """In steps: the contexts, the errors of the predicted spectra, and those errors as the bases see them."""
    context = whole.context / whole.step[:, None]
    errors = whole.spectrum / whole.step[:, None] - by_mode(codebook.modes.predictors, whole.mode, context)
    return context, errors, errors * codebook.weightings[whole.weighting]


def _weight(whole: BlockSamples, residuals: Tensor) -> Tensor:
    """A block's cost grows about as the logarithm of its residual's energy."""
    return whole.worth / (1 + residuals.square().sum(1))


@torch.no_grad()
def _first_guess(codebook: FloatCodebook, whole: BlockSamples) -> BlockSamples:
    """Give an untrained codebook its first predictor, and its blocks their first modes and gains."""
    whole = whole._replace(mode=torch.zeros_like(whole.mode))
    context, errors, residuals = _residuals(codebook, whole)
    codebook.modes.start_predictors(context, errors, _weight(whole, residuals))
    doublings = torch.log2(_residuals(codebook, whole)[2].square().sum(1) * STEP**2 / FIRST_GAIN_ENERGY + 1e-9)
    gain = (doublings + 1).long().clamp(1, c.GAINS - 1) * (whole.gain > 0)
    return whole._replace(mode=first_modes(errors, codebook.sizes.band, codebook.sizes.modes), gain=gain)
