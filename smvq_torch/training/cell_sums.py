"""LBG's pass over the vectors on the CPU: search and sums in one kernel.

Codewords are sorted by their shadow on the codebook's principal axis. A vector is at least as far from a codeword as
their shadows are apart, so its search starts at its own shadow, and stops on each side where none can be nearer.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from smvq_torch._runtime.numba.codegen import I32, INTS, call, repeat
from smvq_torch._runtime.numba.jit import allocating, i64, inline, kernel, u64
from smvq_torch._runtime.numba.simd import aligned, elements_below, first_bit, least_element, load_ints, minimum, splat
from smvq_torch._runtime.threads.pool import parallel_map

_LANES = 8
_GROUP = 4 * _LANES  # codewords that are tried at once
_SPAN = 1 << 13  # vectors that are summed apart, so that the threads' count does not change the rounding
_FLOATS = ir.VectorType(ir.FloatType(), _LANES)
_INFINITY = int(np.float32(np.inf).view(np.int32))


class _Sorted(NamedTuple):
    axis: np.ndarray
    order: np.ndarray  # each place's codeword. The last one is repeated to fill a group.
    groups: np.ndarray  # (group, dimension, place), as the bits of floats
    firsts: np.ndarray  # each group's least shadow
    lasts: np.ndarray


def _sorted(words: np.ndarray) -> _Sorted:
    spread = words.astype(np.float64) - words.mean(0)
    axis = np.linalg.eigh(np.einsum("ni,nj->ij", spread, spread))[1][:, -1]
    shadows = np.einsum("ni,i->n", words, axis)
    order = np.pad(np.argsort(shadows, kind="stable"), (0, -len(words) % _GROUP), "edge")
    groups = aligned(words[order].reshape(-1, _GROUP, words.shape[1]).transpose(0, 2, 1)).view(np.int32)
    ends = shadows[order].reshape(-1, _GROUP)
    return _Sorted(axis.copy(), order, groups, ends[:, 0].copy(), ends[:, -1].copy())


@intrinsic
def _add_square(typing: Any, total: Any, words: Any, value: Any) -> Any:
    """total + (words - value)², on the bits of floats. Those that are not negative compare as integers do."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        before, others = (builder.bitcast(vector, _FLOATS) for vector in arguments[:2])
        difference = builder.fsub(others, repeat(builder, arguments[2], _LANES))
        after = call(builder, "llvm.fmuladd.v8f32", _FLOATS, difference, difference, before)
        return builder.bitcast(after, arguments[0].type)

    return INTS(INTS, INTS, types.float32), generate


@intrinsic
def _as_float(typing: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(builder.trunc(arguments[0], I32), ir.FloatType())

    return types.float32(types.int64), generate


@inline
def _try_group(groups: np.ndarray, group: int, point: np.ndarray, least: int, place: int) -> tuple[int, int]:
    a = b = c = d = splat(0)
    for k in range(len(point)):
        at, value = (group * len(point) + k) * _GROUP, point[k]
        a = _add_square(a, load_ints(groups, at), value)
        b = _add_square(b, load_ints(groups, at + _LANES), value)
        c = _add_square(c, load_ints(groups, at + 2 * _LANES), value)
        d = _add_square(d, load_ints(groups, at + 3 * _LANES), value)
    nearest = least_element(minimum(minimum(a, b), minimum(c, d)))
    above = splat(nearest + 1)
    low = elements_below(a, above) | elements_below(b, above) << _LANES
    high = elements_below(c, above) | elements_below(d, above) << _LANES
    winner = group * _GROUP + first_bit(low | high << 2 * _LANES)
    return min(nearest, least), winner if nearest < least else place


@inline
def _start(sorted_words: _Sorted, point: np.ndarray) -> tuple[float, int]:
    """The point's shadow, and the group that it falls on."""
    shadow, start = 0.0, 0
    for k in range(len(point)):
        shadow += point[k] * sorted_words.axis[k]
    for group in range(1, len(sorted_words.firsts)):
        start += sorted_words.firsts[group] <= shadow
    return shadow, start


@inline
def _nearest(sorted_words: _Sorted, point: np.ndarray, shadow: float, start: int, least: int, place: int) -> int:
    """`least` and `place` are of the best codeword in the group `start`."""
    for group in range(start + 1, len(sorted_words.firsts)):
        if (sorted_words.firsts[group] - shadow) ** 2 > _as_float(least):
            break
        least, place = _try_group(sorted_words.groups, group, point, least, place)
    for group in range(start - 1, -1, -1):
        if (shadow - sorted_words.lasts[group]) ** 2 > _as_float(least):
            break
        least, place = _try_group(sorted_words.groups, group, point, least, place)
    return sorted_words.order[u64(place)]


@allocating
def _cells(vectors: np.ndarray, centre: np.ndarray, sorted_words: _Sorted) -> np.ndarray:
    """Each step has a loop of its own. Only the last is hard to predict, so the others overlap their vectors."""
    count, dimension = vectors.shape
    points, shadows = np.empty((count, dimension), np.float32), np.empty(count)
    starts, leasts, cells = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count, np.int64)
    for n in range(count):
        for k in range(dimension):
            points[n, k] = vectors[n, k] - centre[k]
    for n in range(count):
        shadows[n], starts[n] = _start(sorted_words, points[n])
    for n in range(count):
        leasts[n], cells[n] = _try_group(sorted_words.groups, starts[n], points[n], i64(_INFINITY), i64(0))
    for n in range(count):
        cells[n] = _nearest(sorted_words, points[n], shadows[n], starts[n], leasts[n], cells[n])
    return cells


@kernel
def _sum_cells(
    vectors: np.ndarray,
    centre: np.ndarray,
    codebook: np.ndarray,
    sorted_words: _Sorted,
    sums: np.ndarray,
    far: np.ndarray,
) -> None:
    dimension, cells = len(centre), _cells(vectors, centre, sorted_words)
    for n in range(len(vectors)):
        cell, error = u64(cells[n]), 0.0
        for k in range(dimension):
            sums[cell, k] += vectors[n, k]
        for k in range(dimension):
            error += (vectors[n, k] - codebook[cell, k]) ** 2
        sums[cell, dimension] += error
        sums[cell, dimension + 1] += 1
        if error > far[cell, dimension]:
            far[cell, dimension] = error
            for k in range(dimension):
                far[cell, k] = vectors[n, k]


def cell_sums(vectors: np.ndarray, centre: np.ndarray, codebook: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """See `assignment.CellSums`. The vectors and the centre are float32, and the codebook float64."""
    sorted_words, (size, dimension) = _sorted((codebook - centre).astype(np.float32)), codebook.shape

    def of_span(start: int) -> tuple[np.ndarray, np.ndarray]:
        sums, far = np.zeros((size, dimension + 2)), np.full((size, dimension + 1), -1.0)
        _sum_cells(vectors[start : start + span], centre, codebook, sorted_words, sums, far)
        return sums, far

    span = max(_SPAN, 8 * size)
    sums, far = map(np.stack, zip(*parallel_map(of_span, range(0, len(vectors), span)), strict=True))
    return sums.sum(0), far[far[..., -1].argmax(0), np.arange(size)]
