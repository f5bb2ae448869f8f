"""`learned`: between pixels, whole planes of samples, and blocks by slot."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from smvq_torch.learned.kernels.protocol import Decoded
from smvq_torch.learned.lattice import COLOUR
from smvq_torch.learned.plan import PLAIN_CELL, Plain
from smvq_torch.learned.scales import (
    DOUBLING_BITS,
    DOUBLING_TAPS,
    GREY,
    HALVING_BITS,
    HALVING_TAPS,
    SAMPLE_LIMIT,
    TO_SAMPLE_SHIFT,
    rounded,
)
from smvq_torch.learned.slots import BLOCK
from smvq_torch.runtime.devices.transfer import upload
from smvq_torch.waves.blocks import from_blocks, pad_to, to_blocks


def _repeated(plane: Tensor, dim: int, start: int, stop: int) -> Tensor:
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


def halved(plane: Tensor) -> Tensor:
    total, taps = plane.int(), len(HALVING_TAPS)
    for dim in (0, 1):
        windows = _repeated(total, dim, 1 - taps // 2, total.shape[dim] + taps // 2 - 1).unfold(dim, taps, 2)
        total = mix(HALVING_TAPS.tolist(), windows.unbind(2))
    return _samples(total, 2 * HALVING_BITS)


def doubled(half: Tensor) -> Tensor:
    total, taps = half.int(), len(DOUBLING_TAPS)
    for dim in (0, 1):
        parts = _repeated(total, dim, -taps // 2, total.shape[dim] + taps // 2).unfold(dim, taps + 1, 1).unbind(2)
        even, odd = (mix(DOUBLING_TAPS.tolist(), order) for order in (parts, parts[::-1]))
        total = torch.stack([even, odd], dim + 1).flatten(dim, dim + 1)
    return _samples(total, 2 * DOUBLING_BITS)


def whole_plane(samples: Tensor, slot_at: np.ndarray, shrink: int, shape: Sequence[int]) -> Tensor:
    """Blocks by slot -> the plane at full size, cut to `shape`."""
    blocks = samples.index_select(0, upload(slot_at.ravel(), samples.device))
    plane = from_blocks(blocks, (slot_at.shape[0], slot_at.shape[1]), BLOCK)
    for _ in range(shrink):
        plane = doubled(plane)
    return plane[: shape[0], : shape[1]]


def guide_blocks(luma: Decoded[Tensor], luma_slots: np.ndarray, shrink: int) -> tuple[Tensor, Tensor]:
    """In raster order: the means of squares of luma's samples, and the first of their entries of greatest gain."""
    side = 1 << shrink
    padded = np.pad(luma_slots, [(0, -count % side) for count in luma_slots.shape], "edge")
    plane = whole_plane(luma.samples[0], padded, 0, [BLOCK * count for count in padded.shape])
    totals = plane.unflatten(1, (-1, side)).unflatten(0, (-1, side)).sum((1, 3))
    samples = to_blocks(((totals + side * side // 2) >> 2 * shrink).short(), BLOCK)
    groups = padded.reshape(len(padded) // side, side, -1, side).swapaxes(1, 2).ravel()
    entries = luma.entries[0].index_select(0, upload(groups, plane.device)).view(-1, side * side, 2)
    best = entries[..., :1].argmax(1, keepdim=True)
    return samples, entries.gather(1, best.expand(-1, -1, 2))[:, 0]


def paint_plain(plain: Plain, pixels: Tensor) -> Tensor:
    numbers = upload(plain.cells, pixels.device)
    colours = upload(np.pad(plain.colours, ((1, 0), (0, 0)))[plain.cells].transpose(2, 0, 1), pixels.device)
    cells = torch.cat([numbers[None], colours]).repeat_interleave(PLAIN_CELL, 1).repeat_interleave(PLAIN_CELL, 2)
    cells = cells[:, : pixels.shape[1], : pixels.shape[2]]
    return torch.where(cells[:1] > 0, cells[1:], pixels)
