"""From a block's context and values, which are in the room, to its samples. The encoder and the decoder share it."""

from typing import Any, NamedTuple

import triton.language as tl

from smvq_torch.learned import scales
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.triton import products, sheet
from smvq_torch.learned.blocks.kernels.triton import room as r
from smvq_torch.learned.blocks.kernels.triton.planes import Area, sample_place, unit_place
from smvq_torch.learned.blocks.kernels.triton.products import long_product, product, rows_at
from smvq_torch.learned.blocks.kernels.triton.room import halves
from smvq_torch.learned.blocks.kernels.triton.state import Block, guide_details, guided
from smvq_torch.learned.blocks.kernels.triton.threads import QUAD, WIDTH
from smvq_torch.learned.blocks.kernels.triton.weights import Book
from smvq_torch.learned.kernels.triton.arithmetic import clamped, rounded, within
from smvq_torch.runtime.triton.jit import Pointer, Tile, gpu_helper

_LEAST_WORD, _MOST_WORD = map(tl.constexpr, c.WORD_LIMITS)
ROW_WORDS = tl.constexpr(c.AREA_SIDE // 2)  # between the rows of a transform, in the room


class Choice(NamedTuple):
    """All that a block needs besides its context and its scaled values."""

    mode: Any
    gain: Any
    length: Any
    first_slope: Any
    second_slope: Any
    coupling: Any
    means: Any


@gpu_helper
def word(value: Tile) -> Tile:
    return clamped(value, _LEAST_WORD, _MOST_WORD)


@gpu_helper
def predicted(area: Area, book: Book, mode: Tile, frequency: Tile, shift: Tile, context: Tile) -> Tile:
    """These frequencies of these modes' spectra, from the context at this place of the room."""
    runs = c.CONTEXT_SIDES * book.band // products.RUN
    rows = rows_at(area.weights + book.predictors + mode * (book.band * book.band * runs * QUAD), frequency, runs)
    sums = long_product(rows, area.room + context, runs, 3)
    return word(sums + (1 << shift >> 1) >> shift)


@gpu_helper
def scaled_values(area: Area, book: Book, mode: Tile, values: Tile, k: Tile, sent: Tile) -> Tile:
    row_scales = tl.load(area.weights + book.row_scales + mode * book.coefficients + k, mask=sent, other=0)
    shift = scales.COEFFICIENT_BITS + 1 + book.size
    stepped = within(within(values, c.VALUE_LIMIT) * area.step + (1 << shift >> 1) >> shift, _MOST_WORD)
    return word(rounded(stepped * row_scales, c.ROW_SCALE_BITS)).to(tl.int16)


@gpu_helper
def _set_spectra(area: Area, book: Book, choice: Choice, kept: Tile) -> None:
    count, runs = book.band * book.band, book.coefficients // products.RUN
    for first in range(0, count, WIDTH):
        wanted = first + tl.arange(0, WIDTH)
        frequency = wanted & count - 1
        factors = tl.load(area.weights + book.unweightings + area.plane.emphasis * count + frequency)
        shift = tl.load(area.weights + book.prediction_shifts + frequency)
        rows = rows_at(area.weights + book.bases, choice.mode * count + frequency, runs)
        sums = long_product(rows, area.room + r.SCALED + kept, tl.cdiv(choice.length, products.RUN), 1)
        rest = word(rounded(within(rounded(sums, c.BASIS_BITS), _MOST_WORD) * factors, c.EMPHASIS_BITS))
        spectrum = word(predicted(area, book, choice.mode, frequency, shift, r.CONTEXT + kept) + rest)
        place = c.AREA_SIDE * (frequency >> book.band_bits) + (frequency & book.band - 1)
        tl.store(halves(area.room, r.SPECTRUM) + place, spectrum.to(tl.int16), mask=wanted < count)
        tl.store(halves(area.room, r.RESIDUAL) + place, rest.to(tl.int16), mask=wanted < count)
    tl.debug_barrier()


@gpu_helper
def _undone(area: Area, book: Book, rows: Tile, place: Tile) -> Tile:
    """A pass of the inverse DCT, over the rows at a place of the room: row `place // side` at `place % side`."""
    basis = rows_at(area.weights + book.inverse_dct, place & book.side - 1, 2)
    return rounded(product(basis, area.room + rows + ROW_WORDS * (place >> book.size + 3), 1, 2), c.INVERSE_DCT_SHIFT)


@gpu_helper
def _store_units(area: Area, book: Book, block: Block, choice: Choice) -> None:
    place = tl.arange(0, WIDTH)
    unit, field = place // c.UNIT_FIELDS, place % c.UNIT_FIELDS
    fields = tl.where(field == c.GAIN_TAG, c.GAINS * (book.size + 1) + choice.gain, book.first_tag + choice.mode)
    fields = tl.where(field == c.GAIN_FIELD, choice.gain, tl.where(field == c.SIZE_FIELD, book.size, fields))
    fields = tl.where(field == c.SLOPE_FIELD, choice.first_slope, fields)
    fields = tl.where(field == c.SLOPE_FIELD + 1, choice.second_slope, fields)
    at = unit_place(area.plane, block.row + (unit >> book.size), block.column + (unit & (1 << book.size) - 1))
    tl.store(
        area.units + at + field, fields.to(tl.int16), mask=(unit >> 2 * book.size == 0) & (field < sheet.STEP_FIELD)
    )


@gpu_helper
def reconstruct(
    area: Area, book: Book, block: Block, choice: Choice, kept: Tile, residual: Pointer, both: Tile
) -> None:
    """Write a block's samples and its units. With `both`, write its plane's `residual` too."""
    _set_spectra(area, book, choice, kept)
    _store_units(area, book, block, choice)
    for turn in range(1 + both):
        for first in range(0, book.band * book.side, WIDTH):
            place = first + tl.arange(0, WIDTH)
            across = word(_undone(area, book, tl.where(turn > 0, r.RESIDUAL, r.SPECTRUM), place))
            turned = c.AREA_SIDE * (place & book.side - 1) + (place >> book.size + 3)
            tl.store(halves(area.room, r.HALF_DONE) + turned, across.to(tl.int16))
        tl.debug_barrier()
        for first in range(0, book.side * book.side, WIDTH):
            place = first + tl.arange(0, WIDTH)
            down, across = place >> book.size + 3, place & book.side - 1
            y, x, inside = c.UNIT * block.row + down, c.UNIT * block.column + across, down < book.side
            details = guide_details(area, choice.means, y, x, inside)
            samples = _undone(area, book, r.HALF_DONE, (across << book.size + 3) + (down & book.side - 1))
            samples = word(samples + tl.where(turn > 0, 0, choice.means.own))
            samples += guided(choice.coupling, choice.first_slope, choice.second_slope, details[0], details[1])
            target = tl.where(turn > 0, residual, area.samples) + sample_place(area.plane, y, x)
            tl.store(target, within(samples, scales.SAMPLE_LIMIT).to(tl.int16), mask=inside)
        tl.debug_barrier()
