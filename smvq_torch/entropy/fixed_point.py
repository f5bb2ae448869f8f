"""Logarithms and exponentials from integer arithmetic alone, so that no maths library can shift a table."""

import functools

import numpy as np

PROBABILITY_BITS = 15
TOTAL = 1 << PROBABILITY_BITS  # what the frequencies of a code table add up to
LENGTH_UNIT = 256  # code lengths count 1/256 bit
LOGIT_UNIT = 32  # logits count 1/32 bit
_LENGTH_FRACTION_BITS = 8  # of LENGTH_UNIT
_LARGEST_BITS = 16  # `log2_table` goes up to 2 to this power
_MANTISSA_BITS = 30  # of a mantissa's fraction, so that its square fits int64
_EXP_FRACTION_BITS = 32
_EXP_STEP = 4202935004  # 2**(-1/32) with _EXP_FRACTION_BITS bits of fraction, rounded up


@functools.cache
def log2_table() -> np.ndarray:
    """Returns 256 log2(x), rounded down, for x up to 2**16, as int32. The entry for 0 is 0."""
    x = np.maximum(np.arange((1 << _LARGEST_BITS) + 1, dtype=np.int64), 1)
    powers = 1 << np.arange(_LARGEST_BITS + 1)
    result = np.searchsorted(powers, x, side="right") - 1  # the whole part
    mantissa = (x << _MANTISSA_BITS) >> result  # from 1 up to 2
    for _ in range(_LENGTH_FRACTION_BITS):  # squaring doubles the logarithm, whose next bit says if it reaches 2
        mantissa = (mantissa * mantissa) >> _MANTISSA_BITS
        carry = mantissa >> (_MANTISSA_BITS + 1)
        result = 2 * result + carry
        mantissa >>= carry
    return result.astype(np.int32)


@functools.cache
def exp2_table() -> np.ndarray:
    """Returns 2**(15 - k / 32), rounded down, for k up to 512, as int32. The last entry is 0."""
    values = [TOTAL << _EXP_FRACTION_BITS]
    for _ in range((PROBABILITY_BITS + 1) * LOGIT_UNIT):
        values.append((values[-1] * _EXP_STEP) >> _EXP_FRACTION_BITS)
    return (np.array(values) >> _EXP_FRACTION_BITS).astype(np.int32)


def code_lengths(frequencies: np.ndarray) -> np.ndarray:
    """Returns the ideal length of each symbol, in 1/256 bit."""
    return LENGTH_UNIT * PROBABILITY_BITS - log2_table()[frequencies]


def normalise(counts: np.ndarray) -> np.ndarray:
    """Scale integer counts (..., n) to int32 frequencies, each at least 1, that add up to TOTAL."""
    counts = counts.astype(np.int64)
    is_empty = counts.sum(-1, keepdims=True) == 0
    counts = np.where(is_empty, 1, counts)
    to_share = TOTAL - counts.shape[-1]  # once each symbol has its 1
    running = counts.cumsum(-1) * to_share // counts.sum(-1, keepdims=True)
    return (np.diff(running, prepend=0) + 1).astype(np.int32)
