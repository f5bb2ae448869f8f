"""`Categorical`: the integer softmax of `softmax`, for logits in floating point and alphabets of any size.

It spares as many bits as each row's weights need, where the prior spares what a flat row would.
"""

import math

import numpy as np
from torch import Tensor

from smvq_torch._runtime.numba.jit import helper, i32, i64, kernel, u64
from smvq_torch.entropy.coders.range_coder import has_failed, put, take_symbol
from smvq_torch.entropy.functions import LOG2_E
from smvq_torch.entropy.models.distribution import Distribution, check_all, checked_shape, for_each_symbol, on_host
from smvq_torch.entropy.models.softmax import LOGIT_BITS, MOST_SHIFT, PARABOLA
from smvq_torch.errors import ModelError

TOTAL_BITS = 30
MOST_ALPHABET = 1 << 24
_EXTRA_BITS = 8  # which take the parabola's 2**22 to 2**30
_UNITS_IN_A_NAT = LOG2_E * (1 << LOGIT_BITS)
_MOST_DEFICIT = float(MOST_SHIFT << LOGIT_BITS)


@helper
def _set_frequencies(logits: np.ndarray, greatest: float, frequencies: np.ndarray) -> int:
    """Returns their total."""
    weights = 0
    for k in range(len(logits)):
        deficit = i32(min((greatest - np.float64(logits[u64(k)])) * _UNITS_IN_A_NAT + 0.5, _MOST_DEFICIT))
        fraction = i32(deficit & (1 << LOGIT_BITS) - 1)
        weight = i32(PARABOLA[0] - fraction * i32(PARABOLA[1] - PARABOLA[2] * fraction) << _EXTRA_BITS)
        frequencies[u64(k)] = weight >> i32(deficit >> LOGIT_BITS)
        weights += frequencies[u64(k)]
    spare = 0
    while weights >> spare > 1 << TOTAL_BITS:
        spare += 1
    total = 0
    for k in range(len(logits)):
        frequencies[u64(k)] = (frequencies[u64(k)] >> spare) + 1
        total += frequencies[u64(k)]
    return total


@kernel
def _least_bits(logits: np.ndarray, greatest: np.ndarray) -> float:
    """Returns the bits of each row's likeliest symbol, summed."""
    frequencies = np.empty(logits.shape[1], np.int32)
    bits = 0.0
    for row in range(len(logits)):
        total = _set_frequencies(logits[row], greatest[row], frequencies)
        bits += math.log2(total / frequencies.max())
    return bits


@kernel
def _put_all(
    coder: np.ndarray, data: np.ndarray, logits: np.ndarray, greatest: np.ndarray, rows: np.ndarray, symbols: np.ndarray
) -> None:
    frequencies = np.empty(logits.shape[1], np.int32)
    total = 0
    for k in range(len(symbols)):
        if k == 0 or rows[k] != rows[k - 1]:
            total = _set_frequencies(logits[rows[k]], greatest[rows[k]], frequencies)
        start = 0
        for symbol in range(symbols[k]):
            start += frequencies[u64(symbol)]
        put(coder, data, start, i64(frequencies[symbols[k]]), total)


@kernel
def _take_all(
    coder: np.ndarray, data: np.ndarray, logits: np.ndarray, greatest: np.ndarray, rows: np.ndarray, symbols: np.ndarray
) -> None:
    frequencies = np.empty(logits.shape[1], np.int32)
    total = 0
    for k in range(len(symbols)):
        if k == 0 or rows[k] != rows[k - 1]:
            total = _set_frequencies(logits[rows[k]], greatest[rows[k]], frequencies)
        symbols[k] = take_symbol(coder, data, frequencies, total)
        if has_failed(coder, data):
            return


class Categorical(Distribution):
    """A softmax over the symbols from 0 to A - 1. Each can be coded, in at most 31 bits, even with a logit of -inf.

    Args:
        logits: (..., A), in nats. They need not be normalised. One row may serve many places through `expand`.

    Raises:
        ModelError: A logit is NaN or +inf, or all of a row are -inf. The message names the place.
        LimitError: There are over 2**30 places.

    Example:
        >>> Categorical(torch.zeros(4, 4, 256)).shape
        torch.Size([4, 4])
    """

    def __init__(self, logits: Tensor) -> None:
        if not isinstance(logits, Tensor) or not logits.ndim or not 0 < logits.shape[-1] <= MOST_ALPHABET:
            raise ModelError(f"logits must be a tensor of the shape (..., A), with A from 1 to {MOST_ALPHABET:,}")
        self.shape = checked_shape(logits.shape[:-1])
        self.device = logits.device
        self.least, self.most = 0, logits.shape[-1] - 1
        distinct = on_host("logits", logits, whole_axes=1)
        greatest = distinct.max(-1)
        if not np.isfinite(greatest).all():
            check_all("logits", distinct, distinct < np.inf, "a finite number or -inf")
            check_all("the greatest of logits", greatest, greatest > -np.inf, "finite")
        self.distinct = greatest.size
        self._logits = distinct.reshape(-1, logits.shape[-1])
        self._greatest = np.ravel(greatest).astype(np.float64)
        self._rows = np.arange(greatest.size).reshape(greatest.shape)

    def least_bits(self) -> float:
        return _least_bits(self._logits, self._greatest) * self.shape.numel() / self.distinct

    def put(self, coder: np.ndarray, data: np.ndarray, symbols: np.ndarray) -> None:
        _put_all(coder, data, self._logits, self._greatest, for_each_symbol(self._rows, self.shape), symbols)

    def take(self, coder: np.ndarray, data: np.ndarray, symbols: np.ndarray) -> None:
        _take_all(coder, data, self._logits, self._greatest, for_each_symbol(self._rows, self.shape), symbols)
