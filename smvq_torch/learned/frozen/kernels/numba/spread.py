"""Finds each coefficient's code table, given its block's entry. The host's reader uses this for every backend."""

from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.numba.jit import helper, i32, i64, u32
from smvq_torch._runtime.numba.layers import Stack, multiply, multiply_row, pack
from smvq_torch.entropy.fixed_point import log2_table
from smvq_torch.learned.frozen.entry_tables import BUCKETS, PlaneModel
from smvq_torch.learned.frozen.shifts import (
    BASIS_BITS,
    LIKENESS_BITS,
    LIKENESS_FLOOR,
    LIKENESS_LIMIT,
    SPREAD_BITS,
    SPREAD_SHIFT,
)
from smvq_torch.learned.frozen.wiring import AREA, FEATURE_HINT, LIKELY
from smvq_torch.learned.kernels.numba.arithmetic import rounded
from smvq_torch.learned.layers import rounding_layer
from smvq_torch.learned.scales import LOG_BITS

SCRATCH_SHAPE = (LIKELY + 1, AREA)


class Spread(NamedTuple):
    """See `entry_tables.Refinements`. Each stack has a layer for each basis."""

    buckets: np.ndarray
    projections: Stack
    features: Stack
    table: np.ndarray
    tilt: np.ndarray
    likeness: np.ndarray
    slope: np.ndarray
    log2: np.ndarray


@cached
def spread_of(plane: PlaneModel) -> Spread:
    refinements = plane.refinements
    projections = pack(
        [rounding_layer(basis, BASIS_BITS) for basis in plane.codebook.bases[: len(refinements.spreads)]]
    )
    features = pack([rounding_layer(matrix, SPREAD_SHIFT) for matrix in refinements.spreads])
    return Spread(
        plane.codebook.buckets,
        projections,
        features,
        refinements.table,
        refinements.tilt,
        refinements.likeness,
        refinements.slope,
        log2_table(),
    )


@helper
def find_buckets(
    spread: Spread, basis: int, gain: int, weighting: int, hints: np.ndarray, scratch: np.ndarray, buckets: np.ndarray
) -> None:
    """`scratch` is int32, of SCRATCH_SHAPE."""
    if not len(hints):
        for k in range(AREA):
            buckets[k] = spread.buckets[basis, gain, k]
        return
    zero, area = i64(0), i64(AREA)
    multiply(spread.projections, basis, area, hints, zero, area, i64(LIKELY), i64(1), zero, scratch)
    told, likely = scratch[LIKELY], scratch[0]
    multiply_row(spread.features, basis, hints, i64(FEATURE_HINT), told)
    a, b, c, d = spread.likeness[0], spread.likeness[1], spread.likeness[2], spread.likeness[3]
    for k in range(AREA):
        total = i32(a * abs(scratch[0, k]) + b * abs(scratch[1, k]) + c * abs(scratch[2, k]) + d * abs(scratch[3, k]))
        likely[k] = min(i32(LIKENESS_FLOOR + (total >> LIKENESS_BITS)), i32(LIKENESS_LIMIT))
    least = spread.log2[LIKENESS_FLOOR]
    for k in range(AREA):
        likely[k] = spread.log2[u32(likely[k])] - least
    table, tilt, slope = spread.table[basis, gain], spread.tilt[basis], spread.slope[gain]
    for k in range(AREA):
        place = i32(table[k] + weighting * tilt[k] + told[k] + (i32(slope[k] * likely[k]) >> LOG_BITS))
        buckets[k] = min(max(i32(rounded(place, SPREAD_BITS)), i32(0)), i32(BUCKETS - 1))
