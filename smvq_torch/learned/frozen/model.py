"""Reading a `learned` model, and refusing one that could break the integer bounds."""

import numpy as np
import torch

from smvq_torch._runtime.memory.cache import cached
from smvq_torch.entropy.fixed_point import TOTAL
from smvq_torch.errors import ModelError
from smvq_torch.learned.filters.convolutional import read_convolutional
from smvq_torch.learned.frozen import entry_tables
from smvq_torch.learned.frozen.entry_tables import (
    BUCKETS,
    GAINS,
    EntryTables,
    LearnedModel,
    Network,
    PlaneModel,
    Refinements,
)
from smvq_torch.learned.frozen.shifts import LIKENESS_BITS, LOGIT_LIMIT, MEAN_BITS, UNWEIGHTING_BITS, WEIGHTED_LIMIT
from smvq_torch.learned.frozen.wiring import AREA, LIKELY, LOGIT_OUTPUT, NEIGHBOURS, input_count
from smvq_torch.learned.layers import read_layer, read_stack
from smvq_torch.learned.scales import STEP_SCALE_BITS, WEIGHTING_STRENGTHS, rounded
from smvq_torch.models.store import Model, made_for_another_method

_MAX_BASES = 128
_MAX_FEATURES = 64
_WEIGHTING_NORM_LIMIT = 16000  # keeps a weighted residual's sums within 32 bits
MEAN_SUM_LIMIT = 15 << MEAN_BITS  # of the magnitudes in a row; likewise for the coefficients
LIKENESS_WEIGHT_LIMIT = 16 << LIKENESS_BITS
FAST = "fast."  # before the names of the light path's tensors
_NO_REFINEMENTS = Refinements(
    *(np.zeros((0, 0, 0), np.int8) for _ in range(2)), *(np.zeros((0,) * rank, np.int16) for rank in (3, 2, 1, 2, 3))
)


def _entry_tables(model: Model, name: str, most_bases: int) -> EntryTables:
    bases = model.get(f"{name}.bases", np.int16, (None, AREA, AREA))
    if len(bases) % 16 or len(bases) > most_bases:
        raise ModelError(f"{model.name}: {name}.bases must hold a multiple of 16 bases, up to {most_bases}")
    if np.square(bases, dtype=np.int64).sum(2).max() > entry_tables.BASIS_NORM_LIMIT**2:
        raise ModelError(f"{model.name}: {name}.bases could overflow 32-bit sums")
    frequencies = model.get(f"{name}.frequencies", np.int32, (2 * BUCKETS, entry_tables.TOKENS), (1, TOTAL))
    if (frequencies.sum(1) != TOTAL).any():
        raise ModelError(f"{model.name}: each row of {name}.frequencies must add up to {TOTAL}")
    limit = LOGIT_LIMIT
    return entry_tables.build_entry_tables(
        bases,
        model.get(f"{name}.buckets", np.uint8, (len(bases), GAINS, AREA), (0, BUCKETS - 1)),
        model.get(f"{name}.basis_bias", np.int16, (GAINS, len(bases)), (-limit, limit)),
        frequencies,
        model.get(f"{name}.centroids", np.int16, (2 * BUCKETS, 3), (-24, 24)),
        model.get(f"{name}.odd_share", np.int16, (BUCKETS,), (0, 256)),
        model.number(f"{name}.rate_weight", 1, entry_tables.MAX_RATE_WEIGHT),
    )


def _features(model: Model, name: str, bases: int) -> np.ndarray:
    matrix = model.get(name, np.int8, (bases, AREA, None))
    if matrix.shape[2] % 16 or matrix.shape[2] > _MAX_FEATURES:
        raise ModelError(f"{model.name}: {name} must have a multiple of 16 features, up to {_MAX_FEATURES}")
    return matrix


def _refinements(model: Model, name: str, bases: int) -> Refinements:
    means = _features(model, f"{name}.means", bases)
    weightings = model.get("weightings", np.int16, (WEIGHTING_STRENGTHS, AREA, AREA))
    if np.abs(means.astype(np.int32)).sum(2).max() > MEAN_SUM_LIMIT:
        raise ModelError(f"{model.name}: {name}.means could overflow 32-bit sums")
    if np.square(weightings, dtype=np.int64).sum(2).max() > _WEIGHTING_NORM_LIMIT**2:
        raise ModelError(f"{model.name}: its weightings could overflow 32-bit sums")
    return Refinements(
        means,
        _features(model, f"{name}.spreads", bases),
        model.get(f"{name}.table", np.int16, (bases, GAINS, AREA)),
        model.get(f"{name}.tilt", np.int16, (bases, AREA)),
        model.get(f"{name}.likeness", np.int16, (LIKELY,), (0, LIKENESS_WEIGHT_LIMIT)),
        model.get(f"{name}.slope", np.int16, (GAINS, AREA)),
        weightings,
    )


def _synthesis(model: Model, bases: np.ndarray) -> np.ndarray:
    """float64 holds these sums exactly."""
    inverses = model.get("unweightings", np.int16, (WEIGHTING_STRENGTHS, AREA, AREA)).astype(np.float64)
    products = torch.from_numpy(bases.reshape(-1, AREA).astype(np.float64)) @ torch.from_numpy(inverses)
    whole = rounded(products.long(), UNWEIGHTING_BITS).clamp_(-WEIGHTED_LIMIT, WEIGHTED_LIMIT)
    return whole.short().numpy().reshape(WEIGHTING_STRENGTHS, *bases.shape)


def _plane(model: Model, name: str, references: int, luma: PlaneModel | None) -> PlaneModel:
    codebook = _entry_tables(model, name, len(luma.codebook.bases) if luma else _MAX_BASES)
    refinements, synthesis = _NO_REFINEMENTS, codebook.bases[None]
    if model.version > 1:
        refinements, synthesis = _refinements(model, name, len(codebook.bases)), _synthesis(model, codebook.bases)
    inputs = input_count(references)
    layers = read_stack(model, f"{name}.hidden", inputs, 1)
    width, features = len(layers[0].weight), refinements.spreads.shape[2] + refinements.means.shape[2]
    outputs = LOGIT_OUTPUT + GAINS + len(codebook.bases) + features
    layers.append(read_layer(model, f"{name}.output", inputs + width, outputs))
    tags = entry_tables.tag_count(len((luma.codebook if luma else codebook).bases))
    network = Network(tuple(layers), model.get(f"{name}.embedding", np.int16, (NEIGHBOURS + references, tags, width)))
    return PlaneModel(network, codebook, refinements, synthesis, model.tensors[f"{name}.odd_share"], references)


def has_path(model: Model, fast: bool) -> bool:
    return f"{FAST * fast}luma.bases" in model and (model.version > 1 or not fast)


def parse_learned(model: Model, fast: bool = False) -> LearnedModel:
    """The model's main path, or its light one."""
    if not has_path(model, False):
        raise made_for_another_method(model, "learned", "smvq train learned")
    if not has_path(model, fast):
        raise ModelError(f"{model.name}: has no path for fast_decode; add one with `smvq train learned --fast-decode`")
    path, generation = FAST * fast, model.version
    luma = _plane(model, f"{path}luma", 0, None)
    post = read_convolutional(model, f"{path}filter")
    chroma, chroma_step = _plane(model, f"{path}chroma", 2, luma), model.number(f"{path}chroma_step", 64, 1024)
    step_scale = model.number(f"{path}step_scale", 64, 1024) if generation > 1 else 1 << STEP_SCALE_BITS
    return LearnedModel(luma, chroma, post, chroma_step, generation, step_scale)


learned_model = cached(parse_learned)
