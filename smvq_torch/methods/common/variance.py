"""Zhang's variance predictor in integers: 17 inputs, one hidden layer, bipolar sigmoids (equations 3 to 5)."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from smvq_torch.entropy.fixed_point import exp2_table

INPUTS = 17
HIDDEN_SHIFT, OUTPUT_SHIFT = 15, 16  # from each layer's sum to 1/32 of a doubling
UNIT = 1024  # a sigmoid's largest value
_REACH = 400  # past this the sigmoid is flat
_ONE = 1 << 15  # 1 in `exp2_table`
_MID_GREY = 128


@dataclass(frozen=True)
class Predictor:
    """The integer network. Each layer's last column is its bias. Sums stay below 2**48, and ride in float64."""

    hidden: np.ndarray  # int32 (H, 18)
    output: np.ndarray  # int32 (H + 1,)

    def __call__(self, upper: Tensor, left: Tensor) -> Tensor:
        """Predict standard deviations, float64 (n,), in whole 1/16 levels. An output of ±1 stands for -16 to 112."""
        hidden = _layer(predictor_inputs(upper, left), self.hidden, HIDDEN_SHIFT)
        output = _layer(hidden, self.output[None], OUTPUT_SHIFT)[:, 0]
        return (output + 3 * UNIT // 4).clamp_min(0).double() / 16


@functools.cache
def _sigmoid_table() -> np.ndarray:
    """Tabulate UNIT × (2 / (1 + 2**(-x / 32)) - 1), for x from -_REACH to _REACH."""
    decay = exp2_table()[: _REACH + 1].astype(np.int64)
    numerator = UNIT * (_ONE - decay)
    denominator = _ONE + decay
    rising = (2 * numerator + denominator) // (2 * denominator)  # rounded to the nearest
    return np.concatenate([-rising[:0:-1], rising])


def predictor_inputs(upper: Tensor, left: Tensor) -> Tensor:
    """Return the network's inputs, (n, 17) in 1/16 level, for neighbours (n, 4, 4).

    They are the mean of the nearest two rows and columns, less mid-grey, and each of those pixels less the mean.
    """
    pixels = torch.cat([upper[:, 2:].flatten(1), left[:, :, 2:].flatten(1)], 1)
    if not pixels.is_floating_point():
        pixels = pixels.long()
    total = pixels.sum(1, keepdim=True)
    return torch.cat([total - 16 * _MID_GREY, 16 * pixels - total], 1)


def _layer(x: Tensor, weight: np.ndarray, shift: int) -> Tensor:
    matrix = torch.from_numpy(weight).to(x.device, torch.float64)
    total = (x.double() @ matrix[:, :-1].T + matrix[:, -1]).long() >> shift
    sigmoid = torch.from_numpy(_sigmoid_table()).to(x.device)
    return sigmoid.take(total.clamp(-_REACH, _REACH) + _REACH)


def nearest_place(variances: Tensor, predicted: Tensor) -> Tensor:
    """Return the first codeword whose variance is nearest to each prediction, in a codebook sorted by variance."""
    above = torch.searchsorted(variances, predicted).clamp(1, len(variances) - 1)
    lower = variances[above - 1]
    higher = variances[above]
    nearest = torch.where(predicted - lower <= higher - predicted, lower, higher)
    return torch.searchsorted(variances, nearest)
