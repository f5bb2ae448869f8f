"""The light filter: a sample moves by a weighted sum of its neighbours' differences from it, each clipped twice.

Each plane is filtered at its own size. A weight is the sum of three: one for the sample's place in its block, one for
the block's mode, and one for the plane's frequency weighting.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from smvq_torch.errors import ModelError
from smvq_torch.learned.scales import BLOCK, WEIGHTING_STRENGTHS
from smvq_torch.models.store import Model

# Rows down and columns across. A model uses the first few.
NEIGHBOURS = np.array(
    [(0, -1), (0, 1), (-1, 0), (1, 0), (0, -2), (0, 2), (-2, 0), (2, 0), (-1, -1), (1, 1), (-1, 1), (1, -1)]
)
REACH = 2
CLIP_FACTORS = np.array([16, 18, 20, 24, 29, 35, 43, 54])  # by frequency weighting, which has made the step finer
CLIP_SHIFTS = (7, 5)  # the step times that factor -> each limit of a difference
SUPERBLOCK_SHIFT = 2  # a unit's row or column -> its superblock's
CLIP_LIMIT = 1024  # keeps a sample's sum within 16 bits
WEIGHT_BITS = 15
GAIN_CLASSES = 3
GAIN_CLASS = np.array([0, 1, 1, 1, 1, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2])  # by gain
# Where an 8×8 unit lies in its block, by the block's size and by the unit's row and column in a superblock. The middle
# units of the largest block count as one.
POSITIONS = 1 + 4 + 9
POSITION = np.array(
    [
        [[0, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]],
        [[1, 2, 1, 2], [3, 4, 3, 4], [1, 2, 1, 2], [3, 4, 3, 4]],
        [[5, 6, 6, 7], [8, 9, 9, 10], [8, 9, 9, 10], [11, 12, 12, 13]],
    ]
)


class LightWeights(NamedTuple):
    """The int16 weights for one kind of plane. Tap 2 n + k is neighbour n under limit k."""

    by_place: np.ndarray  # (POSITIONS * GAIN_CLASSES, taps, 8, 8)
    by_mode: np.ndarray  # (mode tags, taps)
    by_emphasis: np.ndarray  # (WEIGHTING_STRENGTHS, taps)


@dataclass(frozen=True, eq=False)
class Light:
    luma: LightWeights
    chroma: LightWeights


def _weights(model: Model, name: str, tags: int) -> LightWeights:
    by_place = model.get(f"{name}.by_place", np.int16, (POSITIONS * GAIN_CLASSES, None, BLOCK, BLOCK))
    taps = by_place.shape[1]
    if taps % len(CLIP_SHIFTS) or taps > len(CLIP_SHIFTS) * len(NEIGHBOURS):
        raise ModelError(f"{model.name}: {name} cannot have {taps} taps")
    by_mode = model.get(f"{name}.by_mode", np.int16, (tags, taps))
    by_emphasis = model.get(f"{name}.by_emphasis", np.int16, (WEIGHTING_STRENGTHS, taps))
    weights = LightWeights(by_place, by_mode, by_emphasis)
    largest_sum = sum(int(np.abs(part.astype(np.int32)).max()) for part in weights)
    if largest_sum >= 1 << WEIGHT_BITS:
        raise ModelError(f"{model.name}: the weights of {name} could overflow 16-bit sums")
    return weights


def read_light(model: Model, tags: int) -> Light:
    return Light(_weights(model, "light.luma", tags), _weights(model, "light.chroma", tags))
