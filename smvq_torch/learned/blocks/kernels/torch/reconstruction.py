"""From a block's state and symbols to its samples. The encoder and the decoder share these steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.torch.arithmetic import clip, each_times, product, word
from smvq_torch.learned.blocks.kernels.torch.planes import TorchPlane
from smvq_torch.learned.blocks.kernels.torch.state import TorchState
from smvq_torch.learned.blocks.kernels.torch.weights import TorchCodebook
from smvq_torch.learned.scales import COEFFICIENT_BITS, SAMPLE_LIMIT, rounded


class Choice(NamedTuple):
    mode: Tensor
    gain: Tensor
    cfl_symbols: Tensor  # (n, MAX_REFERENCES)
    values: Tensor  # (n, coefficients), in coefficient units


def alphas_of(codebook: TorchCodebook, fits: Tensor, symbols: Tensor) -> Tensor:
    alphas = clip(fits + codebook.common.cfl_changes[symbols], c.CFL_LIMIT)
    return torch.where(symbols == c.NO_CFL, 0, alphas)


def predicted(codebook: TorchCodebook, sums: Tensor) -> Tensor:
    """Round a predictor's products with a context to the predicted spectrum."""
    shifts = codebook.prediction_shifts
    half = 1 << (shifts - 1)
    return word((sums + half) >> shifts)


def _inverse_dct(codebook: TorchCodebook, spectrum: Tensor) -> Tensor:
    dct = codebook.dct[: codebook.band]
    half_done = word(rounded(product(spectrum.unflatten(1, (codebook.band, -1)), dct), c.INVERSE_DCT_SHIFT))
    return rounded(product(dct.T, half_done), c.INVERSE_DCT_SHIFT)


def _residual_spectrum(codebook: TorchCodebook, state: TorchState, choice: Choice) -> Tensor:
    stepped = rounded(clip(choice.values, c.VALUE_LIMIT) * state.step[:, None], COEFFICIENT_BITS + 1 + codebook.size)
    scaled = word(rounded(clip(stepped, c.WORD_MAX) * codebook.row_scales[choice.mode], c.ROW_SCALE_BITS))
    weighted = clip(rounded(each_times(codebook.bases[choice.mode].mT, scaled), c.BASIS_BITS), c.WORD_MAX)
    return word(rounded(weighted * codebook.unweightings[state.weighting], c.FREQUENCY_WEIGHT_BITS))


def reconstruct(plane: TorchPlane, codebook: TorchCodebook, state: TorchState, choice: Choice) -> None:
    """Write the blocks' samples and their units."""
    context = state.context
    square = state.blocks.sample_index(codebook.size)
    alphas = alphas_of(codebook, state.fits, choice.cfl_symbols)
    rest = _residual_spectrum(codebook, state, choice)
    prediction = predicted(codebook, each_times(codebook.predictors[choice.mode], context.under(alphas)))
    spectrum = word(prediction + rest)
    samples = word(_inverse_dct(codebook, spectrum) + context.mean[:, None, None])
    samples = samples + context.cfl_prediction(alphas, context.details).view_as(samples)
    plane.samples[-1][square] = clip(samples, SAMPLE_LIMIT).short()
    if plane.residual is not None:
        plane.residual[square] = clip(_inverse_dct(codebook, rest), SAMPLE_LIMIT).short()

    gain_tag = c.GAINS * (codebook.size + 1) + choice.gain
    mode_tag = codebook.source.first_tag + choice.mode
    size = torch.full_like(choice.gain, codebook.size)
    fields = torch.column_stack([gain_tag, mode_tag, choice.gain, size, alphas, choice.cfl_symbols])
    plane.own_units[state.blocks.unit_index(codebook.size)] = fields.short()[:, None, None]
