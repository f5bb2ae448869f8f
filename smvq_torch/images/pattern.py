"""Draws a test picture that is the same on every machine."""

import torch
from torch import Tensor

from smvq_torch._runtime.devices.choice import CPU


def pattern(height: int, width: int) -> Tensor:
    """uint8 (3, H, W) from integer arithmetic alone: slopes, a disc, saturated stripes, a flat part and noise."""
    c, y, x = torch.meshgrid(*(torch.arange(size, device=CPU) for size in (3, height, width)), indexing="ij")
    noise = (x * 7919 + y * 104729 + c * 1299709) ** 2 % 65521 % 256
    image = 40 + x + y * (c + 1) // 2 + noise // 64
    image = torch.where(
        (2 * x - width) ** 2 + (2 * y - height) ** 2 < width * height // 4, 230 - 70 * c - y // 4, image
    )
    image = torch.where((4 * x > 3 * width) & (2 * y < height), (x + 2 * y + 3 * c) // 5 % 2 * 255, image)
    image = torch.where((4 * x > 3 * width) & (2 * y >= height), noise, image)
    return torch.where((3 * x < width) & (2 * y > height), 120 + 4 * c, image).clamp(0, 255).to(torch.uint8)
