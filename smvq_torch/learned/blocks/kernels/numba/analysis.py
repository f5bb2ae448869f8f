"""The encoder's view of a block: its spectrum, each mode's residual and coefficients, and rough costs for them."""

from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.numba.jit import helper, i64, inline, u64
from smvq_torch._runtime.numba.narrow import subtract_saturated
from smvq_torch._runtime.numba.simd import (
    load_ints,
    load_lines,
    load_words,
    scaled_product,
    splat,
    splat_words,
    store,
    store_lines,
    subtract,
)
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.efforts import NOISE_SHARE, SHARE_BITS, STEP_INVERSE_BITS, Effort
from smvq_torch.learned.blocks.kernels.numba.buffers import TILE, Packed, PackedAnalysis, Plane, Struct
from smvq_torch.learned.blocks.kernels.numba.context import less
from smvq_torch.learned.blocks.kernels.numba.products import dot, log2, tile_product
from smvq_torch.learned.blocks.kernels.numba.reconstruction import cfl_part, predict
from smvq_torch.learned.blocks.kernels.numba.transforms import forward_dct
from smvq_torch.learned.blocks.tables import ANALYSIS_BITS, Prices
from smvq_torch.learned.scales import LOG_BITS, STEP


class Encoding(NamedTuple):
    """All that the encoder of one plane reads."""

    model: Packed
    analysis: PackedAnalysis
    prices: Prices
    effort: Effort
    plane: Plane
    source: np.ndarray  # int16 (H, W), in whole superblocks
    # int16 (superblock rows, superblock columns, SUPERBLOCK_SIDE²): each block's, from its first unit's place on.
    levels: np.ndarray


@inline
def analysis_of(encoding: Encoding, codebook: Struct) -> Struct:
    return encoding.analysis.books[u64(c.SIZES * (encoding.plane.number > 0) + codebook.size)]


@inline
def cost_of_length(encoding: Encoding, length: int) -> int:
    return length * encoding.prices.rate_weight >> LOG_BITS


@inline
def in_cost_units(codebook: Struct, state: Struct, energy: int) -> int:
    """Convert the energy of a spectrum to squared coefficient units."""
    scale = STEP // c.SPECTRUM_SCALE * codebook.side
    return i64(u64(energy * scale**2) // u64(state.step * state.step))


@inline
def rough_cost(encoding: Encoding, energy: int, count: int) -> int:
    """Return what `count` Gaussian coefficients cost, if they share this energy."""
    rate_weight = encoding.prices.rate_weight
    noise = (count * rate_weight * NOISE_SHARE >> SHARE_BITS) + 1
    if energy <= noise:
        return energy
    return noise + (count * rate_weight * (log2(energy) - log2(noise)) >> LOG_BITS + 1)


@helper
def set_target(encoding: Encoding, codebook: Struct, state: Struct, scratch: Struct, search: Struct) -> int:
    """Set `search.target` to the band of `scratch.block`'s spectrum. Returns the weighted energy outside the band."""
    side = codebook.side
    band = codebook.band
    words = encoding.analysis.words
    spectrum = search.full_spectrum
    analysis = analysis_of(encoding, codebook)
    forward_dct(words, analysis.dct, codebook, scratch, spectrum)
    for y in range(band):
        for x in range(0, band, 8):
            store(search.target, y * band + x, load_ints(spectrum, y * side + x))
            store(spectrum, y * side + x, splat(0))
    if band == side:
        return 0
    weights = analysis.weightings + encoding.plane.weighting * side * side
    for k in range(0, side * side, TILE):
        store(spectrum, k, scaled_product(load_words(spectrum, k), load_words(words, weights + k)))
    return in_cost_units(codebook, state, dot(spectrum, i64(0), spectrum, i64(0), side * side))


@helper
def load_block(encoding: Encoding, side: int, state: Struct, scratch: Struct) -> None:
    """Set `scratch.block` to the source, less the context's mean and what the references add."""
    plane = encoding.plane
    mean = splat_words(state.mean)
    stride = encoding.plane.samples.shape[2]
    for y in range(0, side, 2):
        for x in range(0, side, 8):
            at = (c.UNIT * state.row + y) * stride + c.UNIT * state.column + x
            lines = subtract(load_lines(encoding.source, at, at + stride), mean)
            if plane.number:
                lines = less(lines, cfl_part(plane, state, at, at + stride))
            store_lines(scratch.block, y * side + x, (y + 1) * side + x, lines)


@helper
def set_residual(encoding: Encoding, codebook: Struct, state: Struct, mode: int, search: Struct) -> int:
    """Set `search.residuals[mode]` to the target less the mode's prediction, weighted. Returns its energy."""
    words = encoding.analysis.words
    residual = search.residuals[u64(mode)]
    weights = analysis_of(encoding, codebook).band_weightings + encoding.plane.weighting * codebook.frequencies
    predict(encoding.model, codebook, state, mode, residual)
    for tile in range(codebook.frequencies >> 4):
        k = TILE * tile
        errors = subtract_saturated(load_words(search.target, k), load_words(residual, k))
        store(residual, k, scaled_product(errors, load_words(words, weights + k)))
    return in_cost_units(codebook, state, dot(residual, i64(0), residual, i64(0), codebook.frequencies))


@inline
def set_coefficients(
    encoding: Encoding, codebook: Struct, state: Struct, mode: int, search: Struct, coefficients: np.ndarray
) -> None:
    """Fill `coefficients` with as many of the first coefficients of a mode's residual as it holds."""
    bases = analysis_of(encoding, codebook).bases
    frequencies = codebook.frequencies
    for tile in range(len(coefficients) >> 4):
        start = bases + (mode * codebook.coefficients + TILE * tile) * frequencies
        first = c.MAX_FREQUENCIES * mode
        low, high = tile_product(encoding.analysis.words, start, search.residuals, first, frequencies)
        store(coefficients, TILE * tile, low)
        store(coefficients, TILE * tile + 8, high)
    scale = STEP // c.SPECTRUM_SCALE * codebook.side
    inverse = i64(np.int32(u64(scale << STEP_INVERSE_BITS) // u64(state.step)))
    shift = STEP_INVERSE_BITS + ANALYSIS_BITS
    for k in range(len(coefficients)):
        coefficients[k] = (coefficients[k] * inverse + (1 << shift - 1)) >> shift
