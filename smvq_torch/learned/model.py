"""Reading a `learned` model, and refusing one that could break the integer bounds."""

import numpy as np

from smvq_torch.bitstream.fixed_point import TOTAL
from smvq_torch.errors import ModelError
from smvq_torch.learned import lattice
from smvq_torch.learned.lattice import BUCKETS, GAINS, Lattices, LearnedModel, Network, PlaneModel
from smvq_torch.learned.layers import Layer, check_layer
from smvq_torch.learned.scales import LOGIT_LIMIT
from smvq_torch.learned.slots import AREA, FILTER_INPUTS, FILTER_OUTPUTS, LOGIT_SLOT, NEIGHBOURS, input_count
from smvq_torch.models.store import Model
from smvq_torch.runtime.cache import kept

_MAX_WIDTH, _MAX_DEPTH, _MAX_BASES = 1024, 16, 128


def read_layer(model: Model, name: str, inputs: int, outputs: int | None) -> Layer:
    weight = model.get(f"{name}.weight", np.int16, (outputs, inputs))
    if outputs is None and (len(weight) % 16 or len(weight) > _MAX_WIDTH):
        raise ModelError(f"{model.name}: the width of {name} must be a multiple of 16, up to {_MAX_WIDTH}")
    layer = Layer(weight, model.get(f"{name}.bias", np.int32, (len(weight),)), model.number(f"{name}.shift", 1, 15))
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


def _plane(model: Model, name: str, guides: int, luma: PlaneModel | None) -> PlaneModel:
    lattices = _lattices(model, name, len(luma.lattices.bases) if luma else _MAX_BASES)
    inputs = input_count(guides)
    layers = _stack(model, f"{name}.hidden", inputs, 1)
    width = len(layers[0].weight)
    layers.append(read_layer(model, f"{name}.output", inputs + width, LOGIT_SLOT + GAINS + len(lattices.bases)))
    tags = lattice.tag_count(len((luma.lattices if luma else lattices).bases))
    embedding = model.get(f"{name}.embedding", np.int16, (NEIGHBOURS + guides, tags, width))
    return PlaneModel(Network(tuple(layers), embedding), lattices, model.tensors[f"{name}.odd_share"], guides)


def parse_learned(model: Model) -> LearnedModel:
    if "luma.bases" not in model:
        raise ModelError(f"{model.name}: not a model for the method learned; make one with `smvq train learned`")
    luma = _plane(model, "luma", 0, None)
    post = _stack(model, "filter.hidden", FILTER_INPUTS, 9)
    post.append(read_layer(model, "filter.output", 9 * len(post[0].weight), FILTER_OUTPUTS))
    return LearnedModel(luma, _plane(model, "chroma", 2, luma), tuple(post), model.number("chroma_step", 64, 1024))


learned_model = kept(parse_learned)
