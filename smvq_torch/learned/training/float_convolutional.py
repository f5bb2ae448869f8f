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
_PATCHES = 4  # for a step
_PATCH_BLOCKS = 10  # on a side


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
        for number, layer in enumerate(self.hidden):
            y = F.conv2d(x, *self.rounded_parameters(layer), padding=1)
            # The first layer saturates, since a difference of many steps is an edge and says little about the error.
            x = F.hardtanh(y) if number == 0 else F.hardtanh(x + y.relu_(), min_val=-1, max_val=TOP)
        return F.conv2d(x, *self.rounded_parameters(self.output), padding=1)

    def export(self, name: str) -> dict[str, np.ndarray]:
        return self._export_layers(name)

    def restore(self, layers: tuple[Layer, ...]) -> None:
        self._restore_layers(layers)


def _as_quads(planes: Tensor) -> Tensor:
    """Regroup (planes, H, W) as float (H / 2, W / 2, 12). A grey picture gets chroma planes of zeros."""
    missing = 3 - len(planes)
    padded = F.pad(planes.float(), (0, 0, 0, 0, 0, missing))
    return F.pixel_unshuffle(padded, 2).permute(1, 2, 0)


def filter_case(crop: Tensor, plan: Plan, tune: Tune, decoded: Decoded) -> FilterCase:
    """Return what the filter trains on for one crop, on the crop's device."""
    picture = unfiltered(plan, decoded, crop.device)
    source = torch.stack([to_samples(crop, plane, BLOCK) for plane in range(plan.planes)])
    steps = spread_over(picture.steps, BLOCK_QUADS).float()[..., None]
    return FilterCase(
        inputs=filter_inputs(picture).float() / ONE,
        decoded=_as_quads(picture.planes),
        source=_as_quads(source),
        step=steps,
        by_eye=torch.full_like(steps, tune.masking is not None),
    )


def _random_patch(case: FilterCase, side: int, random: np.random.Generator) -> list[Tensor]:
    """Cut the same square of quads, which starts at a block's corner, from each field of a case."""
    height, width = case.step.shape[:2]
    top = BLOCK_QUADS * random.integers((height - side) // BLOCK_QUADS + 1)
    left = BLOCK_QUADS * random.integers((width - side) // BLOCK_QUADS + 1)
    return [part[top : top + side, left : left + side] for part in case]


def train_filter(
    network: nn.Module,
    cases: Sequence[FilterCase],
    steps: int,
    descend: Callable[[Tensor], object],
    random: np.random.Generator,
) -> float:
    """Take steps on random patches of the cases. Returns what the filter did to their squared error, in dB."""
    shortest = min(min(case.step.shape[:2]) for case in cases)
    side = min(BLOCK_QUADS * _PATCH_BLOCKS, shortest)
    shares = []
    for _ in range(steps):
        numbers = random.integers(len(cases), size=_PATCHES)
        patches = [_random_patch(cases[number], side, random) for number in numbers]
        batch = FilterCase(*(torch.stack(parts).permute(0, 3, 1, 2) for parts in zip(*patches, strict=True)))
        loss, left_over = filter_loss(network(batch.inputs), batch)
        descend(loss)
        shares.append(left_over)
    return float(10 * torch.cat(shares).log10().mean())
