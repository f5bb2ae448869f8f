"""From integer logits to the intervals of a range code, in SIMD. `softmax.frequencies` is the same on tensors."""

from typing import Any

import numpy as np

from smvq_torch._runtime.numba.jit import helper, i64, inline, u64
from smvq_torch._runtime.numba.long_vectors import halves_of, load_long_ints, long_splat
from smvq_torch._runtime.numba.simd import (
    add,
    bits_and,
    count_above,
    fold_halves,
    fold_pairs,
    fold_singles,
    greatest_element,
    load_ints,
    maximum,
    minimum,
    running_sums,
    shift_right,
    splat,
    store,
    subtract,
    times,
)
from smvq_torch.entropy.coders.range_coder import peek, put, take
from smvq_torch.entropy.models.softmax import LOGIT_BITS, MOST_SHIFT, NEVER, PARABOLA

RUN = 64  # an alphabet is padded to a multiple of this


@inline
def _two(values: np.ndarray, at: int) -> Any:
    return fold_singles(load_ints(values, at), load_ints(values, at + 8))


@helper
def set_frequencies(
    logits: np.ndarray, at: int, count: int, spare: int, frequencies: np.ndarray, ends: np.ndarray
) -> int:
    """Of the `count` logits from `at` on. ends[k] is the sum of the first 8 (k + 1) frequencies. Returns the total."""
    padded = (count + RUN - 1) // RUN * RUN
    greatest = long_splat(NEVER)
    for k in range(0, padded, 16):
        greatest = maximum(greatest, load_long_ints(logits, at + k))
    low, high = halves_of(greatest)
    greatest = long_splat(greatest_element(maximum(low, high)))
    for k in range(0, padded, 16):
        deficit = subtract(greatest, load_long_ints(logits, at + k))
        fraction = bits_and(deficit, long_splat((1 << LOGIT_BITS) - 1))
        slope = subtract(long_splat(PARABOLA[1]), times(fraction, long_splat(PARABOLA[2])))
        weight = subtract(long_splat(PARABOLA[0]), times(fraction, slope))
        shift = minimum(add(shift_right(deficit, long_splat(LOGIT_BITS)), long_splat(spare)), long_splat(MOST_SHIFT))
        store(frequencies, k, add(shift_right(weight, shift), long_splat(1)))
    for k in range(count, padded):
        frequencies[u64(k)] = 0
    total = 0
    for k in range(0, padded, RUN):
        first = fold_pairs(_two(frequencies, k), _two(frequencies, k + 16))
        second = fold_pairs(_two(frequencies, k + 32), _two(frequencies, k + 48))
        store(ends, k // 8, add(running_sums(fold_halves(first, second)), splat(total)))
        total = i64(ends[u64(k // 8 + 7)])
    return total


@inline
def write_symbol(
    coder: np.ndarray, data: np.ndarray, frequencies: np.ndarray, ends: np.ndarray, total: int, symbol: int
) -> None:
    start = i64(ends[u64(symbol >> 3)])
    for k in range(symbol, (symbol | 7) + 1):
        start -= frequencies[u64(k)]
    put(coder, data, start, i64(frequencies[u64(symbol)]), total)


@inline
def read_symbol(
    coder: np.ndarray, data: np.ndarray, frequencies: np.ndarray, ends: np.ndarray, total: int, count: int
) -> int:
    slot, unit = peek(coder, total)
    eighth = 0
    above = splat(slot + 1)
    for k in range(0, (count + RUN - 1) // RUN * 8, 8):
        eighth += count_above(above, load_ints(ends, k))
    before = i64(ends[u64(max(eighth - 1, 0))]) * (eighth > 0)
    sums = add(running_sums(load_ints(frequencies, 8 * eighth)), splat(before))
    within = count_above(above, sums)
    store(ends, 0, sums)
    frequency = i64(frequencies[u64(8 * eighth + within)])
    take(coder, data, unit, ends[u64(within)] - frequency, frequency)
    return 8 * eighth + within
