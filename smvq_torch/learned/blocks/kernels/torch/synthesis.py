"""From a block's state and symbols to its samples. The encoder and the decoder share these steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.torch.arithmetic import clip, each_times, product, word
from smvq_torch.learned.blocks.kernels.torch.planes import Plane
from smvq_torch.learned.blocks.kernels.torch.state import State
from smvq_torch.learned.blocks.kernels.torch.weights import Book
from smvq_torch.learned.scales import COEFFICIENT_BITS, SAMPLE_LIMIT, rounded


class Choice(NamedTuple):
    mode: Tensor
    gain: Tensor
    slope_symbols: Tensor  # (n, MAX_GUIDES)
    values: Tensor  # (n, coefficients), in coefficient units


def slopes_of(book: Book, fits: Tensor, symbols: Tensor) -> Tensor:
    return clip(fits + book.common.slope_changes[symbols], c.SLOPE_LIMIT) * (symbols != c.NO_SLOPE)


def predicted(book: Book, sums: Tensor) -> Tensor:
    """A predictor's products with a context -> a spectrum."""
    return word(sums + (1 << book.prediction_shifts - 1) >> book.prediction_shifts)


def _inverse_dct(book: Book, spectrum: Tensor) -> Tensor:
    dct = book.dct[: book.band]
    half_done = word(rounded(product(spectrum.unflatten(1, (book.band, -1)), dct), c.INVERSE_DCT_SHIFT))
    return rounded(product(dct.T, half_done), c.INVERSE_DCT_SHIFT)


def _residual_spectrum(book: Book, state: State, choice: Choice) -> Tensor:
    most = c.WORD_LIMITS[1]
    stepped = rounded(clip(choice.values, c.VALUE_LIMIT) * state.step[:, None], COEFFICIENT_BITS + 1 + book.size)
    scaled = word(rounded(clip(stepped, most) * book.row_scales[choice.mode], c.ROW_SCALE_BITS))
    weighted = clip(rounded(each_times(book.bases[choice.mode].mT, scaled), c.BASIS_BITS), most)
    return word(rounded(weighted * book.unweightings[state.emphasis], c.EMPHASIS_BITS))


def reconstruct(plane: Plane, book: Book, state: State, choice: Choice) -> None:
    """Write the blocks' samples and their units."""
    context, square = state.context, state.blocks.square(c.UNIT, book.side)
    slopes, rest = slopes_of(book, state.fits, choice.slope_symbols), _residual_spectrum(book, state, choice)
    spectrum = word(predicted(book, each_times(book.predictors[choice.mode], context.under(slopes))) + rest)
    samples = word(_inverse_dct(book, spectrum) + context.mean[:, None, None])
    samples = samples + context.guided(slopes, context.details).view_as(samples)
    plane.samples[-1][square] = clip(samples, SAMPLE_LIMIT).short()
    if plane.residual is not None:
        plane.residual[square] = clip(_inverse_dct(book, rest), SAMPLE_LIMIT).short()
    tags = c.GAINS * (book.size + 1) + choice.gain, book.source.first_tag + choice.mode
    fields = torch.column_stack(
        [*tags, choice.gain, torch.full_like(choice.gain, book.size), slopes, choice.slope_symbols]
    )
    plane.own_units[state.blocks.square(1, 1 << book.size)] = fields.short()[:, None, None]
