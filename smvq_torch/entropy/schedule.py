"""`wavefronts`, the order in which a masked network's positions can be decoded."""

import numpy as np
import torch
from torch import Tensor

from smvq_torch.errors import OptionError


def _offsets(mask: Tensor) -> np.ndarray:
    """(n, 2): the rows and columns of the places that a position reads, counted from that position."""
    if mask.ndim < 2 or not all(side % 2 for side in mask.shape[-2:]):
        raise OptionError(
            f"mask has the shape {tuple(mask.shape)}, and needs rows and columns of odd number, around a centre"
        )
    window = (mask != 0).reshape(-1, *mask.shape[-2:]).any(0).cpu().numpy()
    return np.argwhere(window) - np.array(window.shape) // 2


def wavefronts(height: int, width: int, mask: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Split a grid into the fewest waves such that each position reads only positions of earlier waves.

    The same waves serve a stack of layers that all have this mask, with or without its centre.

    Args:
        height: The grid's rows.
        width: Its columns.
        mask: (..., rows, columns), with odd sides: a window around a position, which is not zero at the places that it
            reads. Give the first masked layer's, which lacks the centre.

    Returns:
        For each wave, its positions' rows and their columns, in raster order. Both are int64, on the mask's device.

    Raises:
        OptionError: The mask is not causal: a position would wait for itself.

    Example:
        >>> above_and_left = torch.tensor([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
        >>> [rows.tolist() for rows, columns in wavefronts(2, 2, above_and_left)]
        [[0], [0, 1], [1]]
    """
    if min(height, width) < 0:
        raise OptionError(f"a grid cannot have {height} rows and {width} columns")
    mask = torch.as_tensor(mask)
    offsets = _offsets(mask)
    neighbours = np.zeros((height, width), np.int32)
    for down, across in offsets:
        neighbours[max(-down, 0) : max(height - down, 0), max(-across, 0) : max(width - across, 0)] += 1
    waiting = neighbours.ravel()  # for how many positions each still waits
    waves = []
    wave = np.flatnonzero(waiting == 0)
    while len(wave):
        waves.append(np.divmod(wave, width))
        rows = waves[-1][0][:, None] - offsets[:, 0]
        columns = waves[-1][1][:, None] - offsets[:, 1]
        is_inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        readers, counts = np.unique((rows * width + columns)[is_inside], return_counts=True)
        waiting[readers] -= counts
        wave = readers[waiting[readers] == 0]
    if waiting.any():
        raise OptionError(
            "mask is not causal: it has its centre, or places on opposite sides, so positions wait in a circle"
        )
    return [
        (torch.from_numpy(rows).to(mask.device), torch.from_numpy(columns).to(mask.device)) for rows, columns in waves
    ]
