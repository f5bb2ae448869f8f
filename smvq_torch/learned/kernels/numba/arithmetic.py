"""Small integer steps that every stage uses."""

from smvq_torch.learned import scales
from smvq_torch.runtime.numba.jit import inline

rounded = inline(scales.rounded)


@inline
def clip(value: int, limit: int) -> int:
    return max(-limit, min(limit, value))
