"""Kim and Ko's choice of state blocks, for numba's kernels. The torch and Triton backends have the same rule."""

import numpy as np

from smvq_torch._runtime.numba.jit import inline
from smvq_torch.side_match.states import ABSENT, DIAGONAL, HORIZONTAL, SHADE, VERTICAL

CONTINUING = np.array([VERTICAL, HORIZONTAL, DIAGONAL, DIAGONAL])  # the edge that runs on from north, west, NE and NW


def _first_two(mask: int) -> list[int]:
    """Returns the first two neighbours whose bits are set. One alone counts twice, and with none north does."""
    places = [place for place in range(4) if mask >> place & 1]
    if not places:
        return [0, 0]
    if len(places) == 1:
        return [places[0], places[0]]
    return places[:2]


FIRST_TWO = np.array([_first_two(mask) for mask in range(16)])  # for each mask of the four neighbours


@inline
def state_blocks(classes: np.ndarray, unlikeness: np.ndarray, words: tuple[int, int, int, int]) -> tuple[int, int]:
    """Returns which two of the neighbours (north, west, north-east, north-west) are the state blocks: §2.2.

    Those whose edges run on into the block are chosen. If there are edges and none runs on, they are north and the
    neighbour that is least like it.
    """
    continuing = 0  # a bit for each neighbour
    has_edges = False
    for place in range(4):
        continuing |= (classes[words[place]] == CONTINUING[place]) << place
        has_edges |= SHADE < classes[words[place]] < ABSENT
    if continuing or not has_edges:
        return FIRST_TWO[continuing, 0], FIRST_TWO[continuing, 1]
    least_like = 1
    for place in (2, 3):
        if unlikeness[words[0], words[place]] > unlikeness[words[0], words[least_like]]:
            least_like = place
    return 0, least_like
