"""A block's state: the tags of the units around it, its context, and what the network makes of those."""

import numpy as np

from smvq_torch._runtime.numba.jit import i64, inline, u32, u64
from smvq_torch._runtime.numba.narrow import saturated
from smvq_torch._runtime.numba.simd import (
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
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.numba.buffers import SIGN_OFFSET, TILE, Packed, Plane, Struct
from smvq_torch.learned.blocks.kernels.numba.context import (
    PART,
    PART_RUNS,
    magnitudes,
    make_context,
    scale_of,
    times_factor,
    unit_field,
)
from smvq_torch.learned.blocks.kernels.numba.products import Tile, Vector, byte_product, load_tile, log2
from smvq_torch.learned.kernels.numba.arithmetic import clip


@inline
def _read_tags(plane: Plane, number: int, row: int, column: int, source: int, tags: np.ndarray) -> None:
    tags[2 * source] = unit_field(plane, number, row, column, c.GAIN_TAG)
    tags[2 * source + 1] = unit_field(plane, number, row, column, c.MODE_TAG)


@inline
def gather_tags(plane: Plane, codebook: Struct, state: Struct) -> None:
    """Fill `state.tags` from the units around a block that `place_block` has placed. docs/format.md lists them."""
    row = state.row
    column = state.column
    last = (1 << codebook.size) - 1
    number = plane.number
    tags = state.tags
    _read_tags(plane, number, row - 1, column, i64(0), tags)
    _read_tags(plane, number, row, column - 1, i64(1), tags)
    _read_tags(plane, number, row - 1, column + (last if last else -1), i64(2), tags)
    _read_tags(plane, number, row + last, column - (1 if last else 2), i64(3), tags)
    if number:
        _read_tags(plane, i64(0), row, column, i64(4), tags)
        _read_tags(plane, i64(0), row + last, column + last, i64(5), tags)
        row_in_plane_1 = row if number > 1 else -1  # plane 1 itself reads the border, whose tags are missing
        _read_tags(plane, i64(1), row_in_plane_1, column, i64(6), tags)


@inline
def split_frequency(model: Packed, codebook: Struct, state: Struct) -> int:
    """Return the size of the interval that splits a block whose tags are gathered. That interval comes first."""
    logit = 0
    tags = state.tags
    for source in range(codebook.sources):
        row = codebook.splits + source * codebook.tags
        of_gain = model.bytes[u64(row + tags[u64(2 * source)])]
        of_mode = model.bytes[u64(row + tags[u64(2 * source + 1)])]
        logit += of_gain + of_mode
    return i64(c.SPLIT_FREQUENCIES[u64(clip(logit, c.SPLIT_LOGIT_LIMIT) + c.SPLIT_LOGIT_LIMIT)])


@inline
def _as_input(values: Vector) -> Vector:
    return add(clipped(values, splat_words(c.INPUT_LIMIT)), splat_words(SIGN_OFFSET))


@inline
def _make_inputs(plane: Plane, codebook: Struct, state: Struct, sees_upper_right: int) -> None:
    """Fill `state.inputs` with the context divided by its scale, and set the block's own side features."""
    sizes = splat(0)
    for part in range(codebook.band >> 3):
        for run in range(PART_RUNS):
            sizes = add(sizes, magnitudes(load_words(state.context, PART * part + 16 * run)))
    scale = scale_of(codebook, sizes, state.step)
    inverse = i64(u32(1 << c.INVERSE_BITS + c.ACTIVATION_BITS) // u32(scale))
    for part in range(codebook.band >> 3):
        for run in range(PART_RUNS):
            k = PART * part + 16 * run
            store(state.inputs, k, _as_input(times_factor(load_words(state.context, k), inverse)))
    side_features = state.side_features
    log_step = log2(state.step)
    side_features[c.SCALE_FEATURE] = log2(scale) - log_step
    side_features[c.STEP_FEATURE] = log_step - log2(i64(c.REFERENCE_STEP))
    side_features[c.MEAN_FEATURE] = state.mean >> c.MEAN_SHIFT
    side_features[c.WEIGHTING_FEATURE] = c.WEIGHTING_FEATURE_UNIT * plane.weighting
    side_features[c.DOWNSCALE_FEATURE] = c.ONE * plane.downscale
    side_features[c.UPPER_RIGHT_FEATURE] = c.ONE * sees_upper_right
    side_features[c.TOP_FEATURE] = c.ONE * (state.row == 0)
    side_features[c.LEFT_FEATURE] = c.ONE * (state.column == 0)


@inline
def _rounded_words(values: Vector, shift: int) -> Vector:
    return shift_right(add(values, splat_words(1 << shift - 1)), splat_words(shift))


@inline
def _narrowed(sums: Tile) -> Vector:
    return saturated(shift_right(sums[0], splat(c.WEIGHT_BITS)), shift_right(sums[1], splat(c.WEIGHT_BITS)))


@inline
def _make_features(model: Packed, codebook: Struct, state: Struct) -> None:
    """Fill `state.features`, which the hidden layer reads.

    The edge features are magnitudes, since a context and its negative call for the same modes.
    """
    count = codebook.context_size
    half = splat(1 << c.WEIGHT_BITS - 1)
    for tile in range(c.EDGE_FEATURES // TILE):
        at = TILE * tile
        biases = load_tile(model.ints, codebook.edge_bias + at)
        start = codebook.edges + at * count
        low, high = byte_product(model.bytes, start, state.inputs, count, biases, codebook.is_mild)
        edges = _narrowed((add(absolute(low), half), add(absolute(high), half)))
        store(state.features, at, minimum(edges, splat_words(c.ACTIVATION_LIMIT)))
    side_features = _rounded_words(load_words(state.side_features, 0), i64(c.FEATURE_BITS - c.ACTIVATION_BITS))
    store(state.features, c.EDGE_FEATURES, _as_input(side_features))


@inline
def _embed(model: Packed, codebook: Struct, state: Struct) -> None:
    """Fill `state.embedded` with what the tags add to the hidden units."""
    for part in range(codebook.width >> 5):
        low = high = splat_words(0)
        first = c.HIDDEN_TILE * part
        for source in range(codebook.sources):
            for kind in range(2):
                tag = state.tags[u64(2 * source + kind)]
                row = codebook.embedding + (source * codebook.tags + tag) * codebook.width + first
                low = add(low, load_words(model.bytes, row))
                high = add(high, load_words(model.bytes, row + TILE))
        store(state.embedded, first, low)
        store(state.embedded, first + TILE, high)


@inline
def _prefetch_embedding(model: Packed, codebook: Struct, state: Struct) -> None:
    """Prefetch the rows of the mode tags. There are many such rows, so they are seldom in the cache."""
    for source in range(codebook.sources):
        mode_tag = state.tags[2 * source + 1]
        prefetch(model.bytes, codebook.embedding + (source * codebook.tags + mode_tag) * codebook.width)


@inline
def _make_hidden(model: Packed, codebook: Struct, state: Struct) -> None:
    inputs = i64(c.EDGE_FEATURES + c.SIDE_FEATURES)
    bits = splat(c.ACTIVATION_BITS)
    for tile in range(codebook.width >> 4):
        at = TILE * tile
        bias = load_tile(model.ints, codebook.hidden_bias + at)
        embedded = load_tile(state.embedded, at)
        biases = add(bias[0], shift_left(embedded[0], bits)), add(bias[1], shift_left(embedded[1], bits))
        start = codebook.hidden + at * inputs
        sums = byte_product(model.bytes, start, state.features, inputs, biases, codebook.is_mild)
        hidden = _narrowed(sums)
        store(state.hidden, at, minimum(maximum(hidden, splat_words(0)), splat_words(c.ACTIVATION_LIMIT)))


@inline
def place_block(plane: Plane, state: Struct, superblock_row: int, superblock_column: int, unit: int) -> None:
    state.row = c.SUPERBLOCK_UNITS * superblock_row + c.UNIT_ROWS[u64(unit)]
    state.column = c.SUPERBLOCK_UNITS * superblock_column + c.UNIT_COLUMNS[u64(unit)]
    state.step = plane.steps[u64(superblock_row), u64(superblock_column)]


@inline
def find_state(model: Packed, codebook: Struct, plane: Plane, state: Struct, unit: int) -> None:
    """Fill in the state of a block whose tags are gathered, and that starts at this unit of its superblock."""
    sees_upper_right = c.SEES_UPPER_RIGHT[u64(codebook.size), u64(unit)]
    _prefetch_embedding(model, codebook, state)
    right = min(c.UNIT * state.column + (codebook.side << sees_upper_right), plane.width)
    make_context(plane, codebook, state, right)
    _make_inputs(plane, codebook, state, sees_upper_right)
    _make_features(model, codebook, state)
    _embed(model, codebook, state)
    _make_hidden(model, codebook, state)


@inline
def codebook_of(model: Packed, plane: Plane, size: int) -> Struct:
    return model.books[u64(c.SIZES * (plane.number > 0) + size)]


@inline
def largest_size(unit: int) -> int:
    """Return the size of the largest block that can start at this unit of its superblock."""
    if unit == 0:
        return 2
    return 1 if unit & 3 == 0 else 0
