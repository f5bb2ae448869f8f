"""SSMWVQ(1), then a second stage that sees all four neighbours (Yang 2005 §3.2).

  u
l X r        The neighbours are first-stage codewords. X's own first-stage codeword is rank 0.
  d

Equations 4 to 15 are in `ssmwvq1.weighted_distortion`. The paper's first stage sends nothing, which is
`first_stage_size=1`, and decodes to about 11 dB.
"""

from typing import Any

import torch
from torch import Tensor

from smvq_torch.methods import plain
from smvq_torch.methods.ssmwvq1 import SSMWVQ1, ssmwvq1, weighted_distortion
from smvq_torch.side_match.distortions import Distortion
from smvq_torch.side_match.schedule import DOWN, LEFT, RIGHT, UP
from smvq_torch.symbols import Symbols


def second_stage(
    x: Tensor, y: Tensor, first: Symbols, side_distortion: Distortion, state_size: int, escape: float | None
) -> Symbols:
    """Code each block again that is not basic. All neighbours are known, so the rows only bound the memory."""
    symbols = plain.full_search(x, y)
    j = torch.arange(x.shape[1], device=x.device)
    for row in range(len(x)):
        wave = plain.Wave(torch.full_like(j, row), j, (UP, LEFT, RIGHT, DOWN))
        distortion = x.new_zeros(len(j), len(y))
        for u, candidates, exists in plain.neighbours(first.indices, y, wave):
            distortion += exists * side_distortion(u, candidates)  # equation 16, with all four terms
        distortion.scatter_(1, first.indices[row, :, None], -1)  # so that no block comes out worse
        plain.choose(symbols, wave, x, y, plain.least(distortion, state_size), escape)
    is_basic = first.searched
    indices = torch.where(is_basic, first.indices, symbols.indices)
    ranks = torch.where(is_basic, first.ranks, symbols.ranks)
    return Symbols(indices, ranks, symbols.searched | is_basic, first_stage=first)


def ssmwvq2(
    blocks: Tensor,
    codebook: Tensor,
    *,
    state_size: int = 8,
    layout: str = "diagonal",
    escape: float | None = None,
    first_stage_size: int = 8,
    **stream_options: Any,
) -> Symbols:
    """Quantise blocks (rows, columns, b, b) with a codebook (N, b, b), with b at least 4."""
    x, y = plain.as_floats(blocks, codebook, stream_options)
    first = ssmwvq1(x, y, state_size=first_stage_size, layout=layout)  # a loop over diagonals
    return second_stage(x, y, first, weighted_distortion, state_size, escape)


class SSMWVQ2(SSMWVQ1):
    """SSMWVQ(1) in two stages, which `SideMatch` runs because the registry gives this method a `first_stage_size`."""
