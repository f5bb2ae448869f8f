"""How boldly each round of training learns, and how hard the encoder searches in it."""

import math
from typing import NamedTuple

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.efforts import EFFORTS, Effort

_EFFORT = 3
_LEARNING_RATE, _FINE_TUNING_RATE, _LAST_RATE = 3e-3, 1e-3, 1e-4
_FIRST_MEMORY, _LAST_MEMORY = 2, 1 / 6  # in rounds; the last as a share of the run
_DAMPING = 4  # usual blocks, for each frequency of the band
_FINE_TUNING_DAMPING, _SEEDING_DAMPING = 24, 0.5

# From nothing, round 0 seeds the modes. It codes many crops quickly, each with one size of block.
_SEEDING_CROPS = (2, 5, 5)  # for each size, in times a usual round's
_SEEDING_EFFORT = Effort(reach=0, margin=0, kept=1, gains=1, finalists=1, whole=0)
# For some rounds after it, a young mode is helped to stay in use, and large blocks are forced on more crops.
_WARM_UP = 0.12  # as a share of the run
SMOOTHING, _FORCED_SHARE = 0.3, 0.5


class RoundSchedule(NamedTuple):
    """How boldly a round learns."""

    learning_rate: float
    memory: float  # in rounds: how long the statistics last
    damping: float  # as _INERTIA
    warm_up: float  # from 1 down to 0
    seeding: bool


def round_schedule(number: int, rounds: int, from_nothing: bool) -> RoundSchedule:
    progress = number / rounds
    seeding = from_nothing and number == 0
    rate = _LEARNING_RATE if from_nothing else _FINE_TUNING_RATE
    rate = _LAST_RATE + (rate - _LAST_RATE) * (1 + math.cos(math.pi * progress)) / 2
    memory = _FIRST_MEMORY + _LAST_MEMORY * rounds * progress**2
    damping = _SEEDING_DAMPING if seeding else _DAMPING if from_nothing else _FINE_TUNING_DAMPING
    return RoundSchedule(rate, memory, damping, max(1 - progress / _WARM_UP, 0) * from_nothing, seeding)


def efforts_of(crops: int, schedule: RoundSchedule) -> list[Effort]:
    """One for each crop of a round."""
    if schedule.seeding:
        return [
            _SEEDING_EFFORT._replace(smallest=size)
            for size in range(c.SIZES)
            for _ in range(crops * _SEEDING_CROPS[size])
        ]
    forced = [EFFORTS[_EFFORT]._replace(smallest=size) for size in range(1, c.SIZES)]
    return [EFFORTS[_EFFORT]] * crops + forced * round(crops * _FORCED_SHARE * schedule.warm_up)
