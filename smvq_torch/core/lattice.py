"""The constants and tables of `learned`, whose entries are lattices of 8×8 blocks. See docs/format.md.

Samples and steps count 1/16 of a pixel level. Coefficients count 1/64 of a step, and costs 1/4096 of a squared step.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smvq_torch.core.fixed_point import code_lengths
from smvq_torch.core.layers import Layer

BLOCK = 8
SAMPLE_LIMIT = 4095
MIN_STEP, MAX_STEP = 32, 16383
COLOUR = np.array([[37837, 37837, 37837], [46341, 0, -46341], [26755, -53510, 26755]])  # orthonormal, × 2**16

GAINS = 16  # gain 0 sends nothing
MISSING = GAINS  # the gain of a neighbour outside the picture
GAIN_ENERGY = 1280 << np.arange(1, GAINS - 1)  # each threshold passed raises the first guess at the gain by one
BASIS_BITS = 13
BASIS_NORM_LIMIT = 8300  # keeps coefficients within 32 bits
MAGNITUDE_LIMIT = 64 * 2040
LOGIT_LIMIT = 2047
BUCKETS = 48  # code tables, chosen by variance; each has one for either quantiser
COST_BINS = 512
MAX_RATE_WEIGHT = 4096

# Trellis-coded quantisation: NEXT_STATE[state, level & 1]. Even states reconstruct at whole steps, odd ones at zero
# and at odd half steps. Each state is entered from two others: ENTERED_FROM[state] holds (state, parity), lower first.
NEXT_STATE = np.array([[0, 2], [7, 5], [1, 3], [6, 4], [2, 0], [5, 7], [3, 1], [4, 6]])
ENTERED_FROM = np.array([np.argwhere(state == NEXT_STATE).tolist() for state in range(8)])

# A level under 16 is its own token. A larger one sends its exponent and two bits as a token, and the rest raw.
LEVELS, TOKENS = 2048, 44
TOKEN_BASE = np.array([t if t < 16 else (4 + t % 4) << (t // 4 - 2) for t in range(TOKENS)])
TOKEN_RAW_BITS = np.array([0 if t < 16 else t // 4 - 2 for t in range(TOKENS)])
TOKEN_OF = np.searchsorted(TOKEN_BASE, np.arange(LEVELS), side="right") - 1

# The context: (neighbour, sample) pairs over the upper, left, upper-right and upper-left blocks. It starts with the
# 16 samples that touch the block, and its first 48 are the three nearest rows and columns.
CONTEXT = np.array(
    [pair for d in range(7, -1, -1) for pair in [(0, 8 * d + x) for x in range(8)] + [(1, 8 * y + d) for y in range(8)]]
    + [(2, sample) for sample in range(32, 64)]
    + [(3, 8 * y + x) for y in range(4, 8) for x in range(4, 8)]
)
BORDER, NEAR, CONTEXT_SIZE, FEATURES = 16, 48, 176, 16
FILTER_INPUTS, FILTER_OUTPUTS = 24, 16

# For each effort: the bases tried, the bases kept for three gains each, and the entries sent through the trellis.
EFFORTS = {1: (16, 1, 1), 2: (48, 3, 2), 3: (128, 6, 4), 4: (128, 12, 10), 5: (128, 32, 32)}


def input_count(guides: int) -> int:
    return CONTEXT_SIZE + FEATURES + 64 * guides


def tag_count(luma_bases: int) -> int:
    """Rows of the embedding for each block whose entry the network is told: a gain, then no basis or a basis."""
    return GAINS + 2 + luma_bases


class Network(NamedTuple):
    layers: tuple[Layer, ...]  # the last reads the inputs beside the last hidden layer
    embedding: np.ndarray  # int16 (4 neighbours + guides, tags, width), added to the first hidden layer


class Lattices(NamedTuple):
    """What a model stores about its entries, and the encoder's tables that follow from it."""

    bases: np.ndarray  # int16 (B, 64 coefficients, 64 samples)
    buckets: np.ndarray  # uint8 (B, GAINS, 64)
    basis_bias: np.ndarray  # int16 (GAINS, B), added to the bases' logits
    starts: np.ndarray  # int32 (2 BUCKETS, TOKENS + 1): cumulative frequencies
    points: np.ndarray  # int32 (2 BUCKETS, LEVELS): where each level reconstructs
    rates: np.ndarray  # int32 (2 BUCKETS, LEVELS): λR of each level
    estimates: np.ndarray  # int16 (BUCKETS, COST_BINS): about D + λR, for the shortlist
    rate_weight: int  # λ, in cost units for a bit


@dataclass(frozen=True, eq=False)
class PlaneModel:
    network: Network
    lattices: Lattices
    odd_share: np.ndarray  # (BUCKETS,), as `build_lattices` took it
    guides: int  # 0 for luma. Chroma is guided by up to two planes that were coded before it.


@dataclass(frozen=True, eq=False)
class LearnedModel:
    luma: PlaneModel
    chroma: PlaneModel
    filter: tuple[Layer, ...]  # 3×3 convolutions; inputs are ordered (row, column, channel)
    chroma_step: int  # in 1/256 of luma's

    def plane(self, number: int) -> PlaneModel:
        return self.chroma if number else self.luma

    def plane_steps(self, steps: np.ndarray, number: int) -> np.ndarray:
        return np.clip(steps * self.chroma_step >> 8, MIN_STEP, MAX_STEP) if number else steps


def build_lattices(
    bases: np.ndarray,
    buckets: np.ndarray,
    basis_bias: np.ndarray,
    frequencies: np.ndarray,
    centroids: np.ndarray,
    odd_share: np.ndarray,
    rate_weight: int,
) -> Lattices:
    """centroids: (2 BUCKETS, 3) offsets of levels 1, 2 and over. odd_share: (BUCKETS,) use of odd states, in 1/256."""
    level, table = np.arange(LEVELS), np.arange(2 * BUCKETS)[:, None]
    points = (64 * level - 32 * (table & 1) + centroids[:, np.clip(level - 1, 0, 2)]) * (level > 0)
    bits = code_lengths(frequencies)[:, TOKEN_OF] + 256 * (TOKEN_RAW_BITS[TOKEN_OF] + (level > 0))
    rates = bits * rate_weight >> 8
    bins = np.arange(COST_BINS)
    magnitude = np.maximum(4 * bins + 2, 32 * (bins - 112) + 16 * (bins >= 128))
    lower = (magnitude + 32 * (table & 1)) >> 6
    cost = np.minimum(*((magnitude - points[table, k]) ** 2 + rates[table, k] for k in (lower, lower + 1)))
    share = odd_share.astype(np.int64)[:, None]
    estimates = np.minimum((cost[::2] * (256 - share) + cost[1::2] * share) >> 8, 32767).astype(np.int16)
    starts = np.pad(frequencies.cumsum(1), ((0, 0), (1, 0))).astype(np.int32)
    points, rates = (np.ascontiguousarray(array, np.int32) for array in (points, rates))
    return Lattices(bases, buckets, basis_bias, starts, points, rates, estimates, rate_weight)
