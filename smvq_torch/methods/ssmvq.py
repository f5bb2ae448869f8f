"""Smooth side match (Yang 2005 §2.2, with equal weights).

l l | X X        The step across the boundary should be the mean of the steps on either side of it.
"""

from typing import Any

import torch
from torch import Tensor

from smvq_torch.methods import plain
from smvq_torch.methods.common.side_match import FIRST_STAGE_SIZE, SideMatch
from smvq_torch.methods.ssmwvq2 import second_stage
from smvq_torch.side_match.distortions import smooth_side_match
from smvq_torch.symbols import Symbols


def smooth_distortion(u: Tensor, y: Tensor) -> Tensor:
    """Return the distortions (k, N) of codewords (N, b, b) under upper neighbours (k, b, b)."""
    # Equation 12 is Σ |(dif(u₋₂, u₋₁) + dif(y₁, y₂)) / 2 − dif(u₋₁, y₁)|. Its terms in u and in y are taken apart.
    # For the other sides, turned, it is equations 13 to 15.
    of_neighbour = (u[:, -2] - u[:, -1]) / 2 - u[:, -1]
    of_codeword = (y[:, 1] - y[:, 0]) / 2 - y[:, 0]
    return torch.cdist(of_neighbour, of_codeword, p=1)


def ssmvq(
    blocks: Tensor,
    codebook: Tensor,
    *,
    state_size: int = 8,
    layout: str = "diagonal",
    escape: float | None = None,
    stages: int = 1,
    first_stage_size: int | None = None,
    **stream_options: Any,
) -> Symbols:
    """Quantise blocks (rows, columns, b, b) with a codebook (N, b, b)."""
    x, y = plain.as_floats(blocks, codebook, stream_options)
    if stages == 2:  # as in table 2
        first = ssmvq(x, y, state_size=first_stage_size or FIRST_STAGE_SIZE, layout=layout)
        return second_stage(x, y, first, smooth_distortion, state_size, escape)
    symbols = plain.full_search(x, y)  # which the basic blocks keep
    for wave in plain.waves(x, layout):
        distortion = x.new_zeros(len(wave.i), len(y))
        for u, candidates, exists in plain.neighbours(symbols.indices, y, wave):
            distortion += exists * smooth_distortion(u, candidates)  # equation 16, with every W equal
        plain.choose(symbols, wave, x, y, plain.least(distortion, state_size), escape)
    return symbols


class SSMVQ(SideMatch):
    distortion = smooth_side_match
