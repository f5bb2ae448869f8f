"""Exact integer layers: 16-bit weights and activations, 32-bit sums."""

from typing import NamedTuple

import numpy as np

from smvq_torch.errors import ModelError
from smvq_torch.learned.scales import LIMIT, ONE

_SUM_LIMIT = 2**31 - 1


class Layer(NamedTuple):
    """y = (weight @ x + bias) >> shift"""

    weight: np.ndarray  # int16 (outputs, inputs)
    bias: np.ndarray  # int32 (outputs,)
    shift: int


def _largest_sum(weight: np.ndarray, bias: np.ndarray) -> float:
    return float((np.abs(weight.astype(np.float64)).sum(1) * LIMIT + np.abs(bias.astype(np.float64))).max())


def quantise_layer(weight: np.ndarray, bias: np.ndarray) -> Layer:
    """The most precise integer layer that cannot overflow. The bias carries the rounding of the shift."""
    for shift in range(15, 0, -1):
        w = np.rint(weight.astype(np.float64) * 2**shift)
        b = np.rint((bias.astype(np.float64) * ONE + 0.5) * 2**shift)
        if np.abs(w).max() < 2**15 and _largest_sum(w, b) <= _SUM_LIMIT:
            return Layer(w.astype(np.int16), b.astype(np.int32), shift)
    raise ModelError("a layer's weights are too large for integer arithmetic, or are not finite")


def dequantise_layer(layer: Layer) -> tuple[np.ndarray, np.ndarray]:
    return layer.weight / 2**layer.shift, (layer.bias / 2**layer.shift - 0.5) / ONE


def check_layer(layer: Layer, name: str) -> None:
    if _largest_sum(layer.weight, layer.bias) > _SUM_LIMIT:
        raise ModelError(f"the weights of {name} could overflow 32-bit sums")


def layer_tensors(name: str, layer: Layer) -> dict[str, np.ndarray]:
    shift = np.array([layer.shift], np.int32)
    return {f"{name}.weight": layer.weight, f"{name}.bias": layer.bias, f"{name}.shift": shift}
