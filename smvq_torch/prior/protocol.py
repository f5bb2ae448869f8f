"""What a backend supplies to run the integer prior."""

from collections.abc import Sequence
from typing import Protocol

import torch

from smvq_torch._runtime.devices.transfer import Array
from smvq_torch.prior.context import Shape
from smvq_torch.prior.integer import IntegerPrior
from smvq_torch.side_match.states import StateFunction


class PriorCoder(Protocol):
    """Grids are (frames, rows, columns), of any mix of shapes. All backends give the same bytes."""

    def __init__(self, prior: IntegerPrior, device: torch.device, position_class: int = 0) -> None: ...

    def encode(self, grids: Sequence[Array]) -> list[bytes]:
        """Every index must be in range."""

    def decode(self, codes: Sequence[bytes], shapes: Sequence[Shape]) -> list[Array]:
        """Raises a StreamError unless each code ends with its grid."""

    def search(self, planes: Sequence[Array], codebook: StateFunction, weight: int) -> tuple[list[Array], list[bytes]]:
        """Each block of uint8 (rows, columns, d) takes the codeword of least D + λR. Returns the grids and their codes.

        `weight` is λ in thousandths. The prior has no members.
        """


CODERS = {"numba": "prior.on_numba:NumbaPriorCoder", "torch": "prior.on_torch:TorchPriorCoder"}  # for `load`
