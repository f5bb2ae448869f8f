"""Kim and Ko's choice of state blocks, for numba's kernels. The torch and Triton backends have the same rule."""

import numpy as np

from smvq_torch._runtime.numba.jit import inline, u64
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
        has_edges |= (classes[words[place]] != SHADE) & (classes[words[place]] != ABSENT)
    # The rest is without a branch, which no processor could predict.
    to_west = unlikeness[words[0], words[1]]
    to_north_east = unlikeness[words[0], words[2]]
    to_north_west = unlikeness[words[0], words[3]]
    least_like = max(1 + (to_north_east > to_west), 3 * (to_north_west > max(to_west, to_north_east)))
    # With no bit set, FIRST_TWO gives north twice.
    second = FIRST_TWO[u64(continuing), 1] + least_like * (has_edges & (continuing == 0))
    return FIRST_TWO[u64(continuing), 0], second
