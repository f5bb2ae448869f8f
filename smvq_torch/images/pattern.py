"""Draws a test picture that is the same on every machine."""

import torch
from torch import Tensor

from smvq_torch._runtime.devices.choice import CPU


def pattern(height: int, width: int) -> Tensor:
    """Draw uint8 (3, H, W) with integers alone: slopes, a disc, saturated stripes, a flat part and noise."""
    axes = [torch.arange(size, device=CPU) for size in (3, height, width)]
    c, y, x = torch.meshgrid(*axes, indexing="ij")
    noise = (x * 7919 + y * 104729 + c * 1299709) ** 2 % 65521 % 256
    slopes = 40 + x + y * (c + 1) // 2 + noise // 64
    disc = 230 - 70 * c - y // 4
    stripes = (x + 2 * y + 3 * c) // 5 % 2 * 255
    flat = 120 + 4 * c

    in_disc = (2 * x - width) ** 2 + (2 * y - height) ** 2 < width * height // 4
    at_right = 4 * x > 3 * width
    at_top = 2 * y < height
    at_bottom_left = (3 * x < width) & (2 * y > height)
    image = torch.where(in_disc, disc, slopes)
    image = torch.where(at_right & at_top, stripes, image)
    image = torch.where(at_right & ~at_top, noise, image)
    image = torch.where(at_bottom_left, flat, image)
    return image.clamp(0, 255).to(torch.uint8)
