"""The side distortions and the wavefronts, as functions."""

import torch
from torch import Tensor

from smvq_torch._runtime.devices.choice import DeviceLike
from smvq_torch.errors import OptionError
from smvq_torch.side_match.distortions import gradient_match, side_match, smooth_side_match, weighted_side_match

__all__ = ["gradient_match", "side_match", "smooth_side_match", "wavefronts", "weighted_side_match"]


def wavefronts(rows: int, columns: int, device: DeviceLike = None) -> list[Tensor]:
    """List the anti-diagonals of a grid of blocks. A block's upper and left neighbours lie on the one before its own.

    Args:
        rows: The grid's height, in blocks.
        columns: Its width.
        device: Where the results are made. By default it is torch's default device.

    Returns:
        For each anti-diagonal, int64 (k, 2): its blocks' rows and columns, from the top down.

    Raises:
        OptionError: A size is negative, or no whole number.

    Example:
        >>> [wave.tolist() for wave in wavefronts(2, 2)]
        [[[0, 0]], [[0, 1], [1, 0]], [[1, 1]]]
    """
    for name, count in (("rows", rows), ("columns", columns)):
        if isinstance(count, bool) or not isinstance(count, int) or count < 0:
            raise OptionError(f"{name} must be a whole number of at least 0, not {count!r}")
    if not rows or not columns:
        return []
    waves = []
    for number in range(rows + columns - 1):
        top = max(number - columns + 1, 0)
        bottom = min(number + 1, rows)
        row = torch.arange(top, bottom, device=device)
        column = number - row
        waves.append(torch.stack([row, column], 1))
    return waves
