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
    """Cut a square at a random place. Some are cut larger, and scaled down to `side`."""
    _, height, width = picture.shape
    room = min(min(height, width) / side, _MOST_DOWNSCALING)
    taken = side
    if room > 1 and random.random() < _DOWNSCALED_SHARE:
        taken = int(side * random.uniform(1, room))
    top = random.integers(max(height - taken, 0) + 1)
    left = random.integers(max(width - taken, 0) + 1)
    crop = picture[:, top : top + taken, left : left + taken]
    if taken == side:
        return crop
    smaller = F.interpolate(crop[None].float(), (side, side), mode="bicubic", antialias=True)
    return smaller[0].round().clamp(0, 255).to(torch.uint8)


def random_crops(pictures: Sequence[Tensor], count: int, side: int, random: np.random.Generator) -> list[Tensor]:
    """Return uint8 (C, h, w) crops of at most `side` on a side, downscaled, flipped and transposed at random."""
    crops = []
    for number in np.resize(random.permutation(len(pictures)), count).tolist():
        crop = _crop(pictures[number], side, random)
        crop = crop.flip([dim for dim in (1, 2) if random.random() < 0.5])
        if random.random() < 0.5:
            crop = crop.mT
        if random.random() < _SWAPPED_SHARE:
            crop = crop[random.permutation(len(crop))]
        if random.random() < _GREY_SHARE:
            crop = crop[:1]
        crops.append(crop)
    return crops
