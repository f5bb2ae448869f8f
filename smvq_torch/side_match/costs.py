"""Side distortions as tables of integer costs: a row for each neighbour codeword, and a column for each candidate."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from smvq_torch.side_match.distortions import Distortion, side_match, weighted_side_match
from smvq_torch.side_match.schedule import DOWN, LEFT, RIGHT

WEIGHT_BITS = 12


def corner_side_match(above: Tensor, candidates: Tensor) -> Tensor:
    """Returns twice Chang's equation 3, less a constant.

    The corner pixel, which both neighbours touch, counts half.
    """
    return side_match(above, candidates) + side_match(above[..., 1:], candidates[..., 1:])


def whole_weighted_side_match(above: Tensor, candidates: Tensor) -> Tensor:
    """Returns `weighted_side_match` as a whole number that keeps WEIGHT_BITS bits of its fraction."""
    return (weighted_side_match(above, candidates) * (1 << WEIGHT_BITS)).floor()


def turned(blocks: Tensor, side: int) -> Tensor:
    """Turn blocks (..., b, b) so that what lay on this side of a block now lies above it."""
    upright = blocks.mT if side in (LEFT, RIGHT) else blocks
    return upright.flip(-2) if side in (DOWN, RIGHT) else upright


def cost_tables(
    distortion: Distortion, neighbours: np.ndarray, candidates: np.ndarray, sides: Sequence[int]
) -> np.ndarray:
    """Returns the cost of each candidate beside each of the neighbours (N, b, b), as int32 (tables, N + 1, candidates).

    A candidate's side is a multiple of b, and each of its `sides` has a table for each neighbour along it. Row N is a
    missing neighbour, which costs nothing.
    """
    neighbour_blocks = torch.from_numpy(neighbours)[:, None].double()
    candidate_blocks = torch.from_numpy(candidates)[:, None].double()
    side_length = neighbours.shape[1]
    neighbours_a_side = candidates.shape[1] // side_length
    tables = np.zeros((len(sides), neighbours_a_side, len(neighbours) + 1, len(candidates)), np.int32)
    for side_tables, side in zip(tables, sides, strict=True):
        above = turned(neighbour_blocks, side)
        stretches = turned(candidate_blocks, side).split(side_length, dim=3)
        for table, stretch in zip(side_tables, stretches, strict=True):
            table[:-1] = distortion(above, stretch).numpy()
    return tables.reshape(-1, *tables.shape[2:])
