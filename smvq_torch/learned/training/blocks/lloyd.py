"""Fits a codebook to the blocks that the encoder gave it: its predictors, its bases and its network."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.efforts import FIRST_GAIN_ENERGY
from smvq_torch.learned.scales import STEP
from smvq_torch.learned.training.blocks.float_model import FloatCodebook
from smvq_torch.learned.training.blocks.modes import Damping, by_mode, first_modes, sent_magnitudes
from smvq_torch.learned.training.blocks.network import FloatNetwork, level_bits
from smvq_torch.learned.training.blocks.samples import BlockSamples
from smvq_torch.learned.training.blocks.schedule import SMOOTHING, RoundSchedule
from smvq_torch.learned.training.blocks.tokens import Tokens

_BATCH = 512  # blocks
_PASSES = 2  # over a round's blocks
_EPSILON = 1e-9  # keeps a logarithm finite


class CodebookFitter:
    def __init__(self, tokens: Tokens, optimiser: torch.optim.Optimizer) -> None:
        self.tokens = tokens
        self.optimiser = optimiser

    def learn(
        self, codebook: FloatCodebook, samples: BlockSamples, schedule: RoundSchedule, random: np.random.Generator
    ) -> float:
        """Fit a codebook to a round's blocks. Returns about the bits that they took."""
        samples = BlockSamples(*(field.to(codebook.weightings.device) for field in samples))
        whole = samples.take(~samples.split)
        if len(whole.mode) < 2:
            return 0.0
        if schedule.seeding:
            whole = _first_guess(codebook, whole)
        whole = whole.take(whole.mode.argsort(stable=True))
        coefficients = self._move_modes(codebook, whole, schedule)
        magnitudes = sent_magnitudes(coefficients[:, : codebook.sizes.coefficients])
        return self._fit_network(codebook, whole, magnitudes, samples, schedule, random)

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
        damping = Damping(rounds=schedule.memory, blocks=schedule.damping * codebook.sizes.band**2)
        modes.move_predictors(mode, context, errors, weight, damping)
        if not coded.any():
            return coefficients
        if schedule.seeding:
            _, _, residuals = _residuals(codebook, whole)  # under the predictors that have just moved
            modes.start_bases(mode[coded], residuals[coded], weight[coded])
            return by_mode(modes.bases, mode, residuals)
        subset = whole.take(coded)
        expected = _expected_magnitudes(codebook.network, subset)
        modes.turn_bases(subset.mode, coefficients[coded], expected, subset.worth, damping)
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
        """Take gradient steps on the network, and return the bits of the first pass.

        `whole` has the blocks that were not split, and `tried` has those that were split too.
        """
        network = codebook.network
        total = 0.0
        batches = -(-len(magnitudes) // _BATCH)
        for done in range(_PASSES):
            whole_batches = _random_batches(whole, batches, random)
            tried_batches = _random_batches(tried, batches, random)
            for index, flag_index in zip(whole_batches, tried_batches, strict=True):
                batch = whole.take(index)
                flags = tried.take(flag_index)
                outputs = network.outputs(batch)
                coded = batch.gain.nonzero()[:, 0]
                expected = network.log_magnitudes(batch.mode[coded], batch.gain[coded], outputs[coded, c.SPREAD_HEAD])
                symbols = network.symbol_bits(batch, outputs, SMOOTHING * schedule.warm_up)
                levels = level_bits(expected, magnitudes[index][coded])
                splits = network.split_bits(flags)
                self.optimiser.zero_grad()
                loss = (symbols @ batch.worth + levels @ batch.worth[coded] + splits @ flags.worth) / _BATCH
                loss.backward()
                self.optimiser.step()
                network.keep_in_range()
                if done == 0:
                    total += sum(bits.sum().item() for bits in (symbols, levels, splits))
        return total


def _random_batches(samples: BlockSamples, count: int, random: np.random.Generator) -> Sequence[Tensor]:
    """Deal the blocks' numbers into `count` batches, in random order."""
    return torch.from_numpy(random.permutation(len(samples.mode))).tensor_split(count)


def _expected_magnitudes(network: FloatNetwork, samples: BlockSamples) -> Tensor:
    """Return the mean magnitude that the network expects of each coefficient, in half steps."""
    parts = []
    for start in range(0, len(samples.mode), _BATCH):
        batch = samples.take(slice(start, start + _BATCH))
        features = network.outputs(batch)[:, c.SPREAD_HEAD]
        parts.append(network.log_magnitudes(batch.mode, batch.gain, features).exp())
    return torch.cat(parts)


def _residuals(codebook: FloatCodebook, whole: BlockSamples) -> tuple[Tensor, Tensor, Tensor]:
    """Return the contexts, the errors of the predicted spectra, and those errors as the bases see them, in steps."""
    context = whole.context / whole.step[:, None]
    errors = whole.spectrum / whole.step[:, None] - by_mode(codebook.modes.predictors, whole.mode, context)
    return context, errors, errors * codebook.weightings[whole.weighting]


def _weight(whole: BlockSamples, residuals: Tensor) -> Tensor:
    """Return each block's weight in least squares. Its cost grows about as the logarithm of its residual's energy."""
    return whole.worth / (1 + residuals.square().sum(1))


@torch.no_grad()
def _first_guess(codebook: FloatCodebook, whole: BlockSamples) -> BlockSamples:
    """Give an untrained codebook its first predictor, and its blocks their first modes and gains."""
    whole = whole._replace(mode=torch.zeros_like(whole.mode))
    context, errors, residuals = _residuals(codebook, whole)
    codebook.modes.start_predictors(context, errors, _weight(whole, residuals))
    _, _, residuals = _residuals(codebook, whole)  # under that predictor
    energy = residuals.square().sum(1) * STEP**2
    doublings = torch.log2(energy / FIRST_GAIN_ENERGY + _EPSILON)
    is_coded = whole.gain > 0
    gain = (doublings + 1).long().clamp(1, c.GAINS - 1) * is_coded
    return whole._replace(mode=first_modes(errors, codebook.sizes.band, codebook.sizes.modes), gain=gain)
