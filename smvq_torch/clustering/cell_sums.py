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
_PADDING = (1 << 30) - 1
_COLUMNS = 32
_SPAN = 1 << 14  # vectors that are summed apart, so that the threads' count does not change the rounding
_DISTANCES_HELD = 1 << 12, 1 << 18  # at once, for codebooks that fit the first cache and for others
_SLACK = 1 - 1e-5  # makes up for the rounding of a bound
_SAMPLED_GAPS = 512
_MOST_SUMS = 1 << 22  # numbers of all spans that are held at once


class _Tried(NamedTuple):
    """Some codewords, for the product."""

    layer: Stack
    words: np.ndarray  # each column's codeword


class _Pass(NamedTuple):
    """All but `vectors` have their rows padded with zeros to a multiple of `FLOATS`."""

    vectors: np.ndarray
    centre: np.ndarray
    ones: np.ndarray  # a 1 for each dimension
    scale: float  # from centred vectors to 16 bits
    codebook: np.ndarray  # float32, centred
    cells: np.ndarray
    bounds: np.ndarray


class _Space(NamedTuple):
    """For a batch of points."""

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
    (whole, norms, limits, products) = space
    padded = points.shape[1]
    width = len(tried.layer.biases)
    margin = math.sqrt(work.vectors.shape[1]) + 1  # by which rounding both vectors can change a distance
    for start in range(0, count, len(whole)):
        rows = min(len(whole), count - start)
        for r in range(rows):
            squares = long_splat(0)
            for k in range(0, padded, FLOATS):
                part = rounded(load_floats(points, listed[u64(start + r)] * padded + k), np.float32(work.scale))
                store(whole, r * padded + k, part)
                squares = add(squares, times(part, part))
            low, high = halves_of(squares)
            norms[r] = element_sum(add(low, high))
        multiply(tried.layer, i64(0), width, whole, i64(0), padded, rows, i64(1), i64(0), products)
        for r in range(rows):  # in a loop of its own, so that the processor overlaps the rows' square roots
            at = r * products.shape[1]
            least = long_splat(_PADDING)
            for k in range(0, width, 16):
                least = minimum(least, load_long_ints(products, at + k))
            reach = math.sqrt(_least(least) + norms[r]) + 2 * margin
            limits[r] = min(i64(reach * reach) - norms[r] + 1, _PADDING)
        for r in range(rows):
            row = u64(listed[u64(start + r)])
            at = r * products.shape[1]
            norm = norms[r]
            above = limits[r]
            limit = long_splat(above)
            beyond = long_splat(_PADDING)
            near = 0
            for k in range(0, width, 16):
                values = load_long_ints(products, at + k)
                beyond = minimum_unsigned(beyond, subtract(values, limit))
                within = long_below(values, limit)
                products[r, u64(near)] = k << 12 | within  # over what has been read
                near += within != 0
            cell = work.cells[first + row]
            error = errors[row]
            second = ((math.sqrt(_least(beyond) + above + norm) - margin) / work.scale) ** 2
            for group in range(near):
                entry = i64(products[r, u64(group)]) & 0xFFFFFFFF
                within = entry & 0xFFFF
                while within:
                    word = tried.words[u64((entry >> 16 << 4) + first_bit(within))]
                    within = within & within - 1
                    distance = _squared_distance(points, row, work.codebook, word)
                    if word != cell:
                        second = min(second, max(distance, error))
                        if distance < error or (distance == error and word < cell):
                            cell, error = word, distance
            work.cells[first + row], errors[row] = cell, error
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
    """No codeword but the `movers` has moved more than `drift`.

    For each cell, `sums` is of its vectors, with padding that means nothing. `tallies` has their squared errors and
    their count, and `far` the farthest one's number and squared error.
    """
    dimension = work.vectors.shape[1]
    padded = len(work.centre)
    step = max(256, 8 * batch)
    raw = np.zeros(step * dimension + FLOATS, np.float32)  # a copy, which can be read past its last row
    points = np.empty((step, padded), np.float32)
    errors = np.empty(step, np.float32)
    doubtful, others = np.empty(step + 1, np.int64), np.empty(step + 1, np.int64)
    whole = np.zeros((batch, padded), np.int16)
    products = np.empty((batch, len(everyone.words)), np.int32)
    space = _Space(whole, np.empty(batch, np.int64), np.empty(batch, np.int64), products)
    for first in range(start, stop, step):
        count = min(step, stop - first)
        doubts = 0
        rest = 0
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
            doubtful[u64(doubts)], others[u64(rest)] = r, r
            doubts = doubts + (not is_proved)
            rest = rest + is_proved
        _try(work, everyone, points, doubtful, doubts, first, errors, space)
        _try(work, movers, points, others, rest if len(movers.words) else 0, first, errors, space)
        for r in range(count):
            cell = u64(work.cells[u64(first + r)])
            for k in range(0, padded, FLOATS):
                add_to_doubles(sums, i64(cell) * padded + k, load_floats(raw, r * dimension + k))
            tallies[cell, 0] += errors[r]
            tallies[cell, 1] += 1
            if errors[r] > far[cell, 1]:
                far[cell, 0], far[cell, 1] = first + r, errors[r]


def _padded(rows: np.ndarray) -> np.ndarray:
    return aligned(np.pad(rows, ((0, 0), (0, -rows.shape[1] % FLOATS))))


def _longest(vectors: np.ndarray, centre: np.ndarray) -> float:
    parts = (vectors[start : start + _SPAN] - centre for start in range(0, len(vectors), _SPAN))
    return math.sqrt(max(np.einsum("nd,nd->n", part, part).max() for part in parts))


class BoundedSearch:
    """The cells of these vectors, under one codebook after another. The vectors and their centre are float32."""

    def __init__(self, vectors: np.ndarray, centre: np.ndarray) -> None:
        self.vectors = vectors
        self.centre = centre
        self.longest = _longest(vectors, centre)
        self.cells = np.zeros(len(vectors), np.int32)
        self.bounds = np.zeros(len(vectors), np.float32)
        self.codebook = np.zeros((0, len(centre)), np.float32)
        self.sampled = slice(None, None, len(vectors) // _SAMPLED_GAPS + 1)

    def _movers(self, codebook: np.ndarray) -> tuple[np.ndarray, float]:
        """The codewords to try again, and how far the others have moved. A sample says which split costs least."""
        if len(codebook) != len(self.codebook):
            return np.zeros(0, np.int64), math.inf
        drifts = np.sqrt(np.square(codebook - self.codebook).sum(1, dtype=np.float64))
        order = np.argsort(-drifts, kind="stable")
        own = self.vectors[self.sampled] - self.centre - codebook[self.cells[self.sampled]]
        gaps = np.sort(self.bounds[self.sampled] - np.sqrt(np.square(own).sum(1)))
        counts = np.arange(0, len(codebook), _COLUMNS)
        # A bound wears down over several passes, so twice the drift is charged. A product has a cost of its own too.
        doubtful = np.searchsorted(gaps, 2 * drifts[order[counts]], "right") / len(gaps)
        overhead = 64 * _COLUMNS / len(self.centre)
        costs = doubtful * (len(codebook) + overhead) + (1 - doubtful) * (counts + overhead * (counts > 0))
        count = counts[costs.argmin()]
        return np.sort(order[:count]), float(drifts[order[count]])

    def __call__(self, codebook: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """See `assignment.CellSums`. The codebook is float64."""
        (size, dimension) = codebook.shape
        words = (codebook - self.centre).astype(np.float32)
        longest = max(self.longest, math.sqrt(np.square(words, dtype=np.float64).sum(1).max()), 1e-30)
        scale = (_NORM - math.sqrt(dimension) - 1) / longest
        whole = np.zeros((size + 1, dimension + dimension % 2), np.int16)  # with a last row for padding
        whole[:size, :dimension] = np.rint(words * scale)
        norms = np.append(np.square(whole[:size], dtype=np.int32).sum(1), _PADDING).astype(np.int32)

        def tried(chosen: np.ndarray) -> _Tried:
            padded = np.append(chosen, np.full(-len(chosen) % _COLUMNS, size))
            return _Tried(pack([Products(-2 * whole[padded], norms[padded], np.zeros(len(padded), np.int32))]), padded)

        movers, drift = self._movers(words)
        centre, ones = _padded(np.stack([self.centre, np.ones_like(self.centre)]))
        self.codebook, work = words, _Pass(self.vectors, centre, ones, scale, _padded(words), self.cells, self.bounds)
        sets = (tried(np.arange(size)), tried(movers))
        span = max(_SPAN, 2 * size)
        batch = min(max(_DISTANCES_HELD[size * dimension > 1 << 15] // size // 4 * 4, 4), 64)

        def of_span(start: int) -> tuple[np.ndarray, np.ndarray]:
            sums = aligned(np.zeros((size, len(centre))))
            tallies = np.zeros((size, 2))
            far = np.full((size, 2), -1.0)
            _sum_cells(work, *sets, drift, batch, start, min(start + span, len(self.vectors)), sums, tallies, far)
            return np.concatenate([sums[:, :dimension], tallies], 1), far

        starts = range(0, len(self.vectors), span)
        total = np.zeros((size, dimension + 2))
        farthest = np.full((size, 2), -1.0)
        step = max(_MOST_SUMS // total.size, thread_count())
        for part in range(0, len(starts), step):
            for sums, far in parallel_map(of_span, starts[part : part + step]):
                total += sums
                farthest = np.where(far[:, 1:] > farthest[:, 1:], far, farthest)
        return total, np.concatenate([self.vectors[farthest[:, 0].astype(np.int64)], farthest[:, 1:]], 1)
