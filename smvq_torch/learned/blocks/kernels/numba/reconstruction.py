"""From a block's state and symbols to its samples. The encoder and the decoder share these steps."""

import numpy as np

from smvq_torch._runtime.numba.jit import helper, i64, inline, u64
from smvq_torch._runtime.numba.long_vectors import halves_of, load_long_ints, long_splat
from smvq_torch._runtime.numba.narrow import add_saturated, first_words, saturated
from smvq_torch._runtime.numba.simd import (
    clipped,
    elements_below,
    ints_of,
    load_lines,
    load_words,
    minimum_unsigned,
    never_inline,
    pair_products,
    shift_right,
    splat,
    splat_words,
    store,
    store_lines,
    subtract,
    times,
)
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.numba.buffers import TILE, WIDE_TILE, Packed, Plane, Struct
from smvq_torch.learned.blocks.kernels.numba.context import alpha_of, cfl_prediction, set_alphas
from smvq_torch.learned.blocks.kernels.numba.products import (
    Vector,
    WideTile,
    load_tile,
    rounded_elements,
    sparse_product,
    wide_product,
)
from smvq_torch.learned.blocks.kernels.numba.transforms import undo_across, undo_down
from smvq_torch.learned.planning.by_block import NOT_FLAT
from smvq_torch.learned.scales import COEFFICIENT_BITS, SAMPLE_LIMIT


@inline
def _store_predicted(ints: np.ndarray, codebook: Struct, sums: Vector, k: int, spectrum: np.ndarray) -> None:
    low, high = halves_of(shift_right(sums, load_long_ints(ints, codebook.prediction_shifts + k)))
    store(spectrum, k, saturated(low, high))


@inline
def first_sums(model: Packed, codebook: Struct, k: int) -> WideTile:
    """Return what the sums that predict the 64 frequencies from k on start from, so that they are rounded."""
    ints = model.ints
    at = codebook.prediction_halves + k
    return (
        load_long_ints(ints, at),
        load_long_ints(ints, at + 16),
        load_long_ints(ints, at + 32),
        load_long_ints(ints, at + 48),
    )


@inline
def predictor_of(codebook: Struct, mode: int, k: int) -> int:
    """Return where the wide tile starts with which a mode predicts the frequencies from k on."""
    return codebook.predictors + (mode * codebook.frequencies + k) * codebook.context_size


@inline
def basis_of(codebook: Struct, mode: int, k: int) -> int:
    """Return where the wide tile starts that takes a mode's values to the frequencies from k on."""
    return codebook.bases + (mode * codebook.frequencies + k) * codebook.coefficients


@inline
def store_prediction(model: Packed, codebook: Struct, sums: WideTile, k: int, spectrum: np.ndarray) -> None:
    _store_predicted(model.ints, codebook, sums[0], k, spectrum)
    _store_predicted(model.ints, codebook, sums[1], k + 16, spectrum)
    _store_predicted(model.ints, codebook, sums[2], k + 32, spectrum)
    _store_predicted(model.ints, codebook, sums[3], k + 48, spectrum)


@inline
def predict(model: Packed, codebook: Struct, state: Struct, mode: int, spectrum: np.ndarray) -> None:
    """Fill `spectrum` with what a mode predicts from the block's context."""
    for part in range(codebook.frequencies >> 6):
        k = WIDE_TILE * part
        start = predictor_of(codebook, mode, k)
        sums = first_sums(model, codebook, k)
        sums = wide_product(model.bytes, start, state.context, i64(0), codebook.context_size, sums)
        store_prediction(model, codebook, sums, k, spectrum)


@inline
def _scaled(values: Vector, step: int, size: int, scales: Vector) -> Vector:
    products = times(clipped(values, splat(c.VALUE_LIMIT)), splat(step))
    in_spectrum = clipped(rounded_elements(products, COEFFICIENT_BITS + 1 + size), splat(c.WORD_MAX))
    return rounded_elements(times(in_spectrum, scales), i64(c.ROW_SCALE_BITS))


@inline
def _scale_values(model: Packed, codebook: Struct, state: Struct, choice: Struct, scratch: Struct) -> int:
    """Multiply the values by the step and by their basis vectors' scales.

    Returns a bit for each pair of them, which is set unless both are 0.
    """
    pairs = 0
    step = state.step
    size = codebook.size
    for tile in range((choice.length + TILE - 1) >> 4):
        k = TILE * tile
        values = load_tile(choice.values, k)
        scales = load_tile(model.ints, codebook.row_scales + choice.mode * codebook.coefficients + k)
        scaled = saturated(_scaled(values[0], step, size, scales[0]), _scaled(values[1], step, size, scales[1]))
        scaled = first_words(choice.length - k, scaled, splat_words(0))
        store(scratch.scaled, k, scaled)
        is_nonzero = minimum_unsigned(pair_products(scaled, scaled), splat(1))
        pairs |= elements_below(splat(0), is_nonzero) << (k >> 1)
    return pairs


@inline
def _unweighted(sums: Vector, factors: Vector) -> Vector:
    residual = clipped(shift_right(sums, splat(c.BASIS_BITS)), splat(c.WORD_MAX))
    return rounded_elements(times(residual, factors), i64(c.FREQUENCY_WEIGHT_BITS))


@inline
def _add_residual(ints: np.ndarray, codebook: Struct, weighting: int, sums: Vector, k: int, scratch: Struct) -> None:
    factors = load_tile(ints, codebook.unweightings + weighting * codebook.frequencies + k)
    low, high = halves_of(sums)
    residual = saturated(_unweighted(low, factors[0]), _unweighted(high, factors[1]))
    store(scratch.residual_spectrum, k, residual)
    store(scratch.spectrum, k, add_saturated(load_words(scratch.spectrum, k), residual))


@inline
def _add_values(model: Packed, codebook: Struct, weighting: int, mode: int, pairs: int, scratch: Struct) -> None:
    """Make the residual's spectrum from these pairs of scaled values, and add it to the predicted one."""
    half = long_splat(1 << c.BASIS_BITS - 1)
    for part in range(codebook.frequencies >> 6):
        k = WIDE_TILE * part
        start = basis_of(codebook, mode, k)
        sums = sparse_product(model.bytes, start, scratch.scaled, pairs, (half, half, half, half))
        _add_residual(model.ints, codebook, weighting, sums[0], k, scratch)
        _add_residual(model.ints, codebook, weighting, sums[1], k + 16, scratch)
        _add_residual(model.ints, codebook, weighting, sums[2], k + 32, scratch)
        _add_residual(model.ints, codebook, weighting, sums[3], k + 48, scratch)


@helper
def _store_residual(words: np.ndarray, codebook: Struct, state: Struct, scratch: Struct, residual: np.ndarray) -> None:
    never_inline()
    side = codebook.side
    stride = residual.shape[1]
    for run in range(side >> 3):
        undo_across(words, codebook, scratch.residual_spectrum, 8 * run, scratch.half_done)
        at = c.UNIT * (state.row * stride + state.column + run)
        for y in range(side >> 1):
            lines = clipped(undo_down(words, codebook, scratch.half_done, y, mean=i64(0)), splat_words(SAMPLE_LIMIT))
            store_lines(residual, at + y * stride, at + (side - 1 - y) * stride, lines)


@inline
def cfl_part(plane: Plane, state: Struct, upper: int, lower: int) -> Vector:
    """Return what the references add to two runs of eight samples, which start `upper` and `lower` into a plane."""
    samples = plane.samples
    # This is where the second reference starts. Plane 1 has none, and reads the first again under an alpha of 0.
    last = (plane.number - 1) * samples.shape[1] * samples.shape[2]
    first = subtract(load_lines(samples, upper, lower), splat_words(state.reference_means[0]))
    second = subtract(load_lines(samples, last + upper, last + lower), splat_words(state.reference_means[1]))
    return cfl_prediction(state, first, second)


@inline
def _store_block(words: np.ndarray, codebook: Struct, plane: Plane, state: Struct, scratch: Struct) -> None:
    samples = plane.samples
    side = codebook.side
    stride = plane.samples.shape[2]
    plane_start = plane.number * samples.shape[1] * stride
    has_reference = plane.number > 0 and (state.alphas[0] | state.alphas[1]) != 0
    for run in range(side >> 3):
        undo_across(words, codebook, scratch.spectrum, 8 * run, scratch.half_done)
        at = c.UNIT * (state.row * stride + state.column + run)
        for y in range(side >> 1):
            upper = at + y * stride
            lower = at + (side - 1 - y) * stride
            lines = undo_down(words, codebook, scratch.half_done, y, state.mean)
            if has_reference:
                lines = add_saturated(lines, cfl_part(plane, state, upper, lower))
            store_lines(samples, plane_start + upper, plane_start + lower, clipped(lines, splat_words(SAMPLE_LIMIT)))


@inline
def _store_units(plane: Plane, codebook: Struct, state: Struct, choice: Struct) -> None:
    gain_tag = c.GAINS * (codebook.size + 1) + choice.gain
    mode_tag = codebook.first_tag + choice.mode
    alphas = choice.alphas[0], choice.alphas[1]
    cfl_symbols = choice.cfl_symbols[0], choice.cfl_symbols[1]
    units = plane.units
    fields = ints_of((gain_tag, mode_tag, choice.gain, codebook.size, *alphas, *cfl_symbols))
    for row in range(1 << codebook.size):
        start = (plane.number * units.shape[1] + c.TOP_BORDER + state.row + row) * units.shape[2] + c.LEFT_BORDER
        for column in range(1 << codebook.size):
            store(units, c.UNIT_FIELDS * (start + state.column + column), fields)


@inline
def apply_alphas(plane: Plane, codebook: Struct, state: Struct, choice: Struct) -> None:
    """Make the context for the choice's alpha symbols."""
    for reference in range(c.MAX_REFERENCES):
        if reference >= plane.number:
            choice.cfl_symbols[reference] = c.NO_CFL
        choice.alphas[reference] = alpha_of(state, reference, choice.cfl_symbols[reference])
    if plane.number:
        set_alphas(codebook, state, choice.alphas[0], choice.alphas[1])


@inline
def reconstruct(model: Packed, codebook: Struct, plane: Plane, state: Struct, choice: Struct, scratch: Struct) -> None:
    """Write a block's samples and its units. `scratch.spectrum` holds its prediction."""
    pairs = _scale_values(model, codebook, state, choice, scratch)
    if pairs:
        _add_values(model, codebook, plane.weighting, choice.mode, pairs, scratch)
        if plane.number == 0 and len(plane.residual):
            # `codebook` may be a local copy, which stays in registers only if no other function sees it.
            _store_residual(model.words, model.books[u64(codebook.size)], state, scratch, plane.residual)
    _store_block(model.words, codebook, plane, state, scratch)
    _store_units(plane, codebook, state, choice)


@inline
def is_sent(plane: Plane, state: Struct, size: int) -> bool:
    """Return whether a block has symbols. It has none if its units are all flat or outside the picture."""
    for row in range(1 << size):
        for column in range(1 << size):
            if plane.flat[u64(state.row + row), u64(state.column + column)] == NOT_FLAT:
                return True
    return False


@inline
def fill_unsent(plane: Plane, state: Struct, size: int) -> None:
    samples = plane.samples
    for row in range(state.row, state.row + (1 << size)):
        for column in range(state.column, state.column + (1 << size)):
            sample = plane.flat[row, column]
            fields = plane.units[plane.number, c.TOP_BORDER + row, c.LEFT_BORDER + column]
            store(fields, 0, splat(0))
            if sample == c.OUTSIDE:
                continue
            fields[c.GAIN_TAG] = fields[c.MODE_TAG] = c.FLAT_TAG
            for y in range(c.UNIT * row, c.UNIT * (row + 1)):
                at = (plane.number * samples.shape[1] + y) * samples.shape[2] + c.UNIT * column
                store(samples, at, splat(sample))
