"""The float originals of the state network and the filter, and their integer forms."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from smvq_torch.learned import lattice
from smvq_torch.learned.layers import Layer, dequantise_layer, layer_tensors, quantise_layer
from smvq_torch.learned.scales import LIMIT, LOGIT_BITS, LOGIT_LIMIT, ONE
from smvq_torch.learned.slots import FILTER_INPUTS, FILTER_OUTPUTS, LOGIT_SLOT, NEIGHBOURS, input_count
from smvq_torch.runtime.devices import HOST_FLOATS

_TOP = LIMIT / ONE
_FIRST_GAIN = 4  # of the filter's first layer; the integer weights include it


def _export(name: str, hidden: nn.ModuleList, output: nn.Module, first_gain: int = 1) -> dict[str, np.ndarray]:
    tensors: dict[str, np.ndarray] = {}
    for key, module in [*((f"hidden.{k}", layer) for k, layer in enumerate(hidden)), ("output", output)]:
        weight, bias = (module.get_parameter(part).detach().cpu() for part in ("weight", "bias"))
        weight = weight.permute(0, 2, 3, 1).flatten(1) if weight.ndim == 4 else weight
        gain = first_gain if module is hidden[0] else 1
        tensors |= layer_tensors(f"{name}.{key}", quantise_layer(gain * weight.numpy(), gain * bias.numpy()))
    return tensors


@torch.no_grad()
def _restore(modules: list[nn.Module], layers: tuple[Layer, ...]) -> None:
    for module, layer in zip(modules, layers, strict=True):
        weight, bias = map(torch.from_numpy, dequantise_layer(layer))
        target = module.get_parameter("weight")
        target.copy_(weight.view(len(weight), 3, 3, -1).permute(0, 3, 1, 2) if target.ndim == 4 else weight)
        module.get_parameter("bias").copy_(bias)


class StateNetwork(nn.Module):
    """Decoded neighbours -> a prediction of the block, and logits (in bits) for its gain and its basis."""

    def __init__(self, guides: int, width: int, depth: int, bases: int, luma_bases: int) -> None:
        super().__init__()
        inputs = input_count(guides)
        self.tag_count = lattice.tag_count(luma_bases)
        self.hidden = nn.ModuleList(nn.Linear(width if k else inputs, width, **HOST_FLOATS) for k in range(depth))
        self.embedding = nn.Parameter(torch.zeros((NEIGHBOURS + guides) * self.tag_count, width, **HOST_FLOATS))
        self.output = nn.Linear(inputs + width, LOGIT_SLOT + lattice.GAINS + bases, **HOST_FLOATS)
        self.basis_bias = nn.Parameter(torch.zeros(lattice.GAINS, bases, **HOST_FLOATS))
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, x: Tensor, tags: Tensor, gain: Tensor | None = None) -> Tensor:
        """Given each block's gain, the bases' logits are those under that gain."""
        hidden = x
        for number, layer in enumerate(self.hidden):
            hidden = layer(hidden)
            if number == 0:
                hidden = hidden + F.embedding_bag(tags, self.embedding, mode="sum")
            hidden = F.hardtanh(hidden, 0, _TOP)
        outputs = self.output(torch.cat([x, hidden], 1))
        if gain is not None:
            outputs = outputs + F.pad(self.basis_bias.index_select(0, gain), (LOGIT_SLOT + lattice.GAINS, 0))
        return outputs

    def export(self, name: str) -> dict[str, np.ndarray]:
        embedding = (self.embedding.detach() * ONE).round().clamp(-32767, 32767).short()
        bias = (self.basis_bias.detach() * 2**LOGIT_BITS).round().clamp(-LOGIT_LIMIT, LOGIT_LIMIT).short()
        return _export(name, self.hidden, self.output) | {
            f"{name}.embedding": embedding.view(-1, self.tag_count, embedding.shape[1]).cpu().numpy(),
            f"{name}.basis_bias": bias.cpu().numpy(),
        }

    @torch.no_grad()
    def restore(self, plane: lattice.PlaneModel) -> None:
        _restore([*self.hidden, self.output], plane.network.layers)
        self.embedding.copy_(torch.from_numpy(plane.network.embedding / ONE).flatten(0, 1))
        self.basis_bias.copy_(torch.from_numpy(plane.lattices.basis_bias / 2**LOGIT_BITS))


class Filter(nn.Module):
    """Cleans the finished picture, all planes at once, on cells of 2×2 samples. Its output counts eighths of a step."""

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        sizes = [FILTER_INPUTS] + [width] * (depth - 1)
        self.hidden = nn.ModuleList(nn.Conv2d(size, width, 3, padding=1, **HOST_FLOATS) for size in sizes)
        self.output = nn.Conv2d(width, FILTER_OUTPUTS, 3, padding=1, **HOST_FLOATS)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.get_parameter("bias"))

    def forward(self, x: Tensor) -> Tensor:
        # The first layer saturates, since a difference of many steps is an edge and says little about the error.
        for number, layer in enumerate(self.hidden):
            x = F.hardtanh(x + layer(x).relu_(), -1, _TOP) if number else F.hardtanh(_FIRST_GAIN * layer(x))
        return self.output(x)

    def export(self, name: str) -> dict[str, np.ndarray]:
        return _export(name, self.hidden, self.output, _FIRST_GAIN)

    @torch.no_grad()
    def restore(self, layers: tuple[Layer, ...]) -> None:
        _restore([*self.hidden, self.output], layers)
        for parameter in self.hidden[0].parameters():
            parameter.div_(_FIRST_GAIN)
