"""The prior's integer copy: how it is made from the network, checked, and held in a model. See docs/format.md."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from smvq_torch.errors import ModelError
from smvq_torch.models.store import Model
from smvq_torch.prior.network import ACTIVATION_BITS, ACTIVATION_LIMIT, EMBEDDING, Design

FLAG = 1 << ACTIVATION_BITS  # the input for two neighbours that are equal
TILE = 16  # a hidden layer's size is a multiple of this
MOST_HIDDEN = 1024
_WEIGHT_LIMIT = 32767
_SUM_LIMIT = 1 << 30
_LEAST_SHIFT, _MOST_SHIFT = 6, 24  # so that no output passes 2**24, and a logit with all its copies fits 32 bits
_QUERY_BITS = 12  # of the query's fraction, where it is folded into the output layer
_BOUND_UNITS = 2**16  # a bound on a row's sum is counted in whole parts of 1, so that it is exact
_LOG2_E = 1.4426950408889634  # written out, since libraries may differ in a logarithm's last bit


class Dense(NamedTuple):
    """A layer y = (weight @ x + bias) >> shift, for inputs within ±ACTIVATION_LIMIT."""

    weight: np.ndarray  # int16 (outputs, inputs)
    bias: np.ndarray  # int32 (outputs,)
    shift: np.ndarray  # int32 (outputs,)

    def fits(self) -> bool:
        """Return whether no sum can overflow, and all shifts are in range."""
        weight_sums = np.abs(self.weight, dtype=np.int32).sum(1, np.int64)
        largest_sums = weight_sums * ACTIVATION_LIMIT + np.abs(self.bias, dtype=np.int64)
        shifts_fit = self.shift.min() >= _LEAST_SHIFT and self.shift.max() <= _MOST_SHIFT
        return bool(largest_sums.max() <= _SUM_LIMIT and shifts_fit)


@dataclass(frozen=True, eq=False)
class IntegerPrior:
    """A `PriorNetwork` in integers, whose logits count 1/256 bit."""

    design: Design
    embedding: np.ndarray  # int16, within ±ACTIVATION_LIMIT
    first: Dense  # of the neighbours' embeddings, the position's, and a flag for each pair of neighbours
    second: Dense
    heads: Dense  # the groups' logits and the neighbours'; and with members, the neighbours' again and the query
    members: Dense | None  # each codeword's logit, from the query

    def tensors(self, prefix: str = "") -> dict[str, np.ndarray]:
        """Return the arrays under the names that a model has for them."""
        tensors = {f"{prefix}embedding": self.embedding}
        for name in ("first", "second", "heads", "members"):
            layer = getattr(self, name)
            if layer is not None:
                tensors |= {f"{prefix}{name}.{part}": array for part, array in layer._asdict().items()}
        return tensors

    @functools.cached_property
    def model(self) -> Model:
        return Model(self.tensors())


def _dense(weight: np.ndarray, bias: np.ndarray) -> Dense:
    """Round a layer to integers. Each row gets the largest shift at which its weights and its sums fit.

    Only exact steps decide, so every machine agrees.
    """
    sizes = np.abs(weight)
    bias = bias * 2**ACTIVATION_BITS
    too_large = ModelError("the prior's weights are too large for its integer copy, as after training has diverged")
    if max(sizes.max(), np.abs(bias).max()) > _SUM_LIMIT:
        raise too_large

    size_sums = np.ceil(sizes * _BOUND_UNITS).astype(np.int64).sum(1) / _BOUND_UNITS  # an upper bound for each row
    largest_sums = size_sums * ACTIVATION_LIMIT + np.abs(bias) + 1
    rounding = ACTIVATION_LIMIT * weight.shape[1]  # covers what rounding adds, which is at most 1/2 for each weight
    scale_for_sums = (_SUM_LIMIT - rounding) / largest_sums
    scale_for_weights = _WEIGHT_LIMIT / np.maximum(sizes.max(1), 2.0**-_MOST_SHIFT)
    _, exponent = np.frexp(np.minimum(scale_for_sums, scale_for_weights))
    shift = np.minimum(exponent - 1, _MOST_SHIFT).astype(np.int32)
    if shift.min() < _LEAST_SHIFT:
        raise too_large

    whole_weight = np.rint(np.ldexp(weight, shift[:, None])).astype(np.int16)
    whole_bias = np.rint(np.ldexp(bias + 0.5, shift)).astype(np.int32)  # the half makes the shift round
    return Dense(whole_weight, whole_bias, shift)


def _on_host(tensor: Tensor) -> np.ndarray:
    array = tensor.detach().cpu().double().numpy()
    if not np.isfinite(array).all():
        raise ModelError("the prior's weights hold NaN or infinity")
    return array


def _embedding_bits(embedding: np.ndarray) -> int:
    """Return the bits of the embeddings' fraction. Large embeddings get fewer, to stay within ACTIVATION_LIMIT."""
    largest = max(np.abs(embedding).max(), 1)
    _, exponent = math.frexp(ACTIVATION_LIMIT / largest)
    return min(ACTIVATION_BITS, exponent - 1)


def _first_layer(design: Design, floats: dict[str, np.ndarray], embedding_bits: int) -> Dense:
    """Return the first layer. Where the embeddings were scaled down, the weights that read them are scaled up."""
    embedded = (design.neighbours + 1) * EMBEDDING
    weight = floats["first.weight"].copy()
    weight[:, :embedded] = np.ldexp(weight[:, :embedded], ACTIVATION_BITS - embedding_bits)
    return _dense(weight, floats["first.bias"])


def _heads(design: Design, floats: dict[str, np.ndarray], embedding: np.ndarray, embedding_bits: int) -> Dense:
    """Return the last layer, with its logits in bits. Without members, the query is folded into the output."""
    output = floats["output.weight"]
    query = floats["query.weight"]
    if design.members == 1:  # a product of whole numbers under 2**53, so in any order of summing it is exact
        whole_words = embedding[: design.codebook_size]
        whole_query = np.rint(np.ldexp(query, _QUERY_BITS)).clip(-_SUM_LIMIT, _SUM_LIMIT)
        product = (torch.from_numpy(whole_words) @ torch.from_numpy(whole_query)).numpy()
        output = output + np.ldexp(product, -embedding_bits - _QUERY_BITS)
    weights = [_LOG2_E * output, _LOG2_E * floats["copies.weight"]]
    biases = [_LOG2_E * floats["output.bias"], _LOG2_E * floats["copies.bias"]]
    if design.members > 1:
        weights.append(query)
        biases.append(np.zeros(EMBEDDING))
    return _dense(np.concatenate(weights), np.concatenate(biases))


def integer_copy(design: Design, parameters: Iterable[tuple[str, Tensor]]) -> IntegerPrior:
    """Round a `PriorNetwork`'s named weights to integers. Raises a ModelError if they are not finite, or too large."""
    floats = {name: _on_host(tensor) for name, tensor in parameters}
    embedding_bits = _embedding_bits(floats["embedding"])
    embedding = np.rint(np.ldexp(floats["embedding"], embedding_bits))
    members = None
    if design.members > 1:
        words = floats["embedding"][: design.codebook_size]
        members = _dense(_LOG2_E * words, _LOG2_E * floats["member_bias"])
    return IntegerPrior(
        design,
        embedding=embedding.astype(np.int16),
        first=_first_layer(design, floats, embedding_bits),
        second=_dense(floats["second.weight"], floats["second.bias"]),
        heads=_heads(design, floats, embedding, embedding_bits),
        members=members,
    )


def _read_layer(model: Model, name: str, *, inputs: int, outputs: int | None = None) -> Dense:
    """Read and check a layer. Without `outputs` it is a hidden one, whose size is the model's choice."""
    weight = model.get(f"{name}.weight", np.int16, (outputs, inputs))
    bias = model.get(f"{name}.bias", np.int32, (len(weight),))
    shift = model.get(f"{name}.shift", np.int32, (len(weight),))
    if outputs is None and (len(weight) % TILE or len(weight) > MOST_HIDDEN):
        raise ModelError(f"{model.name}: {name} must have a multiple of {TILE} outputs, up to {MOST_HIDDEN}")
    layer = Dense(weight, bias, shift)
    if not layer.fits():
        raise ModelError(f"{model.name}: the sums of {name} could overflow 32 bits")
    return layer


def read_prior(model: Model, prefix: str, design: Design) -> IntegerPrior:
    """Read and check a model's prior, which has no members. The hidden layers' sizes are the model's."""
    rows = design.codebook_size + 1 + design.positions
    limits = (-ACTIVATION_LIMIT, ACTIVATION_LIMIT)
    embedding = model.get(f"{prefix}embedding", np.int16, (rows, EMBEDDING), limits)
    first = _read_layer(model, f"{prefix}first", inputs=(design.neighbours + 1) * EMBEDDING + design.pairs)
    second = _read_layer(model, f"{prefix}second", inputs=len(first.weight))
    heads = _read_layer(model, f"{prefix}heads", inputs=len(second.weight), outputs=design.groups + design.neighbours)
    design = design._replace(hidden=(len(first.weight), len(second.weight)))
    return IntegerPrior(design, embedding, first, second, heads, members=None)
