"""From a block's state and symbols to its samples. The encoder and the decoder share these steps."""

import numpy as np

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.numba.context import guided, set_slopes, slope_of
from smvq_torch.learned.blocks.kernels.numba.memory import TILE, WIDE_TILE, Packed, Plane, Record
from smvq_torch.learned.blocks.kernels.numba.products import Tile, Vector, load_tile, rounded_elements, wide_product
from smvq_torch.learned.blocks.kernels.numba.transforms import undo_across, undo_down
from smvq_torch.learned.planning.by_block import NOT_FLAT
from smvq_torch.learned.scales import COEFFICIENT_BITS, SAMPLE_LIMIT
from smvq_torch.runtime.numba.jit import helper, i64, inline, u64
from smvq_torch.runtime.numba.narrow import add_saturated, first_words, saturated, words_above
from smvq_torch.runtime.numba.simd import (
    bit_length,
    clipped,
    ints_of,
    load_lines,
    load_words,
    never_inline,
    shift_right,
    splat,
    splat_words,
    store,
    store_lines,
    subtract,
    times,
)


@inline
def _store_predicted(ints: np.ndarray, book: Record, sums: Tile, k: int, spectrum: np.ndarray) -> None:
    shifts = load_tile(ints, book.prediction_shifts + k)
    store(spectrum, k, saturated(shift_right(sums[0], shifts[0]), shift_right(sums[1], shifts[1])))


@inline
def predict(model: Packed, book: Record, state: Record, mode: int, spectrum: np.ndarray) -> None:
    """The spectrum that a mode predicts from the block's context."""
    ints = model.ints
    for part in range(book.frequencies >> 6):
        k = WIDE_TILE * part
        at, start = book.prediction_halves + k, book.predictors + (mode * book.frequencies + k) * book.context_size
        halves = load_tile(ints, at), load_tile(ints, at + 16), load_tile(ints, at + 32), load_tile(ints, at + 48)
        sums = wide_product(model.bytes, start, state.context, book.context_size, halves)
        _store_predicted(ints, book, sums[0], k, spectrum)
        _store_predicted(ints, book, sums[1], k + 16, spectrum)
        _store_predicted(ints, book, sums[2], k + 32, spectrum)
        _store_predicted(ints, book, sums[3], k + 48, spectrum)


@inline
def _scaled(values: Vector, step: int, size: int, scales: Vector) -> Vector:
    products = times(clipped(values, splat(c.VALUE_LIMIT)), splat(step))
    in_spectrum = clipped(rounded_elements(products, COEFFICIENT_BITS + 1 + size), splat(c.WORD_LIMITS[1]))
    return rounded_elements(times(in_spectrum, scales), i64(c.ROW_SCALE_BITS))


@inline
def _scale_values(model: Packed, book: Record, state: Record, choice: Record, scratch: Record) -> int:
    """Multiply the values by the step and by their basis vectors' scales. Returns how many matter, in whole pairs."""
    count, step, size = 0, state.step, book.size
    for tile in range(choice.length + TILE - 1 >> 4):
        k = TILE * tile
        values, scales = (
            load_tile(choice.values, k),
            load_tile(model.ints, book.row_scales + choice.mode * book.coefficients + k),
        )
        scaled = saturated(_scaled(values[0], step, size, scales[0]), _scaled(values[1], step, size, scales[1]))
        scaled = first_words(choice.length - k, scaled, splat_words(0))
        store(scratch.scaled, k, scaled)
        nonzero = words_above(scaled, splat_words(0)) | words_above(splat_words(0), scaled)
        count = max(count, (k + bit_length(nonzero)) * (nonzero > 0))
    return count + 1 & ~1


@inline
def _unweighted(sums: Vector, factors: Vector) -> Vector:
    residual = clipped(shift_right(sums, splat(c.BASIS_BITS)), splat(c.WORD_LIMITS[1]))
    return rounded_elements(times(residual, factors), i64(c.EMPHASIS_BITS))


@inline
def _add_residual(ints: np.ndarray, book: Record, emphasis: int, sums: Tile, k: int, scratch: Record) -> None:
    factors = load_tile(ints, book.unweightings + emphasis * book.frequencies + k)
    residual = saturated(_unweighted(sums[0], factors[0]), _unweighted(sums[1], factors[1]))
    store(scratch.residual_spectrum, k, residual)
    store(scratch.spectrum, k, add_saturated(load_words(scratch.spectrum, k), residual))


@inline
def _add_values(model: Packed, book: Record, emphasis: int, mode: int, count: int, scratch: Record) -> None:
    """Make the residual's spectrum from the first `count` scaled values, and add it to the predicted one."""
    half = splat(1 << c.BASIS_BITS - 1), splat(1 << c.BASIS_BITS - 1)
    for part in range(book.frequencies >> 6):
        k = WIDE_TILE * part
        start = book.bases + (mode * book.frequencies + k) * book.coefficients
        sums = wide_product(model.bytes, start, scratch.scaled, count, (half, half, half, half))
        _add_residual(model.ints, book, emphasis, sums[0], k, scratch)
        _add_residual(model.ints, book, emphasis, sums[1], k + 16, scratch)
        _add_residual(model.ints, book, emphasis, sums[2], k + 32, scratch)
        _add_residual(model.ints, book, emphasis, sums[3], k + 48, scratch)


@helper
def _store_residual(words: np.ndarray, book: Record, state: Record, scratch: Record, residual: np.ndarray) -> None:
    never_inline()
    side, stride = book.side, residual.shape[1]
    for run in range(side >> 3):
        undo_across(words, book, scratch.residual_spectrum, 8 * run, scratch.half_done)
        at = c.UNIT * (state.row * stride + state.column + run)
        for y in range(side >> 1):
            lines = clipped(undo_down(words, book, scratch.half_done, y, i64(0)), splat_words(SAMPLE_LIMIT))
            store_lines(residual, at + y * stride, at + (side - 1 - y) * stride, lines)


@inline
def guides_part(plane: Plane, state: Record, upper: int, lower: int) -> Vector:
    """What the guides add to two runs of eight samples, which start so many samples into a plane."""
    samples = plane.samples
    last = (plane.number - 1) * samples.shape[1] * samples.shape[2]  # the second guide, or the first with a slope of 0
    first = subtract(load_lines(samples, upper, lower), splat_words(state.guide_means[0]))
    second = subtract(load_lines(samples, last + upper, last + lower), splat_words(state.guide_means[1]))
    return guided(state, first, second)


@inline
def _store_block(words: np.ndarray, book: Record, plane: Plane, state: Record, scratch: Record) -> None:
    samples, side, stride = plane.samples, book.side, plane.samples.shape[2]
    plane_start = plane.number * samples.shape[1] * stride
    is_guided = plane.number > 0 and state.slopes[0] | state.slopes[1] != 0
    for run in range(side >> 3):
        undo_across(words, book, scratch.spectrum, 8 * run, scratch.half_done)
        at = c.UNIT * (state.row * stride + state.column + run)
        for y in range(side >> 1):
            upper, lower = at + y * stride, at + (side - 1 - y) * stride
            lines = undo_down(words, book, scratch.half_done, y, state.mean)
            if is_guided:
                lines = add_saturated(lines, guides_part(plane, state, upper, lower))
            store_lines(samples, plane_start + upper, plane_start + lower, clipped(lines, splat_words(SAMPLE_LIMIT)))


@inline
def _store_units(plane: Plane, book: Record, state: Record, choice: Record) -> None:
    tags = c.GAINS * (book.size + 1) + choice.gain, book.first_tag + choice.mode
    slopes = choice.slopes[0], choice.slopes[1], choice.slope_symbols[0], choice.slope_symbols[1]
    units, vector = plane.units, ints_of((*tags, choice.gain, book.size, *slopes))  # in the order of a unit's fields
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
    predict(model, book, state, choice.mode, scratch.spectrum)
    count = _scale_values(model, book, state, choice, scratch)
    if count:
        _add_values(model, book, plane.emphasis, choice.mode, count, scratch)
        if plane.number == 0 and len(plane.residual):
            # `book` may be a local copy, which stays in registers only if no other function sees it.
            _store_residual(model.words, model.books[u64(book.size)], state, scratch, plane.residual)
    _store_block(model.words, book, plane, state, scratch)
    _store_units(plane, book, state, choice)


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
