"""How hard the encoder searches. Each rule is a threshold or a count, so any order of work finds the same block."""

from typing import NamedTuple

import numpy as np

from smvq_torch.learned.blocks.constants import LEVELS
from smvq_torch.learned.plan import MAX_LANES
from smvq_torch.learned.scales import LOG_BITS, STEP


class Effort(NamedTuple):
    reach: int  # a mode is tried if it takes at most this many bits more than the likeliest
    margin: int  # and transformed if its rough cost is within this share, in 1/256, of the least
    kept: int  # modes that are estimated at several gains
    gains: int  # on either side of the guess
    finalists: int  # pairs of a mode and a gain that go through the trellis
    whole: int  # a block is not split if it sends no coefficients and costs under this many bits
    smallest: int = 0  # nor if it has this size


EFFORTS = {
    1: Effort(reach=2, margin=0, kept=1, gains=1, finalists=1, whole=160),
    2: Effort(reach=4, margin=16, kept=3, gains=1, finalists=2, whole=80),
    3: Effort(reach=9, margin=96, kept=7, gains=2, finalists=4, whole=64),
    4: Effort(reach=12, margin=128, kept=16, gains=2, finalists=8, whole=16),
    5: Effort(reach=30, margin=256, kept=32, gains=2, finalists=24, whole=0),
}
MOST_KEPT = 32

SHARE_BITS = 8  # an effort's margin and NOISE_SHARE count 1/256
MARGIN_BITS = 3  # the cost of so many bits is added to an effort's margin
ROUGH_COUNT_SHIFT = 2  # a mode's rough cost takes a quarter of its coefficients to share the residual's energy
CODED_BITS = 2  # what the first estimate takes a gain to cost
# If fewer than this many of the first estimate's coefficients go unsent, it takes later ones to be sent as well.
FEW_UNSENT = 4
LEAST_SPLIT_BITS = 4  # what four blocks cost beyond the symbol that splits them
# Four blocks take longer to decode than one. So many bits are added to a split's cost, by kind of plane and by size.
SPLIT_PENALTY_BITS = np.array([[0, 2, 4], [0, 20, 24]])
FIRST_GAIN_ENERGY = STEP**2 // 2  # a residual of this energy is of octave 1, and each doubling adds 1
LEAST_CODED_ENERGY = FIRST_GAIN_ENERGY // 2  # a residual of less energy is tried only at gain 0
# A gain is guessed to be that octave. In larger blocks trained gains rise twice as fast for a few octaves.
LEAST_GUESS, STEEP_OCTAVE = 2, 4
MAGNITUDE_LIMIT = (LEVELS - 8) * STEP
INDEX_BITS = 12  # a key is a cost with a candidate's number below it, so that ties go to the lower number
STEP_INVERSE_BITS = 24
NOISE_SHARE = 185  # of λ, in 1/256: 1 / (2 ln 2), the error that is left in a coefficient that is worth sending
PROBE_BITS = 6  # an alpha is probed with a change of 2**6, which is a quarter
ENERGY_LIMIT = 1 << 40  # of the residual that an alpha is expected to leave
# With more energy in half its residual, a block's target may be clipped, which would hide errors. So it gets no alphas.
HARSH_ENERGY = 1 << 23
LANE_BYTES = 1300  # a picture gets another lane for each so many bytes. A lane costs about 6 bytes.
LENGTH_TO_BYTES_SHIFT = LOG_BITS + 3


def first_coefficients(coefficients: int) -> int:
    """Return how many of a mode's coefficients the first estimate looks at: about half, in whole runs of 16."""
    return max(coefficients // 32 * 16, 16)


def lanes_for(size: int, rows: int) -> int:
    """Return how many lanes a picture gets, from the bytes of its symbols and the rows of superblocks in its luma."""
    return min(1 + size // LANE_BYTES, rows, MAX_LANES[3])
