"""Allocates arrays for results. Faulting in a picture's fresh pages one by one can take longer than decoding it."""

import ctypes
import mmap
import sys

import numpy as np

_POPULATE_WRITE = 23  # Linux before 5.14 refuses it, and no harm is done
_LEAST_BYTES = 1 << 18  # smaller arrays seldom have fresh pages
_MOST_BYTES = 1 << 25  # a stream that only claims to be larger must not take so much

if sys.platform == "linux":
    _madvise = ctypes.CDLL(None).madvise
    _madvise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int


def empty_pixels(shape: tuple[int, ...]) -> np.ndarray:
    """Return `np.empty` of uint8, with all its pages mapped in one call."""
    array = np.empty(shape, np.uint8)
    if sys.platform == "linux" and _LEAST_BYTES <= array.nbytes <= _MOST_BYTES:
        address = array.ctypes.data
        first_page = address - address % mmap.PAGESIZE
        _madvise(first_page, array.nbytes, _POPULATE_WRITE)
    return array
