"""Smooth side match, each neighbour weighted by its own smoothness (Yang 2005 §2.2 and §3.1).

B ← X            The diagonal is basic. Above it a block sees its left and lower neighbours,
↑   ↓            and below it its upper and right ones.
X → B
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from smvq_torch.methods import plain
from smvq_torch.methods.common.side_match import SideMatch
from smvq_torch.side_match.costs import whole_weighted_side_match
from smvq_torch.symbols import Symbols

LEAST_SMOOTHNESS = 16  # W′ is 0 for a flat neighbour, and the paper divides by it
RESOLUTION = 4096  # the codec's costs are whole multiples of 1 / RESOLUTION


def weighted_distortion(u: Tensor, y: Tensor) -> Tensor:
    """Return a term of equation 16, (k, N), for codewords (N, ·, b) under upper neighbours (k, b, b)."""
    # Equation 4, and turned, 5 to 7.
    outer_steps = (u[:, -4] - u[:, -3]) + (u[:, -2] - u[:, -1])
    middle_step = u[:, -3] - u[:, -2]
    smoothness = (outer_steps / 2 - middle_step).abs().sum(1)
    # Equation 12, and turned, 13 to 15: Σ |(dif(u₋₂, u₋₁) + dif(y₁, y₂)) / 2 − dif(u₋₁, y₁)|.
    of_neighbour = (u[:, -2] - u[:, -1]) / 2 - u[:, -1]
    of_codeword = (y[:, 1] - y[:, 0]) / 2 - y[:, 0]
    distortion = torch.cdist(of_neighbour, of_codeword, p=1)
    # Equations 8 to 11: W is 1 / W′, over a sum that all codewords share, and which so changes no rank.
    return (RESOLUTION * distortion / smoothness.clamp_min(LEAST_SMOOTHNESS)[:, None]).floor()


def ssmwvq1(
    blocks: Tensor,
    codebook: Tensor,
    *,
    state_size: int = 8,
    layout: str = "diagonal",
    escape: float | None = None,
    **stream_options: Any,
) -> Symbols:
    """Quantise blocks (rows, columns, b, b) with a codebook (N, b, b), with b at least 4."""
    x, y = plain.as_floats(blocks, codebook, stream_options)
    symbols = plain.full_search(x, y)  # which the basic blocks keep
    for wave in plain.waves(x, layout):
        distortion = x.new_zeros(len(wave.i), len(y))
        for u, candidates, exists in plain.neighbours(symbols.indices, y, wave):
            distortion += exists * weighted_distortion(u, candidates)  # equation 16
        plain.choose(symbols, wave, x, y, plain.least(distortion, state_size), escape)
    return symbols


class SSMWVQ1(SideMatch):
    distortion = whole_weighted_side_match
    block_sizes: ClassVar[Sequence[int]] = (4, 8, 16)
    needs = "weighs a neighbour by the smoothness of four of its rows"
