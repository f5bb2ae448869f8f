"""Side match on a codebook of floats, whose keys `DistortionRanker` has tabulated. A thread takes a grid."""

from functools import partial

import numpy as np

from smvq_torch._runtime.numba.jit import helper, inline, kernel, u64
from smvq_torch._runtime.threads.pool import parallel_spans

MOST_STATE_SIZE = 64  # beyond it, counting ranks takes longer than sorting
_GREATEST = (1 << 63) - 1


@inline
def _count_below(values: np.ndarray, count: int, limit: int) -> int:
    below = 0
    for k in range(count):
        below += values[u64(k)] < limit
    return below


@helper
def _shortlist(keys: np.ndarray, size: int, minima: np.ndarray, listed: np.ndarray, words: np.ndarray) -> int:
    """List some codewords in `words` and their keys in `listed`, among them the `size` least. Returns how many.

    The codewords are dealt into len(minima) sets. At least `size` keys are within the size-th least of their minima.
    Lists grow without a branch: each item is written, and the count moves on only if it is wanted.
    """
    sets = len(minima)
    for k in range(sets):
        minima[k] = keys[k]
    for start in range(sets, len(keys), sets):
        for k in range(min(sets, len(keys) - start)):
            minima[u64(k)] = min(minima[u64(k)], keys[u64(start + k)])
    bound = -_GREATEST
    for k in range(sets):
        bound = max(bound, minima[k] if _count_below(minima, sets, minima[k]) < size else bound)
    chosen = 0  # the sets that have a key within the bound are listed from words[len(keys)] on
    for k in range(sets):
        words[u64(len(keys) + chosen)] = k
        chosen += minima[k] <= bound
    count = 0
    for k in range(chosen):
        for word in range(words[u64(len(keys) + k)], len(keys), sets):
            listed[u64(count)] = keys[u64(word)]
            words[u64(count)] = word
            count += keys[u64(word)] <= bound
    return count


@kernel
def _fill(
    upper: np.ndarray,
    left: np.ndarray,
    codebook: np.ndarray,
    size: int,
    blocks: np.ndarray,
    indices: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Fill in the grids start:stop. `upper` and `left` are the tables of keys for the two sides."""
    count = len(codebook)
    sums = np.empty(count)
    minima = np.empty(min(2 * size, count), np.int64)
    listed = np.empty(count + 1, np.int64)
    words = np.empty(count + len(minima) + 1, np.int64)
    keys = sums.view(np.int64)  # floats that are not negative compare as their bits do
    for grid in range(start, stop):
        for i in range(1, indices.shape[1]):
            for j in range(1, indices.shape[2]):
                above = upper[indices[grid, i - 1, j]]
                beside = left[indices[grid, i, j - 1]]
                block = blocks[grid, i, j]
                for k in range(count):
                    sums[k] = above[k] + beside[k]
                found = _shortlist(keys, size, minima, listed, words)
                best = -1
                least = np.inf
                least_key = 0
                for k in range(found):
                    word = codebook[u64(words[k])]
                    distance = 0.0
                    for d in range(len(block)):
                        distance += (word[d] - block[d]) ** 2
                    is_better = best < 0 or distance < least or (distance == least and listed[k] < least_key)
                    if is_better and _count_below(listed, found, listed[k]) < size:  # it is in the state codebook
                        best = words[k]
                        least = distance
                        least_key = listed[k]
                indices[grid, i, j] = best


def fill_grids(
    tables: list[np.ndarray], codebook: np.ndarray, size: int, blocks: np.ndarray, indices: np.ndarray
) -> None:
    """Fill in `indices` below its top row and right of its left column. Everything else is float64."""
    upper, left = tables
    fill = partial(_fill, upper, left, codebook, size, blocks, indices)
    parallel_spans(fill, 0, len(indices), least=1)
