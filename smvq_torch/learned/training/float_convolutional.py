"""The convolutional filter in floating point, and the steps that train it."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from smvq_torch._runtime.devices.choice import HOST_FLOATS
from smvq_torch.learned.filters.channels import BLOCK_QUADS, FILTER_INPUTS, FILTER_OUTPUTS
from smvq_torch.learned.filters.kernels.torch.convolutional import filter_inputs, spread_over, unfiltered
from smvq_torch.learned.kernels.torch.samples import to_samples
from smvq_torch.learned.layers import Layer
from smvq_torch.learned.plan import Plan
from smvq_torch.learned.planning.tunes import Tune
from smvq_torch.learned.scales import BLOCK, ONE
from smvq_torch.learned.stages import Decoded
from smvq_torch.learned.training.filter_loss import FilterCase, filter_loss
from smvq_torch.learned.training.float_layers import TOP, FloatLayers

_FIRST_GAIN = 4  # of the first layer; the integer weights include it
_PATCHES, _PATCH_BLOCKS = 4, 10  # for a step


class FloatFilter(FloatLayers):
    """Cleans the finished picture, all planes at once, on quads of 2×2 samples. Its output counts eighths of a step."""

    first_gain = _FIRST_GAIN

    def __init__(self, width: int, depth: int, generation: int) -> None:
        super().__init__()
        self.generation = generation
        sizes = [FILTER_INPUTS[generation]] + [width] * (depth - 1)
        self.hidden = nn.ModuleList(nn.Conv2d(size, width, 3, padding=1, **HOST_FLOATS) for size in sizes)
        self.output = nn.Conv2d(width, FILTER_OUTPUTS, 3, padding=1, **HOST_FLOATS)
        for parameter in self.output.parameters():
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor) -> Tensor:
        # The first layer saturates, since a difference of many steps is an edge and says little about the error.
        for number, layer in enumerate(self.hidden):
            y = F.conv2d(x, *self.rounded_parameters(layer), padding=1)
            x = F.hardtanh(x + y.relu_(), -1, TOP) if number else F.hardtanh(y)
        return F.conv2d(x, *self.rounded_parameters(self.output), padding=1)

    def export(self, name: str) -> dict[str, np.ndarray]:
        return self._export_layers(name)

    def restore(self, layers: tuple[Layer, ...]) -> None:
        self._restore_layers(layers)


def filter_case(crop: Tensor, plan: Plan, tune: Tune, decoded: Decoded) -> FilterCase:
    """On the crop's device. A grey crop has chroma planes of zeros."""
    picture = unfiltered(plan, decoded, crop.device)
    source = torch.stack([to_samples(crop, plane, BLOCK) for plane in range(plan.planes)])
    found, wanted = (
        F.pixel_unshuffle(F.pad(planes.float(), (0, 0, 0, 0, 0, 3 - plan.planes)), 2).permute(1, 2, 0)
        for planes in (picture.planes, source)
    )
    steps = spread_over(picture.steps, BLOCK_QUADS).float()[..., None]
    by_eye = torch.full_like(steps, tune.masking is not None)
    return FilterCase(filter_inputs(picture).float() / ONE, found, wanted, steps, by_eye)


def train_filter(
    network: nn.Module,
    cases: Sequence[FilterCase],
    steps: int,
    descend: Callable[[Tensor], object],
    random: np.random.Generator,
) -> float:
    """Take steps on random patches of the cases. Returns what the filter did to their squared error, in dB."""
    side = min(BLOCK_QUADS * _PATCH_BLOCKS, *(min(case.step.shape[:2]) for case in cases))
    shares = []
    for _ in range(steps):
        patches = []
        for number in random.integers(len(cases), size=_PATCHES):
            rooms = ((size - side) // BLOCK_QUADS + 1 for size in cases[number].step.shape[:2])
            top, left = (BLOCK_QUADS * random.integers(room) for room in rooms)
            patches.append([part[top : top + side, left : left + side] for part in cases[number]])
        batch = FilterCase(*(torch.stack(parts).permute(0, 3, 1, 2) for parts in zip(*patches, strict=True)))
        loss, left_over = filter_loss(network(batch.inputs), batch)
        descend(loss)
        shares.append(left_over)
    return float(10 * torch.cat(shares).log10().mean())
