"""The steps that the papers' plain functions share. Like those, they are torch alone, on any device with float64.

Everything is float64, in which sums of pixels are exact. So a plain function chooses just what its codec does.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from smvq_torch._runtime.devices.choice import require_float64
from smvq_torch.errors import OptionError
from smvq_torch.side_match.costs import turned
from smvq_torch.side_match.distortions import squared_distances
from smvq_torch.side_match.schedule import DOWN, LEFT, OFFSETS, RIGHT, UP
from smvq_torch.symbols import Symbols

MISSING = -1  # in place of the index of a neighbour outside the plane
_STREAM_OPTIONS = ("codebook_size", "entropy")  # they change no choice, so `**codec.options` may bring them


class Wave(NamedTuple):
    """Blocks that do not depend on each other."""

    i: Tensor  # (k,): their rows
    j: Tensor  # (k,): their columns
    sides: tuple[int, ...]  # where their known neighbours lie


def as_floats(blocks: Tensor, codebook: Tensor, other_options: Mapping[str, Any]) -> tuple[Tensor, Tensor]:
    """Check a plain function's arguments, and return the blocks and the codebook as float64."""
    for name in other_options:
        if name not in _STREAM_OPTIONS:
            raise OptionError(f"this method has no option {name!r}")
    shapes = [tuple(item.shape) if isinstance(item, Tensor) else () for item in (blocks, codebook)]
    of_blocks, of_codebook = shapes
    sides = {*of_blocks[2:], *of_codebook[1:]}
    if len(of_blocks) != 4 or len(of_codebook) != 3 or len(sides) != 1:
        raise OptionError(f"blocks must be a tensor (rows, columns, b, b) and the codebook (N, b, b), not {shapes}")
    require_float64(blocks.device, "a plain function computes in float64", "pass blocks.cpu()")
    return blocks.double(), codebook.to(blocks.device).double()


def variances(y: Tensor) -> Tensor:
    """Return the variance of each codeword of y (N, b, b)."""
    return y.square().mean((1, 2)) - y.mean((1, 2)).square()


def full_search(x: Tensor, y: Tensor) -> Symbols:
    """Each block of x (rows, columns, b, b) takes the nearest codeword of y (N, b, b). The lower index wins a tie."""
    indices = torch.stack([squared_distances(row.flatten(1), y.flatten(1)).argmin(1) for row in x])
    return Symbols(indices, indices.clone(), torch.ones_like(indices, dtype=torch.bool))


def waves(x: Tensor, layout: str = "raster") -> Iterator[Wave]:
    """Yield the blocks that are not basic, a diagonal at a time.

    raster       B B B B        diagonal     B 1 2 3
                 B 1 2 3                     1 B 1 2
                 B 2 3 4                     2 1 B 1
    """
    if layout not in ("raster", "diagonal"):
        raise OptionError(f"layout must be one of raster, diagonal, not {layout!r}")
    rows, columns = x.shape[:2]
    if layout == "raster":
        for total in range(2, rows + columns - 1):
            i = torch.arange(max(total - columns + 1, 1), min(total, rows), device=x.device)
            yield Wave(i, total - i, (UP, LEFT))
        return
    for distance in range(1, rows):
        j = torch.arange(min(rows - distance, columns), device=x.device)
        yield Wave(j + distance, j, (UP, RIGHT))
    for distance in range(1, columns):
        i = torch.arange(min(columns - distance, rows), device=x.device)
        yield Wave(i, i + distance, (DOWN, LEFT))


def indices_at(indices: Tensor, i: Tensor, j: Tensor) -> Tensor:
    """Return the indices at rows i and columns j, with `MISSING` outside the plane."""
    rows, columns = indices.shape
    inside = (i >= 0) & (i < rows) & (j >= 0) & (j < columns)
    return torch.where(inside, indices[i.clamp(0, rows - 1), j.clamp(0, columns - 1)], MISSING)


def neighbours(indices: Tensor, y: Tensor, wave: Wave) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield for each side the neighbours (k, b, b), the codebook (N, b, b), and which neighbours exist (k, 1).

    Both are turned so that the neighbour lies above. So the equation for the upper side serves for all four.
    """
    for side in wave.sides:
        down, across = OFFSETS[side]
        index = indices_at(indices, wave.i + down, wave.j + across)
        upright = turned(y, side)
        yield upright[index], upright, (index != MISSING)[:, None]


def least(distortions: Tensor, count: int) -> Tensor:
    """Return the `count` codewords of least distortion in each row, in order. The lower index wins a tie."""
    return distortions.argsort(dim=1, stable=True)[:, :count]


def choose(
    symbols: Symbols,
    wave: Wave,
    x: Tensor,
    y: Tensor,
    state_codebooks: Tensor,
    escape: float | None = None,
    penalties: Tensor | float = 0,
) -> None:
    """Each block of the wave takes the nearest codeword of its state codebook, (k, M). The lower rank wins a tie.

    `symbols` starts as a full search. A block keeps that if its codeword's Euclidean distance would be over `escape`.
    """
    at = wave.i, wave.j
    distances = squared_distances(x[at].flatten(1), y.flatten(1)).gather(1, state_codebooks)
    rank = (distances + penalties).argmin(1, keepdim=True)
    index = state_codebooks.gather(1, rank)[:, 0]
    limit = torch.inf if escape is None else escape**2
    escapes = distances.gather(1, rank)[:, 0] > limit
    symbols.indices[at] = torch.where(escapes, symbols.indices[at], index)
    symbols.ranks[at] = torch.where(escapes, symbols.ranks[at], rank[:, 0])
    symbols.searched[at] = escapes
