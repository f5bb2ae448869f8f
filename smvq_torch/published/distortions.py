"""Side distortions, as tables of integer costs: one row for each neighbour codeword, one column for each candidate.

n[3] n[2] n[1] n[0] | y[0] y[1]        lines of pixels, counted away from the boundary
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from smvq_torch.waves.schedule import DOWN, LEFT, RIGHT

WEIGHT_BITS = 12
SMOOTHNESS_FLOOR = 32  # of 2 W′, which is 0 for a flat neighbour; chosen on the training images


def lines(blocks: Tensor, side: int) -> Tensor:
    """(n, b, b) -> (b lines, n, b pixels), going inward from `side`."""
    turned = blocks.mT if side in (LEFT, RIGHT) else blocks
    return (turned.flip(1) if side in (DOWN, RIGHT) else turned).transpose(0, 1).double()


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """(n, d), (m, d) -> (n, m). float64, whose sums of whole numbers below 2**53 are exact."""
    return a.square().sum(1, keepdim=True) + b.square().sum(1) - 2 * a @ b.T


def side_match(n: Tensor, y: Tensor) -> Tensor:
    """Yang's equations 1 and 2."""
    return squared_distances(n[0], y[0])


def corner_side_match(n: Tensor, y: Tensor) -> Tensor:
    """Twice Chang's equation 3, less a constant: the corner pixel, which both neighbours touch, counts half."""
    return side_match(n, y) + squared_distances(n[0, :, 1:], y[0, :, 1:])


def gradient_match(n: Tensor, y: Tensor) -> Tensor:
    """(n[1] - 2 n[0] + y[0])² + (n[0] - 2 y[0] + y[1])²"""
    return squared_distances(torch.cat([2 * n[0] - n[1], n[0]], 1), torch.cat([y[0], 2 * y[0] - y[1]], 1))


def smooth_side_match(n: Tensor, y: Tensor) -> Tensor:
    """Twice Yang's equations 12 to 15: |(n[1] - n[0]) + (y[0] - y[1]) - 2 (n[0] - y[0])|."""
    return torch.cdist(n[1] - 3 * n[0], y[1] - 3 * y[0], p=1)


def weighted_side_match(n: Tensor, y: Tensor) -> Tensor:
    """A term of Yang's equation 16. The weights' common denominator changes no ranking, so it is left out."""
    smoothness = ((n[3] - n[2]) + (n[1] - n[0]) - 2 * (n[2] - n[1])).abs().sum(1, keepdim=True)  # twice 4 to 7
    return (smooth_side_match(n, y).long() << WEIGHT_BITS) // smoothness.long().clamp_min(SMOOTHNESS_FLOOR)


Distortion = Callable[[Tensor, Tensor], Tensor]


def cost_tables(
    distortion: Distortion, neighbours: np.ndarray, candidates: np.ndarray, sides: Sequence[int]
) -> np.ndarray:
    """int32 (tables, N + 1, candidates), for neighbours (N, 4, 4) and candidates (·, b, b).

    Each side has b / 4 tables, one for each neighbour along it. Row N is a missing neighbour, which costs nothing.
    """
    tables = np.zeros((len(sides), candidates.shape[1] // 4, len(neighbours) + 1, len(candidates)), np.int32)
    for table, side in zip(tables, sides, strict=True):
        facing = lines(torch.from_numpy(neighbours), (side + 2) % 4)
        for part, stretch in zip(table, lines(torch.from_numpy(candidates), side).split(4, 2), strict=True):
            part[:-1] = distortion(facing, stretch).numpy()
    return tables.reshape(-1, *tables.shape[2:])
