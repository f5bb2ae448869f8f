"""A picture's plan: all that the encoder settles before the first block."""

from typing import NamedTuple

import numpy as np

from smvq_torch.learned.scales import CHROMA_STEP_BITS, MAX_STEP, MIN_STEP, rounded
from smvq_torch.side_match.schedule import Size

AQ_CELL, FLAT_CELL = 32, 16  # pixels on a side
AQ_MAP_ZERO = 12  # a cell's step is the picture's, times 2 ** ((its number - AQ_MAP_ZERO) / 3)
AQ_MAP_LIMIT = 2 * AQ_MAP_ZERO
MAX_LUMA_DOWNSCALE, MAX_CHROMA_DOWNSCALE = 1, 2
MAX_LANES = {1: 1, 2: 16, 3: 48}  # by format
MAX_COLOURS = 255
RATIO_BITS = 6  # a chroma plane's step, as a share of luma's
FLIP_LEFT_RIGHT, FLIP_UP_DOWN = 1, 2


class FlatCells(NamedTuple):
    """Cells whose pixels all have one colour."""

    colours: np.ndarray  # uint8 (n, planes)
    cells: np.ndarray  # uint8 (rows, columns): 1 + the colour's number, or 0


class Plan(NamedTuple):
    """The choices for a whole picture. The first generation has one lane, and none of the tools from `downscales` on.

    Pairs are for luma and for chroma, except `ratios`.
    """

    size: Size
    planes: int  # 1 or 3
    step: int
    ratios: tuple[int, int]  # the chroma planes' steps, in 1/256 of luma's
    downscales: tuple[int, int] = (0, 0)  # how many times the planes are halved
    weighting_strengths: tuple[int, int] = (0, 0)
    flips: int = 0  # FLIP_LEFT_RIGHT, FLIP_UP_DOWN, both or neither
    lanes: int = 0  # until the block coder has chosen
    aq_map: np.ndarray | None = None  # uint8, a number for each cell
    flat: FlatCells | None = None

    def plane_step(self, plane: int) -> int:
        """Return a plane's step at full size, before the AQ map."""
        if plane == 0:
            return self.step
        step = (self.step * self.ratios[plane - 1]) >> CHROMA_STEP_BITS
        return min(max(step, MIN_STEP), MAX_STEP)

    @property
    def code_count(self) -> int:
        """The number of rANS codes in formats 1 and 2. With several lanes, each plane has lanes of its own."""
        return self.lanes * self.planes if self.lanes > 1 else 1


class Calibration(NamedTuple):
    """What planning needs to know of a model."""

    generation: int  # which is also the format that it writes
    chroma_step: int  # in 1/256 of luma's
    step_scale: int  # in 1/256: takes a quality's step to the one that gives its usual PSNR with this model
    rate_weight: int  # λ: the squared error, in coefficient units, that a bit is worth


def first_plan(model: Calibration, size: Size, planes: int, step: int) -> Plan:
    """Return the plan of the first generation, which has no choices to make."""
    return Plan(size, planes, step, (model.chroma_step, model.chroma_step), lanes=1)


def storable_ratio(ratio: int) -> int:
    """Round a chroma plane's ratio to the nearest that the header's byte holds."""
    shift = CHROMA_STEP_BITS - RATIO_BITS
    return min(max(rounded(ratio, shift), 1), 255) << shift
