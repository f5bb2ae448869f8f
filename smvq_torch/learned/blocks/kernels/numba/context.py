"""A block's context, from the decoded samples around it. Chroma's is taken less what its references explain of it.

┌─┬─────────┬───────┐   The line is the two rows above the block, which run on to its right, and the two
├─┼─────────┼───────┘   columns to its left. Where those are not decoded yet, the last decoded sample repeats.
│ │  block  │
└─┴─────────┘
"""

import numpy as np

from smvq_torch._runtime.numba.jit import helper, i64, inline, u64
from smvq_torch._runtime.numba.narrow import (
    add_saturated,
    first_words,
    load_strided_pairs,
    subtract_saturated,
    sum_neighbouring_pairs,
    sum_neighbours,
    wide_sum,
)
from smvq_torch._runtime.numba.simd import (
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
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.numba.buffers import Plane, Struct
from smvq_torch.learned.blocks.kernels.numba.products import Vector, log2
from smvq_torch.learned.kernels.numba.arithmetic import clip

_HEADROOM = 2  # bits that a context leaves free in an int16
_FACTOR_BITS = 15 - _HEADROOM  # of `times_factor`'s factor
PART = c.CONTEXT_SIDES * 8  # a context has a part of so many values for each 8 of its band
PART_RUNS = PART // 16
_FIRST_HALF = np.repeat(np.array([1, 0], np.int16), 8)
_NEAR_COLUMN = np.tile(np.array([0, 1], np.int16), 8)


@helper
def _gather_at_edge(
    samples: np.ndarray, top: int, left: int, side: int, ends: tuple[int, int], line: np.ndarray
) -> None:
    """Do `_gather` for a block at an edge of the plane. A missing side repeats the other side's first sample."""
    never_inline()
    bottom, right = ends
    if top:
        filler = samples[u64(top - 1), u64(left)]
    elif left:
        filler = samples[0, u64(left - 1)]
    else:
        filler = 0
    for k in range(c.CONTEXT_SIDES * side >> 4):
        store(line, 16 * k, splat_words(filler))
    if top:
        for k in range(2 * side):
            x = u64(min(max(left - 2 + k, 0), right - 1))
            near, far = samples[u64(top - 1), x], samples[u64(top - 2), x]
            line[k], line[u64(2 * side + k)] = near, far
    if left:
        for k in range(side):
            y = u64(min(top + k, bottom - 1))
            at = 4 * side + 2 * k
            far, near = samples[y, u64(left - 2)], samples[y, u64(left - 1)]
            line[u64(at)], line[u64(at + 1)] = far, near


@inline
def _gather(plane: Plane, number: int, state: Struct, side: int, right: int) -> None:
    """Fill `state.line` with the near row, the far row, and then the two columns line by line.

    The rows are decoded up to `right`.
    """
    samples = plane.samples
    line = state.line
    top = c.UNIT * state.row
    left = c.UNIT * state.column
    if top == 0 or left == 0 or top + side > plane.height:
        _gather_at_edge(samples[u64(number)], top, left, side, (plane.height, right), line)
        return
    stride = samples.shape[2]
    corner = (number * samples.shape[1] + top) * stride + left - 2
    last_near = samples[u64(number), u64(top - 1), u64(right - 1)]
    last_far = samples[u64(number), u64(top - 2), u64(right - 1)]
    for run in range(side >> 3):
        k = 16 * run
        decoded = right - left + 2 - k
        near = load_words(samples, corner - stride + k)
        store(line, k, first_words(decoded, near, splat_words(last_near)))
        far = load_words(samples, corner - 2 * stride + k)
        store(line, 2 * side + k, first_words(decoded, far, splat_words(last_far)))
        store(line, 4 * side + k, load_strided_pairs(samples, corner + 8 * run * stride, stride))


@inline
def _pool(codebook: Struct, line: np.ndarray) -> None:
    """Average the line down to the band's resolution."""
    for halving in range(codebook.halvings):
        runs = codebook.side >> (4 + halving)  # in a row that has been halved
        for run in range(3 * runs):  # the near row, the far row, and the two columns, whose samples alternate
            first = load_words(line, 32 * run)
            second = load_words(line, 32 * run + 16)
            sums = sum_neighbours(first, second) if run < 2 * runs else sum_neighbouring_pairs(first, second)
            if halving == codebook.halvings - 1:
                sums = shift_right(add(sums, splat_words(1 << halving)), splat_words(codebook.halvings))
            store(line, 16 * run, sums)


@inline
def _centre(codebook: Struct, line: np.ndarray, context: np.ndarray, start: int) -> int:
    """Write the line, less the mean of its nearest samples, to `context` from `start` on. Returns that mean."""
    band = codebook.band
    total = splat(0)
    for run in range(band >> 3):
        total = add(total, pair_products(load_words(line, 4 * band + 16 * run), load_words(_NEAR_COLUMN, 0)))
    of_row = splat_words(1) if band > 8 else load_words(_FIRST_HALF, 0)
    total = add(total, pair_products(load_words(line, 0), of_row))
    mean = (element_sum(total) + band) >> (4 + (band >> 4))  # of 2 * band samples, which is 16 or 32
    for part in range(band >> 3):
        for run in range(PART_RUNS):
            k = PART * part + 16 * run
            store(context, start + k, subtract(load_words(line, k), splat_words(mean)))
    return mean


@inline
def times_factor(values: Vector, factor: int) -> Vector:
    """Return values * factor / 2**13, rounded, for values within CONTEXT_LIMIT and a factor of 16 bits."""
    return scaled_product(shift_left(values, splat_words(_HEADROOM)), splat_words(factor))


@inline
def times_alpha(values: Vector, alpha: int) -> Vector:
    return times_factor(values, alpha << (_FACTOR_BITS - c.CFL_BITS))


@inline
def cfl_prediction(state: Struct, first: Vector, second: Vector) -> Vector:
    """Return what the two references' values add to a sample."""
    return add_saturated(times_alpha(first, state.alphas[0]), times_alpha(second, state.alphas[1]))


@inline
def less(values: Vector, explained: Vector) -> Vector:
    """Return the values less what is explained of them, within CONTEXT_LIMIT."""
    return clipped(subtract_saturated(values, explained), splat_words(c.CONTEXT_LIMIT))


@inline
def set_alphas(codebook: Struct, state: Struct, first: int, second: int) -> None:
    """Make the context for these alphas.

    The second alpha multiplies the second reference less what the first reference explains of it.
    """
    state.alphas[0] = clip(first - (second * state.coupling >> c.CFL_BITS), c.CFL_LIMIT)
    state.alphas[1] = second
    for part in range(codebook.band >> 3):
        for run in range(PART_RUNS):
            k = PART * part + 16 * run
            of_first = load_words(state.references, k)
            of_second = load_words(state.references, c.MAX_CONTEXT + k)
            explained = cfl_prediction(state, of_first, of_second)
            store(state.context, k, less(load_words(state.own, k), explained))


@inline
def alpha_of(state: Struct, reference: int, symbol: int) -> int:
    fit = state.fits[u64(reference)]
    return 0 if symbol == c.NO_CFL else clip(fit + c.CFL_CHANGES[u64(symbol)], c.CFL_LIMIT)


@inline
def unit_field(plane: Plane, number: int, row: int, column: int, field: int) -> int:
    return plane.units[u64(number), u64(c.TOP_BORDER + row), u64(c.LEFT_BORDER + column), u64(field)]


@inline
def magnitudes(values: Vector) -> Vector:
    """Return the sums of the magnitudes of neighbouring words, as ints."""
    return pair_products(absolute(values), splat_words(1))


@inline
def scale_of(codebook: Struct, sums: Vector, step: int) -> int:
    """Return a context's scale, from the sums of its magnitudes: about their mean, plus a floor."""
    mean = element_sum(sums) * c.MAGNITUDE_FACTOR >> c.MAGNITUDE_SHIFT + (codebook.band >> 4)
    return mean + (step >> c.SCALE_FLOOR_SHIFT) + c.SCALE_FLOOR


@inline
def _block_scale(plane: Plane, reference: int, codebook: Struct, state: Struct) -> int:
    """Return how far a reference's samples lie from its context's mean, over four rows of the block, plus a floor."""
    samples = plane.samples
    total = splat(0)
    mean = splat_words(state.reference_means[u64(reference)])
    start = (reference * samples.shape[1] + c.UNIT * state.row) * samples.shape[2] + c.UNIT * state.column
    apart = (codebook.side >> 2) * samples.shape[2]
    for run in range(codebook.side >> 3):
        for half in range(2):
            at = start + 8 * run + 2 * half * apart
            total = add(total, magnitudes(subtract(load_lines(samples, at, at + apart), mean)))
    activity = element_sum(total) >> (c.ACTIVITY_SHIFT + codebook.size)
    return activity + (state.step >> c.SCALE_FLOOR_SHIFT) + c.SCALE_FLOOR


@inline
def _fit_alpha(plane: Plane, reference: int, codebook: Struct, state: Struct) -> None:
    """Fit what is left of the context to a reference's by least squares, drawn towards the neighbours' alphas."""
    row = state.row
    column = state.column
    step = state.step
    offset = c.FEATURES_OF_REFERENCE * reference
    products = squares = sizes = splat(0)
    for part in range(codebook.band >> 3):
        for run in range(PART_RUNS):
            k = PART * part + 16 * run
            explained = times_alpha(load_words(state.references, k), state.coupling * reference)
            rest = less(load_words(state.references, c.MAX_CONTEXT * reference + k), explained)
            products = add(products, pair_products(rest, load_words(state.context, k)))
            squares = add(squares, pair_products(rest, rest))
            sizes = add(sizes, magnitudes(rest))
    upper = unit_field(plane, plane.number, row - 1, column, c.CFL_FIELD + reference)
    left = unit_field(plane, plane.number, row, column - 1, c.CFL_FIELD + reference)
    usual = (upper + left) >> 1
    damping = codebook.context_size * ((step >> c.DAMPING_SHIFT) ** 2 + 1)
    covariance = (wide_sum(products) << c.CFL_BITS) + damping * usual
    size = min(i64(u64(abs(covariance)) // u64(wide_sum(squares) + damping)), c.CFL_LIMIT)
    fit = -size if covariance < 0 else size
    state.fits[u64(reference)] = fit
    state.side_features[u64(offset + c.FIT_FEATURE)] = 2 * size
    block_scale = _block_scale(plane, reference, codebook, state)
    state.side_features[u64(offset + c.BLOCK_ACTIVITY_FEATURE)] = log2(block_scale) - log2(step)
    context_scale = scale_of(codebook, sizes, step)
    state.side_features[u64(offset + c.CONTEXT_ACTIVITY_FEATURE)] = log2(context_scale) - log2(step)
    state.side_features[u64(offset + c.NEIGHBOURS_CFL_FEATURE)] = 4 * (usual - fit)


@inline
def make_context(plane: Plane, codebook: Struct, state: Struct, right: int) -> None:
    """Fill in the state's contexts and their means. For chroma, fit the alphas and make the context under them."""
    for number in range(plane.number + 1):
        _gather(plane, number, state, codebook.side, right)
        _pool(codebook, state.line)
        if number < plane.number:
            state.reference_means[number] = _centre(codebook, state.line, state.references, c.MAX_CONTEXT * number)
    state.mean = _centre(codebook, state.line, state.context, i64(0))
    if plane.number == 0:
        return
    for run in range(c.MAX_CONTEXT >> 4):
        store(state.own, 16 * run, load_words(state.context, 16 * run))
    state.fits[1] = 0
    state.coupling = unit_field(plane, i64(1), state.row, state.column, c.CFL_FIELD) if plane.number > 1 else 0
    for reference in range(plane.number):
        _fit_alpha(plane, reference, codebook, state)
        set_alphas(codebook, state, state.fits[0], state.fits[1])
