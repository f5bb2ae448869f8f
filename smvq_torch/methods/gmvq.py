"""Gradient match (ECGMVQ 1998 §2.2).

l l | X X        The step across the boundary should equal the step before it, and the step after it.

The copy of the paper that we have has lost its formulas. These follow its text, and its worked example in figure 2.
"""

from typing import Any

from torch import Tensor

from smvq_torch.methods import plain
from smvq_torch.methods.common.side_match import SideMatch
from smvq_torch.side_match.distortions import gradient_match, squared_distances
from smvq_torch.symbols import Symbols


def gradient_distortion(u: Tensor, y: Tensor) -> Tensor:
    """Return the sum of §2.2's two items, (k, N), for codewords (N, b, b) under upper neighbours (k, b, b)."""
    into_block = squared_distances(2 * u[:, -1] - u[:, -2], y[:, 0])  # Σ (u₋₂ − 2u₋₁ + y₀)²
    out_of_neighbour = squared_distances(u[:, -1], 2 * y[:, 0] - y[:, 1])  # Σ (u₋₁ − 2y₀ + y₁)²
    return into_block + out_of_neighbour


def gmvq(
    blocks: Tensor,
    codebook: Tensor,
    *,
    state_size: int = 32,
    layout: str = "raster",
    escape: float | None = None,
    **stream_options: Any,
) -> Symbols:
    """Quantise blocks (rows, columns, b, b) with a codebook (N, b, b)."""
    x, y = plain.as_floats(blocks, codebook, stream_options)
    symbols = plain.full_search(x, y)  # which the basic blocks keep
    for wave in plain.waves(x, layout):
        distortion = x.new_zeros(len(wave.i), len(y))
        for u, candidates, exists in plain.neighbours(symbols.indices, y, wave):
            distortion += exists * gradient_distortion(u, candidates)  # §2.2: the vertical and the horizontal error
        plain.choose(symbols, wave, x, y, plain.least(distortion, state_size), escape)
    return symbols


class GMVQ(SideMatch):
    distortion = gradient_match
