"""The fixed-point scales of `learned`, and the shifts between them. docs/format.md uses the same names.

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

# The networks.
ACTIVATION_BITS = 9
ONE = 1 << ACTIVATION_BITS
LIMIT = 8191  # every input of every layer lies within ±LIMIT
INVERSE_BITS = 22  # a division by a scale or a step is a product with its inverse
CONTEXT_SHIFT = INVERSE_BITS - ACTIVATION_BITS  # samples × the scale's inverse -> activations
REFERENCE_STEP = 640  # the networks are told the step's logarithm less this one's
SCALE_FLOOR_SHIFT = 4  # the step -> the least scale
MEAN_SHIFT = 3  # the mean -> an activation
DAMPING_SHIFT = 3  # the step -> the noise that a guide's slope is damped by
SLOPE_BITS = 8
SLOPE_LIMIT = 2 << SLOPE_BITS

# Probabilities.
LOGIT_BITS = 5  # of a bit
LOGIT_SHIFT = ACTIVATION_BITS - LOGIT_BITS
LOGIT_LIMIT = 2047
LOG_BITS = 8  # `log2_table`, and so code lengths
LOGIT_TO_LENGTH = 1 << LOG_BITS - LOGIT_BITS
WEIGHT_SUM_SHIFT = 6  # brings a sum of the logits' weights into `log2_table`
TOP_WEIGHT_LOG = 15 - WEIGHT_SUM_SHIFT << LOG_BITS  # the logarithm of the largest weight, shifted likewise

# Coefficients. A cost counts squared coefficient units.
COEFFICIENT_BITS = 6  # of a step
STEP = 1 << COEFFICIENT_BITS
HALF_STEP = STEP // 2
BASIS_BITS = 13
RESIDUAL_SHIFT = INVERSE_BITS - COEFFICIENT_BITS  # samples × the step's inverse -> coefficient units
SYNTHESIS_SHIFT = BASIS_BITS + COEFFICIENT_BITS  # coefficients × a basis × the step -> samples

# The second generation's refinements of an entry.
MEAN_BITS = 7  # the matrix that gives each coefficient's mean
SPREAD_BITS = 8  # of a bucket
SPREAD_WEIGHT_BITS = 5  # of a bucket: the matrix that gives each coefficient's spread
SPREAD_SHIFT = SPREAD_WEIGHT_BITS + ACTIVATION_BITS - SPREAD_BITS
LIKENESS_BITS = 6  # the weight of each likely block
LIKENESS_FLOOR = 16  # in coefficient units
LIKENESS_LIMIT = 65535
WEIGHTING_BITS = 12  # the matrices that emphasise low frequencies
UNWEIGHTING_BITS = 14  # and their inverses
WEIGHTED_LIMIT = 16383
LEVEL_ACTIVATION = 128  # for each unit of emphasis or of shrink

# Planes at half size.
DOUBLING_BITS = 7
DOUBLING_TAPS = np.array([1, -9, 35, 114, -17, 4])  # Lanczos: sample 2k from k - 3 to k + 2; 2k + 1 is its mirror
HALVING_BITS = DOUBLING_BITS + 1
HALVING_TAPS = np.stack([DOUBLING_TAPS, DOUBLING_TAPS[::-1]], 1).ravel()  # sample k from 2k - 5 to 2k + 6

# The filter.
BOX_SAMPLES = 36  # 3×3 cells of 2×2
DETAIL_BITS = 10  # of a step: the filter's inputs
DETAIL_INVERSE_BITS = 16
GAIN_ACTIVATION = 64  # for each unit of a block's gain
CHANGE_BITS = 12  # of a step: the filter's outputs


def rounded(value: Integers, shift: int) -> Integers:
    """value / 2**shift to the nearest integer, with halves going up."""
    return (value + (1 << shift - 1)) >> shift


def detail_inverse(step: int) -> int:
    """Takes BOX_SAMPLES × a sample's difference from its box's mean to an input of the filter."""
    return (1 << DETAIL_BITS + DETAIL_INVERSE_BITS) // (BOX_SAMPLES * step)
