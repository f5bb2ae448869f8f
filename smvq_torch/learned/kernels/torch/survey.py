"""`learned`: what the encoder's analysis measures of a picture."""

import numpy as np
import torch
from torch import Tensor

from smvq_torch.learned.analysis import MIXED, Survey
from smvq_torch.learned.kernels.torch.planes import doubled, halved, to_samples
from smvq_torch.learned.plan import MAX_CHROMA_SHRINK, MAX_LUMA_SHRINK, PLAIN_CELL
from smvq_torch.learned.slots import BLOCK
from smvq_torch.runtime import transfer
from smvq_torch.waves.blocks import to_blocks
from smvq_torch.waves.schedule import grid_of


def _cell_colours(pixels: Tensor) -> np.ndarray:
    cells = to_blocks(pixels, PLAIN_CELL)
    least, most = cells.aminmax(dim=2)
    colours = torch.stack([channel << 8 * place for place, channel in enumerate(least.int())]).sum(0, dtype=torch.int32)
    colours = torch.where((least == most).all(0), colours, MIXED)
    return transfer.download(colours).reshape(grid_of(pixels.shape, PLAIN_CELL))


def _losses(pixels: Tensor, plane: int, times: int) -> list[np.ndarray]:
    samples, losses = to_samples(pixels, plane, BLOCK << times), []
    for _ in range(times):
        half = halved(samples)
        errors = to_blocks((samples.int() - doubled(half)).square_(), BLOCK).sum(1)
        losses.append(transfer.download(errors).reshape(grid_of(samples.shape, BLOCK)))
        samples = half
    return losses


def survey(pixels: Tensor) -> Survey:
    pixels = pixels if transfer.download((pixels != pixels[:1]).any()) else pixels[:1]
    [luma] = _losses(pixels, 0, MAX_LUMA_SHRINK)
    chroma = [_losses(pixels, plane, MAX_CHROMA_SHRINK) for plane in range(1, len(pixels))]
    size = pixels.shape[1], pixels.shape[2]
    return Survey(size, len(pixels), _cell_colours(pixels), luma, tuple(map(np.stack, zip(*chroma, strict=True))))
