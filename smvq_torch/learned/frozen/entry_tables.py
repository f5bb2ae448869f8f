"""The constants and tables of the first two generations. An entry of their codebook is a basis and a gain."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from smvq_torch.entropy.fixed_point import code_lengths
from smvq_torch.learned.filters.convolutional import Convolutional
from smvq_torch.learned.frozen.shifts import BASIS_BITS, MEAN_BITS
from smvq_torch.learned.frozen.wiring import FEATURE_HINT
from smvq_torch.learned.layers import Layer
from smvq_torch.learned.plan import Calibration
from smvq_torch.learned.planning.tunes import WHOLE, share_of
from smvq_torch.learned.scales import COEFFICIENT_BITS, HALF_STEP, LOG_BITS, STEP

GAINS = 16  # gain 0 sends nothing
MISSING = GAINS  # the gain of a neighbour outside the picture
GAIN_ENERGY = 1280 << np.arange(1, GAINS - 1)  # each threshold passed raises the first guess at the gain by one
BASIS_NORM_LIMIT = 8300  # keeps coefficients within 32 bits
MAGNITUDE_LIMIT = 2040 * STEP
BUCKETS = 48  # code tables, chosen by variance; each has one for either quantiser
MAX_RATE_WEIGHT = 4096

# A level under 16 is its own token. A larger one sends its exponent and two bits as a token, and the rest raw.
LEVELS, TOKENS = 2048, 44
TOKEN_BASE = np.array([t if t < 16 else (4 + t % 4) << (t // 4 - 2) for t in range(TOKENS)])
TOKEN_RAW_BITS = np.array([0 if t < 16 else t // 4 - 2 for t in range(TOKENS)])
TOKEN_OF = np.searchsorted(TOKEN_BASE, np.arange(LEVELS), side="right") - 1

# The encoder's estimates are tabulated by a coefficient's magnitude: in fine bins at first, and then in coarse ones.
FINE_BIN_SHIFT, COARSE_BIN_SHIFT = 2, 5
FINE_BINS, COST_BINS = 128, 512
COARSE_BIN_OFFSET = FINE_BINS - (FINE_BINS << FINE_BIN_SHIFT >> COARSE_BIN_SHIFT)
SHARE_BITS = 8
PLACE_BITS = 7  # a key is a cost with a candidate's place below it, so that ties go to the lower place
LEAST_CODED_BITS = 3  # what a coded block spends beyond its gain

# The rows of the embedding for one source: its gain or MISSING, then NO_BASIS_TAG or FIRST_BASIS_TAG + its basis.
NO_BASIS_TAG = MISSING + 1
FIRST_BASIS_TAG = NO_BASIS_TAG + 1


class FrozenEffort(NamedTuple):
    tried: int  # bases
    kept: int  # bases, for three gains each
    finalists: int  # entries that go through the trellis


EFFORTS = {
    1: FrozenEffort(16, 1, 1),
    2: FrozenEffort(48, 3, 2),
    3: FrozenEffort(128, 6, 4),
    4: FrozenEffort(128, 12, 10),
    5: FrozenEffort(128, 32, 32),
}


def tag_count(luma_bases: int) -> int:
    return FIRST_BASIS_TAG + luma_bases


class Network(NamedTuple):
    layers: tuple[Layer, ...]  # the last reads the inputs beside the last hidden layer
    embedding: np.ndarray  # int16 (4 neighbours + references, tags, width), added to the first hidden layer


class EntryTables(NamedTuple):
    """What a model stores about its entries, and the encoder's tables that follow from it."""

    bases: np.ndarray  # int16 (B, 64 coefficients, 64 samples)
    buckets: np.ndarray  # uint8 (B, GAINS, 64); with refinements, only what the encoder expects of them
    basis_bias: np.ndarray  # int16 (GAINS, B), added to the bases' logits
    starts: np.ndarray  # int32 (2 BUCKETS, TOKENS + 1): cumulative frequencies
    points: np.ndarray  # int32 (2 BUCKETS, LEVELS): where each level reconstructs
    rates: np.ndarray  # int32 (2 BUCKETS, LEVELS): λR of each level
    estimates: np.ndarray  # int16 (BUCKETS, COST_BINS): about D + λR, for the shortlist
    rate_weight: int  # λ, in cost units for a bit


class Refinements(NamedTuple):
    """How a second-generation entry adapts to its block. In the first generation every length here is 0."""

    means: np.ndarray  # int8 (B, 64, mean features)
    spreads: np.ndarray  # int8 (B, 64, spread features)
    table: np.ndarray  # int16 (B, GAINS, 64)
    tilt: np.ndarray  # int16 (B, 64), for each unit of frequency weighting
    likeness: np.ndarray  # int16 (LIKELY,)
    slope: np.ndarray  # int16 (GAINS, 64), for each doubling of the likely magnitude
    weightings: np.ndarray  # int16 (WEIGHTING_STRENGTHS, 64, 64), which only the encoder uses


@dataclass(frozen=True, eq=False)
class PlaneModel:
    network: Network
    codebook: EntryTables
    refinements: Refinements
    synthesis: (
        np.ndarray
    )  # int16 (frequency weightings, B, 64 coefficients, 64 samples): the bases, with the frequency weighting undone
    odd_share: np.ndarray  # (BUCKETS,), as `build_entry_tables` took it
    references: int  # 0 for luma. Chroma is guided by up to two planes that were coded before it.

    def analysis_rows(self) -> np.ndarray:
        """int16 (64 B, 64 + mean features): takes a residual and the features to each coefficient less its mean."""
        bases, means = self.codebook.bases, self.refinements.means.astype(np.int16)
        rows = np.concatenate([bases, -means << BASIS_BITS - MEAN_BITS], 2) if len(means) else bases
        return rows.reshape(-1, rows.shape[2])

    @property
    def logit_count(self) -> int:
        return GAINS + len(self.codebook.bases)

    @property
    def hint_count(self) -> int:
        features = self.refinements.spreads.shape[2] + self.refinements.means.shape[2]
        return FEATURE_HINT + features if features else 0


@dataclass(frozen=True, eq=False)
class LearnedModel:
    luma: PlaneModel
    chroma: PlaneModel
    filter: Convolutional
    chroma_step: int  # in 1/256 of luma's
    generation: int
    step_scale: int  # in 1/256: takes a quality's step to the one that gives its usual PSNR with this model

    @property
    def calibration(self) -> Calibration:
        return Calibration(self.generation, self.chroma_step, self.step_scale, self.luma.codebook.rate_weight)

    def plane(self, number: int) -> PlaneModel:
        return self.chroma if number else self.luma


def _bin_centres() -> np.ndarray:
    doubled = 2 * np.arange(COST_BINS) + 1
    fine, coarse = doubled << FINE_BIN_SHIFT - 1, doubled - 2 * COARSE_BIN_OFFSET << COARSE_BIN_SHIFT - 1
    return np.concatenate([fine[:FINE_BINS], coarse[FINE_BINS:]])


def _prices(
    frequencies: np.ndarray, points: np.ndarray, odd_share: np.ndarray, rate_weight: int
) -> tuple[np.ndarray, np.ndarray]:
    """The rates and the estimates."""
    level, table = np.arange(LEVELS), np.arange(2 * BUCKETS)[:, None]
    raw_bits = TOKEN_RAW_BITS[TOKEN_OF] + (level > 0)
    lengths = code_lengths(frequencies)[:, TOKEN_OF] + (raw_bits << LOG_BITS)
    rates = lengths * rate_weight >> LOG_BITS
    magnitude = _bin_centres()
    lower = (magnitude + HALF_STEP * (table & 1)) >> COEFFICIENT_BITS
    cost = np.minimum(*((magnitude - points[table, k]) ** 2 + rates[table, k] for k in (lower, lower + 1)))
    share = odd_share.astype(np.int64)[:, None]
    mixed = (cost[::2] * ((1 << SHARE_BITS) - share) + cost[1::2] * share) >> SHARE_BITS
    return np.ascontiguousarray(rates, np.int32), np.minimum(mixed, np.iinfo(np.int16).max).astype(np.int16)


def build_entry_tables(
    bases: np.ndarray,
    buckets: np.ndarray,
    basis_bias: np.ndarray,
    frequencies: np.ndarray,
    centroids: np.ndarray,
    odd_share: np.ndarray,
    rate_weight: int,
) -> EntryTables:
    """centroids: (2 BUCKETS, 3) offsets of levels 1, 2 and over. odd_share: (BUCKETS,) use of odd states, in 1/256."""
    level, table = np.arange(LEVELS), np.arange(2 * BUCKETS)[:, None]
    points = (STEP * level - HALF_STEP * (table & 1) + centroids[:, np.clip(level - 1, 0, 2)]) * (level > 0)
    points = np.ascontiguousarray(points, np.int32)
    starts = np.pad(frequencies.cumsum(1), ((0, 0), (1, 0))).astype(np.int32)
    rates, estimates = _prices(frequencies, points, odd_share, rate_weight)
    return EntryTables(bases, buckets, basis_bias, starts, points, rates, estimates, rate_weight)


def repriced(plane: PlaneModel, rate_weight: int) -> PlaneModel:
    """The same entries, searched with another λ."""
    entries = plane.codebook
    rates, estimates = _prices(np.diff(entries.starts), entries.points, plane.odd_share, rate_weight)
    return replace(plane, codebook=entries._replace(rates=rates, estimates=estimates, rate_weight=rate_weight))


def priced_for(model: LearnedModel, share: int) -> LearnedModel:
    """The model with this share of its λ. Its streams are read as the model's own."""
    if share == WHOLE:
        return model
    luma, chroma = (
        repriced(plane, max(share_of(plane.codebook.rate_weight, share), 1)) for plane in (model.luma, model.chroma)
    )
    return replace(model, luma=luma, chroma=chroma)
