"""Measures a picture's texture, flat cells and loss from halving, on any torch device."""

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices import transfer
from smvq_torch.learned.kernels.torch.samples import doubled, halved, mix, to_samples
from smvq_torch.learned.plan import AQ_CELL, FLAT_CELL, MAX_CHROMA_DOWNSCALE, MAX_LUMA_DOWNSCALE
from smvq_torch.learned.planning.adaptive_quantisation import SCALES, SHADE_WEIGHTS, WINDOW, WINDOW_BITS, Texture
from smvq_torch.learned.planning.preanalysis import MIXED, Preanalysis
from smvq_torch.learned.scales import BLOCK
from smvq_torch.side_match.blocks import pad_to, to_blocks
from smvq_torch.side_match.schedule import grid_of


def _cell_colours(pixels: Tensor) -> np.ndarray:
    cells = to_blocks(pixels, FLAT_CELL)
    least, most = cells.aminmax(dim=2)
    colours = torch.stack([channel << 8 * place for place, channel in enumerate(least.int())]).sum(0, dtype=torch.int32)
    colours = torch.where((least == most).all(0), colours, MIXED)
    return transfer.download(colours).reshape(grid_of(pixels.shape, FLAT_CELL))


def _losses(pixels: Tensor, plane: int, times: int) -> list[np.ndarray]:
    samples = to_samples(pixels, plane, BLOCK << times)
    losses = []
    for _ in range(times):
        half = halved(samples)
        errors = to_blocks((samples.int() - doubled(half)).square_(), BLOCK).sum(1)
        losses.append(transfer.download(errors).reshape(grid_of(samples.shape, BLOCK)))
        samples = half
    return losses


def _sums(values: Tensor, side: int) -> Tensor:
    return values.unflatten(1, (-1, side)).unflatten(0, (-1, side)).sum((1, 3), dtype=torch.int32)


def _texture(pixels: Tensor) -> Texture:
    shades = pad_to(mix(SHADE_WEIGHTS, pixels.int().expand(3, -1, -1).unbind(0)), AQ_CELL)
    variances = []
    for _ in range(SCALES):
        total = _sums(shades, WINDOW)
        energy = _sums(shades.square(), WINDOW)
        variances.append(transfer.download((energy << WINDOW_BITS) - total.square() >> 2 * WINDOW_BITS))
        shades = _sums(shades, 2) >> 2
    return Texture(tuple(variances), transfer.download(total >> WINDOW_BITS)).checked()


def preanalysis(pixels: Tensor) -> Preanalysis:
    pixels = pixels if transfer.download((pixels != pixels[:1]).any()) else pixels[:1]
    [luma] = _losses(pixels, 0, MAX_LUMA_DOWNSCALE)
    chroma = [_losses(pixels, plane, MAX_CHROMA_DOWNSCALE) for plane in range(1, len(pixels))]
    size = pixels.shape[1], pixels.shape[2]
    chroma_losses = tuple(map(np.stack, zip(*chroma, strict=True)))
    return Preanalysis(size, len(pixels), _cell_colours(pixels), luma, chroma_losses, _texture(pixels))
