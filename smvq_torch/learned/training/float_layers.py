"""A stack of layers in floating point, and its way to and from the integer layers of a model file."""

import numpy as np
import torch
from torch import Tensor, nn

from smvq_torch.learned.layers import (
    BYTE_LIMIT,
    MAX_SHIFT,
    Layer,
    dequantise_layer,
    layer_tensors,
    quantise_layer,
    quantise_to_bytes,
)
from smvq_torch.learned.scales import LIMIT, ONE

TOP = LIMIT / ONE  # the greatest activation
_ROUNDS_TO_LIMIT = BYTE_LIMIT + 0.49
_LEAST_WEIGHT = 1e-9  # stands in for the largest of weights that are all 0


def _byte_shifts(weight: Tensor) -> Tensor:
    """Return the shift that makes the most of 8 bits, for each output."""
    largest = weight.detach().abs().flatten(1).amax(1).clamp_min(_LEAST_WEIGHT)
    return (_ROUNDS_TO_LIMIT / largest).log2().floor().clamp(1, MAX_SHIFT)


class FloatLayers(nn.Module):
    """Hidden layers and an output. From the second generation on, they train with their weights rounded to 8 bits."""

    hidden: nn.ModuleList
    output: nn.Module
    generation: int
    first_gain = 1

    def _parameters_of(self, module: nn.Module) -> tuple[Tensor, Tensor]:
        """Return a layer's weight and bias. The first layer's are multiplied by `first_gain`."""
        weight = module.get_parameter("weight")
        bias = module.get_parameter("bias")
        if module is self.hidden[0]:
            return self.first_gain * weight, self.first_gain * bias
        return weight, bias

    def rounded_parameters(self, module: nn.Module) -> tuple[Tensor, Tensor]:
        """Return a layer's weight and bias. A weight of 8 bits is rounded, with the gradient of the weight itself."""
        weight, bias = self._parameters_of(module)
        if self.generation == 1:
            return weight, bias
        other_dims = [1] * (weight.ndim - 1)
        factor = _byte_shifts(weight).exp2().view(-1, *other_dims)
        rounded = (weight * factor).round() / factor
        return weight + (rounded - weight).detach(), bias

    def _export_layers(self, name: str) -> dict[str, np.ndarray]:
        modules = {f"hidden.{number}": module for number, module in enumerate(self.hidden)}
        modules["output"] = self.output
        tensors: dict[str, np.ndarray] = {}
        for key, module in modules.items():
            weight, bias = self._parameters_of(module)
            weight = weight.detach().cpu()
            bias = bias.detach().cpu()
            if weight.ndim == 4:  # a convolution's inputs are stored by row, column and channel
                weight = weight.permute(0, 2, 3, 1).flatten(1)
            if self.generation == 1:
                layer = quantise_layer(weight.numpy(), bias.numpy())
            else:
                layer = quantise_to_bytes(weight.numpy(), bias.numpy(), _byte_shifts(weight).numpy())
            tensors |= layer_tensors(f"{name}.{key}", layer)
        return tensors

    @torch.no_grad()
    def _restore_layers(self, layers: tuple[Layer, ...]) -> None:
        """Load integer layers. A first-generation one may have fewer inputs or outputs; new inputs get no weight."""
        for module, layer in zip([*self.hidden, self.output], layers, strict=True):
            gain = self.first_gain if module is self.hidden[0] else 1
            stored_weight, stored_bias = dequantise_layer(layer)
            weight = torch.from_numpy(stored_weight / gain)
            bias = torch.from_numpy(stored_bias / gain)
            target = module.get_parameter("weight")[: len(weight)].zero_()
            if target.ndim == 4:
                weight = weight.view(len(weight), 3, 3, -1).permute(0, 3, 1, 2)
            target[:, : weight.shape[1]] = weight
            module.get_parameter("bias")[: len(bias)] = bias
