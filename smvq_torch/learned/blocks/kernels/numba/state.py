"""A block's state: the tags of the units around it, its context, and what the network makes of those."""

import numpy as np

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.numba.context import magnitudes, make_context, scale_of, times_factor, unit_field
from smvq_torch.learned.blocks.kernels.numba.memory import SIGN_OFFSET, TILE, Packed, Plane, Record
from smvq_torch.learned.blocks.kernels.numba.products import Tile, Vector, byte_product, load_tile, log2
from smvq_torch.learned.kernels.numba.arithmetic import clip
from smvq_torch.runtime.numba.jit import i64, inline, u32, u64
from smvq_torch.runtime.numba.narrow import saturated
from smvq_torch.runtime.numba.simd import (
    absolute,
    add,
    clipped,
    load_words,
    maximum,
    minimum,
    prefetch,
    shift_left,
    shift_right,
    splat,
    splat_words,
    store,
)


@inline
def _read_tags(plane: Plane, number: int, row: int, column: int, source: int, tags: np.ndarray) -> None:
    tags[2 * source] = unit_field(plane, number, row, column, c.GAIN_TAG)
    tags[2 * source + 1] = unit_field(plane, number, row, column, c.MODE_TAG)


@inline
def gather_tags(plane: Plane, book: Record, state: Record) -> None:
    """Of a block that `place_block` has placed."""
    row, column, last, number, tags = state.row, state.column, (1 << book.size) - 1, plane.number, state.tags
    _read_tags(plane, number, row - 1, column, i64(0), tags)
    _read_tags(plane, number, row, column - 1, i64(1), tags)
    _read_tags(plane, number, row - 1, column + (last or -1), i64(2), tags)
    _read_tags(plane, number, row + last, column - (1 if last else 2), i64(3), tags)
    if number:
        _read_tags(plane, i64(0), row, column, i64(4), tags)
        _read_tags(plane, i64(0), row + last, column + last, i64(5), tags)
        _read_tags(plane, i64(1), row if number > 1 else -1, column, i64(6), tags)


@inline
def split_frequency(model: Packed, book: Record, state: Record) -> int:
    """The size of the interval that splits a block, once its tags are gathered. That interval comes first."""
    logit, tags = 0, state.tags
    for source in range(book.sources):
        row = book.splits + source * book.tags
        logit += model.bytes[u64(row + tags[u64(2 * source)])] + model.bytes[u64(row + tags[u64(2 * source + 1)])]
    return i64(c.SPLIT_FREQUENCIES[u64(clip(logit, c.SPLIT_LOGIT_LIMIT) + c.SPLIT_LOGIT_LIMIT)])


@inline
def _as_input(values: Vector) -> Vector:
    return add(clipped(values, splat_words(c.INPUT_LIMIT)), splat_words(SIGN_OFFSET))


@inline
def _make_inputs(plane: Plane, book: Record, state: Record, sees_upper_right: int) -> None:
    sizes = splat(0)
    for part in range(book.band >> 3):
        for run in range(3):
            sizes = add(sizes, magnitudes(load_words(state.context, 48 * part + 16 * run)))
    scale = scale_of(book, sizes, state.step)
    inverse = i64(u32(1 << c.INVERSE_BITS + c.ACTIVATION_BITS) // u32(scale))
    for part in range(book.band >> 3):
        for run in range(3):
            k = 48 * part + 16 * run
            store(state.inputs, k, _as_input(times_factor(load_words(state.context, k), inverse)))
    facts, log_step = state.facts, log2(state.step)
    facts[c.SCALE_FACT] = log2(scale) - log_step
    facts[c.STEP_FACT] = log_step - log2(i64(c.REFERENCE_STEP))
    facts[c.MEAN_FACT] = state.mean >> c.MEAN_SHIFT
    facts[c.EMPHASIS_FACT] = c.EMPHASIS_FACT_UNIT * plane.emphasis
    facts[c.SHRINK_FACT] = c.ONE * plane.shrink
    facts[c.UPPER_RIGHT_FACT] = c.ONE * sees_upper_right
    facts[c.TOP_FACT] = c.ONE * (state.row == 0)
    facts[c.LEFT_FACT] = c.ONE * (state.column == 0)


@inline
def _rounded_words(values: Vector, shift: int) -> Vector:
    return shift_right(add(values, splat_words(1 << shift - 1)), splat_words(shift))


@inline
def _narrowed(sums: Tile) -> Vector:
    return saturated(shift_right(sums[0], splat(c.WEIGHT_BITS)), shift_right(sums[1], splat(c.WEIGHT_BITS)))


@inline
def _make_features(model: Packed, book: Record, state: Record) -> None:
    """The edge features are magnitudes, since a context and its negative call for the same modes."""
    count, half = book.context_size, splat(1 << c.WEIGHT_BITS - 1)
    for tile in range(c.EDGE_FEATURES // TILE):
        at = TILE * tile
        biases = load_tile(model.ints, book.edge_bias + at)
        low, high = byte_product(model.bytes, book.edges + at * count, state.inputs, count, biases, book.is_mild)
        edges = _narrowed((add(absolute(low), half), add(absolute(high), half)))
        store(state.features, at, minimum(edges, splat_words(c.ACTIVATION_LIMIT)))
    facts = _rounded_words(load_words(state.facts, 0), i64(c.FACT_BITS - c.ACTIVATION_BITS))
    store(state.features, c.EDGE_FEATURES, _as_input(facts))


@inline
def _embed(model: Packed, book: Record, state: Record) -> None:
    """state.embedded = what the tags add to the hidden units."""
    for part in range(book.width >> 5):
        low = high = splat_words(0)
        first = c.HIDDEN_TILE * part
        for source in range(book.sources):
            for kind in range(2):
                row = book.embedding + (source * book.tags + state.tags[u64(2 * source + kind)]) * book.width + first
                low, high = add(low, load_words(model.bytes, row)), add(high, load_words(model.bytes, row + TILE))
        store(state.embedded, first, low)
        store(state.embedded, first + TILE, high)


@inline
def _prefetch_embedding(model: Packed, book: Record, state: Record) -> None:
    """The rows of the nearest mode tags, which are many and so seldom in the cache."""
    for source in range(c.LUMA_SOURCES):
        prefetch(model.bytes, book.embedding + (source * book.tags + state.tags[2 * source + 1]) * book.width)


@inline
def _make_hidden(model: Packed, book: Record, state: Record) -> None:
    inputs, bits = i64(c.EDGE_FEATURES + c.FACTS), splat(c.ACTIVATION_BITS)
    for tile in range(book.width >> 4):
        at = TILE * tile
        bias, embedded = load_tile(model.ints, book.hidden_bias + at), load_tile(state.embedded, at)
        biases = add(bias[0], shift_left(embedded[0], bits)), add(bias[1], shift_left(embedded[1], bits))
        sums = byte_product(model.bytes, book.hidden + at * inputs, state.features, inputs, biases, book.is_mild)
        hidden = _narrowed(sums)
        store(state.hidden, at, minimum(maximum(hidden, splat_words(0)), splat_words(c.ACTIVATION_LIMIT)))


@inline
def place_block(plane: Plane, state: Record, area_row: int, area_column: int, unit: int) -> None:
    state.row = c.AREA_UNITS * area_row + c.UNIT_ROWS[u64(unit)]
    state.column = c.AREA_UNITS * area_column + c.UNIT_COLUMNS[u64(unit)]
    state.step = plane.steps[u64(area_row), u64(area_column)]


@inline
def find_state(model: Packed, book: Record, plane: Plane, state: Record, unit: int) -> None:
    """Fill in the state of a block whose tags are gathered, and that starts at this unit of its area."""
    sees_upper_right = c.SEES_UPPER_RIGHT[u64(book.size), u64(unit)]
    _prefetch_embedding(model, book, state)
    make_context(plane, book, state, min(c.UNIT * state.column + (book.side << sees_upper_right), plane.width))
    _make_inputs(plane, book, state, sees_upper_right)
    _embed(model, book, state)
    _make_features(model, book, state)
    _make_hidden(model, book, state)


@inline
def codebook_of(model: Packed, plane: Plane, size: int) -> Record:
    return model.books[u64(c.SIZES * (plane.number > 0) + size)]


@inline
def largest_size(unit: int) -> int:
    """Of a block that starts at this unit of its area."""
    return 2 if unit == 0 else 1 if unit & 3 == 0 else 0
