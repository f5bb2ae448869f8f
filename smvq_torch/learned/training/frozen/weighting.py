"""Frequency weighting in the second generation, as matrices on a block of 8×8."""

import functools
import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from smvq_torch._runtime.devices.choice import CPU
from smvq_torch.learned.frozen.shifts import UNWEIGHTING_BITS, WEIGHTING_BITS
from smvq_torch.learned.frozen.wiring import AREA
from smvq_torch.learned.scales import BLOCK
from smvq_torch.learned.training.weighting import REACH, STRENGTHS


def dct_rows() -> Tensor:
    """The 8×8 DCT, (64 frequencies, 64 samples)."""
    k = torch.arange(BLOCK, dtype=torch.float64, device=CPU)
    rows = F.normalize(torch.cos((2 * k + 1) * k[:, None] * math.pi / (2 * BLOCK)), dim=1)
    return torch.kron(rows, rows)


@functools.cache
def low_pass() -> Tensor:
    """float64 (64, 64). A residual r is coded as r + strength × low_pass @ r."""
    bell = torch.exp(-torch.arange(BLOCK, dtype=torch.float64, device=CPU).square() / (2 * REACH**2))
    return dct_rows().T @ (torch.kron(bell, bell)[:, None] * dct_rows())


def weighting_tensors() -> dict[str, np.ndarray]:
    weightings = np.stack([np.eye(AREA) + strength * low_pass().numpy() for strength in STRENGTHS])
    return {
        "weightings": np.rint(weightings * 2**WEIGHTING_BITS).astype(np.int16),
        "unweightings": np.rint(np.linalg.inv(weightings) * 2**UNWEIGHTING_BITS).astype(np.int16),
    }
