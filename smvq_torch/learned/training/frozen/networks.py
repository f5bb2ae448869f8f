"""The float original of the network that gives a block's state, and its integer form."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from smvq_torch._runtime.devices.choice import HOST_FLOATS
from smvq_torch.learned.frozen import entry_tables
from smvq_torch.learned.frozen.entry_tables import GAINS
from smvq_torch.learned.frozen.shifts import LOGIT_BITS, LOGIT_LIMIT
from smvq_torch.learned.frozen.wiring import DOWNSCALE_INPUT, LOGIT_OUTPUT, NEIGHBOURS, WEIGHTING_INPUT, input_count
from smvq_torch.learned.scales import ONE
from smvq_torch.learned.training.float_layers import TOP, FloatLayers

_FEATURE_START = 0.03  # the spread of the weights that make the features


class StateNetwork(FloatLayers):
    """Decoded neighbours -> a prediction of the block, logits (in bits) for its gain and its basis, and features."""

    def __init__(self, references: int, width: int, depth: int, bases: int, luma_bases: int, features: int) -> None:
        super().__init__()
        inputs, self.generation = input_count(references), 2 if features else 1
        self.tag_count, self.features = entry_tables.tag_count(luma_bases), features
        self.hidden = nn.ModuleList(nn.Linear(width if k else inputs, width, **HOST_FLOATS) for k in range(depth))
        self.embedding = nn.Parameter(torch.zeros((NEIGHBOURS + references) * self.tag_count, width, **HOST_FLOATS))
        self.output = output = nn.Linear(inputs + width, LOGIT_OUTPUT + GAINS + bases + features, **HOST_FLOATS)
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
            hidden = F.hardtanh(hidden, 0, TOP)
        outputs = F.linear(torch.cat([x, hidden], 1), *self.rounded_parameters(self.output))
        if gain is not None:
            outputs = outputs + F.pad(self.basis_bias.index_select(0, gain), (LOGIT_OUTPUT + GAINS, self.features))
        return outputs

    def export(self, name: str) -> dict[str, np.ndarray]:
        embedding = (self.embedding.detach() * ONE).round().clamp(-32767, 32767).short()
        bias = (self.basis_bias.detach() * 2**LOGIT_BITS).round().clamp(-LOGIT_LIMIT, LOGIT_LIMIT).short()
        return self._export_layers(name) | {
            f"{name}.embedding": embedding.view(-1, self.tag_count, embedding.shape[1]).cpu().numpy(),
            f"{name}.basis_bias": bias.cpu().numpy(),
        }

    @torch.no_grad()
    def restore(self, plane: entry_tables.PlaneModel) -> None:
        self._restore_layers(plane.network.layers)
        self.embedding.copy_(torch.from_numpy(plane.network.embedding / ONE).flatten(0, 1))
        self.basis_bias.copy_(torch.from_numpy(plane.codebook.basis_bias / 2**LOGIT_BITS))
        if self.features and not plane.hint_count:  # these inputs were always 0, so their weights mean nothing
            self.hidden[0].get_parameter("weight")[:, [DOWNSCALE_INPUT, WEIGHTING_INPUT]] = 0
