"""The prior's integer copy: how it is made from the network, checked, and held in a model. See docs/format.md."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.choice import CPU
from smvq_torch.errors import ModelError
from smvq_torch.models.store import Model
from smvq_torch.prior.network import ACTIVATION_BITS, ACTIVATION_LIMIT, EMBEDDING, Design

FLAG = 1 << ACTIVATION_BITS  # the input for two neighbours that are equal
TILE = 16  # a hidden layer's size is a multiple of this
MOST_HIDDEN = 1024
_WEIGHT_LIMIT = 32767
_SUM_LIMIT = 1 << 30
_LEAST_SHIFT, _MOST_SHIFT = 6, 24  # so that no output passes 2**24, and a logit with all its copies fits 32 bits
_QUERY_BITS = 12
_LOG2_E = 1.4426950408889634  # written out, since libraries may differ in a logarithm's last bit


class Dense(NamedTuple):
    """y = (weight @ x + bias) >> shift, for inputs within ±ACTIVATION_LIMIT."""

    weight: np.ndarray  # int16 (outputs, inputs)
    bias: np.ndarray  # int32 (outputs,)
    shift: np.ndarray  # int32 (outputs,)

    def fits(self) -> bool:
        sums = np.abs(self.weight, dtype=np.int32).sum(1, np.int64) * ACTIVATION_LIMIT + np.abs(
            self.bias, dtype=np.int64
        )
        return bool(sums.max() <= _SUM_LIMIT and _LEAST_SHIFT <= self.shift.min() <= self.shift.max() <= _MOST_SHIFT)


@dataclass(frozen=True, eq=False)
class IntegerPrior:
    design: Design
    embedding: np.ndarray  # int16, within ±ACTIVATION_LIMIT
    first: Dense  # of the neighbours' embeddings, the position's, and a flag for each pair of neighbours
    second: Dense
    heads: Dense  # the groups' logits and the neighbours'; and with members, the neighbours' again and the query
    members: Dense | None  # each codeword's logit, from the query

    def tensors(self, prefix: str = "") -> dict[str, np.ndarray]:
        tensors = {f"{prefix}embedding": self.embedding}
        for name in ("first", "second", "heads", "members"):
            if (layer := getattr(self, name)) is not None:
                tensors |= {f"{prefix}{name}.{part}": array for part, array in layer._asdict().items()}
        return tensors

    @functools.cached_property
    def model(self) -> Model:
        return Model(self.tensors())


def _dense(weight: np.ndarray, bias: np.ndarray) -> Dense:
    """Each row gets the largest shift at which its sums fit. Only exact steps decide, so every machine agrees."""
    sizes = np.abs(weight)
    bias = bias * 2**ACTIVATION_BITS
    too_large = ModelError("the prior's weights are too large for its integer copy, as after training has diverged")
    if max(sizes.max(), np.abs(bias).max()) > _SUM_LIMIT:
        raise too_large
    # An upper bound of the sum of a row's sizes, in whole units of 2**-16. Rounding adds at most 1/2 for each weight.
    totals = np.ceil(sizes * 2**16).astype(np.int64).sum(1) / 2**16
    room = (_SUM_LIMIT - ACTIVATION_LIMIT * weight.shape[1]) / (totals * ACTIVATION_LIMIT + np.abs(bias) + 1)
    room = np.minimum(room, _WEIGHT_LIMIT / np.maximum(sizes.max(1), 2.0**-_MOST_SHIFT))
    shift = np.minimum(np.frexp(room)[1] - 1, _MOST_SHIFT).astype(np.int32)
    if shift.min() < _LEAST_SHIFT:
        raise too_large
    whole = np.rint(np.ldexp(weight, shift[:, None])).astype(np.int16)
    return Dense(whole, np.rint(np.ldexp(bias + 0.5, shift)).astype(np.int32), shift)  # the half makes the shift round


def _on_host(tensor: Tensor) -> np.ndarray:
    array = tensor.detach().to(CPU, torch.float64).numpy()
    if not np.isfinite(array).all():
        raise ModelError("the prior's weights hold NaN or infinity")
    return array


def integer_copy(design: Design, parameters: Iterable[tuple[str, Tensor]]) -> IntegerPrior:
    """Of a `PriorNetwork`'s named parameters. Raises a ModelError if they are not finite, or too large."""
    floats = {name: _on_host(tensor) for name, tensor in parameters}
    count = design.codebook_size
    embedded = (design.neighbours + 1) * EMBEDDING
    # Large embeddings are scaled down by a power of two, and the weights that read them are scaled up.
    bits = min(ACTIVATION_BITS, math.frexp(ACTIVATION_LIMIT / max(np.abs(floats["embedding"]).max(), 1))[1] - 1)
    embedding = np.rint(np.ldexp(floats["embedding"], bits))
    first = floats["first.weight"].copy()
    first[:, :embedded] = np.ldexp(first[:, :embedded], ACTIVATION_BITS - bits)
    output = floats["output.weight"]
    query = floats["query.weight"]
    members = None
    if design.members == 1:  # a product of whole numbers under 2**53, so in any order of summing it is exact
        whole_query = np.rint(np.ldexp(query, _QUERY_BITS)).clip(-_SUM_LIMIT, _SUM_LIMIT)
        product = (torch.from_numpy(embedding[:count]) @ torch.from_numpy(whole_query)).numpy()
        output = output + np.ldexp(product, -bits - _QUERY_BITS)
    weights = [_LOG2_E * output, _LOG2_E * floats["copies.weight"]]
    biases = [_LOG2_E * floats["output.bias"], _LOG2_E * floats["copies.bias"]]
    if design.members > 1:
        weights = [*weights, query]
        biases = [*biases, np.zeros(EMBEDDING)]
        members = _dense(_LOG2_E * floats["embedding"][:count], _LOG2_E * floats["member_bias"])
    return IntegerPrior(
        design,
        embedding.astype(np.int16),
        _dense(first, floats["first.bias"]),
        _dense(floats["second.weight"], floats["second.bias"]),
        _dense(np.concatenate(weights), np.concatenate(biases)),
        members,
    )


def read_prior(model: Model, prefix: str, design: Design) -> IntegerPrior:
    """A prior without members. The hidden layers' sizes are the model's."""

    def dense(name: str, outputs: int | None, inputs: int) -> Dense:
        weight = model.get(f"{prefix}{name}.weight", np.int16, (outputs, inputs))
        layer = Dense(
            weight, *(model.get(f"{prefix}{name}.{part}", np.int32, (len(weight),)) for part in ("bias", "shift"))
        )
        if outputs is None and (len(weight) % TILE or len(weight) > MOST_HIDDEN):
            raise ModelError(
                f"{model.name}: {prefix}{name} must have a multiple of {TILE} outputs, up to {MOST_HIDDEN}"
            )
        if not layer.fits():
            raise ModelError(f"{model.name}: the sums of {prefix}{name} could overflow 32 bits")
        return layer

    rows = design.codebook_size + 1 + design.positions
    limits = (-ACTIVATION_LIMIT, ACTIVATION_LIMIT)
    embedding = model.get(f"{prefix}embedding", np.int16, (rows, EMBEDDING), limits)
    first = dense("first", None, (design.neighbours + 1) * EMBEDDING + design.pairs)
    second = dense("second", None, len(first.weight))
    heads = dense("heads", design.groups + design.neighbours, len(second.weight))
    return IntegerPrior(
        design._replace(hidden=(len(first.weight), len(second.weight))), embedding, first, second, heads, None
    )
