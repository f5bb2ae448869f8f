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


def _byte_shifts(weight: Tensor) -> Tensor:
    """For each output, the shift that makes the most of 8 bits."""
    largest = weight.detach().abs().flatten(1).amax(1).clamp_min(1e-9)
    return ((BYTE_LIMIT + 0.49) / largest).log2().floor().clamp(1, MAX_SHIFT)


class FloatLayers(nn.Module):
    """Hidden layers and an output. From the second generation on, they train with their weights rounded to 8 bits."""

    hidden: nn.ModuleList
    output: nn.Module
    generation: int
    first_gain = 1

    def _parameters_of(self, module: nn.Module) -> tuple[Tensor, Tensor]:
        weight, bias = module.get_parameter("weight"), module.get_parameter("bias")
        return (self.first_gain * weight, self.first_gain * bias) if module is self.hidden[0] else (weight, bias)

    def rounded_parameters(self, module: nn.Module) -> tuple[Tensor, Tensor]:
        weight, bias = self._parameters_of(module)
        if self.generation == 1:
            return weight, bias
        factor = _byte_shifts(weight).exp2().view(-1, *[1] * (weight.ndim - 1))
        return weight + ((weight * factor).round() / factor - weight).detach(), bias

    def _export_layers(self, name: str) -> dict[str, np.ndarray]:
        tensors: dict[str, np.ndarray] = {}
        for key, module in [*((f"hidden.{k}", layer) for k, layer in enumerate(self.hidden)), ("output", self.output)]:
            weight, bias = (part.detach().cpu() for part in self._parameters_of(module))
            weight = weight.permute(0, 2, 3, 1).flatten(1) if weight.ndim == 4 else weight
            if self.generation == 1:
                layer = quantise_layer(weight.numpy(), bias.numpy())
            else:
                layer = quantise_to_bytes(weight.numpy(), bias.numpy(), _byte_shifts(weight).numpy())
            tensors |= layer_tensors(f"{name}.{key}", layer)
        return tensors

    @torch.no_grad()
    def _restore_layers(self, layers: tuple[Layer, ...]) -> None:
        """A first-generation layer may have fewer inputs or outputs. The further inputs get no weight."""
        for module, layer in zip([*self.hidden, self.output], layers, strict=True):
            gain = self.first_gain if module is self.hidden[0] else 1
            weight, bias = (torch.from_numpy(part / gain) for part in dequantise_layer(layer))
            target = module.get_parameter("weight")[: len(weight)].zero_()
            weight = weight.view(len(weight), 3, 3, -1).permute(0, 3, 1, 2) if target.ndim == 4 else weight
            target[:, : weight.shape[1]] = weight
            module.get_parameter("bias")[: len(bias)] = bias
