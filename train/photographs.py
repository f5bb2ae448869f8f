"""The training photographs of `learned`, and those that are held out of training."""

from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from smvq_torch.images.io import read_picture

from drawn import drawn_picture

SMALL_HELD_EVERY, LARGE_HELD_EVERY = 16, 6
_TILE = 512
_COPIES, _DRAWN = 6, 70  # a crop is as likely from each item, so about 3% come from drawn pictures


def split(folder: str, every: int) -> tuple[list[Tensor], list[Tensor]]:
    """Those to train on, and every `every`th."""
    pictures = [read_picture(path).pixels for path in sorted(Path(folder).glob("*.png"))]
    return [picture for number, picture in enumerate(pictures) if number % every], pictures[::every]


def _tiles(picture: Tensor, side: int) -> list[Tensor]:
    rows = picture.tensor_split(max(1, picture.shape[1] // side), 1)
    return [tile.contiguous() for row in rows for tile in row.tensor_split(max(1, picture.shape[2] // side), 2)]


def _half_size(picture: Tensor) -> Tensor:
    smaller = F.interpolate(picture[None].float(), scale_factor=0.5, mode="bicubic", antialias=True)
    return smaller[0].round().clamp(0, 255).to(torch.uint8)


def photographs_of(small: str, large: str) -> list[Tensor]:
    photographs = split(small, SMALL_HELD_EVERY)[0]
    for picture in split(large, LARGE_HELD_EVERY)[0]:
        photographs += _tiles(picture, _TILE * 5 // 4) + _tiles(_half_size(picture), _TILE * 3 // 4)
    return photographs


def training_set(small: str, large: str) -> list[Tensor]:
    random = np.random.default_rng(0)
    return _COPIES * photographs_of(small, large) + [drawn_picture(random) for _ in range(_DRAWN)]
