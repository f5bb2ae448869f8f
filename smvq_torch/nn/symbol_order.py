"""Keeps a prior's `symbol_of` a permutation in an average of models.

`symbol_of` must be a buffer, so that DDP and checkpoint loaders carry it. But `AveragedModel(use_buffers=True)`
averages every buffer in float32 and truncates the integers, which lowers some of them at each update. So the prior also
holds the same numbers as small digits in floating point. Those outlast both an average and a cast to 16 bits.
"""

import torch
from torch import Tensor

_DIGIT_BITS = 6
_DIGITS = 3  # enough for the largest codebook


def _shifts(device: torch.device) -> Tensor:
    return _DIGIT_BITS * torch.arange(_DIGITS, device=device)


def to_digits(symbol_of: Tensor) -> Tensor:
    """Return the digits of each symbol, float32 (N, 3)."""
    shifted = symbol_of.long()[:, None] >> _shifts(symbol_of.device)
    return (shifted % 2**_DIGIT_BITS).float()


def mended(symbol_of: Tensor, digits: Tensor) -> Tensor:
    """Return `symbol_of`, or what the digits spell if truncation has lowered its sum. Nothing waits for the device."""
    if digits.is_meta:  # no state dict holds them, so a loader that sets tensors by name leaves them there
        return symbol_of
    count = symbol_of.shape[0]
    is_intact = symbol_of.sum() == count * (count - 1) // 2
    spelt = (digits.round().long() << _shifts(digits.device)).sum(1)
    return torch.where(is_intact, symbol_of, spelt.clamp(0, count - 1))
