"""From a block's state and symbols to its samples. The encoder and the decoder share these steps."""

import numpy as np

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.numba.memory import TILE, Packed, Plane, Record
from smvq_torch.learned.blocks.kernels.numba.products import Vector, rounded_elements, tile_product, transform
from smvq_torch.learned.blocks.kernels.numba.state import guided, limited, set_slopes, slope_of
from smvq_torch.learned.planning.by_block import NOT_FLAT
from smvq_torch.learned.scales import SAMPLE_LIMIT
from smvq_torch.runtime.numba.jit import helper, i64, inline, u64
from smvq_torch.runtime.numba.simd import add, clipped, load_ints, shift_right, splat, store, subtract, times


@inline
def predicted_tile(model: Packed, book: Record, state: Record, mode: int, first: int) -> tuple[Vector, Vector]:
    """What a mode predicts of the 16 frequencies from `first` on."""
    start = book.predictors + (mode * book.frequencies + first) * book.context_size
    low, high = tile_product(model.bytes, start, state.context, i64(0), book.context_size)
    shifts, one = book.prediction_shifts + first, splat(1)
    low = shift_right(low, subtract(load_ints(model.ints, shifts), one))
    high = shift_right(high, subtract(load_ints(model.ints, shifts + 8), one))
    return rounded_elements(low, i64(1)), rounded_elements(high, i64(1))


@inline
def _scale_values(model: Packed, book: Record, state: Record, choice: Record, scratch: Record) -> int:
    """Multiply the values by the step and by their basis vectors' scales. Returns how many matter, in whole eights."""
    shift, count = c.COEFFICIENT_BITS + c.ROW_SCALE_BITS + 1 + book.size, choice.length
    while count and choice.values[u64(count - 1)] == 0:
        count -= 1
    if count:
        store(scratch.scaled, (count - 1) & ~7, splat(0))
    scales, step = book.row_scales + choice.mode * book.coefficients, state.step
    for k in range(count):
        scaled = choice.values[k] * step * model.ints[u64(scales + k)]
        scratch.scaled[k] = limited((scaled + (1 << shift - 1)) >> shift, c.SPECTRUM_LIMIT)
    return (count + 7) & ~7


@inline
def _make_spectrum(model: Packed, book: Record, emphasis: int, state: Record, choice: Record, scratch: Record) -> int:
    """Fill the spectrum, and the residual's if there is a residual. Returns how many coefficients matter."""
    count, limit = _scale_values(model, book, state, choice, scratch), splat(c.SPECTRUM_LIMIT)
    for tile in range(book.frequencies >> 4):
        first = TILE * tile
        low, high = predicted_tile(model, book, state, choice.mode, first)
        if count:
            start = book.bases + (choice.mode * book.frequencies + first) * book.coefficients
            low_rest, high_rest = tile_product(model.bytes, start, scratch.scaled, i64(0), count)
            factors = book.unweightings + emphasis * book.frequencies + first
            low_rest = _unweighted(low_rest, load_ints(model.words, factors))
            high_rest = _unweighted(high_rest, load_ints(model.words, factors + 8))
            store(scratch.residual_spectrum, first, clipped(low_rest, limit))
            store(scratch.residual_spectrum, first + 8, clipped(high_rest, limit))
            low, high = add(low, low_rest), add(high, high_rest)
        store(scratch.spectrum, first, clipped(low, limit))
        store(scratch.spectrum, first + 8, clipped(high, limit))
    return count


@helper
def _store_residual(words: np.ndarray, book: Record, state: Record, scratch: Record, residual: np.ndarray) -> None:
    buffers, side = (scratch.residual_spectrum, scratch.half_done, scratch.block), book.side
    transform(words, book.inverse_dct, (side, book.band), i64(c.INVERSE_DCT_SHIFT), buffers)
    for y in range(side):
        for x in range(0, side, 8):
            at = (c.UNIT * state.row + y) * residual.shape[1] + c.UNIT * state.column + x
            store(residual, at, clipped(load_ints(scratch.block, y * side + x), splat(SAMPLE_LIMIT)))


@inline
def _unweighted(sums: Vector, factors: Vector) -> Vector:
    residual = clipped(rounded_elements(sums, i64(c.BASIS_BITS)), splat(c.SPECTRUM_LIMIT))
    return rounded_elements(times(residual, factors), i64(c.EMPHASIS_BITS))


@inline
def guides_part(plane: Plane, state: Record, at: int) -> Vector:
    """What the guides add to the eight samples that start `at` samples into a plane."""
    first = subtract(load_ints(plane.samples, at), splat(state.guide_means[0]))
    second_plane = (plane.number - 1) * plane.samples.shape[1] * plane.samples.shape[2]  # or the first, with slope 0
    return guided(state, first, subtract(load_ints(plane.samples, second_plane + at), splat(state.guide_means[1])))


@inline
def _store_block(plane: Plane, side: int, state: Record, scratch: Record) -> None:
    samples, mean, limit = plane.samples, splat(state.mean), splat(SAMPLE_LIMIT)
    own_plane = plane.number * samples.shape[1] * samples.shape[2]
    is_guided = plane.number > 0 and (state.slopes[0] != 0 or state.slopes[1] != 0)
    for run in range(side >> 3):
        at = c.UNIT * (state.row * samples.shape[2] + state.column + run)
        for y in range(side):
            values = add(load_ints(scratch.block, y * side + 8 * run), mean)
            if is_guided:
                values = add(values, guides_part(plane, state, at))
            store(samples, own_plane + at, clipped(values, limit))
            at += samples.shape[2]


@inline
def _store_units(plane: Plane, book: Record, state: Record, choice: Record, scratch: Record) -> None:
    fields, units = scratch.scaled, plane.units
    fields[c.GAIN_TAG] = c.GAINS * (book.size + 1) + choice.gain
    fields[c.MODE_TAG], fields[c.GAIN_FIELD], fields[c.SIZE_FIELD] = (
        book.first_tag + choice.mode,
        choice.gain,
        book.size,
    )
    for guide in range(c.MAX_GUIDES):
        fields[c.SLOPE_FIELD + guide] = choice.slopes[guide]
        fields[c.SLOPE_SYMBOL_FIELD + guide] = choice.slope_symbols[guide]
    vector = load_ints(fields, 0)
    for row in range(1 << book.size):
        start = (plane.number * units.shape[1] + c.TOP_BORDER + state.row + row) * units.shape[2] + c.LEFT_BORDER
        for column in range(1 << book.size):
            store(units, c.UNIT_FIELDS * (start + state.column + column), vector)


@inline
def apply_slopes(plane: Plane, book: Record, state: Record, choice: Record) -> None:
    """Make the context for the choice's slope symbols."""
    for guide in range(c.MAX_GUIDES):
        if guide >= plane.number:
            choice.slope_symbols[guide] = c.NO_SLOPE
        choice.slopes[guide] = slope_of(state, guide, choice.slope_symbols[guide])
    if plane.number:
        set_slopes(book, state, choice.slopes[0], choice.slopes[1])


@inline
def reconstruct(model: Packed, book: Record, plane: Plane, state: Record, choice: Record, scratch: Record) -> None:
    """Write a block's samples and its units. `apply_slopes` has made its context."""
    if _make_spectrum(model, book, plane.emphasis, state, choice, scratch) and len(plane.residual):
        _store_residual(model.words, book, state, scratch, plane.residual)
    buffers = scratch.spectrum, scratch.half_done, scratch.block
    transform(model.words, book.inverse_dct, (book.side, book.band), i64(c.INVERSE_DCT_SHIFT), buffers)
    _store_block(plane, book.side, state, scratch)
    _store_units(plane, book, state, choice, scratch)


@inline
def is_sent(plane: Plane, state: Record, size: int) -> bool:
    """Nothing is sent for a block whose units are all flat or outside the picture."""
    for row in range(1 << size):
        for column in range(1 << size):
            if plane.flat[u64(state.row + row), u64(state.column + column)] == NOT_FLAT:
                return True
    return False


@inline
def fill_unsent(plane: Plane, state: Record, size: int) -> None:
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
                store(
                    samples, (plane.number * samples.shape[1] + y) * samples.shape[2] + c.UNIT * column, splat(sample)
                )
