"""Entropy-constrained gradient match (ECGMVQ 1998 §2.3): of the state codebook, the rank with the least D + λR.

The two items of §2.2 are in `gmvq.gradient_distortion`.
"""

from typing import Any

import torch
from torch import Tensor

from smvq_torch.entropy.fixed_point import LENGTH_UNIT
from smvq_torch.methods import plain
from smvq_torch.methods.common.bundled import bundled_parts
from smvq_torch.methods.common.model import rank_lengths
from smvq_torch.methods.gmvq import GMVQ, gradient_distortion
from smvq_torch.symbols import Symbols


def ecgmvq(
    blocks: Tensor,
    codebook: Tensor,
    *,
    state_size: int = 256,
    layout: str = "raster",
    escape: float | None = None,
    rate_weight: float = 100.0,
    rank_bits: Tensor | None = None,
    **stream_options: Any,
) -> Symbols:
    """Quantise blocks (rows, columns, b, b) with a codebook (N, b, b).

    `rank_bits`, (M,), is each rank's code length R. By default it is the bundled one, trained under the nearest λ.
    """
    x, y = plain.as_floats(blocks, codebook, stream_options)
    state_size = min(state_size, len(y))
    if rank_bits is None:
        model, kind = bundled_parts(y)
        lengths = rank_lengths(model, kind, state_size, rate_weight)
        rank_bits = torch.from_numpy(lengths / LENGTH_UNIT)
    penalties = (rate_weight * rank_bits.to(x)).floor()  # §2.3: λR, which the codec keeps whole
    symbols = plain.full_search(x, y)  # which the basic blocks keep
    for wave in plain.waves(x, layout):
        distortion = x.new_zeros(len(wave.i), len(y))
        for u, candidates, exists in plain.neighbours(symbols.indices, y, wave):
            distortion += exists * gradient_distortion(u, candidates)  # §2.2
        plain.choose(symbols, wave, x, y, plain.least(distortion, state_size), escape, penalties)  # §2.3: D + λR
    return symbols


class ECGMVQ(GMVQ):
    """GMVQ under D + λR. `SideMatch` adds λR because the registry gives this method a `rate_weight`."""
