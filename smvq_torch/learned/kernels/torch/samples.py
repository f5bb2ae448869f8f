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
    """Places start:stop along `dim`, with the edges repeated."""
    return plane.index_select(dim, torch.arange(start, stop, device=plane.device).clamp_(0, plane.shape[dim] - 1))


def mix(weights: Sequence[int], parts: Sequence[Tensor]) -> Tensor:
    total = weights[0] * parts[0]
    for weight, part in zip(weights[1:], parts[1:], strict=False):
        total.add_(part, alpha=weight)
    return total


def _samples(total: Tensor, shift: int) -> Tensor:
    return rounded(total, shift).clamp_(-SAMPLE_LIMIT, SAMPLE_LIMIT).short()


def to_samples(pixels: Tensor, plane: int, multiple: int) -> Tensor:
    """One plane of uint8 (C, H, W) pixels. The edges repeat, up to a multiple. Grey is three equal channels."""
    centred = (pixels.int() - GREY).expand(3, -1, -1)
    return pad_to(_samples(mix(COLOUR[plane].tolist(), centred.unbind(0)), TO_SAMPLE_SHIFT), multiple)


def to_pixels(samples: Tensor) -> Tensor:
    """(planes, H, W) samples of at least 32 bits -> uint8 (planes, H, W)."""
    totals = torch.stack([mix(weights, samples.unbind(0)) for weights in COLOUR.T[: len(samples)].tolist()])
    return (GREY + rounded(totals, TO_PIXEL_SHIFT)).clamp(0, 255).to(torch.uint8)


def halved(plane: Tensor) -> Tensor:
    total = plane.int()
    taps = len(HALVING_TAPS)
    for dim in (0, 1):
        windows = repeated(total, dim, 1 - taps // 2, total.shape[dim] + taps // 2 - 1).unfold(dim, taps, 2)
        total = mix(HALVING_TAPS.tolist(), windows.unbind(2))
    return _samples(total, 2 * HALVING_BITS)


def doubled(half: Tensor) -> Tensor:
    total = half.int()
    taps = len(DOUBLING_TAPS)
    for dim in (0, 1):
        parts = repeated(total, dim, -taps // 2, total.shape[dim] + taps // 2).unfold(dim, taps + 1, 1).unbind(2)
        even, odd = (mix(DOUBLING_TAPS.tolist(), order) for order in (parts, parts[::-1]))
        total = torch.stack([even, odd], dim + 1).flatten(dim, dim + 1)
    return _samples(total, 2 * DOUBLING_BITS)


def downscaled_plane(pixels: Tensor, plane: int, block: int, downscale: int) -> Tensor:
    """One plane of uint8 (C, H, W) pixels, halved `downscale` times, in whole blocks of this side."""
    samples = to_samples(pixels, plane, block << downscale)
    for _ in range(downscale):
        samples = halved(samples)
    return samples


def enlarged(plane: Tensor, downscale: int, shape: Sequence[int]) -> Tensor:
    """Doubled `downscale` times, and cut to `shape`."""
    for _ in range(downscale):
        plane = doubled(plane)
    return plane[: shape[0], : shape[1]]


def paint_flat(flat: FlatCells, pixels: Tensor) -> Tensor:
    numbers = upload(flat.cells, pixels.device)
    colours = upload(np.pad(flat.colours, ((1, 0), (0, 0)))[flat.cells].transpose(2, 0, 1), pixels.device)
    cells = torch.cat([numbers[None], colours]).repeat_interleave(FLAT_CELL, 1).repeat_interleave(FLAT_CELL, 2)
    cells = cells[:, : pixels.shape[1], : pixels.shape[2]]
    return torch.where(cells[:1] > 0, cells[1:], pixels)
