"""Planes as rows of blocks, and back."""

import torch
from torch import Tensor

from smvq_torch.core.schedule import Grid, grid_of


def pad_to(planes: Tensor, multiple: int) -> Tensor:
    """Repeat the last row and column until both sizes are multiples."""
    for dim in (-2, -1):
        if planes.shape[dim] % multiple:
            edge = planes.narrow(dim, planes.shape[dim] - 1, 1)
            planes = torch.cat([planes] + [edge] * (-planes.shape[dim] % multiple), dim)
    return planes


def to_blocks(planes: Tensor, size: int) -> Tensor:
    """(..., H, W) -> (..., blocks, size²), in raster order."""
    rows, columns = grid_of(planes.shape, size)
    tiles = pad_to(planes, size).reshape(*planes.shape[:-2], rows, size, columns, size).transpose(-3, -2)
    return tiles.reshape(*planes.shape[:-2], rows * columns, size * size)


def from_blocks(blocks: Tensor, grid: Grid, size: int) -> Tensor:
    """(..., blocks, size²) -> (..., H, W), with the padding."""
    tiles = blocks.reshape(*blocks.shape[:-2], *grid, size, size).transpose(-3, -2)
    return tiles.reshape(*blocks.shape[:-2], grid[0] * size, grid[1] * size)
