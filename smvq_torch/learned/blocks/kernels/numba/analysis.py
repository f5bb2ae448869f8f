"""The encoder's view of a block: its spectrum, each mode's residual and coefficients, and rough costs for them."""

from typing import NamedTuple

import numpy as np

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.efforts import STEP_INVERSE_BITS, Effort
from smvq_torch.learned.blocks.kernels.numba.memory import TILE, Packed, PackedAnalysis, Plane, Record
from smvq_torch.learned.blocks.kernels.numba.products import (
    Vector,
    dot,
    log2,
    rounded_elements,
    tile_product,
    transform,
)
from smvq_torch.learned.blocks.kernels.numba.synthesis import guides_part, predicted_tile
from smvq_torch.learned.blocks.tables import ANALYSIS_BITS, Prices
from smvq_torch.runtime.numba.jit import helper, i64, inline, u64
from smvq_torch.runtime.numba.simd import clipped, load_ints, splat, store, subtract, times

_NOISE_SHARE = 185  # of λ, in 1/256: 1 / (2 ln 2), the error that is left in a coefficient that is worth sending


class Encoding(NamedTuple):
    """All that the encoder of one plane reads."""

    model: Packed
    analysis: PackedAnalysis
    prices: Prices
    effort: Effort
    plane: Plane
    source: np.ndarray  # int16 (H, W), in whole areas
    levels: np.ndarray  # int16 (area rows, area columns, AREA_SIDE²): each block's, from its first unit's place on


@inline
def analysis_of(encoding: Encoding, book: Record) -> Record:
    return encoding.analysis.books[u64(c.SIZES * (encoding.plane.number > 0) + book.size)]


@inline
def cost_of_length(encoding: Encoding, length: int) -> int:
    return length * encoding.prices.rate_weight >> c.LOG_BITS


@inline
def in_cost_units(book: Record, state: Record, energy: int) -> int:
    """An energy of a spectrum -> squared coefficient units."""
    return i64(u64(energy * (c.STEP // 4 * book.side) ** 2) // u64(state.step * state.step))


@inline
def rough_cost(encoding: Encoding, energy: int, count: int) -> int:
    """What `count` Gaussian coefficients cost, if they share this energy."""
    rate_weight = encoding.prices.rate_weight
    noise = (count * rate_weight * _NOISE_SHARE >> 8) + 1
    if energy <= noise:
        return energy
    return noise + (count * rate_weight * (log2(energy) - log2(noise)) >> c.LOG_BITS + 1)


@inline
def _weighted(values: Vector, weights: Vector) -> Vector:
    return rounded_elements(times(clipped(values, splat(c.SPECTRUM_LIMIT)), weights), i64(c.WEIGHTING_BITS))


@helper
def set_target(encoding: Encoding, book: Record, state: Record, scratch: Record, search: Record) -> int:
    """search.target = the band of `scratch.block`. Returns the weighted energy of the other frequencies."""
    side, band, words, spectrum = book.side, book.band, encoding.analysis.words, search.full_spectrum
    own = analysis_of(encoding, book)
    transform(words, own.dct, (side, side), c.DCT_BITS + 2 + book.size, (scratch.block, scratch.half_done, spectrum))
    for y in range(band):
        for x in range(0, band, 8):
            store(search.target, y * band + x, load_ints(spectrum, y * side + x))
            store(spectrum, y * side + x, splat(0))
    if band == side:
        return 0
    weights = own.weightings + encoding.plane.emphasis * side * side
    for k in range(0, side * side, 8):
        store(spectrum, k, _weighted(load_ints(spectrum, k), load_ints(words, weights + k)))
    return in_cost_units(book, state, dot(spectrum, i64(0), spectrum, i64(0), side * side))


@helper
def load_block(encoding: Encoding, side: int, state: Record, scratch: Record) -> None:
    """scratch.block = the source, less the context's mean and what the guides add."""
    plane, mean = encoding.plane, splat(state.mean)
    for y in range(side):
        for x in range(0, side, 8):
            at = (c.UNIT * state.row + y) * plane.samples.shape[2] + c.UNIT * state.column + x
            values = subtract(load_ints(encoding.source, at), mean)
            if plane.number:
                values = subtract(values, guides_part(plane, state, at))
            store(scratch.block, y * side + x, clipped(values, splat(c.CONTEXT_LIMIT)))


@inline
def set_residual(encoding: Encoding, book: Record, state: Record, mode: int, search: Record) -> int:
    """search.residuals[mode] = the target less the mode's prediction, weighted. Returns its energy."""
    words, start = encoding.analysis.words, c.MAX_FREQUENCIES * mode
    weights = analysis_of(encoding, book).band_weightings + encoding.plane.emphasis * book.frequencies
    for tile in range(book.frequencies >> 4):
        k = TILE * tile
        low, high = predicted_tile(encoding.model, book, state, mode, k)
        low, high = subtract(load_ints(search.target, k), low), subtract(load_ints(search.target, k + 8), high)
        store(search.residuals, start + k, _weighted(low, load_ints(words, weights + k)))
        store(search.residuals, start + k + 8, _weighted(high, load_ints(words, weights + k + 8)))
    return in_cost_units(book, state, dot(search.residuals, start, search.residuals, start, book.frequencies))


@inline
def set_coefficients(
    encoding: Encoding, book: Record, state: Record, mode: int, search: Record, coefficients: np.ndarray
) -> None:
    """As many of the first coefficients of a mode's residual as `coefficients` holds."""
    bases, frequencies = analysis_of(encoding, book).bases, book.frequencies
    for tile in range(len(coefficients) >> 4):
        start = bases + (mode * book.coefficients + TILE * tile) * frequencies
        low, high = tile_product(
            encoding.analysis.words, start, search.residuals, c.MAX_FREQUENCIES * mode, frequencies
        )
        store(coefficients, TILE * tile, low)
        store(coefficients, TILE * tile + 8, high)
    inverse = i64(np.int32(u64(c.STEP // 4 * book.side << STEP_INVERSE_BITS) // u64(state.step)))
    shift = STEP_INVERSE_BITS + ANALYSIS_BITS
    for k in range(len(coefficients)):
        coefficients[k] = (coefficients[k] * inverse + (1 << shift - 1)) >> shift
