"""Exact integer layers: weights of 8 bits, or 16 in the first generation, activations of 16 and sums of 32."""

from typing import NamedTuple

import numpy as np

from smvq_torch.errors import ModelError
from smvq_torch.learned.scales import LIMIT, ONE
from smvq_torch.models.store import Model

SUM_LIMIT = 2**31 - 1
MAX_SHIFT = 15
BYTE_LIMIT = 127
_MAX_WIDTH, _MAX_DEPTH = 1024, 16


class Layer(NamedTuple):
    """y = (weight @ x + bias) >> shift"""

    weight: np.ndarray  # int8 or int16 (outputs, inputs)
    bias: np.ndarray  # int32 (outputs,)
    shift: np.ndarray  # int32 (outputs,)


def rounding_layer(weight: np.ndarray, shift: int) -> Layer:
    """y = rounded(weight @ x, shift)"""
    return Layer(weight, np.full(len(weight), 1 << shift - 1, np.int32), np.full(len(weight), shift, np.int32))


def largest_sum(weight: np.ndarray, bias: np.ndarray) -> float:
    return float((np.abs(weight.astype(np.float64)).sum(1) * LIMIT + np.abs(bias.astype(np.float64))).max())


def _scaled(weight: np.ndarray, bias: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bias carries the rounding of the shift."""
    factor = 2.0**shift
    return np.rint(weight.astype(np.float64) * factor[:, None]), np.rint((bias.astype(np.float64) * ONE + 0.5) * factor)


def quantise_layer(weight: np.ndarray, bias: np.ndarray) -> Layer:
    """The most precise layer of 16 bits, with one shift, that cannot overflow."""
    for amount in range(MAX_SHIFT, 0, -1):
        shift = np.full(len(weight), amount, np.int32)
        w, b = _scaled(weight, bias, shift)
        if np.abs(w).max() < 2**15 and largest_sum(w, b) <= SUM_LIMIT:
            return Layer(w.astype(np.int16), b.astype(np.int32), shift)
    raise ModelError("a layer's weights are too large for integer arithmetic, or are not finite")


def quantise_to_bytes(weight: np.ndarray, bias: np.ndarray, shift: np.ndarray) -> Layer:
    w, b = _scaled(weight, bias, shift)
    w = np.clip(w, -BYTE_LIMIT, BYTE_LIMIT)
    if not largest_sum(w, b) <= SUM_LIMIT:
        raise ModelError("a layer's weights are too large for integer arithmetic, or are not finite")
    return Layer(w.astype(np.int8), b.astype(np.int32), shift.astype(np.int32))


def dequantise_layer(layer: Layer) -> tuple[np.ndarray, np.ndarray]:
    factor = 2.0**layer.shift
    return layer.weight / factor[:, None], (layer.bias / factor - 0.5) / ONE


def check_layer(layer: Layer, name: str) -> None:
    if largest_sum(layer.weight, layer.bias) > SUM_LIMIT:
        raise ModelError(f"the weights of {name} could overflow 32-bit sums")


def layer_tensors(name: str, layer: Layer) -> dict[str, np.ndarray]:
    shift = layer.shift if layer.weight.dtype == np.int8 else layer.shift[:1]
    return {f"{name}.weight": layer.weight, f"{name}.bias": layer.bias, f"{name}.shift": shift}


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


def read_stack(model: Model, name: str, inputs: int, taps: int) -> list[Layer]:
    """Hidden layers name.0, name.1, ..., all of one width."""
    layers = [read_layer(model, f"{name}.0", taps * inputs, None)]
    width = len(layers[0].weight)
    while f"{name}.{len(layers)}.weight" in model:
        if len(layers) == _MAX_DEPTH:
            raise ModelError(f"{model.name}: {name} has more than {_MAX_DEPTH} layers")
        layers.append(read_layer(model, f"{name}.{len(layers)}", taps * width, width))
    return layers
