"""The kernel of LBG's pass over the vectors, which searches and sums. `cell_sums` says which bounds it uses.

Trying codewords is a matrix product in 16 bits, whose error is bounded. What it cannot rule out is measured in floats.
"""

import math
from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.numba.floats import (
    FLOATS,
    add_to_doubles,
    float_add,
    float_subtract,
    float_sum,
    float_times,
    load_floats,
    rounded,
)
from smvq_torch._runtime.numba.jit import helper, i64, inline, kernel, u64
from smvq_torch._runtime.numba.layers import Stack, multiply
from smvq_torch._runtime.numba.long_vectors import (
    halves_of,
    load_long_ints,
    load_long_pair,
    load_long_words,
    long_below,
    long_pair_products,
    long_splat,
)
from smvq_torch._runtime.numba.simd import (
    add,
    element_sum,
    first_bit,
    least_element,
    minimum,
    minimum_unsigned,
    store,
    subtract,
    times,
)
from smvq_torch.clustering.projection import Projection, within_reach

PADDING = (1 << 30) - 1  # the product with a column of padding, which is above any codeword's
_SLACK = 1 - 1e-5  # makes up for the rounding of a bound
TILE = 16  # codewords whose products are one vector


class Tried(NamedTuple):
    """The codewords that a product tries."""

    layer: Stack
    words: np.ndarray  # each column's codeword
    columns: np.ndarray  # each codeword's column, if it has one


class Pass(NamedTuple):
    """What one pass works on. Its arrays of floats, but for `vectors`, are padded to a multiple of `FLOATS`."""

    vectors: np.ndarray
    centre: np.ndarray
    ones: np.ndarray  # a 1 for each dimension
    scale: float  # from centred vectors to 16 bits
    codebook: np.ndarray  # float32, centred
    projection: Projection
    cells: np.ndarray  # each vector's
    bounds: np.ndarray  # under each vector's distance to every codeword but its own


class _Space(NamedTuple):
    """The arrays in which a batch of points is tried. A point is a vector less the centre."""

    whole: np.ndarray  # in 16 bits
    norms: np.ndarray
    limits: np.ndarray  # of the products that may be the least
    products: np.ndarray
    starts: np.ndarray  # of the runs of columns that are within reach along the axis
    stops: np.ndarray


@inline
def _squared_distance(points: np.ndarray, row: int, codebook: np.ndarray, word: int) -> float:
    total = long_splat(0)
    padded = points.shape[1]
    for k in range(0, padded, FLOATS):
        gap = float_subtract(load_floats(points, i64(row) * padded + k), load_floats(codebook, i64(word) * padded + k))
        total = float_add(total, float_times(gap, gap))
    return float_sum(total)


@inline
def _least(vector: object) -> int:
    low, high = halves_of(vector)
    return least_element(minimum(low, high))


@inline
def _round_point(work: Pass, points: np.ndarray, row: int, whole: np.ndarray, whole_row: int, padded: int) -> int:
    """Round a point to 16 bits, into a row of `whole`. Returns its squared norm there."""
    squares = long_splat(0)
    for k in range(0, padded, FLOATS):
        part = rounded(load_floats(points, row * padded + k), np.float32(work.scale))
        store(whole, whole_row * padded + k, part)
        squares = add(squares, times(part, part))
    low, high = halves_of(squares)
    return element_sum(add(low, high))


@inline
def _margin(work: Pass) -> float:
    """Return by how much rounding a point and a codeword can change their distance, in the units of 16 bits."""
    return math.sqrt(work.vectors.shape[1]) + 1


@inline
def _try_near(
    work: Pass, tried: Tried, points: np.ndarray, count: int, first: int, errors: np.ndarray, space: _Space, inputs: int
) -> None:
    """Move `count` points, the vectors from `first` on, to their nearest codewords. They are tried along the axis.

    `inputs` is the dimension, rounded up to an even number. This leaves the points no bounds.
    """
    padded = (inputs + FLOATS - 1) // FLOATS * FLOATS
    for r in range(count):
        along = long_splat(0)
        for k in range(0, padded, FLOATS):
            terms = float_times(load_floats(points, r * padded + k), load_floats(work.projection.axis, k))
            along = float_add(along, terms)
        distance = math.sqrt(errors[r])
        space.starts[r], space.stops[r] = within_reach(work.projection, float_sum(along), distance)
        reach = distance * work.scale + 2 * _margin(work)
        norm = _round_point(work, points, r, space.whole, r, padded)
        space.limits[r] = min(i64(reach * reach) - norm + 1, PADDING)
        work.bounds[u64(first + r)] = 0
    for r in range(count):
        limit = long_splat(space.limits[r])
        cell = work.cells[u64(first + r)]
        own = tried.columns[u64(cell)]
        for column in range(space.starts[r] // TILE * TILE, space.stops[r], TILE):
            products = load_long_ints(tried.layer.biases, column)
            for k in range(0, inputs, 2):
                weights = load_long_words(tried.layer.weights, column * inputs + TILE * k)
                products = add(products, long_pair_products(load_long_pair(space.whole, r * padded + k), weights))
            own_mark = (own // TILE == column // TILE) << own % TILE
            within = long_below(products, limit) & ~own_mark
            while within:
                word = tried.words[u64(column + first_bit(within))]
                within &= within - 1  # clears that mark
                distance = _squared_distance(points, r, work.codebook, word)
                if distance < errors[r] or (distance == errors[r] and word < cell):
                    cell = word
                    errors[r] = distance
        work.cells[u64(first + r)] = cell


@helper
def _try(
    work: Pass,
    tried: Tried,
    points: np.ndarray,
    listed: np.ndarray,
    count: int,
    first: int,
    errors: np.ndarray,
    space: _Space,
) -> None:
    """Move the listed points, which are the vectors from `first` on, to the nearest of these codewords if it is nearer.

    Their bounds fall to the distance of the nearest that they leave or pass over.
    """
    whole, norms, limits, products, _, _ = space
    padded = points.shape[1]
    width = len(tried.layer.biases)
    margin = _margin(work)
    for start in range(0, count, len(products)):
        rows = min(len(products), count - start)

        # Round the points to 16 bits. A product is then a squared distance, less the point's norm.
        for r in range(rows):
            norms[r] = _round_point(work, points, listed[u64(start + r)], whole, r, padded)
        multiply(tried.layer, i64(0), width, whole, i64(0), padded, rows, i64(1), i64(0), products)

        # Find the limit under which a product may be the nearest codeword's. In a loop of its own, the processor
        # overlaps the rows' square roots.
        for r in range(rows):
            at = r * products.shape[1]
            least = long_splat(PADDING)
            for k in range(0, width, 16):
                least = minimum(least, load_long_ints(products, at + k))
            reach = math.sqrt(_least(least) + norms[r]) + 2 * margin
            limits[r] = min(i64(reach * reach) - norms[r] + 1, PADDING)

        # Measure the codewords under that limit in floating point.
        for r in range(rows):
            row = u64(listed[u64(start + r)])
            at = r * products.shape[1]
            norm = norms[r]
            above = limits[r]
            limit = long_splat(above)
            beyond = long_splat(PADDING)  # the least by which a product passes the limit
            near = 0  # runs of 16 columns that have a product under it
            for k in range(0, width, 16):
                values = load_long_ints(products, at + k)
                beyond = minimum_unsigned(beyond, subtract(values, limit))
                within = long_below(values, limit)
                # List the run over what has been read, with its number above the 16 bits that mark its columns.
                products[r, u64(near)] = (k << 12) | within
                near += within != 0  # without a branch: the next run overwrites one that has no mark
            cell = work.cells[first + row]
            error = errors[row]
            least_beyond = math.sqrt(_least(beyond) + above + norm) - margin
            second = (least_beyond / work.scale) ** 2  # a bound under the second nearest's squared distance
            for run in range(near):
                entry = i64(products[r, u64(run)]) & 0xFFFFFFFF
                within = entry & 0xFFFF
                while within:
                    column = ((entry >> 16) << 4) + first_bit(within)
                    word = tried.words[u64(column)]
                    within &= within - 1  # clears that mark
                    distance = _squared_distance(points, row, work.codebook, word)
                    if word != cell:
                        second = min(second, max(distance, error))
                        if distance < error or (distance == error and word < cell):
                            cell = word
                            error = distance
            work.cells[first + row] = cell
            errors[row] = error
            work.bounds[first + row] = min(work.bounds[first + row], math.sqrt(second) * _SLACK)


@inline
def _part_by_bounds(
    work: Pass, drift: float, count: int, first: int, errors: np.ndarray, doubtful: np.ndarray, proved: np.ndarray
) -> tuple[int, int]:
    """Lower the points' bounds by `drift`, and list each point as doubtful or as proved. Returns the lists' lengths."""
    doubts = 0
    proofs = 0
    for r in range(count):
        n = u64(first + r)
        bound = (work.bounds[n] - drift) * _SLACK
        is_proved = (bound > 0) & (errors[r] < bound * bound)
        work.bounds[n] = bound if is_proved else np.inf
        # Without a branch: the point joins both lists, and only one of them grows.
        doubtful[u64(doubts)] = r
        proved[u64(proofs)] = r
        doubts += not is_proved
        proofs += is_proved
    return doubts, proofs


@kernel
def sum_cells(
    work: Pass,
    everyone: Tried,
    movers: Tried,
    drift: float,
    batch: int,
    start: int,
    stop: int,
    sums: np.ndarray,
    tallies: np.ndarray,
    far: np.ndarray,
) -> None:
    """Find the cells of the vectors from `start` to `stop`, and add each vector to its cell's sums.

    No codeword but the `movers` has moved more than `drift` since the last pass.
    For each cell, `sums` is of its vectors, with padding that means nothing. `tallies` has their squared errors and
    their count, and `far` the farthest one's number and squared error.
    """
    dimension = work.vectors.shape[1]
    padded = len(work.centre)
    step = max(256, 8 * batch)  # vectors at a time
    raw = np.zeros(step * dimension + FLOATS, np.float32)  # a copy, which can be read past its last row
    points = np.empty((step, padded), np.float32)
    errors = np.empty(step, np.float32)
    doubtful = np.empty(step + 1, np.int64)  # the points that must try every codeword
    proved = np.empty(step + 1, np.int64)  # those that need only try the movers
    whole = np.zeros((step, padded), np.int16)
    products = np.empty((batch, len(everyone.words)), np.int32)
    norms = np.empty(batch, np.int64)
    limits = np.empty(step, np.int64)
    space = _Space(whole, norms, limits, products, starts=np.empty(step, np.int64), stops=np.empty(step, np.int64))
    for first in range(start, stop, step):
        count = min(step, stop - first)
        source = work.vectors[first : first + count].reshape(-1)
        for k in range(len(source)):
            raw[k] = source[k]
        for r in range(count):
            for k in range(0, padded, FLOATS):
                vector = float_times(load_floats(raw, r * dimension + k), load_floats(work.ones, k))
                store(points, r * padded + k, float_subtract(vector, load_floats(work.centre, k)))
        for r in range(count):
            errors[r] = _squared_distance(points, r, work.codebook, work.cells[u64(first + r)])
        if not len(work.projection.below):
            doubts, proofs = _part_by_bounds(work, drift, count, first, errors, doubtful, proved)
            _try(work, everyone, points, doubtful, doubts, first, errors, space)
            _try(work, movers, points, proved, proofs if len(movers.words) else 0, first, errors, space)
        elif dimension == FLOATS:  # the same call, unrolled
            _try_near(work, everyone, points, count, first, errors, space, i64(FLOATS))
        else:
            _try_near(work, everyone, points, count, first, errors, space, dimension + dimension % 2)
        for r in range(count):
            cell = u64(work.cells[u64(first + r)])
            for k in range(0, padded, FLOATS):
                add_to_doubles(sums, i64(cell) * padded + k, load_floats(raw, r * dimension + k))
            tallies[cell, 0] += errors[r]
            tallies[cell, 1] += 1
            if errors[r] > far[cell, 1]:
                far[cell, 0] = first + r
                far[cell, 1] = errors[r]
