"""Trellis-coded quantisation: the levels of least cost for a block's coefficients, by Viterbi's algorithm."""

import numpy as np

from smvq_torch._runtime.numba.jit import helper, i64, inline, u64
from smvq_torch._runtime.numba.simd import (
    add,
    elements_below,
    first_bit,
    ints_of,
    least_element,
    load_ints,
    minimum,
    permutation,
    splat,
)
from smvq_torch.learned.blocks.efforts import MAGNITUDE_LIMIT
from smvq_torch.learned.blocks.kernels.numba.buffers import Struct
from smvq_torch.learned.blocks.tables import Prices
from smvq_torch.learned.scales import COEFFICIENT_BITS, HALF_STEP
from smvq_torch.learned.trellis import ENTERED_FROM, STATES, UNREACHED

_START = np.array([0] + [UNREACHED] * (STATES - 1), np.int32)
# A vector holds a path's cost for each state. These pick the two paths that enter each state, and their next costs.
_EARLIER_STATES = ENTERED_FROM[:, :, 0]
_OPTIONS = 2 * (_EARLIER_STATES & 1) + ENTERED_FROM[:, :, 1]  # the earlier state's quantiser, and the level's parity
_first_paths = permutation(_EARLIER_STATES[:, 0].tolist())
_second_paths = permutation(_EARLIER_STATES[:, 1].tolist())
_first_costs = permutation(_OPTIONS[:, 0].tolist())
_second_costs = permutation(_OPTIONS[:, 1].tolist())


@inline
def _level(magnitude: int, odd: int, parity: int) -> int:
    """Return whichever of the two levels around a magnitude has this parity."""
    lower = (magnitude + HALF_STEP * odd) >> COEFFICIENT_BITS
    return lower + ((lower ^ parity) & 1)


@inline
def _cost(prices: Prices, bucket: int, magnitude: int, odd: int, parity: int) -> int:
    table = u64(2 * bucket + odd)
    level = u64(_level(magnitude, odd, parity))
    error = magnitude - prices.points[table, level]
    return error * error + prices.rates[table, level]


@helper
def least_cost(prices: Prices, buckets: np.ndarray, coefficients: np.ndarray, length: int, ways: np.ndarray) -> int:
    """Run the trellis forwards, and return the best path's cost.

    ways[k] gets a bit for each state that says how it was entered, and ways[length] the best path's last state.
    """
    paths = load_ints(_START, 0)
    zero = i64(0)
    one = i64(1)
    for k in range(length):
        bucket = buckets[k]
        magnitude = min(abs(coefficients[k]), MAGNITUDE_LIMIT)
        options = (
            _cost(prices, bucket, magnitude, odd=zero, parity=zero),
            _cost(prices, bucket, magnitude, odd=zero, parity=one),
            _cost(prices, bucket, magnitude, odd=one, parity=zero),
            _cost(prices, bucket, magnitude, odd=one, parity=one),
        )
        costs = ints_of(options)
        first = add(_first_paths(paths), _first_costs(costs))
        second = add(_second_paths(paths), _second_costs(costs))
        ways[k] = elements_below(second, first)
        paths = minimum(first, second)
    least = least_element(paths)
    ways[length] = first_bit(elements_below(paths, splat(least + 1)))
    return least


@helper
def trace(prices: Prices, buckets: np.ndarray, coefficients: np.ndarray, ways: np.ndarray, choice: Struct) -> None:
    """Follow the best path backwards, and fill in the choice's levels and values."""
    state = i64(ways[choice.length])
    for k in range(choice.length - 1, -1, -1):
        way = ways[k] >> state & 1
        state, parity = ENTERED_FROM[state, way, 0], ENTERED_FROM[state, way, 1]
        level = _level(min(abs(coefficients[k]), MAGNITUDE_LIMIT), state & 1, parity)
        sign = -1 if coefficients[k] < 0 else 1
        choice.levels[k] = sign * level
        choice.values[k] = sign * prices.points[2 * buckets[k] + (state & 1), level]
