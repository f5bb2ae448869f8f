"""LBG's pass over the vectors on the CPU: search and sums in one kernel, which skips what bounds can prove.

Each vector keeps its cell, and a lower bound on its distance to every other codeword (Hamerly 2010). The codewords that
moved most are tried again. The others lower the bound by how far they moved, and only a vector whose own codeword is
then farther than its bound tries them all.

Trying is a matrix product in 16 bits, whose error is bounded. What it cannot rule out is measured in floating point.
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
from smvq_torch._runtime.numba.layers import Products, Stack, multiply, pack
from smvq_torch._runtime.numba.long_vectors import halves_of, load_long_ints, long_below, long_splat
from smvq_torch._runtime.numba.simd import (
    add,
    aligned,
    element_sum,
    first_bit,
    least_element,
    minimum,
    minimum_unsigned,
    store,
    subtract,
    times,
)
from smvq_torch._runtime.threads.pool import parallel_map, thread_count

_NORM = 1 << 14  # of the longest vector in 16 bits, less what rounding may add, so that sums stay under 2**30
_PADDING = (1 << 30) - 1  # the product with a column of padding, which is above any codeword's
_COLUMNS = 32  # a product's codewords are padded to a multiple of this
_PRODUCT_COST = 64 * _COLUMNS  # of starting a product, in multiplications
_SPAN = 1 << 14  # vectors that are summed apart, so that the threads' count does not change the rounding
_SMALL_CODEBOOK = 1 << 15  # numbers that fit the processor's first cache
_DISTANCES_IF_SMALL, _DISTANCES_IF_LARGE = 1 << 12, 1 << 18  # held at once
_LEAST_BATCH, _MOST_BATCH = 4, 64  # points of one product, which takes rows in fours
_SLACK = 1 - 1e-5  # makes up for the rounding of a bound
_SAMPLED_GAPS = 512  # vectors that show how many bounds a move would break
_LEAST_LENGTH = 1e-30  # keeps the scale finite where all vectors are equal
_MOST_SUMS = 1 << 22  # numbers of all spans that are held at once


class _Tried(NamedTuple):
    """The codewords that a product tries."""

    layer: Stack
    words: np.ndarray  # each column's codeword


class _Pass(NamedTuple):
    """What one pass works on. `centre`, `ones` and `codebook` are padded with zeros to a multiple of `FLOATS`."""

    vectors: np.ndarray
    centre: np.ndarray
    ones: np.ndarray  # a 1 for each dimension
    scale: float  # from centred vectors to 16 bits
    codebook: np.ndarray  # float32, centred
    cells: np.ndarray  # each vector's
    bounds: np.ndarray  # under each vector's distance to every codeword but its own


class _Space(NamedTuple):
    """The arrays in which a batch of points is tried. A point is a vector less the centre."""

    whole: np.ndarray  # in 16 bits
    norms: np.ndarray
    limits: np.ndarray  # of the products that may be the least
    products: np.ndarray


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


@helper
def _try(
    work: _Pass,
    tried: _Tried,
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
    whole, norms, limits, products = space
    padded = points.shape[1]
    width = len(tried.layer.biases)
    margin = math.sqrt(work.vectors.shape[1]) + 1  # by which rounding both vectors can change a distance
    for start in range(0, count, len(whole)):
        rows = min(len(whole), count - start)

        # Round the points to 16 bits. A product is then a squared distance, less the point's norm.
        for r in range(rows):
            squares = long_splat(0)
            for k in range(0, padded, FLOATS):
                floats = load_floats(points, listed[u64(start + r)] * padded + k)
                part = rounded(floats, np.float32(work.scale))
                store(whole, r * padded + k, part)
                squares = add(squares, times(part, part))
            low, high = halves_of(squares)
            norms[r] = element_sum(add(low, high))
        multiply(tried.layer, i64(0), width, whole, i64(0), padded, rows, i64(1), i64(0), products)

        # Find the limit under which a product may be the nearest codeword's. In a loop of its own, the processor
        # overlaps the rows' square roots.
        for r in range(rows):
            at = r * products.shape[1]
            least = long_splat(_PADDING)
            for k in range(0, width, 16):
                least = minimum(least, load_long_ints(products, at + k))
            reach = math.sqrt(_least(least) + norms[r]) + 2 * margin
            limits[r] = min(i64(reach * reach) - norms[r] + 1, _PADDING)

        # Measure the codewords under that limit in floating point.
        for r in range(rows):
            row = u64(listed[u64(start + r)])
            at = r * products.shape[1]
            norm = norms[r]
            above = limits[r]
            limit = long_splat(above)
            beyond = long_splat(_PADDING)  # the least by which a product passes the limit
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


@kernel
def _sum_cells(
    work: _Pass,
    everyone: _Tried,
    movers: _Tried,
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
    whole = np.zeros((batch, padded), np.int16)
    products = np.empty((batch, len(everyone.words)), np.int32)
    norms = np.empty(batch, np.int64)
    limits = np.empty(batch, np.int64)
    space = _Space(whole, norms, limits, products)
    for first in range(start, stop, step):
        count = min(step, stop - first)
        doubts = 0
        proofs = 0
        source = work.vectors[first : first + count].reshape(-1)
        for k in range(len(source)):
            raw[k] = source[k]
        for r in range(count):
            for k in range(0, padded, FLOATS):
                vector = float_times(load_floats(raw, r * dimension + k), load_floats(work.ones, k))
                store(points, r * padded + k, float_subtract(vector, load_floats(work.centre, k)))
        for r in range(count):
            n = u64(first + r)
            errors[r] = _squared_distance(points, r, work.codebook, work.cells[n])
            bound = (work.bounds[n] - drift) * _SLACK
            is_proved = (bound > 0) & (errors[r] < bound * bound)
            work.bounds[n] = bound if is_proved else np.inf
            # Without a branch: the point joins both lists, and only one of them grows.
            doubtful[u64(doubts)] = r
            proved[u64(proofs)] = r
            doubts += not is_proved
            proofs += is_proved
        _try(work, everyone, points, doubtful, doubts, first, errors, space)
        _try(work, movers, points, proved, proofs if len(movers.words) else 0, first, errors, space)
        for r in range(count):
            cell = u64(work.cells[u64(first + r)])
            for k in range(0, padded, FLOATS):
                add_to_doubles(sums, i64(cell) * padded + k, load_floats(raw, r * dimension + k))
            tallies[cell, 0] += errors[r]
            tallies[cell, 1] += 1
            if errors[r] > far[cell, 1]:
                far[cell, 0] = first + r
                far[cell, 1] = errors[r]


def _padded(rows: np.ndarray) -> np.ndarray:
    return aligned(np.pad(rows, ((0, 0), (0, -rows.shape[1] % FLOATS))))


def _longest(vectors: np.ndarray, centre: np.ndarray) -> float:
    """Return the greatest distance of a vector from the centre."""
    parts = (vectors[start : start + _SPAN] - centre for start in range(0, len(vectors), _SPAN))
    return math.sqrt(max(np.einsum("nd,nd->n", part, part).max() for part in parts))


def _tried(words: np.ndarray, scale: float, chosen: np.ndarray) -> _Tried:
    """Round the chosen codewords to 16 bits, as a layer that gives |c|² - 2 c·x for each."""
    dimension = words.shape[1]
    padding = -len(chosen) % _COLUMNS
    whole = np.zeros((len(chosen) + padding, dimension + dimension % 2), np.int16)
    whole[: len(chosen), :dimension] = np.rint(words[chosen] * scale)
    norms = np.square(whole, dtype=np.int32).sum(1).astype(np.int32)
    norms[len(chosen) :] = _PADDING
    layer = Products(weight=-2 * whole, bias=norms, shift=np.zeros(len(whole), np.int32))
    return _Tried(pack([layer]), np.append(chosen, np.full(padding, len(words))))


def _batch_size(size: int, dimension: int) -> int:
    """Return how many points go through one product."""
    distances = _DISTANCES_IF_SMALL if size * dimension <= _SMALL_CODEBOOK else _DISTANCES_IF_LARGE
    batch = distances // size // _LEAST_BATCH * _LEAST_BATCH
    return min(max(batch, _LEAST_BATCH), _MOST_BATCH)


class BoundedSearch:
    """Sums the cells of these vectors, under one codebook after another. The vectors and their centre are float32."""

    def __init__(self, vectors: np.ndarray, centre: np.ndarray) -> None:
        self.vectors = vectors
        self.centre = centre
        self.longest = _longest(vectors, centre)
        self.cells = np.zeros(len(vectors), np.int32)
        self.bounds = np.zeros(len(vectors), np.float32)
        self.codebook = np.zeros((0, len(centre)), np.float32)
        self.sampled = slice(None, None, len(vectors) // _SAMPLED_GAPS + 1)

    def _movers(self, codebook: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the codewords to try again, and how far the others have moved.

        More movers leave a smaller drift, and so fewer bounds that fail. A sample says which count costs least.
        """
        if len(codebook) != len(self.codebook):
            return np.zeros(0, np.int64), math.inf
        drifts = np.sqrt(np.square(codebook - self.codebook).sum(1, dtype=np.float64))
        order = np.argsort(-drifts, kind="stable")
        differences = self.vectors[self.sampled] - self.centre - codebook[self.cells[self.sampled]]
        own_distances = np.sqrt(np.square(differences).sum(1))
        gaps = np.sort(self.bounds[self.sampled] - own_distances)

        counts = np.arange(0, len(codebook), _COLUMNS)
        charged_drifts = 2 * drifts[order[counts]]  # twice, since a bound wears down over several passes
        doubtful_share = np.searchsorted(gaps, charged_drifts, "right") / len(gaps)
        overhead = _PRODUCT_COST / len(self.centre)  # in codewords
        cost_of_all = len(codebook) + overhead
        cost_of_movers = np.where(counts > 0, counts + overhead, 0)
        costs = doubtful_share * cost_of_all + (1 - doubtful_share) * cost_of_movers
        count = counts[costs.argmin()]
        return np.sort(order[:count]), float(drifts[order[count]])

    def _scale(self, words: np.ndarray) -> float:
        """Return the factor that brings the longest point or centred codeword to 16 bits."""
        longest_word = math.sqrt(np.square(words, dtype=np.float64).sum(1).max())
        longest = max(self.longest, longest_word, _LEAST_LENGTH)
        return (_NORM - math.sqrt(words.shape[1]) - 1) / longest

    def __call__(self, codebook: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the two arrays of `assignment.CellSums`, for a float64 codebook."""
        size, dimension = codebook.shape
        words = (codebook - self.centre).astype(np.float32)
        moved, drift = self._movers(words)
        self.codebook = words

        scale = self._scale(words)
        centre, ones = _padded(np.stack([self.centre, np.ones_like(self.centre)]))
        work = _Pass(self.vectors, centre, ones, scale, _padded(words), self.cells, self.bounds)
        everyone = _tried(words, scale, np.arange(size))
        movers = _tried(words, scale, moved)
        batch = _batch_size(size, dimension)
        span = max(_SPAN, 2 * size)

        def sum_span(start: int) -> tuple[np.ndarray, np.ndarray]:
            stop = min(start + span, len(self.vectors))
            sums = aligned(np.zeros((size, len(centre))))
            tallies = np.zeros((size, 2))
            far = np.full((size, 2), -1.0)
            _sum_cells(work, everyone, movers, drift, batch, start, stop, sums, tallies, far)
            return np.concatenate([sums[:, :dimension], tallies], 1), far

        starts = range(0, len(self.vectors), span)
        total = np.zeros((size, dimension + 2))
        farthest = np.full((size, 2), -1.0)  # each cell's farthest vector: its number, and its squared error
        spans_at_once = max(_MOST_SUMS // total.size, thread_count())
        for first in range(0, len(starts), spans_at_once):
            for sums, far in parallel_map(sum_span, starts[first : first + spans_at_once]):
                total += sums
                farthest = np.where(far[:, 1:] > farthest[:, 1:], far, farthest)
        far_vectors = self.vectors[farthest[:, 0].astype(np.int64)]
        return total, np.concatenate([far_vectors, farthest[:, 1:]], 1)
