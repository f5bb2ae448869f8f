"""Logarithms and exponentials from integer arithmetic alone, so that no maths library can shift a table."""

import functools

import numpy as np

PROBABILITY_BITS = 15
TOTAL = 1 << PROBABILITY_BITS  # what the frequencies of a code table add up to
LENGTH_UNIT = 256  # code lengths count 1/256 bit
LOGIT_UNIT = 32  # logits count 1/32 bit


@functools.cache
def log2_table() -> np.ndarray:
    """int32 (2**16 + 1,): 256 log2(x), rounded down, by repeated squaring. The entry for 0 is 0."""
    x = np.maximum(np.arange((1 << 16) + 1, dtype=np.int64), 1)
    result = np.searchsorted(1 << np.arange(18), x, side="right") - 1
    mantissa = (x << 30) >> result
    for _ in range(8):
        mantissa = (mantissa * mantissa) >> 30
        carry = mantissa >> 31
        result = 2 * result + carry
        mantissa >>= carry
    return result.astype(np.int32)


@functools.cache
def exp2_table() -> np.ndarray:
    """int32 (513,): 2**(15 - k / 32), rounded down. The last entry is 0."""
    values = [1 << 47]
    for _ in range(16 * LOGIT_UNIT):
        values.append(values[-1] * 4202935004 >> 32)  # 2**(-1/32) with 32 fractional bits, rounded up
    return (np.array(values) >> 32).astype(np.int32)


def code_lengths(frequencies: np.ndarray) -> np.ndarray:
    """The ideal length of each symbol, in 1/256 bit."""
    return LENGTH_UNIT * PROBABILITY_BITS - log2_table()[frequencies]


def normalise(counts: np.ndarray) -> np.ndarray:
    """Integer counts (..., n) -> int32 frequencies, each at least 1, that add up to TOTAL."""
    counts = counts.astype(np.int64)
    counts = counts + (counts.sum(-1, keepdims=True) == 0)
    running = counts.cumsum(-1) * (TOTAL - counts.shape[-1]) // counts.sum(-1, keepdims=True)
    return (np.diff(running, prepend=0) + 1).astype(np.int32)
