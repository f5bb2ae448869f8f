"""The convolutional filter on any torch device. It takes decoded planes, and gives pixels."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from smvq_torch._runtime.devices import transfer
from smvq_torch._runtime.devices.transfer import Array, as_tensor, upload
from smvq_torch._runtime.memory.cache import cached
from smvq_torch.learned.filters.channels import (
    BLOCK_QUADS,
    BOTTOM_CHANNEL,
    BOX_SAMPLES,
    CHANGE_BITS,
    DETAIL_INVERSE_BITS,
    LEFT_CHANNEL,
    QUAD_AREA,
    RESIDUAL_CHANNEL,
    RIGHT_CHANNEL,
    TOP_CHANNEL,
    detail_inverse,
)
from smvq_torch.learned.filters.convolutional import Convolutional, block_features
from smvq_torch.learned.kernels.torch.layers import ExactLayer
from smvq_torch.learned.kernels.torch.samples import enlarged, paint_flat, to_pixels
from smvq_torch.learned.plan import Plan
from smvq_torch.learned.planning.by_block import block_steps
from smvq_torch.learned.scales import BLOCK, LIMIT, ONE, SAMPLE_LIMIT, rounded
from smvq_torch.learned.stages import Decoded

_TILE = 96  # blocks on a side of what is filtered at once


class TorchUnfiltered(NamedTuple):
    """A decoded picture, padded to whole blocks."""

    planes: Tensor  # int16 (planes, H, W)
    residual: Tensor  # int16 (1, H, W), or (0, H, W) in the first generation
    side_features: Tensor  # from `block_features`
    steps: Tensor  # for each block

    def part(self, rows: slice, columns: slice) -> "TorchUnfiltered":
        """Return these rows and columns of its blocks."""
        y = slice(BLOCK * rows.start, BLOCK * rows.stop)
        x = slice(BLOCK * columns.start, BLOCK * columns.stop)
        return TorchUnfiltered(
            self.planes[:, y, x], self.residual[:, y, x], self.side_features[rows, columns], self.steps[rows, columns]
        )


def unfiltered(plan: Plan, picture: Decoded, device: torch.device) -> TorchUnfiltered:
    steps = block_steps(plan, plane=0, downscale=0)
    shape = [BLOCK * count for count in steps.shape]

    def at_full_size(samples: Array, plane: int) -> Tensor:
        return enlarged(as_tensor(samples).to(device), plan.downscales[plane > 0], shape)

    planes = torch.stack([at_full_size(samples, plane) for plane, samples in enumerate(picture.planes)])
    residual = planes[:0] if picture.residual is None else at_full_size(picture.residual, 0)[None]
    gains = [transfer.download(as_tensor(gain)) for gain in picture.gains]
    side_features = upload(block_features(plan, picture._replace(gains=gains)), device)
    return TorchUnfiltered(planes, residual, side_features, upload(steps, device, torch.int64))


def spread_over(blocks: Tensor, side: int) -> Tensor:
    """Repeat each block's values over a square: (rows, columns, ...) -> (side rows, side columns, ...)."""
    return blocks.repeat_interleave(side, 0).repeat_interleave(side, 1)


def _box_sums(quads: Tensor) -> Tensor:
    """Sum the 3×3 quads around each: (planes, QUAD_AREA, h, w) -> (planes, 1, h, w). The edges repeat."""
    box = quads.sum(1, keepdim=True)
    for dim in (2, 3):
        size = box.shape[dim]
        padded = torch.cat([box.narrow(dim, 0, 1), box, box.narrow(dim, size - 1, 1)], dim)
        box = padded.narrow(dim, 0, size) + box + padded.narrow(dim, 2, size)
    return box


def filter_inputs(picture: TorchUnfiltered) -> Tensor:
    """Return a row of inputs for each 2×2 quad, as int64 (h, w, channels)."""
    x = spread_over(picture.side_features, BLOCK_QUADS).long().permute(2, 0, 1)
    block_inverse = torch.full_like(picture.steps, detail_inverse(1)) // picture.steps
    inverse = spread_over(block_inverse, BLOCK_QUADS)

    def set_details(channel: int, details: Tensor) -> None:
        scaled = rounded(details * inverse, DETAIL_INVERSE_BITS).clamp_(-LIMIT, LIMIT)
        x.narrow(0, channel, len(details)).copy_(scaled)

    quads = F.pixel_unshuffle(picture.planes.long(), 2).unflatten(0, (-1, QUAD_AREA))
    set_details(0, (BOX_SAMPLES * quads - _box_sums(quads)).flatten(0, 1))
    if len(picture.residual):
        set_details(RESIDUAL_CHANNEL, BOX_SAMPLES * F.pixel_unshuffle(picture.residual.long(), 2))

    # A block's marks stay only on the quads at that edge.
    down = torch.arange(x.shape[1], device=x.device) % BLOCK_QUADS
    across = torch.arange(x.shape[2], device=x.device) % BLOCK_QUADS
    x[LEFT_CHANNEL].mul_(across == 0)
    x[RIGHT_CHANNEL].mul_(across == BLOCK_QUADS - 1)
    x[TOP_CHANNEL].mul_(down[:, None] == 0)
    x[BOTTOM_CHANNEL].mul_(down[:, None] == BLOCK_QUADS - 1)
    return x.permute(1, 2, 0)


def filter_change(layers: Sequence[ExactLayer], inputs: Tensor) -> Tensor:
    x = layers[0].convolve(inputs.double()).clamp(-ONE, ONE)
    for layer in layers[1:-1]:
        x = (x + layer.convolve(x).relu()).clamp_max(LIMIT)
    return layers[-1].convolve(x).long()


def apply_change(picture: TorchUnfiltered, change: Tensor) -> Tensor:
    """Add the filter's output (h, w, 16) to the planes, and return uint8 (planes, 2h, 2w) pixels."""
    by_quad = change.permute(2, 0, 1)[: QUAD_AREA * len(picture.planes)]
    delta = F.pixel_shuffle(by_quad, 2) * spread_over(picture.steps, BLOCK)
    samples = picture.planes + rounded(delta, CHANGE_BITS)
    return to_pixels(samples.clamp(-SAMPLE_LIMIT, SAMPLE_LIMIT))


@cached
def _on_device(network: Convolutional, device: torch.device) -> list[ExactLayer]:
    return [ExactLayer(layer, device) for layer in network.layers]


def _filtered(layers: Sequence[ExactLayer], plan: Plan, source: TorchUnfiltered) -> Tensor:
    halo = len(layers) // BLOCK_QUADS + 1  # blocks: a quad for each layer, and one for the local mean
    pixels = source.planes.new_empty(plan.planes, *plan.size, dtype=torch.uint8)
    rows, columns = source.steps.shape
    for i, j in itertools.product(range(0, rows, _TILE), range(0, columns, _TILE)):
        top, left = max(i - halo, 0), max(j - halo, 0)
        part = source.part(slice(top, i + _TILE + halo), slice(left, j + _TILE + halo))
        tile = apply_change(part, filter_change(layers, filter_inputs(part)))
        target = pixels[:, BLOCK * i : BLOCK * (i + _TILE), BLOCK * j : BLOCK * (j + _TILE)]
        past_halo = tile[:, BLOCK * (i - top) :, BLOCK * (j - left) :]
        target.copy_(past_halo[:, : target.shape[1], : target.shape[2]])
    return pixels if plan.flat is None else paint_flat(plan.flat, pixels)


def filter_on_torch(
    network: Convolutional, device: torch.device, plans: Sequence[Plan], pictures: Sequence[Decoded]
) -> list[Tensor]:
    """Run the convolutional filter, and return the pixels, as a `stages.Filter` does."""
    layers = _on_device(network, device)
    return [
        _filtered(layers, plan, unfiltered(plan, picture, device))
        for plan, picture in zip(plans, pictures, strict=True)
    ]
