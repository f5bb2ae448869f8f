"""Exact integer layers: weights of 8 bits, or 16 in the first generation, activations of 16 and sums of 32."""

from typing import NamedTuple

import numpy as np

from smvq_torch.errors import ModelError
from smvq_torch.learned.scales import LIMIT, ONE
from smvq_torch.models.store import Model

SUM_LIMIT = 2**31 - 1
MAX_SHIFT = 15
BYTE_LIMIT = 127
_WORD_LIMIT = 2**15 - 1
_WIDTH_MULTIPLE = 16
_MAX_WIDTH = 1024
_MAX_DEPTH = 16
_TOO_LARGE = "a layer's weights are too large for integer arithmetic, or are not finite"


class Layer(NamedTuple):
    """An integer layer, which computes y = (weight @ x + bias) >> shift."""

    weight: np.ndarray  # int8 or int16 (outputs, inputs)
    bias: np.ndarray  # int32 (outputs,)
    shift: np.ndarray  # int32 (outputs,)


def rounding_layer(weight: np.ndarray, shift: int) -> Layer:
    """Return the layer that computes y = rounded(weight @ x, shift)."""
    biases = np.full(len(weight), 1 << (shift - 1), np.int32)
    shifts = np.full(len(weight), shift, np.int32)
    return Layer(weight, biases, shifts)


def largest_sum(weight: np.ndarray, bias: np.ndarray) -> float:
    """Return the greatest magnitude that a sum can reach, with inputs within ±LIMIT."""
    products = np.abs(weight.astype(np.float64)).sum(1) * LIMIT
    return float((products + np.abs(bias.astype(np.float64))).max())


def _scaled(weight: np.ndarray, bias: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scale a float layer's weight and bias to whole numbers. The bias gets a half, so that the shift rounds."""
    factor = 2.0**shift
    whole_weight = np.rint(weight.astype(np.float64) * factor[:, None])
    whole_bias = np.rint((bias.astype(np.float64) * ONE + 0.5) * factor)
    return whole_weight, whole_bias


def quantise_layer(weight: np.ndarray, bias: np.ndarray) -> Layer:
    """Return the most precise layer of 16 bits, with one shift, that cannot overflow."""
    for amount in range(MAX_SHIFT, 0, -1):
        shift = np.full(len(weight), amount, np.int32)
        whole_weight, whole_bias = _scaled(weight, bias, shift)
        if np.abs(whole_weight).max() <= _WORD_LIMIT and largest_sum(whole_weight, whole_bias) <= SUM_LIMIT:
            return Layer(whole_weight.astype(np.int16), whole_bias.astype(np.int32), shift)
    raise ModelError(_TOO_LARGE)


def quantise_to_bytes(weight: np.ndarray, bias: np.ndarray, shift: np.ndarray) -> Layer:
    whole_weight, whole_bias = _scaled(weight, bias, shift)
    whole_weight = np.clip(whole_weight, -BYTE_LIMIT, BYTE_LIMIT)
    if not largest_sum(whole_weight, whole_bias) <= SUM_LIMIT:  # NaN fails this too
        raise ModelError(_TOO_LARGE)
    return Layer(whole_weight.astype(np.int8), whole_bias.astype(np.int32), shift.astype(np.int32))


def dequantise_layer(layer: Layer) -> tuple[np.ndarray, np.ndarray]:
    factor = 2.0**layer.shift
    weight = layer.weight / factor[:, None]
    bias = (layer.bias / factor - 0.5) / ONE
    return weight, bias


def layer_tensors(name: str, layer: Layer) -> dict[str, np.ndarray]:
    """Return a layer's tensors for a model file. A layer of 16 bits stores one shift for all its outputs."""
    shift = layer.shift if layer.weight.dtype == np.int8 else layer.shift[:1]
    return {f"{name}.weight": layer.weight, f"{name}.bias": layer.bias, f"{name}.shift": shift}


def read_layer(model: Model, name: str, inputs: int, outputs: int | None) -> Layer:
    """Read and check a layer. If `outputs` is None, the model file chooses the width."""
    first_generation = model.version == 1
    weight_type = np.int16 if first_generation else np.int8
    weight = model.get(f"{name}.weight", weight_type, (outputs, inputs))
    width = len(weight)
    if outputs is None and (width % _WIDTH_MULTIPLE or width > _MAX_WIDTH):
        raise ModelError(
            f"{model.name}: the width of {name} must be a multiple of {_WIDTH_MULTIPLE}, up to {_MAX_WIDTH}"
        )
    stored_shifts = 1 if first_generation else width
    shift = model.get(f"{name}.shift", np.int32, (stored_shifts,), (1, MAX_SHIFT))
    bias = model.get(f"{name}.bias", np.int32, (width,))
    if largest_sum(weight, bias) > SUM_LIMIT:
        raise ModelError(f"{model.name}: the weights of {name} could overflow 32-bit sums")
    return Layer(weight, bias, np.resize(shift, width))


def read_stack(model: Model, name: str, inputs: int, taps: int) -> list[Layer]:
    """Read the hidden layers name.0, name.1, ..., which all have one width."""
    layers = [read_layer(model, f"{name}.0", taps * inputs, outputs=None)]
    width = len(layers[0].weight)
    while f"{name}.{len(layers)}.weight" in model:
        if len(layers) == _MAX_DEPTH:
            raise ModelError(f"{model.name}: {name} has more than {_MAX_DEPTH} layers")
        layers.append(read_layer(model, f"{name}.{len(layers)}", taps * width, width))
    return layers
