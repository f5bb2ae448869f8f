"""A block's state: its context from the decoded samples around it, and what the network makes of that.

┌─┬─────────┬───────┐   The context is the two rows above the block, which run on to its right, and the two
├─┼─────────┼───────┘   columns to its left. Where those are not decoded yet, the last decoded sample repeats.
│ │  block  │
└─┴─────────┘
"""

import numpy as np

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.numba.memory import TILE, Packed, Plane, Record
from smvq_torch.learned.blocks.kernels.numba.products import (
    Vector,
    dot,
    log2,
    mean_magnitude,
    rounded_elements,
    tile_product,
)
from smvq_torch.runtime.numba.jit import helper, i64, inline, u32, u64
from smvq_torch.runtime.numba.simd import (
    absolute,
    add,
    clipped,
    element_sum,
    load_ints,
    load_words,
    maximum,
    minimum,
    pair_products,
    shift_left,
    shift_right,
    splat,
    splat_words,
    store,
    subtract,
    times,
)


@inline
def limited(value: int, limit: int) -> int:
    return max(-limit, min(limit, value))


@helper
def _gather_at_edge(
    samples: np.ndarray, top: int, left: int, side: int, ends: tuple[int, int], line: np.ndarray
) -> None:
    """`_gather` for a block at an edge of the plane. A missing side repeats the other side's first sample."""
    bottom, right = ends
    filler = samples[top - 1, left] if top else samples[top, left - 1] if left else 0
    for depth in range(2):
        for k in range(2 * side):
            x = min(max(left - 2 + k, 0), right - 1)
            line[2 * side * depth + k] = samples[top - 1 - depth, x] if top else filler
        for k in range(side):
            line[side * (4 + depth) + k] = samples[min(top + k, bottom - 1), left - 1 - depth] if left else filler


@inline
def _gather(plane: Plane, number: int, state: Record, side: int, right: int) -> None:
    """state.line = the near row, the far row, the near column and the far column. Rows are decoded up to `right`."""
    samples, line, top, left = plane.samples, state.line, c.UNIT * state.row, c.UNIT * state.column
    if top == 0 or left == 0 or top + side > plane.height or left + side > plane.width:
        _gather_at_edge(samples[number], top, left, side, (plane.height, right), line)
        return
    stride = samples.shape[2]
    for depth in range(2):
        start, at = (number * samples.shape[1] + top - 1 - depth) * stride + left - 2, 2 * side * depth
        for run in range(side >> 3):
            store(line, at + 16 * run, load_words(samples, start + 16 * run))
        if right < left + 2 * side:
            for run in range(min((left + 2 * side - right) >> 3, side >> 3)):
                k = at + right - left + 2 + 8 * run  # the last run spills into the next part, which is written later
                store(line, k, splat(samples[u64(number), u64(top - 1 - depth), u64(right - 1)]))
    for k in range(side):
        line[u64(4 * side + k)] = samples[u64(number), u64(top + k), u64(left - 1)]
        line[u64(5 * side + k)] = samples[u64(number), u64(top + k), u64(left - 2)]


@inline
def _centre(book: Record, line: np.ndarray, context: np.ndarray, start: int) -> int:
    """Take the mean of the nearest samples out of the line, and return it. The largest block's line is halved."""
    side, total = book.side, splat(0)
    for run in range(side >> 3):
        total = add(total, add(load_ints(line, 2 + 8 * run), load_ints(line, 4 * side + 8 * run)))
    mean = (element_sum(total) + side) >> 4 + book.size
    for run in range(book.context_size >> 3):
        if side == c.AREA_SIDE:
            values = rounded_elements(pair_products(load_words(line, 16 * run), splat_words(1)), i64(1))
        else:
            values = load_ints(line, 8 * run)
        store(context, start + 8 * run, clipped(subtract(values, splat(mean)), splat(c.CONTEXT_LIMIT)))
    return mean


@inline
def guided(state: Record, first: Vector, second: Vector) -> Vector:
    """What the two guides' values add to a sample."""
    return rounded_elements(
        add(times(first, splat(state.slopes[0])), times(second, splat(state.slopes[1]))), c.SLOPE_BITS
    )


@inline
def set_slopes(book: Record, state: Record, first: int, second: int) -> None:
    """Make the context for these slopes. The second is that of the second guide less what the first explains of it."""
    state.slopes[0], state.slopes[1] = first - (second * state.coupling >> c.SLOPE_BITS), second
    for run in range(book.context_size >> 3):
        explained = guided(state, load_ints(state.guides, 8 * run), load_ints(state.guides, c.MAX_CONTEXT + 8 * run))
        rest = subtract(load_ints(state.own, 8 * run), explained)
        store(state.context, 8 * run, clipped(rest, splat(c.CONTEXT_LIMIT)))


@inline
def slope_of(state: Record, guide: int, symbol: int) -> int:
    return 0 if symbol == c.NO_SLOPE else limited(state.fits[guide] + c.SLOPE_CHANGES[symbol], c.SLOPE_LIMIT)


@inline
def _unit_field(plane: Plane, number: int, row: int, column: int, field: int) -> int:
    return plane.units[u64(number), u64(c.TOP_BORDER + row), u64(c.LEFT_BORDER + column), u64(field)]


@inline
def _activity(magnitude: int, step: int) -> int:
    return log2(magnitude + (step >> c.SCALE_FLOOR_SHIFT) + 1) - log2(step)


@inline
def _block_magnitude(plane: Plane, guide: int, book: Record, state: Record) -> int:
    """How far a guide's samples lie from its context's mean, on average over every other row of the block."""
    samples, total, mean = plane.samples, splat(0), splat(state.guide_means[guide])
    for y in range(book.side >> 1):
        start = (guide * samples.shape[1] + c.UNIT * state.row + 2 * y) * samples.shape[2] + c.UNIT * state.column
        for run in range(book.side >> 3):
            total = add(total, absolute(subtract(load_ints(samples, start + 8 * run), mean)))
    return element_sum(total) >> 5 + 2 * book.size


@inline
def _fit_slope(plane: Plane, guide: int, book: Record, state: Record) -> None:
    """Fit what is left of the context to a guide's by least squares, drawn towards the neighbours' slopes."""
    count, row, column, step, line = book.context_size, state.row, state.column, state.step, state.line
    coupling = splat(state.coupling * guide)
    for run in range(count >> 3):
        explained = rounded_elements(times(load_ints(state.guides, 8 * run), coupling), c.SLOPE_BITS)
        rest = subtract(load_ints(state.guides, c.MAX_CONTEXT * guide + 8 * run), explained)
        store(line, 8 * run, clipped(rest, splat(c.CONTEXT_LIMIT)))
    upper = _unit_field(plane, plane.number, row - 1, column, c.SLOPE_FIELD + guide)
    usual = (upper + _unit_field(plane, plane.number, row, column - 1, c.SLOPE_FIELD + guide)) >> 1
    damping = count * ((step >> c.DAMPING_SHIFT) ** 2 + 1)
    covariance = (dot(state.context, i64(0), line, i64(0), count) << c.SLOPE_BITS) + damping * usual
    state.fits[guide] = limited(covariance // (dot(line, i64(0), line, i64(0), count) + damping), c.SLOPE_LIMIT)
    facts = c.EDGE_FEATURES + c.FACTS_OF_GUIDE * guide
    state.features[facts + c.FIT_FACT] = 2 * abs(state.fits[guide])
    state.features[facts + c.BLOCK_ACTIVITY_FACT] = _activity(_block_magnitude(plane, guide, book, state), step)
    state.features[facts + c.CONTEXT_ACTIVITY_FACT] = _activity(mean_magnitude(line, count), step)
    state.features[facts + c.NEIGHBOURS_SLOPE_FACT] = 4 * (usual - state.fits[guide])


@inline
def _make_context(plane: Plane, book: Record, state: Record, right: int) -> None:
    for number in range(plane.number + 1):
        _gather(plane, number, state, book.side, right)
        if number < plane.number:
            state.guide_means[number] = _centre(book, state.line, state.guides, c.MAX_CONTEXT * number)
    state.mean = _centre(book, state.line, state.context, i64(0))
    if plane.number == 0:
        return
    for run in range(book.context_size >> 4):
        store(state.own, 16 * run, load_words(state.context, 16 * run))
    state.fits[1] = 0
    state.coupling = _unit_field(plane, i64(1), state.row, state.column, c.SLOPE_FIELD) if plane.number > 1 else 0
    for guide in range(plane.number):
        _fit_slope(plane, guide, book, state)
        set_slopes(book, state, state.fits[0], state.fits[1])


@inline
def _read_tags(plane: Plane, number: int, row: int, column: int, source: int, tags: np.ndarray) -> None:
    tags[2 * source] = _unit_field(plane, number, row, column, c.GAIN_TAG)
    tags[2 * source + 1] = _unit_field(plane, number, row, column, c.MODE_TAG)


@inline
def _gather_tags(plane: Plane, book: Record, state: Record) -> None:
    row, column, last, own, tags = state.row, state.column, (1 << book.size) - 1, plane.number, state.tags
    _read_tags(plane, own, row - 1, column, i64(0), tags)
    _read_tags(plane, own, row, column - 1, i64(1), tags)
    _read_tags(plane, own, row - 1, column + (last or -1), i64(2), tags)
    _read_tags(plane, own, row + last, column - (1 if last else 2), i64(3), tags)
    if own:
        _read_tags(plane, i64(0), row, column, i64(4), tags)
        _read_tags(plane, i64(0), row + last, column + last, i64(5), tags)
        _read_tags(plane, i64(1), row if own > 1 else -1, column, i64(6), tags)


@inline
def _make_inputs(plane: Plane, book: Record, state: Record, sees_upper_right: int) -> None:
    scale = mean_magnitude(state.context, book.context_size) + (state.step >> c.SCALE_FLOOR_SHIFT) + 1
    inverse, shift = splat(u32(1 << c.INVERSE_BITS) // u32(scale)), splat(c.INVERSE_BITS - c.ACTIVATION_BITS)
    for run in range(book.context_size >> 3):
        scaled = shift_right(times(load_ints(state.context, 8 * run), inverse), shift)
        store(state.inputs, 8 * run, clipped(scaled, splat(c.ACTIVATION_LIMIT)))
    features, facts, log_step = state.features, c.EDGE_FEATURES, log2(state.step)
    features[facts + c.SCALE_FACT] = log2(scale) - log_step
    features[facts + c.STEP_FACT] = log_step - log2(i64(c.REFERENCE_STEP))
    features[facts + c.MEAN_FACT] = state.mean >> c.MEAN_SHIFT
    features[facts + c.EMPHASIS_FACT] = c.EMPHASIS_ACTIVATION * plane.emphasis
    features[facts + c.SHRINK_FACT] = c.ONE * plane.shrink
    features[facts + c.UPPER_RIGHT_FACT] = c.ONE * sees_upper_right
    features[facts + c.TOP_FACT] = c.ONE * (state.row == 0)
    features[facts + c.LEFT_FACT] = c.ONE * (state.column == 0)


@inline
def _run_network(model: Packed, book: Record, state: Record) -> None:
    """The edge features are magnitudes, since a context and its negative call for the same modes."""
    count, limit, shift = book.context_size, splat(c.ACTIVATION_LIMIT), splat(c.WEIGHT_BITS)
    for tile in range(c.EDGE_FEATURES // TILE):
        low, high = tile_product(model.words, book.edges + TILE * tile * count, state.inputs, i64(0), count)
        store(state.features, TILE * tile, minimum(shift_right(absolute(low), shift), limit))
        store(state.features, TILE * tile + 8, minimum(shift_right(absolute(high), shift), limit))
    inputs, width, tags = i64(c.EDGE_FEATURES + c.FACTS), book.width, state.tags
    for tile in range(width >> 4):
        at, embedded = TILE * tile, splat_words(0)
        for source in range(book.sources):
            rows = book.embedding + source * book.tags * width + at
            embedded = add(embedded, load_words(model.bytes, rows + tags[u64(2 * source)] * width))
            embedded = add(embedded, load_words(model.bytes, rows + tags[u64(2 * source + 1)] * width))
        store(state.hidden, at, embedded)
        for sums in tile_product(model.words, book.hidden + at * inputs, state.features, i64(0), inputs):
            bias = shift_left(load_ints(state.hidden, at), splat(c.ACTIVATION_BITS))
            total = add(sums, add(bias, load_ints(model.ints, book.hidden_bias + at)))
            store(state.hidden, at, minimum(maximum(shift_right(total, shift), splat(0)), limit))
            at += 8


@inline
def place_block(plane: Plane, state: Record, area_row: int, area_column: int, unit: int) -> None:
    state.row = c.AREA_UNITS * area_row + c.UNIT_ROWS[u64(unit)]
    state.column = c.AREA_UNITS * area_column + c.UNIT_COLUMNS[u64(unit)]
    state.step = plane.steps[u64(area_row), u64(area_column)]


@inline
def find_state(model: Packed, book: Record, plane: Plane, state: Record, unit: int) -> None:
    """Fill in the state of a block that `place_block` has placed, and that starts at this unit of its area."""
    sees_upper_right = c.SEES_UPPER_RIGHT[u64(book.size), u64(unit)]
    _make_context(plane, book, state, min(c.UNIT * state.column + (book.side << sees_upper_right), plane.width))
    _gather_tags(plane, book, state)
    _make_inputs(plane, book, state, sees_upper_right)
    _run_network(model, book, state)


@inline
def codebook_of(model: Packed, plane: Plane, size: int) -> Record:
    return model.books[u64(c.SIZES * (plane.number > 0) + size)]


@inline
def largest_size(unit: int) -> int:
    """Of a block that starts at this unit of its area."""
    return 2 if unit == 0 else 1 if unit % 4 == 0 else 0
