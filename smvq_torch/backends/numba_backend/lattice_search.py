"""`learned`: the entry and the levels with the least D + λR, and the block that they stand for."""

import numpy as np

from smvq_torch.backends.numba_backend.gemm import Stack, multiply
from smvq_torch.backends.numba_backend.lattice_state import clip
from smvq_torch.backends.numba_backend.simd import (
    add,
    first_bit,
    four_ints,
    lanes_below,
    least_lane,
    load_ints,
    maximum,
    minimum,
    permutation,
    shift_right,
    splat,
    store,
    subtract,
)
from smvq_torch.core.jit import helper, i64, inline, kernel, u32
from smvq_torch.core.lattice import (
    COST_BINS,
    ENTERED_FROM,
    GAIN_ENERGY,
    GAINS,
    MAGNITUDE_LIMIT,
    SAMPLE_LIMIT,
    Lattices,
)

_TILE = 16
_UNREACHED = 1 << 28
_START = np.array([0] + [_UNREACHED] * 7, np.int32)
_first_paths, _second_paths = (permutation(ENTERED_FROM[:, way, 0].tolist()) for way in (0, 1))
_first_costs, _second_costs = (
    permutation((2 * (ENTERED_FROM[:, way, 0] & 1) + ENTERED_FROM[:, way, 1]).tolist()) for way in (0, 1)
)


@helper
def _rates(logits: np.ndarray, count: int, weight: int, exp2: np.ndarray, log2: np.ndarray) -> None:
    """Turn `logits` into λR, in place."""
    top, total = logits[0], 0
    for k in range(count):
        top = max(top, logits[k])
    for k in range(count):
        total += exp2[u32(min(top - logits[k], len(exp2) - 1))]
    norm = log2[total >> 6] - 9 * 256
    for k in range(count):
        logits[k] = (8 * (top - logits[k]) + norm) * weight >> 8


@inline
def _estimate(lattices: Lattices, basis: int, gain: int, bins: np.ndarray) -> int:
    total = 0
    for k in range(64):
        total += lattices.estimates[lattices.buckets[u32(basis), u32(gain), k], bins[u32(basis), k]]
    return total


@inline
def _take_least(keys: np.ndarray, count: int) -> int:
    """Remove the least key and return it."""
    least = keys[0]
    for k in range(count):
        least = min(least, keys[k])
    keys[least & 127] = 1 << 62
    return least


@inline
def _level(magnitude: int, quantiser: int, parity: int) -> int:
    """Of the quantiser's two levels around `magnitude`, the one of this parity."""
    lower = (magnitude + 32 * quantiser) >> 6
    return lower + ((lower ^ parity) & 1)


@inline
def _cost(lattices: Lattices, bucket: int, magnitude: int, quantiser: int, parity: int) -> int:
    table, level = u32(2 * bucket + quantiser), u32(_level(magnitude, quantiser, parity))
    error = magnitude - lattices.points[table, level]
    return error * error + lattices.rates[table, level]


@helper
def _trellis(lattices: Lattices, buckets: np.ndarray, coefficients: np.ndarray, ways: np.ndarray) -> int:
    """The least cost of 64 coefficients. ways[k] says how each state was entered, and ways[64] is the last state."""
    paths = load_ints(_START, 0)
    for k in range(64):
        bucket, a = buckets[k], min(abs(coefficients[k]), MAGNITUDE_LIMIT)
        even = _cost(lattices, bucket, a, 0, 0), _cost(lattices, bucket, a, 0, 1)
        costs = four_ints(even[0], even[1], _cost(lattices, bucket, a, 1, 0), _cost(lattices, bucket, a, 1, 1))
        first = add(_first_paths(paths), _first_costs(costs))
        second = add(_second_paths(paths), _second_costs(costs))
        ways[k], paths = lanes_below(second, first), minimum(first, second)
    least = least_lane(paths)
    ways[64] = first_bit(lanes_below(paths, splat(least + 1)))
    return least


@helper
def _trace(
    lattices: Lattices,
    buckets: np.ndarray,
    coefficients: np.ndarray,
    ways: np.ndarray,
    levels: np.ndarray,
    values: np.ndarray,
) -> None:
    state = i64(ways[64])
    for k in range(63, -1, -1):
        way = ways[k] >> state & 1
        state, parity = ENTERED_FROM[state, way, 0], ENTERED_FROM[state, way, 1]
        level = _level(min(abs(coefficients[k]), MAGNITUDE_LIMIT), state & 1, parity)
        sign = -1 if coefficients[k] < 0 else 1
        levels[k], values[k] = sign * level, sign * lattices.points[2 * buckets[k] + (state & 1), level]


@kernel
def search(
    lattices: Lattices,
    transforms: Stack,
    effort: tuple[int, int, int],
    exp2: np.ndarray,
    log2: np.ndarray,
    source: np.ndarray,
    steps: np.ndarray,
    prediction: np.ndarray,
    logits: np.ndarray,
    entries: np.ndarray,
    levels: np.ndarray,
    values: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Every array from `source` on has a row for each block of the wave. The last three are the results."""
    count, weight = len(lattices.bases), lattices.rate_weight
    tried = min(effort[0], count)
    kept = min(effort[1], tried)
    residuals, coefficients = np.zeros((_TILE, 64), np.int16), np.empty((_TILE, 64 * tried), np.int32)
    gain_rates, basis_rates = np.empty((_TILE, GAINS), np.int64), np.empty((3, count), np.int64)
    pending, bins = np.empty((_TILE, 3), np.int64), np.empty((tried, 64), np.uint16)
    keys, shortlist, ways = np.empty(128, np.int64), np.empty(kept, np.int64), np.empty((2, 65), np.uint8)
    waiting = 0
    for block in range(start, stop):
        inverse, energy = (1 << 22) // steps[block], 0
        for k in range(64):
            residual = ((source[block, k] - prediction[block, k]) * inverse + 32768) >> 16
            residuals[waiting, k] = residual
            energy += residual * residual
        rates = gain_rates[waiting]
        for gain in range(GAINS):
            rates[gain] = logits[block, gain]
        _rates(rates, i64(GAINS), weight, exp2, log2)
        cheapest, guess = rates[1], 1
        for gain in range(1, GAINS):
            cheapest = min(cheapest, rates[gain])
        for threshold in GAIN_ENERGY:
            guess += energy > threshold
        entries[block, 0] = entries[block, 1] = 0
        if energy + rates[0] > cheapest + 3 * weight:  # otherwise sending nothing is as good as any entry
            pending[waiting, 0], pending[waiting, 1], pending[waiting, 2] = block, energy + rates[0], guess
            waiting += 1
        if waiting < _TILE and block < stop - 1:
            continue
        zero, one = i64(0), i64(1)
        multiply(transforms, zero, 64 * tried, residuals, zero, 64 * one, waiting, one, zero, coefficients)
        for r in range(waiting):
            row, best, centre = pending[r, 0], pending[r, 1], min(max(pending[r, 2], 2), GAINS - 2)
            for k in range(0, 64 * tried, 8):
                value = load_ints(coefficients, r * 64 * tried + k)
                a = maximum(value, subtract(splat(0), value))
                coarse = minimum(add(shift_right(a, splat(5)), splat(112)), splat(COST_BINS - 1))
                store(bins, k, minimum(shift_right(a, splat(2)), coarse))
            for g in range(3):
                for basis in range(count):
                    basis_rates[g, basis] = logits[row, GAINS + basis] + lattices.basis_bias[centre - 1 + g, basis]
                _rates(basis_rates[g], count, weight, exp2, log2)
                for basis in range(count):
                    basis_rates[g, basis] += gain_rates[r, centre - 1 + g]
            for basis in range(tried):
                keys[basis] = (_estimate(lattices, basis, centre, bins) + basis_rates[1, basis]) << 7 | basis
            for k in range(kept):
                shortlist[k] = _take_least(keys, tried) & 127
            for k in range(3 * kept):
                basis, g = shortlist[k // 3], k % 3
                keys[k] = (_estimate(lattices, basis, centre - 1 + g, bins) + basis_rates[g, basis]) << 7 | k
            spare = 0
            for _ in range(min(effort[2], 3 * kept)):
                k = _take_least(keys, 3 * kept) & 127
                basis, g = shortlist[k // 3], k % 3
                buckets = lattices.buckets[basis, centre - 1 + g]
                cost = _trellis(lattices, buckets, coefficients[r, 64 * basis :], ways[spare]) + basis_rates[g, basis]
                if cost < best:
                    best, spare = cost, 1 - spare
                    entries[row, 0], entries[row, 1] = centre - 1 + g, basis
            gain, basis = entries[row, 0], entries[row, 1]
            if gain:
                chosen = coefficients[r, 64 * basis :]
                _trace(lattices, lattices.buckets[basis, gain], chosen, ways[1 - spare], levels[row], values[row])
        waiting = 0


@kernel
def reconstruct(
    bases: np.ndarray,
    steps: np.ndarray,
    prediction: np.ndarray,
    entries: np.ndarray,
    values: np.ndarray,
    samples: np.ndarray,
) -> None:
    """Every array but `bases` has a row for each block of the wave."""
    total = np.empty(64, np.int64)
    for block in range(len(samples)):
        if entries[block, 0] == 0:
            for i in range(64):
                samples[block, i] = prediction[block, i]
            continue
        total[:] = 0
        basis, step = entries[block, 1], steps[block]
        for k in range(64):
            value = values[block, k]
            if value:
                for i in range(64):
                    total[i] += value * bases[basis, k, i]
        for i in range(64):
            samples[block, i] = clip(prediction[block, i] + ((total[i] * step + (1 << 18)) >> 19), SAMPLE_LIMIT)
