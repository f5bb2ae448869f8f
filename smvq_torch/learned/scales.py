"""The fixed-point scales that all three stages of `learned` share. docs/format.md uses the same names.

A quantity with `N_BITS` counts units of 2**-N_BITS.
"""

from typing import TypeVar

import numpy as np
from torch import Tensor

Integers = TypeVar("Integers", int, np.ndarray, Tensor)

# Pixels and samples. A step is measured in samples.
GREY = 128  # the pixel level whose sample is 0
SAMPLE_BITS = 4  # of a pixel level
SAMPLE_LIMIT = 4095
COLOUR_BITS = 16  # the colour matrix
TO_SAMPLE_SHIFT = COLOUR_BITS - SAMPLE_BITS
TO_PIXEL_SHIFT = COLOUR_BITS + SAMPLE_BITS
CHROMA_STEP_BITS = 8  # chroma's step, as a share of luma's
STEP_SCALE_BITS = 8
BLOCK = 8  # the side of the smallest block
MIN_STEP, MAX_STEP = 32, 16383
WEIGHTING_STRENGTHS = 8  # degrees to which low frequencies get finer steps
COLOUR = np.array([[37837, 37837, 37837], [46341, 0, -46341], [26755, -53510, 26755]])  # orthonormal

# The networks.
ACTIVATION_BITS = 9
ONE = 1 << ACTIVATION_BITS
LIMIT = 8191  # every input of every layer lies within ±LIMIT
REFERENCE_STEP = 640  # the networks are told the step's logarithm less this one's
LEVEL_ACTIVATION = 128  # for each unit of frequency weighting or of downscale
LOG_BITS = 8  # `log2_table`, and so code lengths

# Coefficients. A cost counts squared coefficient units.
COEFFICIENT_BITS = 6  # of a step
STEP = 1 << COEFFICIENT_BITS
HALF_STEP = STEP // 2

# Planes at half size.
DOUBLING_BITS = 7
DOUBLING_TAPS = np.array([1, -9, 35, 114, -17, 4])  # Lanczos: sample 2k from k - 3 to k + 2; 2k + 1 is its mirror
HALVING_BITS = DOUBLING_BITS + 1
HALVING_TAPS = np.stack([DOUBLING_TAPS, DOUBLING_TAPS[::-1]], 1).ravel()  # sample k from 2k - 5 to 2k + 6


def rounded(value: Integers, shift: int) -> Integers:
    """Return value / 2**shift to the nearest integer, with halves going up."""
    return (value + (1 << (shift - 1))) >> shift
