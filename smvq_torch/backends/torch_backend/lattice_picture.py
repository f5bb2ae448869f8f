"""`learned`: the colour transform and the filter."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from smvq_torch.backends.torch_backend.exact import ExactLayer
from smvq_torch.core.fixed_point import log2_table
from smvq_torch.core.lattice import COLOUR, SAMPLE_LIMIT
from smvq_torch.core.layers import LIMIT, ONE


def _mix(matrix: list[list[int]], planes: Sequence[Tensor]) -> Tensor:
    return torch.stack([torch.stack([w * p for w, p in zip(row, planes, strict=False)]).sum(0) for row in matrix])


def to_samples(pixels: Tensor) -> Tensor:
    """uint8 (C, ...) -> int16 (C, ...). Grey is the first plane of a picture whose three channels are equal."""
    centred = (pixels.int() - 128).expand(3, *pixels.shape[1:])
    return ((_mix(COLOUR[: len(pixels)].tolist(), centred.unbind(0)) + 2048) >> 12).short()


def to_pixels(samples: Tensor) -> Tensor:
    total = _mix(COLOUR.T[: len(samples)].tolist(), samples.unbind(0))
    return ((total + (128 << 20) + (1 << 19)) >> 20).clamp(0, 255).to(torch.uint8)


def filter_inputs(samples: Tensor, gains: Tensor, step: int) -> Tensor:
    """samples (C, 8r, 8c) and gains (C, r, c) -> int64 (4r, 4c, 24): a row of inputs for each 2×2 cell."""
    planes, height, width = len(samples), samples.shape[1] // 2, samples.shape[2] // 2
    cells = F.pixel_unshuffle(samples.long(), 2).view(planes, 4, height, width)
    box = cells.sum(1, keepdim=True)
    for dim, size in ((2, height), (3, width)):
        padded = torch.cat([box.narrow(dim, 0, 1), box, box.narrow(dim, size - 1, 1)], dim)
        box = padded.narrow(dim, 0, size) + box + padded.narrow(dim, 2, size)
    detail = (((36 * cells - box) * ((1024 << 16) // (36 * step)) + 32768) >> 16).clamp(-LIMIT, LIMIT)
    gain = gains.long()[:, :, None, :, None].expand(-1, -1, 4, -1, 4).reshape(planes, height, width)
    x = cells.new_zeros(24, height, width)
    x.narrow(0, 0, 4 * planes).copy_(detail.flatten(0, 1))
    x.narrow(0, 12, planes).copy_(64 * gain)
    x.narrow(0, 15, planes).copy_(ONE * (gain > 0))
    x[18].fill_(int(log2_table()[step] - log2_table()[640]))
    for marks in (x[19, :, 0::4], x[20, :, 3::4], x[21, 0::4], x[22, 3::4], x[23]):
        marks.fill_(ONE)
    return x.permute(1, 2, 0)


def filter_change(layers: Sequence[ExactLayer], inputs: Tensor) -> Tensor:
    x = layers[0].convolve(inputs.double()).clamp(-ONE, ONE)
    for layer in layers[1:-1]:
        x = (x + layer.convolve(x).relu()).clamp_max(LIMIT)
    return layers[-1].convolve(x).long()


def apply_change(samples: Tensor, change: Tensor, step: int) -> Tensor:
    """samples (C, 2h, 2w) and the filter's output (h, w, 16) -> uint8 (C, 2h, 2w)."""
    delta = F.pixel_shuffle(change.permute(2, 0, 1)[: 4 * len(samples)], 2)
    return to_pixels((samples + ((delta * step + 2048) >> 12)).clamp(-SAMPLE_LIMIT, SAMPLE_LIMIT))
