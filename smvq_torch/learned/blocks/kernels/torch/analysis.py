"""The encoder's view of a block: its spectrum, each mode's residual, rough costs, and the choice of alphas."""

from typing import NamedTuple

import torch
from torch import Tensor

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks import efforts
from smvq_torch.learned.blocks.kernels.torch.arithmetic import at, clip, each_times, first_least, log2, product, word
from smvq_torch.learned.blocks.kernels.torch.entropy_model import lengths_of, logits_of
from smvq_torch.learned.blocks.kernels.torch.planes import TorchPlane
from smvq_torch.learned.blocks.kernels.torch.reconstruction import alphas_of, predicted
from smvq_torch.learned.blocks.kernels.torch.state import TorchState
from smvq_torch.learned.blocks.kernels.torch.weights import TorchCodebook
from smvq_torch.learned.blocks.tables import ANALYSIS_BITS
from smvq_torch.learned.scales import LOG_BITS, STEP, rounded


class TorchEncoding(NamedTuple):
    """All that the encoder of one plane reads. The fields from `points` to `rate_weight` are a `tables.Prices`."""

    plane: TorchPlane
    effort: efforts.Effort
    points: Tensor
    rates: Tensor
    estimates: Tensor
    rate_weight: int
    source: Tensor  # int16 (pictures, H, W)
    levels: Tensor  # int16 (pictures, rows, columns, MAX_COEFFICIENTS): each block's, at its first unit

    def cost_of(self, lengths: Tensor) -> Tensor:
        return lengths * self.rate_weight >> LOG_BITS

    def rough_cost(self, energies: Tensor, count: int) -> Tensor:
        """Return what `count` Gaussian coefficients cost, if they share an energy."""
        noise = torch.full_like(energies, (count * self.rate_weight * efforts.NOISE_SHARE >> efforts.SHARE_BITS) + 1)
        bits = log2(torch.maximum(energies, noise)) - log2(noise)
        return torch.minimum(energies, noise) + (count * self.rate_weight * bits >> LOG_BITS + 1)


def in_cost_units(codebook: TorchCodebook, state: TorchState, energies: Tensor) -> Tensor:
    """Convert (n, k) energies of spectra to squared coefficient units."""
    scale = STEP // c.SPECTRUM_SCALE * codebook.side
    return energies * scale**2 // state.step[:, None].square()


def target_of(
    encoding: TorchEncoding, codebook: TorchCodebook, state: TorchState, alphas: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the band of the spectrum that the modes must make, and the weighted energy of the other frequencies."""
    context = state.context
    band = codebook.band
    shift = c.FORWARD_DCT_SHIFT + codebook.size
    source = encoding.source[state.blocks.sample_index(codebook.size)]
    centred = source.flatten(1) - context.mean[:, None]
    block = clip(centred - context.cfl_prediction(alphas, context.details), c.CONTEXT_LIMIT)
    half_done = word(rounded(product(block.view_as(source), codebook.dct.T), shift))
    spectrum = word(rounded(product(codebook.dct, half_done), shift))
    lost = rounded(spectrum * codebook.weightings[state.weighting], c.WEIGHTING_BITS)
    lost[:, :band, :band] = 0
    lost_energy = in_cost_units(codebook, state, lost.square().sum((1, 2))[:, None])
    return spectrum[:, :band, :band].flatten(1), lost_energy[:, 0]


def residuals_of(codebook: TorchCodebook, state: TorchState, target: Tensor, sums: Tensor) -> Tensor:
    """Return the target less each mode's prediction, weighted.

    `sums` has the predictors' products with the context, as (n, modes, frequencies).
    """
    weights = codebook.weightings[state.weighting, : codebook.band, : codebook.band].flatten(1)
    return rounded(word(target[:, None] - predicted(codebook, sums)) * weights[:, None], c.WEIGHTING_BITS)


def coefficients_of(codebook: TorchCodebook, state: TorchState, residuals: Tensor) -> Tensor:
    """Transform (n, modes, frequencies) residuals to (n, modes, coefficients), in coefficient units."""
    sums = product(residuals.transpose(0, 1), codebook.analysis_bases.mT).transpose(0, 1)
    scale = STEP // c.SPECTRUM_SCALE * codebook.side
    inverse = torch.full_like(state.step, scale << efforts.STEP_INVERSE_BITS) // state.step
    return rounded(sums * inverse[:, None, None], efforts.STEP_INVERSE_BITS + ANALYSIS_BITS)


def choose_alphas(
    encoding: TorchEncoding, codebook: TorchCodebook, state: TorchState, mode: Tensor
) -> tuple[Tensor, Tensor]:
    """Choose the alphas' symbols by the residual of one mode, which is linear in the alphas.

    Returns the symbols, and the cost of sending them.
    """
    symbols = torch.full_like(state.fits, c.NO_CFL)
    total = torch.zeros_like(mode)
    if not encoding.plane.number:
        return symbols, total

    def half_residual(alphas: Tensor) -> Tensor:
        sums = each_times(codebook.predictors[mode], state.context.under(alphas))[:, None]
        target, _ = target_of(encoding, codebook, state, alphas)
        return residuals_of(codebook, state, target, sums)[:, 0] >> 1

    bits = efforts.PROBE_BITS
    every_symbol = torch.arange(c.ALPHABET, device=mode.device)
    rough_count = codebook.coefficients >> efforts.ROUGH_COUNT_SHIFT
    at_fits = half_residual(state.fits)
    is_mild = at_fits.square().sum(1) <= efforts.HARSH_ENERGY
    left = at_fits  # what the alphas so far leave
    for reference in range(encoding.plane.number):
        probed = state.fits.clone()
        probed[:, reference] += 1 << bits
        probe = half_residual(probed) - at_fits

        # The energy that each symbol would leave is a parabola in its alpha's change.
        energy = (left * left).sum(1, keepdim=True)
        cross = (left * probe).sum(1, keepdim=True)
        norm = (probe * probe).sum(1, keepdim=True)
        fit = state.fits[:, reference, None]
        changes = alphas_of(codebook, fit, every_symbol) - fit
        of_halves = energy + (changes * ((cross << (bits + 1)) + changes * norm) >> 2 * bits)
        energies = in_cost_units(codebook, state, (4 * of_halves).clamp(0, efforts.ENERGY_LIMIT))

        side_costs = encoding.cost_of(lengths_of(logits_of(state, c.CFL_HEAD + reference)))
        _, cheapest = first_least(encoding.rough_cost(energies, rough_count) + side_costs)
        best = torch.where(is_mild, cheapest, c.NO_CFL)
        symbols[:, reference] = best
        total += at(side_costs, best)
        left = clip(left + (at(changes, best)[:, None] * probe >> bits), c.WORD_MAX)
    return symbols, total
