"""What the filter is trained to lessen: the squared error, or under a perceptual tune a structural one too."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from smvq_torch.learned.scales import COLOUR, TO_PIXEL_SHIFT

_OUTPUT_STEPS = 1 / 8  # the float filter's unit
_SQUARED_FLOOR, _STRUCTURAL_FLOOR = 0.4, 4e-3  # these keep flat patches from ruling the loss
_STRUCTURAL_SHARE = 0.75
_SCALE_SHARES = (0.3, 0.25, 0.45)  # from full size down
_WINDOW, _STRIDE = 4, 2
_MASKING_FLOOR = 60  # in squared pixel levels
_EPSILON = 1e-12  # keeps the gradient of a square root finite
# Brightness, red against green, and blue against yellow, each as much as it shows.
_OPPONENTS = np.array([[0.27, 0.65, 0.08], [0.25, -0.25, 0.0], [-0.06, -0.06, 0.12]])
_TO_OPPONENTS = _OPPONENTS @ COLOUR.T / 2**TO_PIXEL_SHIFT


class FilterCase(NamedTuple):
    """What the filter trains on, for each quad: (h, w, channels) for a crop, and (n, channels, h, w) for patches."""

    inputs: Tensor
    decoded: Tensor  # samples
    source: Tensor
    step: Tensor
    by_eye: Tensor  # 1 under a perceptual tune, else 0


def _opponents(quads: Tensor) -> Tensor:
    """Turn quads of samples into planes of opponent colours, in pixel levels."""
    planes = F.pixel_shuffle(quads, 2)
    return torch.einsum("op,nphw->nohw", quads.new_tensor(_TO_OPPONENTS), planes)


def _variance(planes: Tensor) -> Tensor:
    return F.avg_pool2d(planes.square(), _WINDOW, _STRIDE) - F.avg_pool2d(planes, _WINDOW, _STRIDE).square()


def _structural_error(quads: Tensor, source_quads: Tensor) -> Tensor:
    """Return each patch's error in SSIM's term for contrast and structure, over several scales.

    A root mean square makes the worst places count.
    """
    found = _opponents(quads)
    source = _opponents(source_quads)
    total = quads.new_zeros(())
    for share in _SCALE_SHARES:
        error = _variance(found - source) / (_variance(found) + _variance(source) + _MASKING_FLOOR)
        mean_square = error.sum(1).square().mean((1, 2))
        total = total + share * (mean_square + _EPSILON).sqrt()
        found = F.avg_pool2d(found, 2)
        source = F.avg_pool2d(source, 2)
    return total


def filter_loss(output: Tensor, patches: FilterCase) -> tuple[Tensor, Tensor]:
    """Return the loss, and the share of each patch's squared error that is left. Both are relative, as decibels are."""
    unit = patches.step * _OUTPUT_STEPS
    target = (patches.source - patches.decoded) / unit
    change = output[:, : target.shape[1]]
    before = target.square().mean((1, 2, 3))
    after = (change - target).square().mean((1, 2, 3))
    losses = after / (before + _SQUARED_FLOOR)
    rows = patches.by_eye[:, 0, 0, 0].nonzero()[:, 0]  # the patches that are under a perceptual tune
    if len(rows):
        decoded, source = patches.decoded[rows], patches.source[rows]
        structural = _structural_error(decoded + change[rows] * unit[rows], source)
        structural = structural / (_structural_error(decoded, source) + _STRUCTURAL_FLOOR)
        losses = losses.index_add(0, rows, _STRUCTURAL_SHARE * (structural - losses[rows]))
    left_over = (after.detach() + _SQUARED_FLOOR) / (before + _SQUARED_FLOOR)
    return losses.mean(), left_over
