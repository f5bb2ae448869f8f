"""Codewords in order along the vectors' main axis. A gap along that axis is at most the whole distance.

Blocks of pixels differ mostly in brightness, so for them the gap alone rules out most codewords.
"""

from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.numba.jit import i64, inline, u64

_POWER_ITERATIONS = 4
_BINS = 4096  # along the axis. One is far wider than any rounding, so a spare bin at each end of a range covers that.


class Projection(NamedTuple):
    axis: np.ndarray  # float32, of length 1 or all zeros
    bin_scale: float  # from a length to bins. The origin lies in the middle bin.
    below: np.ndarray  # how many codewords lie below each bin. It is empty if the search is not to use the axis.


def main_axis(points: np.ndarray) -> np.ndarray:
    """Return roughly the direction in which the points spread most. Any other would be right, but slower."""
    wide = points.astype(np.float64)
    axis = wide[np.square(wide).sum(1).argmax()]
    for _ in range(_POWER_ITERATIONS):
        axis = (wide @ axis) @ wide
        axis /= np.linalg.norm(axis) or 1
    return axis.astype(np.float32)


def project(words: np.ndarray, axis: np.ndarray, longest: float) -> tuple[np.ndarray, Projection]:
    """Return the codewords' order along the axis, and their projection. No point or codeword is over `longest`."""
    bin_scale = _BINS / 2 / longest
    bins = (words @ axis).astype(np.float64) * bin_scale + _BINS / 2
    order = bins.argsort(kind="stable")
    counts = np.bincount(bins.astype(np.int64).clip(0, _BINS - 1), minlength=_BINS)
    return order, Projection(axis, bin_scale, below=np.append(0, counts.cumsum()))


@inline
def within_reach(projection: Projection, along: float, reach: float) -> tuple[int, int]:
    """Return the run of codewords, in their order, that holds all within `reach` of a point so far along the axis."""
    middle = along * projection.bin_scale + _BINS / 2
    bins = reach * projection.bin_scale + 1
    first = min(max(i64(middle - bins), 0), _BINS)
    last = min(max(i64(middle + bins) + 1, 0), _BINS)
    return projection.below[u64(first)], projection.below[u64(last)]


def mean_within_reach(projection: Projection, points: np.ndarray, reaches: np.ndarray) -> float:
    """Return about how many codewords `within_reach` gives these points, on average."""
    middles = (points @ projection.axis).astype(np.float64) * projection.bin_scale + _BINS / 2
    bins = reaches.astype(np.float64) * projection.bin_scale + 1
    first = (middles - bins).clip(0, _BINS).astype(np.int64)
    last = (middles + bins + 1).clip(0, _BINS).astype(np.int64)
    return float(np.mean(projection.below[last] - projection.below[first]))
