"""Writes a rANS code from its symbols' intervals, for coders that work out each symbol's probabilities themselves."""

from collections.abc import Iterable

import numpy as np

from smvq_torch._runtime.numba.jit import i64, kernel
from smvq_torch.entropy.coders import rans
from smvq_torch.entropy.coders.rans import put, reciprocal


@kernel
def _write(intervals: np.ndarray, state: int, buffer: np.ndarray) -> tuple[int, int]:
    position = len(buffer)
    for k in range(len(intervals) - 1, -1, -1):
        start, frequency = i64(intervals[k, 0]), i64(intervals[k, 1])
        state, position = put(state, position, buffer, start, frequency, reciprocal(frequency))
    return state, position


def write_code(chunks: Iterable[np.ndarray]) -> bytes:
    """From intervals, the last chunk first."""
    state, parts = rans.LOW, [np.zeros(0, np.uint16)]
    for intervals in chunks:
        buffer = np.empty(len(intervals) + 1, np.uint16)
        state, position = _write(intervals, state, buffer)
        parts.append(buffer[position:].copy())
    return rans.seal(state, np.concatenate(parts[::-1]))
