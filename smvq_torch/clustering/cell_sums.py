"""LBG's pass over the vectors on the CPU, which skips what bounds can prove. Each pass takes the cheaper of two ways.

1. Each vector keeps its cell, and a lower bound on its distance to every other codeword (Hamerly 2010). The codewords
   that moved most are tried again. The others lower the bound by how far they moved, and only a vector whose own
   codeword is then farther than its bound tries them all.
2. A vector tries only the codewords that lie as near as its own along the main axis.
"""

import math

import numpy as np

from smvq_torch._runtime.numba.floats import (
    FLOATS,
)
from smvq_torch._runtime.numba.layers import Products, pack
from smvq_torch._runtime.numba.simd import (
    aligned,
)
from smvq_torch._runtime.threads.pool import parallel_map, thread_count
from smvq_torch.clustering.cell_kernel import PADDING, TILE, Pass, Tried, sum_cells
from smvq_torch.clustering.projection import main_axis, mean_within_reach, project

_NORM = 1 << 14  # of the longest vector in 16 bits, less what rounding may add, so that sums stay under 2**30
_COLUMNS = 32  # a product's codewords are padded to a multiple of this
_PRODUCT_COST = 64 * _COLUMNS  # of starting a product, in multiplications
_SPAN = 1 << 14  # vectors that are summed apart, so that the threads' count does not change the rounding
_SMALL_CODEBOOK = 1 << 15  # numbers that fit the processor's first cache
_DISTANCES_IF_SMALL, _DISTANCES_IF_LARGE = 1 << 12, 1 << 18  # held at once
_LEAST_BATCH, _MOST_BATCH = 4, 64  # points of one product, which takes rows in fours
_SAMPLED_GAPS = 512  # vectors that show how many bounds a move would break
_NEAR_COST = 2  # of a codeword that is tried for one point alone, over that in a product for several
_LEAST_LENGTH = 1e-30  # keeps the scale finite where all vectors are equal
_MOST_SUMS = 1 << 22  # numbers of all spans that are held at once


def _padded(rows: np.ndarray) -> np.ndarray:
    return aligned(np.pad(rows, ((0, 0), (0, -rows.shape[1] % FLOATS))))


def _longest(vectors: np.ndarray, centre: np.ndarray) -> float:
    """Return the greatest distance of a vector from the centre."""
    parts = (vectors[start : start + _SPAN] - centre for start in range(0, len(vectors), _SPAN))
    return math.sqrt(max(np.einsum("nd,nd->n", part, part).max() for part in parts))


def _tried(words: np.ndarray, scale: float, chosen: np.ndarray) -> Tried:
    """Round the chosen codewords to 16 bits, as a layer that gives |c|² - 2 c·x for each."""
    dimension = words.shape[1]
    padding = -len(chosen) % _COLUMNS
    whole = np.zeros((len(chosen) + padding, dimension + dimension % 2), np.int16)
    whole[: len(chosen), :dimension] = np.rint(words[chosen] * scale)
    norms = np.square(whole, dtype=np.int32).sum(1).astype(np.int32)
    norms[len(chosen) :] = PADDING
    layer = Products(weight=-2 * whole, bias=norms, shift=np.zeros(len(whole), np.int32))
    columns = np.zeros(len(words), np.int64)
    columns[chosen] = np.arange(len(chosen))
    return Tried(pack([layer]), np.append(chosen, np.full(padding, len(words))), columns)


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
        self.points = vectors[self.sampled] - centre  # the sample, centred
        self.axis = main_axis(self.points)

    def _movers(self, codebook: np.ndarray, own_distances: np.ndarray) -> tuple[np.ndarray, float, float]:
        """Return the codewords to try again, how far the others have moved, and what a vector then costs, in codewords.

        More movers leave a smaller drift, and so fewer bounds that fail. A sample says which count costs least.
        """
        overhead = _PRODUCT_COST / len(self.centre)
        cost_of_all = len(codebook) + overhead
        if len(codebook) != len(self.codebook):
            return np.zeros(0, np.int64), math.inf, cost_of_all
        drifts = np.sqrt(np.square(codebook - self.codebook).sum(1, dtype=np.float64))
        order = np.argsort(-drifts, kind="stable")
        gaps = np.sort(self.bounds[self.sampled] - own_distances)

        counts = np.arange(0, len(codebook), _COLUMNS)
        charged_drifts = 2 * drifts[order[counts]]  # twice, since a bound wears down over several passes
        doubtful_share = np.searchsorted(gaps, charged_drifts, "right") / len(gaps)
        cost_of_movers = np.where(counts > 0, counts + overhead, 0)
        costs = doubtful_share * cost_of_all + (1 - doubtful_share) * cost_of_movers
        count = counts[costs.argmin()]
        return np.sort(order[:count]), float(drifts[order[count]]), float(costs.min())

    def _longest_with(self, words: np.ndarray) -> float:
        """Return the length of the longest point or centred codeword."""
        longest_word = math.sqrt(np.square(words, dtype=np.float64).sum(1).max())
        return max(self.longest, longest_word, _LEAST_LENGTH)

    def __call__(self, codebook: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the two arrays of `assignment.CellSums`, for a float64 codebook."""
        size, dimension = codebook.shape
        words = (codebook - self.centre).astype(np.float32)
        own_distances = np.sqrt(np.square(self.points - words[self.cells[self.sampled]]).sum(1))
        moved, drift, cost = self._movers(words, own_distances)
        self.codebook = words

        longest = self._longest_with(words)
        order, projection = project(words, self.axis, longest)
        if _NEAR_COST * (mean_within_reach(projection, self.points, own_distances) + TILE) > cost:
            projection = projection._replace(below=projection.below[:0])

        scale = (_NORM - math.sqrt(dimension) - 1) / longest
        centre, ones, axis = _padded(np.stack([self.centre, np.ones_like(self.centre), self.axis]))
        projection = projection._replace(axis=axis)
        work = Pass(self.vectors, centre, ones, scale, _padded(words), projection, self.cells, self.bounds)
        everyone = _tried(words, scale, order)
        movers = _tried(words, scale, moved)
        batch = _batch_size(size, dimension)
        span = max(_SPAN, 2 * size)

        def sum_span(start: int) -> tuple[np.ndarray, np.ndarray]:
            stop = min(start + span, len(self.vectors))
            sums = aligned(np.zeros((size, len(centre))))
            tallies = np.zeros((size, 2))
            far = np.full((size, 2), -1.0)
            sum_cells(work, everyone, movers, drift, batch, start, stop, sums, tallies, far)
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
