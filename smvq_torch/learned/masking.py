"""Steps from masking: an error shows less where the picture varies much. All in integers."""

from typing import NamedTuple

import numpy as np

from smvq_torch.bitstream.fixed_point import log2_table
from smvq_torch.learned.plan import STEP_CELL, STEP_MAP_LIMIT, STEP_MAP_ZERO
from smvq_torch.learned.scales import LOG_BITS, rounded
from smvq_torch.learned.tunes import SHARE_BITS, Masking, share_of

SCALES = 4  # full size, and then halved until one window fills a cell
WINDOW = STEP_CELL >> SCALES - 1  # samples on a side
WINDOW_BITS = 4  # of a window's number of samples
SHADE_WEIGHTS = (1, 2, 1)  # of red, green and blue: a shade counts quarters of a pixel level
_SHADE_BITS = 2
_WEIGHT_BITS = 15
_DARKEST, _MIDDLE = 16 << _SHADE_BITS, 128 << _SHADE_BITS  # shades: what is added to a cell's, and the usual sum
_USUAL_LOG_WEIGHT = (_WEIGHT_BITS - 1) << LOG_BITS
_THIRDS = 3  # the step map's unit, in an octave


class Texture(NamedTuple):
    """Of the picture's shades, with the edges repeated to whole cells."""

    variances: tuple[np.ndarray, ...]  # int32 for each window, at each scale
    shades: np.ndarray  # int32 for each cell: the mean


def _log_weights(texture: Texture, masking: Masking) -> np.ndarray:
    log2, floor = log2_table(), masking.floor << 2 * _SHADE_BITS
    rows, columns = texture.shades.shape
    total = np.zeros((rows, columns), np.int64)
    for variances, share in zip(texture.variances, masking.scales, strict=True):
        if share:
            side, weights = len(variances) // rows, (floor << _WEIGHT_BITS) // (variances + floor)
            sums = weights.reshape(rows, side, -1).sum(1).reshape(rows, columns, side).sum(2)
            total += share * sums // side**2
    darkness = log2[_MIDDLE] - log2[texture.shades + _DARKEST]
    return log2[total // sum(masking.scales)] + (darkness * masking.darkness >> SHARE_BITS)


def _mean(log_weights: np.ndarray, coded: np.ndarray) -> int:
    return int(log_weights[coded].sum()) // int(coded.sum()) if coded.any() else _USUAL_LOG_WEIGHT


def step_change(texture: Texture, masking: Masking, coded: np.ndarray) -> int:
    """The logarithm of the factor for the picture's step. `coded` marks the cells that are not plain."""
    return share_of(_USUAL_LOG_WEIGHT - _mean(_log_weights(texture, masking), coded), masking.picture_power)


def step_map(texture: Texture, masking: Masking, coded: np.ndarray) -> np.ndarray | None:
    log_weights = _log_weights(texture, masking)
    below = (_mean(log_weights, coded) - log_weights) * coded
    thirds = rounded(_THIRDS * masking.cell_power * below, SHARE_BITS + LOG_BITS)
    return np.clip(STEP_MAP_ZERO + thirds, 0, STEP_MAP_LIMIT).astype(np.uint8) if thirds.any() else None
