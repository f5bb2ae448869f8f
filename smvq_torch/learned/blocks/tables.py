"""The tables that follow from a model: what every backend's decoder and encoder look up. All are exact."""

from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.memory.cache import cached
from smvq_torch.entropy.fixed_point import code_lengths
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.model import BlockModel, Codebook, scaled_bases
from smvq_torch.learned.planning.tunes import share_of
from smvq_torch.learned.scales import COEFFICIENT_BITS, HALF_STEP, LOG_BITS, STEP, WEIGHTING_STRENGTHS

ANALYSIS_BITS = 12
_WORKING_BITS = 20  # while a basis is made orthonormal
_NEWTON_STEPS = 2

# The encoder's estimates are tabulated by a coefficient's magnitude: in fine bins at first, and then in coarse ones.
FINE_BIN_SHIFT, COARSE_BIN_SHIFT = 2, 6
FINE_BINS, COST_BINS = 128, 512
COARSE_BIN_OFFSET = FINE_BINS - (FINE_BINS << FINE_BIN_SHIFT >> COARSE_BIN_SHIFT)
_SHARE_BITS = 8


class Prices(NamedTuple):
    """What a coefficient costs. A cost is D + λR, in squared coefficient units."""

    points: np.ndarray  # int32 (2 BUCKETS, LEVELS): where each level reconstructs
    rates: np.ndarray  # int32 (2 BUCKETS, LEVELS): λR of each level
    estimates: np.ndarray  # int16 (BUCKETS, COST_BINS): about the cost of a magnitude, whatever the trellis's state
    rate_weight: int


def token_starts(model: BlockModel) -> np.ndarray:
    """Return where each token's interval starts, as int32 (2 BUCKETS, ALPHABET).

    A token other than 0 has two intervals: the positive one, and then the negative.
    """
    widths = model.frequencies * np.where(np.arange(c.ALPHABET) > 0, 2, 1)
    return (widths.cumsum(1) - widths).astype(np.int32)


def level_points(model: BlockModel, levels: np.ndarray) -> np.ndarray:
    """Return the magnitude that each level stands for, as int32 (2 BUCKETS, levels) in coefficient units."""
    odd = np.arange(2 * c.BUCKETS)[:, None] % 2
    points = STEP * levels - HALF_STEP * odd + model.centroids[:, np.clip(levels - 1, 0, 2)]
    return np.ascontiguousarray(points * (levels > 0), np.int32)


def weightings(model: BlockModel, size: int) -> np.ndarray:
    """Return the frequencies' weights, as int16 (WEIGHTING_STRENGTHS, side, side). Frequency 0's is nearly 1."""
    weights = model.weighting_strengths[size].astype(np.int64)
    relative = (weights << c.WEIGHTING_BITS) // weights[:, :1, :1]
    return np.minimum(relative, c.WORD_MAX).astype(np.int16)


def unweightings(model: BlockModel, codebook: Codebook) -> np.ndarray:
    """Return the inverses of `weightings` in the band.

    They are int16 (WEIGHTING_STRENGTHS, band²), in units of 2**-FREQUENCY_WEIGHT_BITS.
    """
    in_band = model.weighting_strengths[codebook.size][:, : codebook.band, : codebook.band]
    weights = in_band.reshape(WEIGHTING_STRENGTHS, -1).astype(np.int64)
    return ((weights[:, :1] << c.FREQUENCY_WEIGHT_BITS) // weights).astype(np.int16)


def analysis_bases(codebook: Codebook) -> np.ndarray:
    """Return the bases as int16, made orthonormal again after their rounding to 8 bits, by Newton's iteration.

    The products ride in float64, which holds them exactly.
    """
    one = 2.0**_WORKING_BITS
    extra_bits = c.BASIS_BITS + c.ROW_SCALE_BITS - _WORKING_BITS
    rows = (scaled_bases(codebook.bases, codebook.row_scales) >> extra_bits).astype(np.float64)
    identity = one * np.eye(rows.shape[1])
    for _ in range(_NEWTON_STEPS):
        error = np.floor(rows @ rows.transpose(0, 2, 1) / one) - identity
        rows = np.clip(rows - np.floor(error @ rows / (2 * one)), -one, one)
    return np.floor(rows * 2.0 ** (ANALYSIS_BITS - _WORKING_BITS) + 0.5).astype(np.int16)


def _bin_centres() -> np.ndarray:
    doubled = 2 * np.arange(COST_BINS) + 1
    fine = doubled << (FINE_BIN_SHIFT - 1)
    coarse = (doubled - 2 * COARSE_BIN_OFFSET) << (COARSE_BIN_SHIFT - 1)
    return np.concatenate([fine[:FINE_BINS], coarse[FINE_BINS:]])


def _estimates(model: BlockModel, points: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Price each bin's magnitude at the cheaper of the two levels around it, averaged over the two quantisers."""
    table = np.arange(2 * c.BUCKETS)[:, None]
    magnitude = _bin_centres()

    def cost_at(level: np.ndarray) -> np.ndarray:
        return (magnitude - points[table, level]) ** 2 + rates[table, level]

    lower = (magnitude + HALF_STEP * (table & 1)) >> COEFFICIENT_BITS
    costs = np.minimum(cost_at(lower), cost_at(lower + 1))
    odd_share = model.odd_share.astype(np.int64)[:, None]
    even_share = (1 << _SHARE_BITS) - odd_share
    mixed = (costs[::2] * even_share + costs[1::2] * odd_share) >> _SHARE_BITS
    return np.minimum(mixed, c.WORD_MAX).astype(np.int16)


@cached
def prices_for(model: BlockModel, rate_share: int) -> Prices:
    rate_weight = max(share_of(model.calibration.rate_weight, rate_share), 1)
    points = level_points(model, np.arange(c.LEVELS))
    token_lengths = code_lengths(model.frequencies)[:, c.TOKEN_OF]
    raw_lengths = c.TOKEN_RAW_BITS[c.TOKEN_OF] << LOG_BITS
    rates = (token_lengths + raw_lengths) * rate_weight >> LOG_BITS
    return Prices(points, np.ascontiguousarray(rates, np.int32), _estimates(model, points, rates), rate_weight)
