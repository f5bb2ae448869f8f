"""Kim and Ko's choice of state blocks, for host code. The torch backend has the same rule on tensors."""

import numpy as np

from smvq_torch._runtime.numba.jit import inline
from smvq_torch.side_match.states import ABSENT, DIAGONAL, HORIZONTAL, SHADE, VERTICAL

CONTINUING = np.array([VERTICAL, HORIZONTAL, DIAGONAL, DIAGONAL])  # the edge that runs on from north, west, NE and NW


def _first_two(mask: int) -> list[int]:
    places = [place for place in range(4) if mask >> place & 1] or [0]
    return [places[0], places[:2][-1]]


FIRST_TWO = np.array([_first_two(mask) for mask in range(16)])  # of the neighbours in a mask; one alone counts twice


@inline
def state_blocks(classes: np.ndarray, unlikeness: np.ndarray, words: tuple[int, int, int, int]) -> tuple[int, int]:
    """Which two of the neighbours (north, west, north-east, north-west) are the state blocks: §2.2."""
    mask, edges = 0, False
    for place in range(4):
        mask |= (classes[words[place]] == CONTINUING[place]) << place
        edges |= SHADE < classes[words[place]] < ABSENT
    if mask or not edges:
        return FIRST_TWO[mask, 0], FIRST_TWO[mask, 1]
    other = 1
    for place in (2, 3):
        if unlikeness[words[0], words[place]] > unlikeness[words[0], words[other]]:
            other = place
    return 0, other
