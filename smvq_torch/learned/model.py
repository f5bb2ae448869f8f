"""Reading a `learned` model, and refusing one that could break the integer bounds."""

import numpy as np
import torch

from smvq_torch.bitstream.fixed_point import TOTAL
from smvq_torch.errors import ModelError
from smvq_torch.learned import lattice
from smvq_torch.learned.lattice import (
    BUCKETS,
    EMPHASES,
    GAINS,
    Lattices,
    LearnedModel,
    Network,
    PlaneModel,
    Refinements,
)
from smvq_torch.learned.layers import MAX_SHIFT, Layer, check_layer
from smvq_torch.learned.scales import (
    LIKENESS_BITS,
    LOGIT_LIMIT,
    MEAN_BITS,
    STEP_SCALE_BITS,
    UNWEIGHTING_BITS,
    WEIGHTED_LIMIT,
    rounded,
)
from smvq_torch.learned.slots import AREA, FILTER_INPUTS, FILTER_OUTPUTS, LIKELY, LOGIT_SLOT, NEIGHBOURS, input_count
from smvq_torch.models.store import Model
from smvq_torch.runtime.memory.kept import kept

_MAX_WIDTH, _MAX_DEPTH, _MAX_BASES = 1024, 16, 128
_MAX_FEATURES = 64
_WEIGHTING_NORM_LIMIT = 16000  # keeps a weighted residual's sums within 32 bits
MEAN_SUM_LIMIT = 15 << MEAN_BITS  # of the magnitudes in a row; likewise for the coefficients
LIKENESS_WEIGHT_LIMIT = 16 << LIKENESS_BITS
FAST = "fast."  # before the names of the light path's tensors
_NO_REFINEMENTS = Refinements(
    *(np.zeros((0, 0, 0), np.int8) for _ in range(2)), *(np.zeros((0,) * rank, np.int16) for rank in (3, 2, 1, 2, 3))
)


def read_layer(model: Model, name: str, inputs: int, outputs: int | None) -> Layer:
    first_generation = model.version == 1
    weight = model.get(f"{name}.weight", np.int16 if first_generation else np.int8, (outputs, inputs))
    if outputs is None and (len(weight) % 16 or len(weight) > _MAX_WIDTH):
        raise ModelError(f"{model.name}: the width of {name} must be a multiple of 16, up to {_MAX_WIDTH}")
    shift = model.get(f"{name}.shift", np.int32, (1 if first_generation else len(weight),), (1, MAX_SHIFT))
    layer = Layer(weight, model.get(f"{name}.bias", np.int32, (len(weight),)), np.resize(shift, len(weight)))
    try:
        check_layer(layer, name)
    except ModelError as error:
        raise ModelError(f"{model.name}: {error}") from None
    return layer


def _stack(model: Model, name: str, inputs: int, taps: int) -> list[Layer]:
    """Hidden layers name.0, name.1, ..., all of one width."""
    layers = [read_layer(model, f"{name}.0", taps * inputs, None)]
    width = len(layers[0].weight)
    while f"{name}.{len(layers)}.weight" in model:
        if len(layers) == _MAX_DEPTH:
            raise ModelError(f"{model.name}: {name} has more than {_MAX_DEPTH} layers")
        layers.append(read_layer(model, f"{name}.{len(layers)}", taps * width, width))
    return layers


def _lattices(model: Model, name: str, most_bases: int) -> Lattices:
    bases = model.get(f"{name}.bases", np.int16, (None, AREA, AREA))
    if len(bases) % 16 or len(bases) > most_bases:
        raise ModelError(f"{model.name}: {name}.bases must hold a multiple of 16 bases, up to {most_bases}")
    if np.square(bases, dtype=np.int64).sum(2).max() > lattice.BASIS_NORM_LIMIT**2:
        raise ModelError(f"{model.name}: {name}.bases could overflow 32-bit sums")
    frequencies = model.get(f"{name}.frequencies", np.int32, (2 * BUCKETS, lattice.TOKENS), (1, TOTAL))
    if (frequencies.sum(1) != TOTAL).any():
        raise ModelError(f"{model.name}: each row of {name}.frequencies must add up to {TOTAL}")
    limit = LOGIT_LIMIT
    return lattice.build_lattices(
        bases,
        model.get(f"{name}.buckets", np.uint8, (len(bases), GAINS, AREA), (0, BUCKETS - 1)),
        model.get(f"{name}.basis_bias", np.int16, (GAINS, len(bases)), (-limit, limit)),
        frequencies,
        model.get(f"{name}.centroids", np.int16, (2 * BUCKETS, 3), (-24, 24)),
        model.get(f"{name}.odd_share", np.int16, (BUCKETS,), (0, 256)),
        model.number(f"{name}.rate_weight", 1, lattice.MAX_RATE_WEIGHT),
    )


def _features(model: Model, name: str, bases: int) -> np.ndarray:
    matrix = model.get(name, np.int8, (bases, AREA, None))
    if matrix.shape[2] % 16 or matrix.shape[2] > _MAX_FEATURES:
        raise ModelError(f"{model.name}: {name} must have a multiple of 16 features, up to {_MAX_FEATURES}")
    return matrix


def _refinements(model: Model, name: str, bases: int) -> Refinements:
    means = _features(model, f"{name}.means", bases)
    weightings = model.get("weightings", np.int16, (EMPHASES, AREA, AREA))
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
    inverses = model.get("unweightings", np.int16, (EMPHASES, AREA, AREA)).astype(np.float64)
    products = torch.from_numpy(bases.reshape(-1, AREA).astype(np.float64)) @ torch.from_numpy(inverses)
    whole = rounded(products.long(), UNWEIGHTING_BITS).clamp_(-WEIGHTED_LIMIT, WEIGHTED_LIMIT)
    return whole.short().numpy().reshape(EMPHASES, *bases.shape)


def _plane(model: Model, name: str, guides: int, luma: PlaneModel | None) -> PlaneModel:
    lattices = _lattices(model, name, len(luma.lattices.bases) if luma else _MAX_BASES)
    refinements, synthesis = _NO_REFINEMENTS, lattices.bases[None]
    if model.version > 1:
        refinements, synthesis = _refinements(model, name, len(lattices.bases)), _synthesis(model, lattices.bases)
    inputs = input_count(guides)
    layers = _stack(model, f"{name}.hidden", inputs, 1)
    width, features = len(layers[0].weight), refinements.spreads.shape[2] + refinements.means.shape[2]
    outputs = LOGIT_SLOT + GAINS + len(lattices.bases) + features
    layers.append(read_layer(model, f"{name}.output", inputs + width, outputs))
    tags = lattice.tag_count(len((luma.lattices if luma else lattices).bases))
    network = Network(tuple(layers), model.get(f"{name}.embedding", np.int16, (NEIGHBOURS + guides, tags, width)))
    return PlaneModel(network, lattices, refinements, synthesis, model.tensors[f"{name}.odd_share"], guides)


def has_path(model: Model, fast: bool) -> bool:
    return f"{FAST * fast}luma.bases" in model and (model.version > 1 or not fast)


def parse_learned(model: Model, fast: bool = False) -> LearnedModel:
    """The model's main path, or its light one."""
    if not has_path(model, False):
        raise ModelError(f"{model.name}: not a model for the method learned; make one with `smvq train learned`")
    if not has_path(model, fast):
        raise ModelError(f"{model.name}: has no path for fast_decode; add one with `smvq train learned --fast-decode`")
    path, generation = FAST * fast, model.version
    luma = _plane(model, f"{path}luma", 0, None)
    post = _stack(model, f"{path}filter.hidden", FILTER_INPUTS[generation], 9)
    post.append(read_layer(model, f"{path}filter.output", 9 * len(post[0].weight), FILTER_OUTPUTS))
    chroma, chroma_step = _plane(model, f"{path}chroma", 2, luma), model.number(f"{path}chroma_step", 64, 1024)
    step_scale = model.number(f"{path}step_scale", 64, 1024) if generation > 1 else 1 << STEP_SCALE_BITS
    return LearnedModel(luma, chroma, tuple(post), chroma_step, generation, step_scale)


learned_model = kept(parse_learned)
