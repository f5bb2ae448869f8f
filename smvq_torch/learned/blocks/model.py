"""The block coder's part of a third-generation model file, checked so that no sum of the decoder can pass 32 bits."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smvq_torch.entropy.fixed_point import TOTAL
from smvq_torch.errors import ModelError
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.plan import Calibration
from smvq_torch.learned.scales import HALF_STEP, WEIGHTING_STRENGTHS
from smvq_torch.models.store import Model

KINDS = ("luma", "chroma")
MAX_RATE_WEIGHT = 4096
BIAS_LIMIT = 1 << 24
CENTROID_LIMIT = HALF_STEP - 1
PREDICTION_SHIFTS = (4, 15)
_FREQUENCY_WEIGHTS = (1 << c.FREQUENCY_WEIGHT_BITS, 4 << c.FREQUENCY_WEIGHT_BITS)
_WEIGHTS = (-c.WEIGHT_LIMIT, c.WEIGHT_LIMIT)
_ORTHONORMAL_WITHIN = 1 / 16


class Dense(NamedTuple):
    weight: np.ndarray  # int8 (outputs, inputs)
    bias: np.ndarray  # int32 (outputs,)


class Codebook(NamedTuple):
    """The modes for one size of block in one kind of plane, and the network that gives their probabilities."""

    size: int
    band: int
    first_tag: int  # the mode tag of its mode 0
    predictors: np.ndarray  # int8 (modes, band², context)
    prediction_shifts: np.ndarray  # uint8 (band²,)
    bases: np.ndarray  # int8 (modes, coefficients, band²)
    row_scales: np.ndarray  # uint16 (modes, coefficients)
    places: np.ndarray  # int8 (modes, GAINS, coefficients)
    spreads: np.ndarray  # int8 (modes, coefficients, SPREAD_FEATURES)
    gain_biases: np.ndarray  # int16 (modes, GAINS)
    splits: np.ndarray  # int8 (sources, tags). The smallest blocks are never split, and have no sources here.
    edges: np.ndarray  # int8 (EDGE_FEATURES, context)
    hidden: Dense
    embedding: np.ndarray  # int8 (sources, tags, hidden)
    heads: Dense

    @property
    def side(self) -> int:
        return c.UNIT << self.size

    @property
    def halvings(self) -> int:
        """The number of times that a block's line is halved to make its context."""
        return (self.side // self.band).bit_length() - 1


@dataclass(frozen=True, eq=False)
class BlockModel:
    codebooks: tuple[Codebook, ...]  # luma's for each size, and then chroma's
    # For each size, int16 (WEIGHTING_STRENGTHS, side, side): each frequency's weight.
    weighting_strengths: tuple[np.ndarray, ...]
    frequencies: np.ndarray  # int32 (2 BUCKETS, ALPHABET): of token 0, and of each other token with one sign
    centroids: np.ndarray  # int8 (2 BUCKETS, 3): how far levels 1, 2 and over are moved
    odd_share: np.ndarray  # uint8 (BUCKETS,): how often the trellis is in an odd state, in 1/256
    calibration: Calibration


def codebook_name(kind: str, size: int) -> str:
    return f"{kind}.{c.UNIT << size}"


def scaled_bases(bases: np.ndarray, row_scales: np.ndarray) -> np.ndarray:
    """Return the bases times their rows' scales, as int64 in units of 2**-(BASIS_BITS + ROW_SCALE_BITS)."""
    return bases.astype(np.int64) * row_scales[..., None]


def _dense(model: Model, name: str, outputs: int | None, inputs: int) -> Dense:
    weight = model.get(f"{name}.weight", np.int8, (outputs, inputs), _WEIGHTS)
    bias = model.get(f"{name}.bias", np.int32, (len(weight),), (-BIAS_LIMIT, BIAS_LIMIT))
    return Dense(weight, bias)


def _check(model: Model, holds: bool, what: str) -> None:
    if not holds:
        raise ModelError(f"{model.name}: {what}")


def _bases(model: Model, name: str, size: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Read and check a codebook's bases. Returns them, their rows' scales and their band."""
    bases = model.get(f"{name}.bases", np.int8, (None, None, None))
    modes, coefficients, frequencies = bases.shape
    band = math.isqrt(frequencies)
    is_band = band**2 == frequencies and band in c.BANDS and band <= c.UNIT << size
    _check(model, is_band, f"{name}.bases has {frequencies} frequencies, which is no band of its blocks")
    _check(model, modes % c.ALPHABET == 0 and modes <= c.MAX_MODES, f"{name} cannot have {modes} modes")
    fits = coefficients % c.ALPHABET == 0 and coefficients <= min(frequencies, c.MAX_COEFFICIENTS)
    _check(model, fits, f"{name} cannot have {coefficients} coefficients")
    row_scales = model.get(f"{name}.row_scales", np.uint16, (modes, coefficients))
    norms = np.einsum("mkf,mkf->mk", bases, bases, dtype=np.int32) * row_scales.astype(np.float64) ** 2
    errors = np.abs(norms / 4.0 ** (c.BASIS_BITS + c.ROW_SCALE_BITS) - 1)
    _check(model, errors.max() < _ORTHONORMAL_WITHIN, f"{name}.bases has a vector whose length is not 1")
    return bases, row_scales, band


def _codebook(model: Model, kind: str, size: int, first_tag: int) -> Codebook:
    name = codebook_name(kind, size)
    bases, row_scales, band = _bases(model, name, size)
    modes, coefficients, frequencies = bases.shape
    context = c.CONTEXT_SIDES * band
    hidden = _dense(model, f"{name}.hidden", outputs=None, inputs=c.EDGE_FEATURES + c.SIDE_FEATURES)
    width = len(hidden.bias)
    heads = c.MODE_HEAD + 2 * modes // c.ALPHABET
    _check(model, width % c.HIDDEN_TILE == 0 and width <= c.MAX_HIDDEN, f"{name} cannot have {width} hidden units")
    sources = c.LUMA_SOURCES if kind == "luma" else c.CHROMA_SOURCES
    embedding = model.get(f"{name}.embedding", np.int8, (sources, None, width))
    tags = embedding.shape[1]
    return Codebook(
        size=size,
        band=band,
        first_tag=first_tag,
        predictors=model.get(f"{name}.predictors", np.int8, (modes, frequencies, context)),
        prediction_shifts=model.get(f"{name}.prediction_shifts", np.uint8, (frequencies,), PREDICTION_SHIFTS),
        bases=bases,
        row_scales=row_scales,
        places=model.get(f"{name}.places", np.int8, (modes, c.GAINS, coefficients)),
        spreads=model.get(f"{name}.spreads", np.int8, (modes, coefficients, c.SPREAD_FEATURES)),
        gain_biases=model.get(f"{name}.gain_biases", np.int16, (modes, c.GAINS)),
        splits=model.get(f"{name}.splits", np.int8, (sources, tags)) if size else np.zeros((0, tags), np.int8),
        edges=model.get(f"{name}.edges", np.int8, (c.EDGE_FEATURES, context), _WEIGHTS),
        hidden=hidden,
        embedding=embedding,
        heads=_dense(model, f"{name}.heads", outputs=c.ALPHABET * heads, inputs=width),
    )


def _codebooks(model: Model) -> tuple[Codebook, ...]:
    books = []
    tags = 0
    for kind in KINDS:
        first_tag = c.FIRST_MODE_TAG
        for size in range(c.SIZES):
            books.append(_codebook(model, kind, size, first_tag))
            first_tag += len(books[-1].bases)
        tags = max(tags, first_tag)  # chroma's networks read luma's tags too
        for codebook in books[-c.SIZES :]:
            name = codebook_name(kind, codebook.size)
            _check(model, codebook.embedding.shape[1] == tags, f"{name}.embedding should have {tags} tags")
    return tuple(books)


def _weighting(model: Model, size: int) -> np.ndarray:
    side = c.UNIT << size
    weights = model.get(f"emphasis.{side}", np.int16, (WEIGHTING_STRENGTHS, side, side), _FREQUENCY_WEIGHTS)
    first_weights = model.tensors[f"emphasis.{c.UNIT}"][:, 0, 0]
    is_alike = (weights[:, 0, 0] == first_weights).all()
    is_greatest = (weights.max((1, 2)) == first_weights).all()
    expectation = f"emphasis.{side} should be greatest at frequency 0, and alike there for all sizes"
    _check(model, bool(is_alike and is_greatest), expectation)
    return weights


def parse_blocks(model: Model) -> BlockModel:
    tables = 2 * c.BUCKETS
    frequencies = model.get("tokens.frequencies", np.int32, (tables, c.ALPHABET), (1, TOTAL))
    totals = 2 * frequencies.sum(1) - frequencies[:, 0]  # each token but 0 has an interval for each sign
    _check(model, bool((totals == TOTAL).all()), f"tokens.frequencies do not add up to {TOTAL}")
    return BlockModel(
        codebooks=_codebooks(model),
        weighting_strengths=tuple(_weighting(model, size) for size in range(c.SIZES)),
        frequencies=frequencies,
        centroids=model.get("tokens.centroids", np.int8, (tables, 3), (-CENTROID_LIMIT, CENTROID_LIMIT)),
        odd_share=model.get("tokens.odd_share", np.uint8, (c.BUCKETS,)),
        calibration=Calibration(
            generation=3,
            chroma_step=model.number("chroma_step", 64, 1020),
            step_scale=model.number("step_scale", 64, 1024),
            rate_weight=model.number("rate_weight", 1, MAX_RATE_WEIGHT),
        ),
    )
