"""Small integer steps that every stage uses."""

from smvq_torch._runtime.numba.jit import inline
from smvq_torch.learned import scales

rounded = inline(scales.rounded)


@inline
def clip(value: int, limit: int) -> int:
    return max(-limit, min(limit, value))
