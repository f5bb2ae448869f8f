"""A block's context, from the decoded samples around it. Chroma's is taken less what its guides explain of it.

┌─┬─────────┬───────┐   The line is the two rows above the block, which run on to its right, and the two
├─┼─────────┼───────┘   columns to its left. Where those are not decoded yet, the last decoded sample repeats.
│ │  block  │
└─┴─────────┘
"""

import numpy as np

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.numba.memory import Plane, Record
from smvq_torch.learned.blocks.kernels.numba.products import Vector, log2
from smvq_torch.learned.kernels.numba.arithmetic import clip
from smvq_torch.runtime.numba.jit import helper, i64, inline, u64
from smvq_torch.runtime.numba.narrow import (
    add_saturated,
    first_words,
    load_strided_pairs,
    subtract_saturated,
    sum_neighbouring_pairs,
    sum_neighbours,
    wide_sum,
)
from smvq_torch.runtime.numba.simd import (
    absolute,
    add,
    clipped,
    element_sum,
    load_lines,
    load_words,
    never_inline,
    pair_products,
    scaled_product,
    shift_left,
    shift_right,
    splat,
    splat_words,
    store,
    subtract,
)

_HEADROOM = 2  # bits that a context leaves free in an int16
_FIRST_HALF, _NEAR_COLUMN = np.repeat(np.array([1, 0], np.int16), 8), np.tile(np.array([0, 1], np.int16), 8)


@helper
def _gather_at_edge(
    samples: np.ndarray, top: int, left: int, side: int, ends: tuple[int, int], line: np.ndarray
) -> None:
    """`_gather` for a block at an edge of the plane. A missing side repeats the other side's first sample."""
    never_inline()
    bottom, right = ends
    filler = samples[u64(top - 1), u64(left)] if top else samples[0, u64(left - 1)] if left else 0
    for k in range(c.CONTEXT_SIDES * side >> 4):
        store(line, 16 * k, splat_words(filler))
    for k in range(2 * side if top else 0):
        x = u64(min(max(left - 2 + k, 0), right - 1))
        line[k], line[u64(2 * side + k)] = samples[u64(top - 1), x], samples[u64(top - 2), x]
    for k in range(side if left else 0):
        y, at = u64(min(top + k, bottom - 1)), 4 * side + 2 * k
        line[u64(at)], line[u64(at + 1)] = samples[y, u64(left - 2)], samples[y, u64(left - 1)]


@inline
def _gather(plane: Plane, number: int, state: Record, side: int, right: int) -> None:
    """state.line = the near row, the far row, and the two columns line by line. Rows are decoded up to `right`."""
    samples, line, top, left = plane.samples, state.line, c.UNIT * state.row, c.UNIT * state.column
    if top == 0 or left == 0 or top + side > plane.height:
        _gather_at_edge(samples[u64(number)], top, left, side, (plane.height, right), line)
        return
    stride = samples.shape[2]
    corner = (number * samples.shape[1] + top) * stride + left - 2
    near, far = samples[u64(number), u64(top - 1), u64(right - 1)], samples[u64(number), u64(top - 2), u64(right - 1)]
    for run in range(side >> 3):
        k = 16 * run
        decoded = right - left + 2 - k
        store(line, k, first_words(decoded, load_words(samples, corner - stride + k), splat_words(near)))
        store(line, 2 * side + k, first_words(decoded, load_words(samples, corner - 2 * stride + k), splat_words(far)))
        store(line, 4 * side + k, load_strided_pairs(samples, corner + 8 * run * stride, stride))


@inline
def _pool(book: Record, line: np.ndarray) -> None:
    """Average the line down to the band's resolution."""
    for halving in range(book.halvings):
        runs = book.side >> 4 + halving  # in a row that has been halved
        for run in range(3 * runs):
            first, second = load_words(line, 32 * run), load_words(line, 32 * run + 16)
            sums = sum_neighbours(first, second) if run < 2 * runs else sum_neighbouring_pairs(first, second)
            if halving == book.halvings - 1:
                sums = shift_right(add(sums, splat_words(1 << halving)), splat_words(book.halvings))
            store(line, 16 * run, sums)


@inline
def _centre(book: Record, line: np.ndarray, context: np.ndarray, start: int) -> int:
    """Take the mean of the nearest samples out of the line, and return it."""
    band, total = book.band, splat(0)
    for run in range(band >> 3):
        total = add(total, pair_products(load_words(line, 4 * band + 16 * run), load_words(_NEAR_COLUMN, 0)))
    of_row = splat_words(1) if band > 8 else load_words(_FIRST_HALF, 0)
    mean = element_sum(add(total, pair_products(load_words(line, 0), of_row))) + band >> 4 + (band >> 4)
    for part in range(band >> 3):
        for run in range(3):
            k = 48 * part + 16 * run
            store(context, start + k, subtract(load_words(line, k), splat_words(mean)))
    return mean


@inline
def times_factor(values: Vector, factor: int) -> Vector:
    """round(values * factor, 13), for values within CONTEXT_LIMIT and a factor of 16 bits."""
    return scaled_product(shift_left(values, splat_words(_HEADROOM)), splat_words(factor))


@inline
def times_slope(values: Vector, slope: int) -> Vector:
    return times_factor(values, slope << 15 - _HEADROOM - c.SLOPE_BITS)


@inline
def guided(state: Record, first: Vector, second: Vector) -> Vector:
    """What the two guides' values add to a sample."""
    return add_saturated(times_slope(first, state.slopes[0]), times_slope(second, state.slopes[1]))


@inline
def less(values: Vector, explained: Vector) -> Vector:
    return clipped(subtract_saturated(values, explained), splat_words(c.CONTEXT_LIMIT))


@inline
def set_slopes(book: Record, state: Record, first: int, second: int) -> None:
    """Make the context for these slopes. The second is that of the second guide less what the first explains of it."""
    state.slopes[0], state.slopes[1] = clip(first - (second * state.coupling >> c.SLOPE_BITS), c.SLOPE_LIMIT), second
    for part in range(book.band >> 3):
        for run in range(3):
            k = 48 * part + 16 * run
            explained = guided(state, load_words(state.guides, k), load_words(state.guides, c.MAX_CONTEXT + k))
            store(state.context, k, less(load_words(state.own, k), explained))


@inline
def slope_of(state: Record, guide: int, symbol: int) -> int:
    fit = state.fits[u64(guide)]
    return 0 if symbol == c.NO_SLOPE else clip(fit + c.SLOPE_CHANGES[u64(symbol)], c.SLOPE_LIMIT)


@inline
def unit_field(plane: Plane, number: int, row: int, column: int, field: int) -> int:
    return plane.units[u64(number), u64(c.TOP_BORDER + row), u64(c.LEFT_BORDER + column), u64(field)]


@inline
def magnitudes(values: Vector) -> Vector:
    return pair_products(absolute(values), splat_words(1))


@inline
def scale_of(book: Record, sums: Vector, step: int) -> int:
    """From the sums of a context's magnitudes: about their mean, and a floor."""
    mean = element_sum(sums) * c.MAGNITUDE_FACTOR >> c.MAGNITUDE_SHIFT + (book.band >> 4)
    return mean + (step >> c.SCALE_FLOOR_SHIFT) + c.SCALE_FLOOR


@inline
def _block_scale(plane: Plane, guide: int, book: Record, state: Record) -> int:
    """How far a guide's samples lie from its context's mean, on average over four rows of the block, and a floor."""
    samples, total, mean = plane.samples, splat(0), splat_words(state.guide_means[u64(guide)])
    start = (guide * samples.shape[1] + c.UNIT * state.row) * samples.shape[2] + c.UNIT * state.column
    apart = (book.side >> 2) * samples.shape[2]
    for run in range(book.side >> 3):
        for half in range(2):
            at = start + 8 * run + 2 * half * apart
            total = add(total, magnitudes(subtract(load_lines(samples, at, at + apart), mean)))
    return (element_sum(total) >> 5 + book.size) + (state.step >> c.SCALE_FLOOR_SHIFT) + c.SCALE_FLOOR


@inline
def _fit_slope(plane: Plane, guide: int, book: Record, state: Record) -> None:
    """Fit what is left of the context to a guide's by least squares, drawn towards the neighbours' slopes."""
    row, column, step, facts = state.row, state.column, state.step, c.FACTS_OF_GUIDE * guide
    products = squares = sizes = splat(0)
    for part in range(book.band >> 3):
        for run in range(3):
            k = 48 * part + 16 * run
            explained = times_slope(load_words(state.guides, k), state.coupling * guide)
            rest = less(load_words(state.guides, c.MAX_CONTEXT * guide + k), explained)
            products = add(products, pair_products(rest, load_words(state.context, k)))
            squares, sizes = add(squares, pair_products(rest, rest)), add(sizes, magnitudes(rest))
    upper = unit_field(plane, plane.number, row - 1, column, c.SLOPE_FIELD + guide)
    usual = (upper + unit_field(plane, plane.number, row, column - 1, c.SLOPE_FIELD + guide)) >> 1
    damping = book.context_size * ((step >> c.DAMPING_SHIFT) ** 2 + 1)
    covariance = (wide_sum(products) << c.SLOPE_BITS) + damping * usual
    size = min(i64(u64(abs(covariance)) // u64(wide_sum(squares) + damping)), c.SLOPE_LIMIT)
    fit = state.fits[u64(guide)] = -size if covariance < 0 else size
    state.facts[u64(facts + c.FIT_FACT)] = 2 * size
    state.facts[u64(facts + c.BLOCK_ACTIVITY_FACT)] = log2(_block_scale(plane, guide, book, state)) - log2(step)
    state.facts[u64(facts + c.CONTEXT_ACTIVITY_FACT)] = log2(scale_of(book, sizes, step)) - log2(step)
    state.facts[u64(facts + c.NEIGHBOURS_SLOPE_FACT)] = 4 * (usual - fit)


@inline
def make_context(plane: Plane, book: Record, state: Record, right: int) -> None:
    for number in range(plane.number + 1):
        _gather(plane, number, state, book.side, right)
        _pool(book, state.line)
        if number < plane.number:
            state.guide_means[number] = _centre(book, state.line, state.guides, c.MAX_CONTEXT * number)
    state.mean = _centre(book, state.line, state.context, i64(0))
    if plane.number == 0:
        return
    for run in range(c.MAX_CONTEXT >> 4):
        store(state.own, 16 * run, load_words(state.context, 16 * run))
    state.fits[1] = 0
    state.coupling = unit_field(plane, i64(1), state.row, state.column, c.SLOPE_FIELD) if plane.number > 1 else 0
    for guide in range(plane.number):
        _fit_slope(plane, guide, book, state)
        set_slopes(book, state, state.fits[0], state.fits[1])
