"""An integer softmax, from logits to the frequencies of a range code. `softmax_simd` is the same for numba."""

import torch
from torch import Tensor

LOGIT_BITS = 8  # a logit counts 1/256 bit
NEVER = -(1 << 29)  # the logit of a symbol that only pads an alphabet
MOST_SHIFT = 31
# A symbol whose logit lies d under the greatest has the frequency 1 + (parabola(d % 256) >> d // 256 + spare bits).
PARABOLA = (1 << 22, 11008, 11)  # a - f (b - c f) is about 2**22 times 2**(-f / 256)
_ALPHABET_BITS = 8  # up to 2**8 symbols, no bits are spared


def spare_bits(alphabet: int) -> int:
    """So that the frequencies add up to less than 2**31."""
    return max((alphabet - 1).bit_length() - _ALPHABET_BITS, 0)


def frequencies(logits: Tensor) -> Tensor:
    """Each symbol's frequency, from its logit. Both are int64 (..., A)."""
    deficit = logits.amax(-1, keepdim=True) - logits
    fraction = deficit & (1 << LOGIT_BITS) - 1
    weight = PARABOLA[0] - fraction * (PARABOLA[1] - PARABOLA[2] * fraction)
    shift = ((deficit >> LOGIT_BITS) + spare_bits(logits.shape[-1])).clamp_max(MOST_SHIFT)
    return torch.where(logits > NEVER, (weight >> shift) + 1, 0)
