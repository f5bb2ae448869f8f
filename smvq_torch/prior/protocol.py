"""What a backend supplies to run the integer prior."""

from collections.abc import Sequence
from typing import Protocol

import torch

from smvq_torch._runtime.devices.transfer import Array
from smvq_torch.entropy.models.softmax import LOGIT_BITS
from smvq_torch.prior.context import Shape
from smvq_torch.prior.integer import IntegerPrior
from smvq_torch.side_match.states import StateFunction

DISTANCE_SCALE = 1000 << LOGIT_BITS  # brings a squared distance to the units of `weight` times a logit


class PriorCoder(Protocol):
    """Writes and reads grids (frames, rows, columns), of any mix of shapes. All backends give the same bytes."""

    def __init__(self, prior: IntegerPrior, device: torch.device, position_class: int = 0) -> None: ...

    def encode(self, grids: Sequence[Array]) -> list[bytes]:
        """Return each grid's code. Every index must be in range."""

    def decode(self, codes: Sequence[bytes], shapes: Sequence[Shape]) -> list[Array]:
        """Return each code's grid. Raises a StreamError unless each code ends with its grid."""

    def search(self, planes: Sequence[Array], codebook: StateFunction, weight: int) -> tuple[list[Array], list[bytes]]:
        """Give each block the codeword of least D + λR, and return the grids and their codes.

        A plane is uint8 (rows, columns, d), and `weight` is λ in thousandths. The prior must have no groups.
        """


CODERS = {"numba": "prior.on_numba:NumbaPriorCoder", "torch": "prior.on_torch:TorchPriorCoder"}  # for `load`
# What `auto` decodes with on any device. A GPU would wait for the host's range coder in every wave, which is slower.
AUTO_DECODER = "numba"
