"""Turns pixels into planes of samples on any torch device, and halves and doubles those planes."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import upload
from smvq_torch.learned.plan import FLAT_CELL, FlatCells
from smvq_torch.learned.scales import (
    COLOUR,
    DOUBLING_BITS,
    DOUBLING_TAPS,
    GREY,
    HALVING_BITS,
    HALVING_TAPS,
    SAMPLE_LIMIT,
    TO_PIXEL_SHIFT,
    TO_SAMPLE_SHIFT,
    rounded,
)
from smvq_torch.side_match.blocks import pad_to


def repeated(plane: Tensor, dim: int, start: int, stop: int) -> Tensor:
    """Return places start:stop along `dim`. Beyond the plane, its edges repeat."""
    indices = torch.arange(start, stop, device=plane.device).clamp_(0, plane.shape[dim] - 1)
    return plane.index_select(dim, indices)


def mix(weights: Sequence[int], parts: Sequence[Tensor]) -> Tensor:
    """Return the weighted sum of the parts, as far as there are both weights and parts."""
    total = weights[0] * parts[0]
    for weight, part in zip(weights[1:], parts[1:], strict=False):
        total.add_(part, alpha=weight)
    return total


def _samples(total: Tensor, shift: int) -> Tensor:
    return rounded(total, shift).clamp_(-SAMPLE_LIMIT, SAMPLE_LIMIT).short()


def to_samples(pixels: Tensor, plane: int, multiple: int) -> Tensor:
    """Return one plane of uint8 (C, H, W) pixels. Grey counts as three equal channels.

    The edges repeat, until the sides are multiples of `multiple`.
    """
    centred = (pixels.int() - GREY).expand(3, -1, -1)
    total = mix(COLOUR[plane].tolist(), centred.unbind(0))
    return pad_to(_samples(total, TO_SAMPLE_SHIFT), multiple)


def to_pixels(samples: Tensor) -> Tensor:
    """Turn (planes, H, W) samples of at least 32 bits into uint8 (planes, H, W) pixels."""
    by_channel = COLOUR.T[: len(samples)].tolist()
    totals = torch.stack([mix(weights, samples.unbind(0)) for weights in by_channel])
    return (GREY + rounded(totals, TO_PIXEL_SHIFT)).clamp(0, 255).to(torch.uint8)


def halved(plane: Tensor) -> Tensor:
    total = plane.int()
    taps = len(HALVING_TAPS)
    reach = taps // 2 - 1
    for dim in (0, 1):
        padded = repeated(total, dim, -reach, total.shape[dim] + reach)
        parts = padded.unfold(dim, size=taps, step=2).unbind(2)
        total = mix(HALVING_TAPS.tolist(), parts)
    return _samples(total, 2 * HALVING_BITS)


def doubled(half: Tensor) -> Tensor:
    total = half.int()
    taps = len(DOUBLING_TAPS)
    reach = taps // 2
    for dim in (0, 1):
        padded = repeated(total, dim, -reach, total.shape[dim] + reach)
        parts = padded.unfold(dim, size=taps + 1, step=1).unbind(2)
        even = mix(DOUBLING_TAPS.tolist(), parts)
        odd = mix(DOUBLING_TAPS.tolist(), parts[::-1])
        total = torch.stack([even, odd], dim + 1).flatten(dim, dim + 1)
    return _samples(total, 2 * DOUBLING_BITS)


def downscaled_plane(pixels: Tensor, plane: int, block: int, downscale: int) -> Tensor:
    """Return one plane of uint8 (C, H, W) pixels, halved `downscale` times, in whole blocks of this side."""
    samples = to_samples(pixels, plane, block << downscale)
    for _ in range(downscale):
        samples = halved(samples)
    return samples


def enlarged(plane: Tensor, downscale: int, shape: Sequence[int]) -> Tensor:
    """Double a plane `downscale` times, and cut it to `shape`."""
    for _ in range(downscale):
        plane = doubled(plane)
    return plane[: shape[0], : shape[1]]


def paint_flat(flat: FlatCells, pixels: Tensor) -> Tensor:
    numbers = upload(flat.cells, pixels.device)
    palette = np.pad(flat.colours, ((1, 0), (0, 0)))  # number 0 marks a cell that is not flat
    colours = upload(palette[flat.cells].transpose(2, 0, 1), pixels.device)
    cells = torch.cat([numbers[None], colours])
    by_pixel = cells.repeat_interleave(FLAT_CELL, 1).repeat_interleave(FLAT_CELL, 2)
    by_pixel = by_pixel[:, : pixels.shape[1], : pixels.shape[2]]
    is_flat = by_pixel[:1] > 0
    return torch.where(is_flat, by_pixel[1:], pixels)
