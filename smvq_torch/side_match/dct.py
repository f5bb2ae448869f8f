"""The orthonormal 4×4 DCT in integers."""

import numpy as np
import torch
from torch import Tensor

DCT_ROWS = np.array(
    [[2048, 2048, 2048, 2048], [2676, 1108, -1108, -2676], [2048, -2048, -2048, 2048], [1108, -2676, 2676, -1108]]
)
DCT = np.kron(DCT_ROWS, DCT_ROWS)  # coefficient 4 i + j has vertical frequency i and horizontal frequency j
DCT_BITS = 24
FRACTION_BITS = 4  # an AC codeword's pixels count 1/16 level
AC_NORM_LIMIT = 520  # no block of pixels has more AC energy than 510²
_BLOCKS_AT_ONCE = 1 << 14


def ac_coefficients(blocks: Tensor) -> Tensor:
    """Transform (n, 16) pixels to int16 (n, 16), with 0 in place of the DC.

    The product is in float64, which is exact because its integer sums stay below 2**35.
    """
    basis = DCT.T / 2**DCT_BITS
    basis[:, 0] = 0
    matrix = torch.from_numpy(basis).to(blocks.device)
    rounded = [(part.double() @ matrix).add_(0.5).floor_().short() for part in blocks.split(_BLOCKS_AT_ONCE)]
    return torch.cat(rounded)


def ac_pixels(codebook: np.ndarray) -> np.ndarray:
    """Transform AC coefficients back to pixels: int16 (N, 16), in 1/16 level."""
    shift = DCT_BITS - FRACTION_BITS
    half = 1 << shift - 1
    return ((codebook.astype(np.int64) @ DCT + half) >> shift).astype(np.int16)
