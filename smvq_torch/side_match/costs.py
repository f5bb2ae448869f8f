"""Side distortions as tables of integer costs: a row for each neighbour codeword, and a column for each candidate."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from smvq_torch.side_match.distortions import Distortion, side_match, weighted_side_match
from smvq_torch.side_match.schedule import DOWN, LEFT, RIGHT

WEIGHT_BITS = 12


def corner_side_match(above: Tensor, candidates: Tensor) -> Tensor:
    """Twice Chang's equation 3, less a constant: the corner pixel, which both neighbours touch, counts half."""
    return side_match(above, candidates) + side_match(above[..., 1:], candidates[..., 1:])


def whole_weighted_side_match(above: Tensor, candidates: Tensor) -> Tensor:
    """`weighted_side_match`, with WEIGHT_BITS bits of its fraction."""
    return (weighted_side_match(above, candidates) * (1 << WEIGHT_BITS)).floor()


def turned(blocks: Tensor, side: int) -> Tensor:
    """(..., b, b), turned so that what lay on this side of a block now lies above it."""
    upright = blocks.mT if side in (LEFT, RIGHT) else blocks
    return upright.flip(-2) if side in (DOWN, RIGHT) else upright


def cost_tables(
    distortion: Distortion, neighbours: np.ndarray, candidates: np.ndarray, sides: Sequence[int]
) -> np.ndarray:
    """int32 (tables, N + 1, candidates), for neighbours (N, b, b) and candidates whose side is a multiple of b.

    Each side has a table for each neighbour along it. Row N is a missing neighbour, which costs nothing.
    """
    above, below = (torch.from_numpy(blocks)[:, None].double() for blocks in (neighbours, candidates))
    side_length = neighbours.shape[1]
    tables = np.zeros((len(sides), candidates.shape[1] // side_length, len(above) + 1, len(below)), np.int32)
    for table, side in zip(tables, sides, strict=True):
        for part, stretch in zip(table, turned(below, side).split(side_length, 3), strict=True):
            part[:-1] = distortion(turned(above, side), stretch).numpy()
    return tables.reshape(-1, *tables.shape[2:])
