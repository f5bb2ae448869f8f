"""`learned`: the colour transform and the filter."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from smvq_torch.bitstream.fixed_point import log2_table
from smvq_torch.learned.kernels.torch.layers import ExactLayer
from smvq_torch.learned.lattice import COLOUR
from smvq_torch.learned.scales import (
    BOX_SAMPLES,
    CHANGE_BITS,
    DETAIL_INVERSE_BITS,
    GAIN_ACTIVATION,
    GREY,
    LIMIT,
    ONE,
    REFERENCE_STEP,
    SAMPLE_LIMIT,
    TO_PIXEL_SHIFT,
    TO_SAMPLE_SHIFT,
    detail_inverse,
    rounded,
)
from smvq_torch.learned.slots import (
    BLOCK_CELLS,
    BOTTOM_CHANNEL,
    CELL_AREA,
    CODED_CHANNEL,
    FILTER_INPUTS,
    GAIN_CHANNEL,
    INSIDE_CHANNEL,
    LEFT_CHANNEL,
    RIGHT_CHANNEL,
    STEP_CHANNEL,
    TOP_CHANNEL,
)


def _mix(matrix: list[list[int]], planes: Sequence[Tensor]) -> Tensor:
    return torch.stack([torch.stack([w * p for w, p in zip(row, planes, strict=False)]).sum(0) for row in matrix])


def to_samples(pixels: Tensor) -> Tensor:
    """uint8 (C, ...) -> int16 (C, ...). Grey is the first plane of a picture whose three channels are equal."""
    centred = (pixels.int() - GREY).expand(3, *pixels.shape[1:])
    return rounded(_mix(COLOUR[: len(pixels)].tolist(), centred.unbind(0)), TO_SAMPLE_SHIFT).short()


def to_pixels(samples: Tensor) -> Tensor:
    total = _mix(COLOUR.T[: len(samples)].tolist(), samples.unbind(0))
    return (GREY + rounded(total, TO_PIXEL_SHIFT)).clamp(0, 255).to(torch.uint8)


def filter_inputs(samples: Tensor, gains: Tensor, step: int) -> Tensor:
    """samples (C, 8r, 8c) and gains (C, r, c) -> int64 (4r, 4c, 24): a row of inputs for each 2×2 cell."""
    planes, height, width = len(samples), samples.shape[1] // 2, samples.shape[2] // 2
    cells = F.pixel_unshuffle(samples.long(), 2).view(planes, CELL_AREA, height, width)
    box = cells.sum(1, keepdim=True)
    for dim, size in ((2, height), (3, width)):
        padded = torch.cat([box.narrow(dim, 0, 1), box, box.narrow(dim, size - 1, 1)], dim)
        box = padded.narrow(dim, 0, size) + box + padded.narrow(dim, 2, size)
    detail = rounded((BOX_SAMPLES * cells - box) * detail_inverse(step), DETAIL_INVERSE_BITS).clamp(-LIMIT, LIMIT)
    gain = gains.long()[:, :, None, :, None].expand(-1, -1, BLOCK_CELLS, -1, BLOCK_CELLS).reshape(planes, height, width)
    x = cells.new_zeros(FILTER_INPUTS, height, width)
    x.narrow(0, 0, CELL_AREA * planes).copy_(detail.flatten(0, 1))
    x.narrow(0, GAIN_CHANNEL, planes).copy_(GAIN_ACTIVATION * gain)
    x.narrow(0, CODED_CHANNEL, planes).copy_(ONE * (gain > 0))
    x[STEP_CHANNEL].fill_(int(log2_table()[step] - log2_table()[REFERENCE_STEP]))
    first, last = slice(0, None, BLOCK_CELLS), slice(BLOCK_CELLS - 1, None, BLOCK_CELLS)
    edges = x[LEFT_CHANNEL, :, first], x[RIGHT_CHANNEL, :, last], x[TOP_CHANNEL, first], x[BOTTOM_CHANNEL, last]
    for marks in (*edges, x[INSIDE_CHANNEL]):
        marks.fill_(ONE)
    return x.permute(1, 2, 0)


def filter_change(layers: Sequence[ExactLayer], inputs: Tensor) -> Tensor:
    x = layers[0].convolve(inputs.double()).clamp(-ONE, ONE)
    for layer in layers[1:-1]:
        x = (x + layer.convolve(x).relu()).clamp_max(LIMIT)
    return layers[-1].convolve(x).long()


def apply_change(samples: Tensor, change: Tensor, step: int) -> Tensor:
    """samples (C, 2h, 2w) and the filter's output (h, w, 16) -> uint8 (C, 2h, 2w)."""
    delta = F.pixel_shuffle(change.permute(2, 0, 1)[: CELL_AREA * len(samples)], 2)
    return to_pixels((samples + rounded(delta * step, CHANGE_BITS)).clamp(-SAMPLE_LIMIT, SAMPLE_LIMIT))
