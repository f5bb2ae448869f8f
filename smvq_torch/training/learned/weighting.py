"""Frequency weighting: a residual's low frequencies are amplified before coding, which gives them finer steps."""

import functools
import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from smvq_torch.learned.legacy.shifts import UNWEIGHTING_BITS, WEIGHTING_BITS
from smvq_torch.learned.legacy.wiring import AREA
from smvq_torch.learned.scales import BLOCK
from smvq_torch.runtime.devices.choice import CPU

STRENGTHS = (
    0.0,
    0.125,
    0.25,
    0.5,
    0.8,
    1.2,
    1.7,
    2.4,
)  # for each frequency weighting, what is added to the DC's weight of 1
REACH = 1.5  # the standard deviation, in frequencies, of the Gaussian that shapes it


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
