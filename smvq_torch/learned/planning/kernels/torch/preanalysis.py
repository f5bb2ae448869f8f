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
    shifted = [channel << (8 * place) for place, channel in enumerate(least.int())]
    colours = torch.stack(shifted).sum(0, dtype=torch.int32)
    colours = torch.where((least == most).all(0), colours, MIXED)
    return transfer.download(colours).reshape(grid_of(pixels.shape, FLAT_CELL))


def _losses(pixels: Tensor, plane: int, times: int) -> list[np.ndarray]:
    """Halve a plane so many times, and return the energy that each halving loses in each block."""
    samples = to_samples(pixels, plane, BLOCK << times)
    losses = []
    for _ in range(times):
        half = halved(samples)
        difference = samples.int() - doubled(half)
        errors = to_blocks(difference.square_(), BLOCK).sum(1)
        losses.append(transfer.download(errors).reshape(grid_of(samples.shape, BLOCK)))
        samples = half
    return losses


def _sums(values: Tensor, side: int) -> Tensor:
    """Sum a plane over squares of this side."""
    return values.unflatten(1, (-1, side)).unflatten(0, (-1, side)).sum((1, 3), dtype=torch.int32)


def _texture(pixels: Tensor) -> Texture:
    channels = pixels.int().expand(3, -1, -1).unbind(0)
    shades = pad_to(mix(SHADE_WEIGHTS, channels), AQ_CELL)
    variances = []
    for _ in range(SCALES):
        total = _sums(shades, WINDOW)
        energy = _sums(shades.square(), WINDOW)
        variance = ((energy << WINDOW_BITS) - total.square()) >> (2 * WINDOW_BITS)
        variances.append(transfer.download(variance))
        shades = _sums(shades, 2) >> 2
    means = transfer.download(total >> WINDOW_BITS)  # at the last scale, a window is a cell
    return Texture(tuple(variances), means).checked()


def preanalysis(pixels: Tensor) -> Preanalysis:
    has_colour = transfer.download((pixels != pixels[:1]).any())
    if not has_colour:
        pixels = pixels[:1]
    planes, height, width = pixels.shape
    [luma_loss] = _losses(pixels, 0, MAX_LUMA_DOWNSCALE)
    chroma = [_losses(pixels, plane, MAX_CHROMA_DOWNSCALE) for plane in range(1, planes)]
    return Preanalysis(
        size=(height, width),
        planes=planes,
        colours=_cell_colours(pixels),
        luma_loss=luma_loss,
        chroma_losses=tuple(np.stack(at_one_size) for at_one_size in zip(*chroma, strict=True)),
        texture=_texture(pixels),
    )
