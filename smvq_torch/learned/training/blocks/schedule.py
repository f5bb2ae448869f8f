"""How boldly each round of training learns, and how hard the encoder searches in it."""

import math
from typing import NamedTuple

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.efforts import EFFORTS, Effort

_EFFORT = 3
_LEARNING_RATE, _FINE_TUNING_RATE, _LAST_RATE = 3e-3, 1e-3, 1e-4
_FIRST_MEMORY = 2  # rounds
_LAST_MEMORY = 1 / 6  # as a share of the run: what the memory has grown by at its end
_DAMPING = 4  # usual blocks, for each frequency of the band
_FINE_TUNING_DAMPING, _SEEDING_DAMPING = 24, 0.5

# From nothing, round 0 seeds the modes. It codes many crops quickly, each with one size of block.
_SEEDING_CROPS = (2, 5, 5)  # for each size, in times a usual round's
_SEEDING_EFFORT = Effort(reach=0, margin=0, kept=1, gains=1, finalists=1, whole=0)
# For some rounds after it, a young mode is helped to stay in use, and large blocks are forced on more crops.
_WARM_UP = 0.12  # as a share of the run
SMOOTHING = 0.3  # the share of the probabilities that is spread evenly over the modes at first
_FORCED_SHARE = 0.5  # further crops for each larger size at first, in times a usual round's


class RoundSchedule(NamedTuple):
    """How boldly a round learns."""

    learning_rate: float
    memory: float  # in rounds: how long the statistics last
    damping: float  # as _DAMPING
    warm_up: float  # from 1 down to 0
    seeding: bool


def round_schedule(number: int, rounds: int, from_nothing: bool) -> RoundSchedule:
    progress = number / rounds
    seeding = from_nothing and number == 0
    if from_nothing:
        first_rate = _LEARNING_RATE
        damping = _SEEDING_DAMPING if seeding else _DAMPING
        warm_up = max(1 - progress / _WARM_UP, 0)
    else:
        first_rate = _FINE_TUNING_RATE
        damping = _FINE_TUNING_DAMPING
        warm_up = 0
    rate = _LAST_RATE + (first_rate - _LAST_RATE) * (1 + math.cos(math.pi * progress)) / 2
    memory = _FIRST_MEMORY + _LAST_MEMORY * rounds * progress**2
    return RoundSchedule(rate, memory, damping, warm_up, seeding)


def efforts_of(crops: int, schedule: RoundSchedule) -> list[Effort]:
    """Return an effort for each crop of a round. While seeding and warming up, there are more than `crops`."""
    if schedule.seeding:
        return [
            _SEEDING_EFFORT._replace(smallest=size)
            for size in range(c.SIZES)
            for _ in range(crops * _SEEDING_CROPS[size])
        ]
    usual = EFFORTS[_EFFORT]
    forced = [usual._replace(smallest=size) for size in range(1, c.SIZES)]
    forced_crops = round(crops * _FORCED_SHARE * schedule.warm_up)
    return [usual] * crops + forced * forced_crops
