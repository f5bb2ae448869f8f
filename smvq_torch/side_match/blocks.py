"""Cuts planes into rows of blocks, and puts them together again."""

import torch
from torch import Tensor

from smvq_torch.side_match.schedule import Grid, grid_of


def pad_to(planes: Tensor, multiple: int) -> Tensor:
    """Repeat the last row and column until both sizes are multiples."""
    for dim in (-2, -1):
        missing = -planes.shape[dim] % multiple
        if missing:
            edge = planes.narrow(dim, planes.shape[dim] - 1, 1)
            planes = torch.cat([planes] + [edge] * missing, dim)
    return planes


def _as_words(planes: Tensor, size: int) -> Tensor:
    """Returns the tensor contiguous, and as int32 if a block's line is whole words of bytes. Words move far faster."""
    if planes.dtype != torch.uint8 or size % torch.int32.itemsize:
        return planes.contiguous()
    return planes.clone(memory_format=torch.contiguous_format).view(torch.int32)


def to_blocks(planes: Tensor, size: int) -> Tensor:
    """Cut (..., H, W) into (..., blocks, size²), in raster order."""
    batch = planes.shape[:-2]
    rows, columns = grid_of(planes.shape, size)
    words = _as_words(pad_to(planes, size), size)
    lines = words.view(*batch, rows, size, columns, -1)
    blocks = lines.transpose(-3, -2).contiguous()
    return blocks.view(*batch, rows * columns, -1).view(planes.dtype)


def from_blocks(blocks: Tensor, grid: Grid, size: int) -> Tensor:
    """Join (..., blocks, size²) into (..., H, W), with the padding."""
    batch = blocks.shape[:-2]
    rows, columns = grid
    words = _as_words(blocks, size).view(*batch, rows, columns, size, -1)
    lines = words.transpose(-3, -2).contiguous()
    return lines.view(*batch, rows * size, -1).view(blocks.dtype)
