"""Cuts planes into rows of blocks, and puts them together again."""

import torch
from torch import Tensor

from smvq_torch.side_match.schedule import Grid, grid_of


def pad_to(planes: Tensor, multiple: int) -> Tensor:
    """Repeat the last row and column until both sizes are multiples."""
    for dim in (-2, -1):
        if planes.shape[dim] % multiple:
            edge = planes.narrow(dim, planes.shape[dim] - 1, 1)
            planes = torch.cat([planes] + [edge] * (-planes.shape[dim] % multiple), dim)
    return planes


def _as_words(planes: Tensor, size: int) -> Tensor:
    """Bytes move far faster four at a time."""
    if planes.dtype != torch.uint8 or size % 4:
        return planes.contiguous()
    return planes.clone(memory_format=torch.contiguous_format).view(torch.int32)


def to_blocks(planes: Tensor, size: int) -> Tensor:
    """(..., H, W) -> (..., blocks, size²), in raster order."""
    rows, columns = grid_of(planes.shape, size)
    lines = _as_words(pad_to(planes, size), size).view(*planes.shape[:-2], rows, size, columns, -1)
    return lines.transpose(-3, -2).contiguous().view(*planes.shape[:-2], rows * columns, -1).view(planes.dtype)


def from_blocks(blocks: Tensor, grid: Grid, size: int) -> Tensor:
    """(..., blocks, size²) -> (..., H, W), with the padding."""
    tiles = _as_words(blocks, size).view(*blocks.shape[:-2], *grid, size, -1).transpose(-3, -2)
    return tiles.contiguous().view(*blocks.shape[:-2], grid[0] * size, -1).view(blocks.dtype)
