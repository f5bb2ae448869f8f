"""The options and the pictures on which the compiled kernels are compared, built and measured."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

from smvq_torch.methods.common.codec import LEAST_DEVICE_CODES
from smvq_torch.registry import LOSSY

CASES: dict[str, dict[str, Any]] = {name: {"method": name} for name in LOSSY} | {
    "learned": {"method": "learned", "fast_decode": False},
    "learned-psnr": {"method": "learned", "tune": "psnr"},
    "learned-fast": {"method": "learned", "fast_decode": True},
    "learned-q1": {"method": "learned", "quality": 1, "effort": 1},
    "learned-q88": {"method": "learned", "quality": 88, "effort": 2},
    "learned-q100": {"method": "learned", "quality": 100, "tune": "psnr", "effort": 5},
    "learned-ms-ssim": {"method": "learned", "effort": 4, "tune": "ms-ssim"},
    "smvq-escapes": {"method": "smvq", "stages": 2, "escape": 30, "layout": "diagonal"},
    "smvq-odd-state": {"method": "smvq", "state_size": 5},
    "no-table": {"method": "ssmvq", "state_size": 256},
}


def photographs(folder: Path) -> list[torch.Tensor]:
    arrays = (np.array(Image.open(path).convert("RGB")) for path in sorted(folder.glob("*.png")))
    return [torch.from_numpy(array).permute(2, 0, 1) for array in arrays]


def harsh_pictures() -> list[torch.Tensor]:
    """Noise, saturated colours, alpha, a chequerboard and flat pictures."""
    noise = torch.randint(0, 256, (4, 37, 53), dtype=torch.uint8, generator=torch.Generator().manual_seed(0))
    checks = ((torch.arange(41)[:, None] + torch.arange(35)) % 2 * 255).byte()
    flat = torch.full((3, 17, 24), 255).byte(), torch.zeros(1, 9, 9).byte()
    return [noise[:3], noise[:3] // 128 * 255, noise, checks[None], torch.stack([checks, 255 - checks, checks]), *flat]


def named_batches(pictures: Sequence[torch.Tensor]) -> dict[str, list[torch.Tensor]]:
    """From photographs of at least 400 pixels on a side."""
    first, second, third = pictures[0], pictures[len(pictures) // 5], pictures[-1]
    mixed = [first[1:2, 100:367, 300:345], second[:, 200:221, 100:377], third[:, 101:198, 200:331].contiguous()]
    many = [first[: 1 + k % 2 * 2, 9 * k : 9 * k + 21 + k % 4, :29] for k in range(2 * LEAST_DEVICE_CODES)]
    return {
        "mixed": [*mixed, first[:, :1, :30], second[:1, :1, :1], third[:, 7:40, :1]],
        "harsh": harsh_pictures(),
        "many": [*many, first[:, :1, :1]],
        "whole": [second],
        "two": [first, second],
        "all": list(pictures),
    }
