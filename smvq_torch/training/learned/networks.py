"""The float originals of the state network and the filter, and their integer forms."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from smvq_torch.learned import lattice
from smvq_torch.learned.lattice import GAINS
from smvq_torch.learned.layers import (
    BYTE_LIMIT,
    MAX_SHIFT,
    Layer,
    dequantise_layer,
    layer_tensors,
    quantise_layer,
    quantise_to_bytes,
)
from smvq_torch.learned.scales import LIMIT, LOGIT_BITS, LOGIT_LIMIT, ONE
from smvq_torch.learned.slots import (
    EMPHASIS_SLOT,
    FILTER_INPUTS,
    FILTER_OUTPUTS,
    LOGIT_SLOT,
    NEIGHBOURS,
    SHRINK_SLOT,
    input_count,
)
from smvq_torch.runtime.devices.choice import HOST_FLOATS

_TOP = LIMIT / ONE
_FIRST_GAIN = 4  # of the filter's first layer; the integer weights include it
_FEATURE_START = 0.03  # the spread of the weights that make the features


def _byte_shifts(weight: Tensor) -> Tensor:
    """For each output, the shift that makes the most of 8 bits."""
    largest = weight.detach().abs().flatten(1).amax(1).clamp_min(1e-9)
    return ((BYTE_LIMIT + 0.49) / largest).log2().floor().clamp(1, MAX_SHIFT)


class _Layers(nn.Module):
    """Hidden layers and an output. The second generation trains with its weights rounded to 8 bits."""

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


class StateNetwork(_Layers):
    """Decoded neighbours -> a prediction of the block, logits (in bits) for its gain and its basis, and features."""

    def __init__(self, guides: int, width: int, depth: int, bases: int, luma_bases: int, features: int) -> None:
        super().__init__()
        inputs, self.generation = input_count(guides), 2 if features else 1
        self.tag_count, self.features = lattice.tag_count(luma_bases), features
        self.hidden = nn.ModuleList(nn.Linear(width if k else inputs, width, **HOST_FLOATS) for k in range(depth))
        self.embedding = nn.Parameter(torch.zeros((NEIGHBOURS + guides) * self.tag_count, width, **HOST_FLOATS))
        self.output = output = nn.Linear(inputs + width, LOGIT_SLOT + GAINS + bases + features, **HOST_FLOATS)
        self.basis_bias = nn.Parameter(torch.zeros(GAINS, bases, **HOST_FLOATS))
        nn.init.zeros_(output.weight)
        nn.init.zeros_(output.bias)
        if features:
            nn.init.normal_(output.weight[-features:], std=_FEATURE_START)

    def forward(self, x: Tensor, tags: Tensor, gain: Tensor | None = None) -> Tensor:
        """Given each block's gain, the bases' logits are those under that gain."""
        hidden = x
        for number, layer in enumerate(self.hidden):
            hidden = F.linear(hidden, *self.rounded_parameters(layer))
            if number == 0:
                hidden = hidden + F.embedding_bag(tags, self.embedding, mode="sum")
            hidden = F.hardtanh(hidden, 0, _TOP)
        outputs = F.linear(torch.cat([x, hidden], 1), *self.rounded_parameters(self.output))
        if gain is not None:
            outputs = outputs + F.pad(self.basis_bias.index_select(0, gain), (LOGIT_SLOT + GAINS, self.features))
        return outputs

    def export(self, name: str) -> dict[str, np.ndarray]:
        embedding = (self.embedding.detach() * ONE).round().clamp(-32767, 32767).short()
        bias = (self.basis_bias.detach() * 2**LOGIT_BITS).round().clamp(-LOGIT_LIMIT, LOGIT_LIMIT).short()
        return self._export_layers(name) | {
            f"{name}.embedding": embedding.view(-1, self.tag_count, embedding.shape[1]).cpu().numpy(),
            f"{name}.basis_bias": bias.cpu().numpy(),
        }

    @torch.no_grad()
    def restore(self, plane: lattice.PlaneModel) -> None:
        self._restore_layers(plane.network.layers)
        self.embedding.copy_(torch.from_numpy(plane.network.embedding / ONE).flatten(0, 1))
        self.basis_bias.copy_(torch.from_numpy(plane.lattices.basis_bias / 2**LOGIT_BITS))
        if self.features and not plane.hint_count:  # these inputs were always 0, so their weights mean nothing
            self.hidden[0].get_parameter("weight")[:, [SHRINK_SLOT, EMPHASIS_SLOT]] = 0


class Filter(_Layers):
    """Cleans the finished picture, all planes at once, on cells of 2×2 samples. Its output counts eighths of a step."""

    first_gain = _FIRST_GAIN

    def __init__(self, width: int, depth: int, generation: int) -> None:
        super().__init__()
        self.generation, sizes = generation, [FILTER_INPUTS[generation]] + [width] * (depth - 1)
        self.hidden = nn.ModuleList(nn.Conv2d(size, width, 3, padding=1, **HOST_FLOATS) for size in sizes)
        self.output = nn.Conv2d(width, FILTER_OUTPUTS, 3, padding=1, **HOST_FLOATS)
        for parameter in self.output.parameters():
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor) -> Tensor:
        # The first layer saturates, since a difference of many steps is an edge and says little about the error.
        for number, layer in enumerate(self.hidden):
            y = F.conv2d(x, *self.rounded_parameters(layer), padding=1)
            x = F.hardtanh(x + y.relu_(), -1, _TOP) if number else F.hardtanh(y)
        return F.conv2d(x, *self.rounded_parameters(self.output), padding=1)

    def export(self, name: str) -> dict[str, np.ndarray]:
        return self._export_layers(name)

    def restore(self, layers: tuple[Layer, ...]) -> None:
        self._restore_layers(layers)
