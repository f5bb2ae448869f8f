"""Random crops for a round of training, varied so that a few hundred photographs go a long way."""

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

_DOWNSCALED_SHARE = 0.35
_MOST_DOWNSCALING = 2.0
_GREY_SHARE, _SWAPPED_SHARE = 0.04, 0.1  # of crops that are made grey, or whose channels change places


def _crop(picture: Tensor, side: int, random: np.random.Generator) -> Tensor:
    room = min(min(picture.shape[1:]) / side, _MOST_DOWNSCALING)
    taken = int(side * random.uniform(1, room)) if room > 1 and random.random() < _DOWNSCALED_SHARE else side
    top, left = (random.integers(max(length - taken, 0) + 1) for length in picture.shape[1:])
    crop = picture[:, top : top + taken, left : left + taken]
    if taken == side:
        return crop
    smaller = F.interpolate(crop[None].float(), (side, side), mode="bicubic", antialias=True)
    return smaller[0].round().clamp(0, 255).to(torch.uint8)


def random_crops(pictures: Sequence[Tensor], count: int, side: int, random: np.random.Generator) -> list[Tensor]:
    """uint8 (C, h, w) crops of at most `side` on a side. They are downscaled, flipped and transposed at random."""
    crops = []
    for number in np.resize(random.permutation(len(pictures)), count).tolist():
        crop = _crop(pictures[number], side, random).flip([dim for dim in (1, 2) if random.random() < 0.5])
        crop = crop.mT if random.random() < 0.5 else crop
        crop = crop[random.permutation(len(crop))] if random.random() < _SWAPPED_SHARE else crop
        crops.append(crop[:1] if random.random() < _GREY_SHARE else crop)
    return crops
