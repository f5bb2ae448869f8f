"""The orthonormal 4×4 DCT in integers, and Kim and Ko's classes and distortions on its coefficients."""

import numpy as np
import torch
from torch import Tensor

from smvq_torch.published.states import COMPLEX, DIAGONAL, HORIZONTAL, SHADE, VERTICAL

DCT_ROWS = np.array(
    [[2048, 2048, 2048, 2048], [2676, 1108, -1108, -2676], [2048, -2048, -2048, 2048], [1108, -2676, 2676, -1108]]
)
DCT = np.kron(DCT_ROWS, DCT_ROWS)  # coefficient 4 i + j has vertical frequency i and horizontal frequency j
DCT_BITS = 24
FRACTION_BITS = 4  # an AC codeword's pixels count 1/16 level
AC_NORM_LIMIT = 520  # no block of pixels has more AC energy than 510²

# Figure 3: the coefficients that make the state, for each class. The last two sets are lost from the paper,
# and were chosen on the training images.
STATE_COEFFICIENTS = {
    SHADE: (1, 4, 5),
    VERTICAL: (1, 2, 3),
    HORIZONTAL: (4, 8, 12),
    DIAGONAL: (1, 2, 4, 5, 6, 8, 9, 10),
    COMPLEX: (1, 2, 4, 5, 6, 8, 9, 10),
}


def ac_coefficients(blocks: Tensor) -> Tensor:
    """(n, 16) pixels -> int16 (n, 16), with 0 in place of the DC. float64, with sums below 2**35."""
    matrix = torch.from_numpy(DCT.T * (np.arange(16) > 0) / 2**DCT_BITS).to(blocks.device)
    return torch.cat([(part.double() @ matrix).add_(0.5).floor_().short() for part in blocks.split(1 << 14)])


def ac_pixels(codebook: np.ndarray) -> np.ndarray:
    """The inverse: int16 (N, 16), in 1/16 level."""
    shift = DCT_BITS - FRACTION_BITS
    return ((codebook.astype(np.int64) @ DCT + (1 << shift - 1)) >> shift).astype(np.int16)


def edge_classes(codebook: np.ndarray, th0: int, th1: int, th2: int) -> np.ndarray:
    """Equations 2 to 5. The thresholds count thousandths."""
    energy = np.square(codebook, dtype=np.int64)
    total, vertical, horizontal = energy.sum(1), energy[:, 1:4].sum(1), energy[:, 4::4].sum(1)
    tests = [
        10**6 * (vertical + horizontal) < th0**2,
        1000 * vertical > th1 * total,
        1000 * horizontal > th1 * total,
        1000 * abs(horizontal - vertical) < th2 * total,
    ]
    return np.select(tests, [SHADE, VERTICAL, HORIZONTAL, DIAGONAL], COMPLEX).astype(np.uint8)


def frequency_matching(codebook: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Equations 6 and 7, (state block, candidate). The divisor of 7 scales a whole row, so it is left out."""
    words, costs = torch.from_numpy(codebook).double(), np.zeros((len(codebook),) * 2, np.int64)
    for kind, chosen in STATE_COEFFICIENTS.items():
        differences = words[torch.from_numpy(classes == kind)][:, None, chosen] - words[:, chosen]
        costs[classes == kind] = (differences.square() if kind == SHADE else differences.abs()).sum(2).numpy()
    return costs
