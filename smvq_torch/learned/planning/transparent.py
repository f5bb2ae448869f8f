"""Pixels under alpha 0 are replaced by whatever is cheapest to code. All in integers, on the picture's device."""

import torch
import torch.nn.functional as F
from torch import Tensor

from smvq_torch.learned.plan import FLAT_CELL


def _quads(values: Tensor) -> Tensor:
    """Sum (C, H, W) values over squares of 2×2, with zeros outside."""
    values = F.pad(values, (0, values.shape[2] % 2, 0, values.shape[1] % 2))
    return values.unflatten(2, (-1, 2)).unflatten(1, (-1, 2)).sum((2, 4), dtype=torch.int32)


def _enlarged(values: Tensor, factor: int, like: Tensor) -> Tensor:
    """Repeat each value over a square of this side, and cut the result to the size of `like`."""
    repeated = values.repeat_interleave(factor, 1).repeat_interleave(factor, 2)
    return repeated[:, : like.shape[1], : like.shape[2]]


def _smoothed(values: Tensor) -> Tensor:
    """Blur with the taps 1, 2, 1 in both directions. The edges repeat."""
    for dim in (1, 2):
        size = values.shape[dim]
        padded = torch.cat([values.narrow(dim, 0, 1), values, values.narrow(dim, size - 1, 1)], dim)
        values = (padded.narrow(dim, 0, size) + 2 * values + padded.narrow(dim, 2, size) + 2) >> 2
    return values


def _filled(pixels: Tensor, visible: Tensor) -> Tensor:
    """Fill the hidden pixels from the picture at half size, which is filled in the same way."""
    if pixels.shape[1:] == (1, 1):
        return pixels
    counts = _quads(visible)
    means = (_quads(pixels * visible) + counts // 2) // counts.clamp_min(1)
    half = _filled(means, counts > 0)
    smooth = _smoothed(_enlarged(half, 2, like=pixels))
    return torch.where(visible, pixels, smooth)


def _near_visible(visible: Tensor) -> Tensor:
    """Mark the pixels of the flat cells that hold a visible pixel, or touch a cell that does."""
    cells = visible
    for _ in range(FLAT_CELL.bit_length() - 1):
        cells = _quads(cells) > 0
    near = F.max_pool2d(cells.float(), kernel_size=3, stride=1, padding=1) > 0
    return _enlarged(near, FLAT_CELL, like=visible)


def without_hidden(pixels: Tensor, alpha: Tensor) -> Tensor:
    """Replace the pixels under alpha 0.

    The visible colours run on smoothly for a cell or two, so that no edge rings. Beyond that, cells are flat.
    """
    visible = alpha.to(pixels.device) > 0
    mean = (pixels * visible).sum((1, 2), keepdim=True) // visible.sum().clamp_min(1)
    return torch.where(_near_visible(visible), _filled(pixels, visible), mean).to(torch.uint8)


def hides_detail(pixels: Tensor, alpha: Tensor) -> bool:
    """Whether the pixels under alpha 0 have more than one colour."""
    hidden = pixels[:, alpha[0].to(pixels.device) == 0]
    return bool((hidden != hidden[:, :1]).any())
