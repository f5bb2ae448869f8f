"""Side match (Kim 1992), with the equations as Yang 2005 §2.1 numbers them.

  u u u u
l X X X X        A candidate costs the squared differences between its outer pixels
l X . . .        and those of the neighbours that they touch.
"""

from typing import Any

from torch import Tensor

from smvq_torch.methods import plain
from smvq_torch.methods.common.side_match import FIRST_STAGE_SIZE, SideMatch
from smvq_torch.methods.ssmwvq2 import second_stage
from smvq_torch.side_match.distortions import side_match, squared_distances
from smvq_torch.symbols import Symbols


def side_distortion(u: Tensor, y: Tensor) -> Tensor:
    """Return the distortions (k, N) of codewords (N, b, b) under upper neighbours (k, b, b)."""
    return squared_distances(u[:, -1], y[:, 0])  # equation 1, and for a left neighbour, turned, equation 2


def smvq(
    blocks: Tensor,
    codebook: Tensor,
    *,
    state_size: int = 16,
    layout: str = "raster",
    escape: float | None = None,
    stages: int = 1,
    first_stage_size: int | None = None,
    **stream_options: Any,
) -> Symbols:
    """Quantise blocks (rows, columns, b, b) with a codebook (N, b, b)."""
    x, y = plain.as_floats(blocks, codebook, stream_options)
    if stages == 2:  # as in Yang's table 2
        first = smvq(x, y, state_size=first_stage_size or FIRST_STAGE_SIZE, layout=layout)
        return second_stage(x, y, first, side_distortion, state_size, escape)
    symbols = plain.full_search(x, y)  # which the basic blocks keep
    for wave in plain.waves(x, layout):
        distortion = x.new_zeros(len(wave.i), len(y))
        for u, candidates, exists in plain.neighbours(symbols.indices, y, wave):
            distortion += exists * side_distortion(u, candidates)  # equation 3
        plain.choose(symbols, wave, x, y, plain.least(distortion, state_size), escape)
    return symbols


class SMVQ(SideMatch):
    distortion = side_match
