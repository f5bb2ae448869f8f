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
    """All that the encoder of one plane reads. The four in the middle are those of `tables.Prices`."""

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
        """What `count` Gaussian coefficients cost, if they share an energy."""
        noise = torch.full_like(energies, (count * self.rate_weight * efforts.NOISE_SHARE >> 8) + 1)
        bits = log2(torch.maximum(energies, noise)) - log2(noise)
        return torch.minimum(energies, noise) + (count * self.rate_weight * bits >> LOG_BITS + 1)


def in_cost_units(codebook: TorchCodebook, state: TorchState, energies: Tensor) -> Tensor:
    """(n, k) energies of spectra -> squared coefficient units."""
    return energies * (STEP // 4 * codebook.side) ** 2 // state.step[:, None].square()


def target_of(
    encoding: TorchEncoding, codebook: TorchCodebook, state: TorchState, alphas: Tensor
) -> tuple[Tensor, Tensor]:
    """The band of what the modes must make, and the weighted energy of the other frequencies."""
    context = state.context
    band = codebook.band
    shift = c.DCT_BITS + 2 + codebook.size
    source = encoding.source[state.blocks.square(c.UNIT, codebook.side)]
    block = clip(
        source.flatten(1) - context.mean[:, None] - context.cfl_prediction(alphas, context.details), c.CONTEXT_LIMIT
    )
    half_done = word(rounded(product(block.view_as(source), codebook.dct.T), shift))
    spectrum = word(rounded(product(codebook.dct, half_done), shift))
    lost = rounded(spectrum * codebook.weightings[state.weighting], c.WEIGHTING_BITS)
    lost[:, :band, :band] = 0
    return spectrum[:, :band, :band].flatten(1), in_cost_units(codebook, state, lost.square().sum((1, 2))[:, None])[
        :, 0
    ]


def residuals_of(codebook: TorchCodebook, state: TorchState, target: Tensor, sums: Tensor) -> Tensor:
    """The target less each prediction, weighted. `sums` are (n, modes, frequencies) products with the context."""
    weights = codebook.weightings[state.weighting, : codebook.band, : codebook.band].flatten(1)
    return rounded(word(target[:, None] - predicted(codebook, sums)) * weights[:, None], c.WEIGHTING_BITS)


def coefficients_of(codebook: TorchCodebook, state: TorchState, residuals: Tensor) -> Tensor:
    """(n, modes, frequencies) -> (n, modes, coefficients), in coefficient units."""
    sums = product(residuals.transpose(0, 1), codebook.analysis_bases.mT).transpose(0, 1)
    inverse = torch.full_like(state.step, STEP // 4 * codebook.side << efforts.STEP_INVERSE_BITS) // state.step
    return rounded(sums * inverse[:, None, None], efforts.STEP_INVERSE_BITS + ANALYSIS_BITS)


def choose_alphas(
    encoding: TorchEncoding, codebook: TorchCodebook, state: TorchState, mode: Tensor
) -> tuple[Tensor, Tensor]:
    """The alphas' symbols and their cost, by the residual of one mode, which is linear in the alphas."""
    symbols = torch.full_like(state.fits, c.NO_CFL)
    total = torch.zeros_like(mode)
    if not encoding.plane.number:
        return symbols, total

    def half_residual(alphas: Tensor) -> Tensor:
        sums = each_times(codebook.predictors[mode], state.context.under(alphas))[:, None]
        return residuals_of(codebook, state, target_of(encoding, codebook, state, alphas)[0], sums)[:, 0] >> 1

    bits = efforts.PROBE_BITS
    every_symbol = torch.arange(c.ALPHABET, device=mode.device)
    left = first = half_residual(state.fits)
    is_mild = first.square().sum(1) <= efforts.HARSH_ENERGY
    for reference in range(encoding.plane.number):
        probe = half_residual(state.fits + ((every_symbol[: c.MAX_REFERENCES] == reference).long() << bits)) - first
        energy, cross, norm = ((a * b).sum(1, keepdim=True) for a, b in ((left, left), (left, probe), (probe, probe)))
        fit = state.fits[:, reference, None]
        changes = alphas_of(codebook, fit, every_symbol) - fit
        energies = energy + (changes * ((cross << bits + 1) + changes * norm) >> 2 * bits)
        energies = in_cost_units(codebook, state, (4 * energies).clamp(0, efforts.ENERGY_LIMIT))
        side_costs = encoding.cost_of(lengths_of(logits_of(state, c.CFL_HEAD + reference)))
        best = symbols[:, reference] = (
            first_least(encoding.rough_cost(energies, codebook.coefficients >> 2) + side_costs)[1] * is_mild
        )
        total += at(side_costs, best)
        left = clip(left + (at(changes, best)[:, None] * probe >> bits), c.WORD_LIMITS[1])
    return symbols, total
