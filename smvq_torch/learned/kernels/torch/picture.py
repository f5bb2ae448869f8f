"""`learned`: from decoded planes through the filter to pixels."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from smvq_torch.learned.kernels.protocol import Decoded
from smvq_torch.learned.kernels.torch.layers import ExactLayer
from smvq_torch.learned.kernels.torch.planes import mix, whole_plane
from smvq_torch.learned.lattice import COLOUR
from smvq_torch.learned.layout import Layout, block_steps, filter_facts
from smvq_torch.learned.scales import (
    BOX_SAMPLES,
    CHANGE_BITS,
    DETAIL_INVERSE_BITS,
    GREY,
    LIMIT,
    ONE,
    SAMPLE_LIMIT,
    TO_PIXEL_SHIFT,
    detail_inverse,
    rounded,
)
from smvq_torch.learned.slots import (
    BLOCK,
    BLOCK_CELLS,
    BOTTOM_CHANNEL,
    CELL_AREA,
    FILTER_INPUTS,
    LEFT_CHANNEL,
    RESIDUAL_CHANNEL,
    RIGHT_CHANNEL,
    TOP_CHANNEL,
)
from smvq_torch.runtime.devices import transfer
from smvq_torch.runtime.devices.transfer import upload


class Unfiltered(NamedTuple):
    """A decoded picture, padded to whole blocks."""

    planes: Tensor  # int16 (planes, H, W)
    residual: Tensor  # int16 (1, H, W), or (0, H, W) in the first generation
    facts: Tensor  # from `layout.filter_facts`
    steps: Tensor  # for each block

    def part(self, rows: slice, columns: slice) -> "Unfiltered":
        """Some of its blocks."""
        y, x = (slice(BLOCK * part.start, BLOCK * part.stop) for part in (rows, columns))
        return Unfiltered(
            self.planes[:, y, x], self.residual[:, y, x], self.facts[rows, columns], self.steps[rows, columns]
        )


def unfiltered(stages: Sequence[Decoded[Tensor]], residuals: Tensor, layout: Layout, number: int) -> Unfiltered:
    plan, device = layout.plans[number], residuals.device
    steps = block_steps(plan, 0, 0)
    shape, planes, gains = [BLOCK * count for count in steps.shape], [], []
    for plane in range(plan.planes):
        stage, slot_at = stages[plane > 0], layout.schedule(plane).slot_at[number]
        planes.append(whole_plane(stage.samples[plane], slot_at, plan.shrinks[plane > 0], shape))
        gains.append(transfer.download(stage.entries[plane, :, 0].take(upload(slot_at, device, torch.int64))))
    residual, channels = residuals.new_empty(0, *shape), FILTER_INPUTS[1]
    if len(residuals):
        residual = whole_plane(residuals, layout.schedule(0).slot_at[number], plan.shrinks[0], shape)[None]
        channels = FILTER_INPUTS[2]
    facts = upload(filter_facts(plan, gains, channels), device)
    return Unfiltered(torch.stack(planes), residual, facts, upload(steps, device, torch.int64))


def spread_over(blocks: Tensor, side: int) -> Tensor:
    """(rows, columns, ...) -> (side rows, side columns, ...)"""
    return blocks.repeat_interleave(side, 0).repeat_interleave(side, 1)


def filter_inputs(picture: Unfiltered) -> Tensor:
    """int64 (h, w, channels): a row of inputs for each 2×2 cell."""
    x = spread_over(picture.facts, BLOCK_CELLS).long().permute(2, 0, 1)
    inverse = spread_over(torch.full_like(picture.steps, detail_inverse(1)) // picture.steps, BLOCK_CELLS)
    cells = F.pixel_unshuffle(picture.planes.long(), 2).unflatten(0, (-1, CELL_AREA))
    box = cells.sum(1, keepdim=True)
    for dim in (2, 3):
        size = box.shape[dim]
        padded = torch.cat([box.narrow(dim, 0, 1), box, box.narrow(dim, size - 1, 1)], dim)
        box = padded.narrow(dim, 0, size) + box + padded.narrow(dim, 2, size)
    details = {0: (BOX_SAMPLES * cells - box).flatten(0, 1)}
    if len(picture.residual):
        details[RESIDUAL_CHANNEL] = BOX_SAMPLES * F.pixel_unshuffle(picture.residual.long(), 2)
    for channel, detail in details.items():
        x.narrow(0, channel, len(detail)).copy_(rounded(detail * inverse, DETAIL_INVERSE_BITS).clamp_(-LIMIT, LIMIT))
    first, last = slice(0, None, BLOCK_CELLS), slice(BLOCK_CELLS - 1, None, BLOCK_CELLS)
    for marks in (x[LEFT_CHANNEL, :, first], x[RIGHT_CHANNEL, :, last], x[TOP_CHANNEL, first], x[BOTTOM_CHANNEL, last]):
        marks.fill_(ONE)
    return x.permute(1, 2, 0)


def filter_change(layers: Sequence[ExactLayer], inputs: Tensor) -> Tensor:
    x = layers[0].convolve(inputs.double()).clamp(-ONE, ONE)
    for layer in layers[1:-1]:
        x = (x + layer.convolve(x).relu()).clamp_max(LIMIT)
    return layers[-1].convolve(x).long()


def apply_change(picture: Unfiltered, change: Tensor) -> Tensor:
    """The filter's output (h, w, 16) -> uint8 (planes, 2h, 2w)."""
    planes = len(picture.planes)
    delta = F.pixel_shuffle(change.permute(2, 0, 1)[: CELL_AREA * planes], 2) * spread_over(picture.steps, BLOCK)
    samples = (picture.planes + rounded(delta, CHANGE_BITS)).clamp(-SAMPLE_LIMIT, SAMPLE_LIMIT)
    totals = torch.stack([mix(weights, samples.unbind(0)) for weights in COLOUR.T[:planes].tolist()])
    return (GREY + rounded(totals, TO_PIXEL_SHIFT)).clamp(0, 255).to(torch.uint8)
