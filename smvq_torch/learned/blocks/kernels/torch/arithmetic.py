"""The format's integer operations, on int64 tensors."""

import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import upload
from smvq_torch._runtime.memory.cache import cached
from smvq_torch.entropy.fixed_point import log2_table
from smvq_torch.learned.blocks.constants import WORD_LIMITS
from smvq_torch.learned.scales import LOG_BITS

_LEADING_BITS = 9


def clip(values: Tensor, limit: int) -> Tensor:
    return values.clamp(-limit, limit)


def word(values: Tensor) -> Tensor:
    return values.clamp(*WORD_LIMITS)


def product(left: Tensor, right: Tensor) -> Tensor:
    """Return `left @ right`. It is computed in float64, which holds every sum exactly, and which all devices have."""
    return (left.double() @ right.double()).long()


def each_times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Multiply each matrix by its own vector: (..., outputs, inputs) and (..., inputs) -> (..., outputs)."""
    return product(matrices, vectors[..., None])[..., 0]


def bit_length(values: Tensor) -> Tensor:
    return torch.frexp(values.double()).exponent.long()


@cached
def _logarithms(device: torch.device) -> Tensor:
    return upload(log2_table()[: 1 << _LEADING_BITS], device, torch.int64)


def log2(values: Tensor) -> Tensor:
    """Return the logarithm of each positive number's nine leading bits, in units of 2**-LOG_BITS."""
    dropped = (bit_length(values) - _LEADING_BITS).clamp_min(0)
    return _logarithms(values.device)[values >> dropped] + (dropped << LOG_BITS)


def first_least(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the least value of each row, and the first place that holds it."""
    least = values.amin(-1)
    places = torch.arange(values.shape[-1], device=values.device)
    return least, torch.where(values == least[..., None], places, len(places)).amin(-1)


def at(rows: Tensor, places: Tensor) -> Tensor:
    """Return the element of each row at that row's own place."""
    return rows.gather(-1, places[..., None])[..., 0]
