"""Full-range YCbCr 4:2:0 in integers, for the published methods."""

import numpy as np
import torch
from torch import Tensor

FROM_RGB = np.array([[19595, 38470, 7471], [-11059, -21709, 32768], [32768, -27439, -5329]])  # BT.601, × 2**16
TO_RGB = np.array([[0, 91881], [-22554, -46802], [116130, 0]])
COLOUR_BITS = 16
LUMA_BIAS = 1 << COLOUR_BITS - 1  # rounds
CHROMA_SHIFT = COLOUR_BITS + 2  # from a sum of four pixels
CHROMA_ZERO = 128
CHROMA_BIAS = (CHROMA_ZERO << CHROMA_SHIFT) + (1 << CHROMA_SHIFT - 1)
RGB_SHIFT = COLOUR_BITS + 4  # enlarged chroma counts 1/16
RGB_BIAS = 1 << RGB_SHIFT - 1


def chroma_size(size: tuple[int, int]) -> tuple[int, int]:
    return (size[0] + 1) // 2, (size[1] + 1) // 2


def to_ycbcr(rgb: Tensor) -> list[Tensor]:
    """uint8 (3, H, W) -> luma (H, W) and two chroma planes of half the size, rounded up."""
    wide = sums = rgb.int()
    for dim in (1, 2):
        if sums.shape[dim] % 2:
            sums = torch.cat([sums, sums.narrow(dim, sums.shape[dim] - 1, 1)], dim)
        sums = torch.add(*sums.unflatten(dim, (-1, 2)).unbind(dim + 1))
    y, cb, cr = (
        r * source[0] + g * source[1] + b * source[2]
        for (r, g, b), source in zip(FROM_RGB.tolist(), (wide, sums, sums), strict=True)
    )
    planes = [(y + LUMA_BIAS) >> COLOUR_BITS, *((plane + CHROMA_BIAS) >> CHROMA_SHIFT for plane in (cb, cr))]
    return [plane.clamp(0, 255).to(torch.uint8) for plane in planes]


def to_rgb(luma: Tensor, blue: Tensor, red: Tensor) -> Tensor:
    """Chroma is enlarged with weights of 3/4 and 1/4 in each direction."""
    chroma = torch.stack([blue, red]).int() - CHROMA_ZERO
    for dim in (1, 2):
        size = chroma.shape[dim]
        padded = torch.cat([chroma.narrow(dim, 0, 1), chroma, chroma.narrow(dim, size - 1, 1)], dim)
        halves = [3 * chroma + padded.narrow(dim, start, size) for start in (0, 2)]
        chroma = torch.stack(halves, dim + 1).flatten(dim, dim + 1).narrow(dim, 0, luma.shape[dim - 1])
    channels = [luma + ((u * chroma[0] + v * chroma[1] + RGB_BIAS) >> RGB_SHIFT) for u, v in TO_RGB.tolist()]
    return torch.stack(channels).clamp(0, 255).to(torch.uint8)
