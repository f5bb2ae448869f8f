"""Full-range YCbCr 4:2:0 in integers, for the published methods."""

import numpy as np
import torch
from torch import Tensor

FROM_RGB = np.array([[19595, 38470, 7471], [-11059, -21709, 32768], [32768, -27439, -5329]])  # BT.601, × 2**16
TO_RGB = np.array([[0, 91881], [-22554, -46802], [116130, 0]])  # what Cb and Cr add to Y, for R, G and B
COLOUR_BITS = 16
LUMA_BIAS = 1 << COLOUR_BITS - 1  # rounds
CHROMA_SHIFT = COLOUR_BITS + 2  # from a sum of four pixels
CHROMA_ZERO = 128
CHROMA_BIAS = (CHROMA_ZERO << CHROMA_SHIFT) + (1 << CHROMA_SHIFT - 1)
RGB_SHIFT = COLOUR_BITS + 4  # enlarged chroma counts 1/16
RGB_BIAS = 1 << RGB_SHIFT - 1


def chroma_size(size: tuple[int, int]) -> tuple[int, int]:
    return (size[0] + 1) // 2, (size[1] + 1) // 2


def _sums_of_quads(planes: Tensor) -> Tensor:
    """Add up each 2×2 samples of (C, H, W). An odd last row or column repeats."""
    for dim in (1, 2):
        size = planes.shape[dim]
        if size % 2:
            planes = torch.cat([planes, planes.narrow(dim, size - 1, 1)], dim)
        even, odd = planes.unflatten(dim, (-1, 2)).unbind(dim + 1)
        planes = even + odd
    return planes


def _weighted_sum(weights: list[int], rgb: Tensor) -> Tensor:
    return weights[0] * rgb[0] + weights[1] * rgb[1] + weights[2] * rgb[2]


def to_ycbcr(rgb: Tensor) -> list[Tensor]:
    """Convert uint8 (3, H, W) to luma (H, W) and two chroma planes of half the size, rounded up."""
    luma_weights, blue_weights, red_weights = FROM_RGB.tolist()
    pixels = rgb.int()
    sums = _sums_of_quads(pixels)
    luma = (_weighted_sum(luma_weights, pixels) + LUMA_BIAS) >> COLOUR_BITS
    blue = (_weighted_sum(blue_weights, sums) + CHROMA_BIAS) >> CHROMA_SHIFT
    red = (_weighted_sum(red_weights, sums) + CHROMA_BIAS) >> CHROMA_SHIFT
    return [plane.clamp(0, 255).to(torch.uint8) for plane in (luma, blue, red)]


def _enlarged(chroma: Tensor, dim: int, full_size: int) -> Tensor:
    """Double the samples along `dim`. Each new one is 3 times the nearest old one, plus the next nearest."""
    size = chroma.shape[dim]
    padded = torch.cat([chroma.narrow(dim, 0, 1), chroma, chroma.narrow(dim, size - 1, 1)], dim)
    even = 3 * chroma + padded.narrow(dim, 0, size)
    odd = 3 * chroma + padded.narrow(dim, 2, size)
    interleaved = torch.stack([even, odd], dim + 1).flatten(dim, dim + 1)
    return interleaved.narrow(dim, 0, full_size)


def to_rgb(luma: Tensor, blue: Tensor, red: Tensor) -> Tensor:
    """Convert Y, Cb and Cr to uint8 (3, H, W). Chroma is enlarged with weights of 3/4 and 1/4 in each direction."""
    chroma = torch.stack([blue, red]).int() - CHROMA_ZERO
    chroma = _enlarged(chroma, dim=1, full_size=luma.shape[0])
    chroma = _enlarged(chroma, dim=2, full_size=luma.shape[1])
    channels = [luma + ((u * chroma[0] + v * chroma[1] + RGB_BIAS) >> RGB_SHIFT) for u, v in TO_RGB.tolist()]
    return torch.stack(channels).clamp(0, 255).to(torch.uint8)
