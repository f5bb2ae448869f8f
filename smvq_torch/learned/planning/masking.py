"""Gives coarser steps to the parts of a picture whose texture hides errors. All in integers."""

from typing import NamedTuple

import numpy as np

from smvq_torch.bitstream.fixed_point import log2_table
from smvq_torch.learned.planning.plan import STEP_CELL, STEP_MAP_LIMIT, STEP_MAP_ZERO
from smvq_torch.learned.planning.tunes import SHARE_BITS, Masking, share_of
from smvq_torch.learned.scales import LOG_BITS, rounded

SCALES = 4  # full size, and then halved until one window fills a cell
WINDOW = STEP_CELL >> SCALES - 1  # samples on a side
WINDOW_BITS = 4  # of a window's number of samples
SHADE_WEIGHTS = (1, 2, 1)  # of red, green and blue: a shade counts quarters of a pixel level
_SHADE_BITS = 2
_FULL_WEIGHT = 1 << 15
_DARKEST, _MIDDLE = 16 << _SHADE_BITS, 128 << _SHADE_BITS  # shades: what is added to a cell's, and the usual sum
_DETAIL_FLOOR = 8  # in squared pixel levels: a window that varies less has little to lose
_DETAIL_SCALE = 1
_USUAL_LOG_EXPOSURE = 3539  # of a weight of 0.44
_THIRDS = 3  # the step map's unit, in an octave


class Texture(NamedTuple):
    """Of the picture's shades, with the edges repeated to whole cells."""

    variances: tuple[np.ndarray, ...]  # int32 for each window, at each scale
    shades: np.ndarray  # int32 for each cell: the mean


def _weights(variances: np.ndarray, floor: int) -> np.ndarray:
    floor <<= 2 * _SHADE_BITS
    return floor * _FULL_WEIGHT // (variances + floor)


def _cell_means(windows: np.ndarray, texture: Texture) -> np.ndarray:
    rows, columns = texture.shades.shape
    side = len(windows) // rows
    return windows.reshape(rows, side, -1).sum(1).reshape(rows, columns, side).sum(2) // side**2


def _log_weights(texture: Texture, masking: Masking) -> np.ndarray:
    log2, total = log2_table(), np.zeros(texture.shades.shape, np.int64)
    for variances, share in zip(texture.variances, masking.scales, strict=True):
        if share:
            total += share * _cell_means(_weights(variances, masking.floor), texture)
    darkness = log2[_MIDDLE] - log2[texture.shades + _DARKEST]
    return log2[total // sum(masking.scales)] + (darkness * masking.darkness >> SHARE_BITS)


def _detail(texture: Texture) -> np.ndarray:
    """Each window's say in the picture's means. Flat ones have none, so an empty background changes no subject."""
    return _FULL_WEIGHT - _weights(texture.variances[_DETAIL_SCALE], _DETAIL_FLOOR).astype(np.int64)


def _mean(values: np.ndarray, detail: np.ndarray) -> int:
    return int((values * detail).sum()) // int(detail.sum())


def step_change(texture: Texture, masking: Masking) -> int:
    """The logarithm of the factor for the picture's step, from how well errors show where there is detail to lose."""
    detail = _detail(texture)
    if not detail.any():
        return 0
    exposure = _mean(_weights(texture.variances[_DETAIL_SCALE], masking.floor), detail)
    return share_of(_USUAL_LOG_EXPOSURE - int(log2_table()[exposure]), masking.picture_power)


def step_map(texture: Texture, masking: Masking) -> np.ndarray | None:
    log_weights, detail = _log_weights(texture, masking), _cell_means(_detail(texture), texture) + 1
    thirds = rounded(_THIRDS * masking.cell_power * (_mean(log_weights, detail) - log_weights), SHARE_BITS + LOG_BITS)
    return np.clip(STEP_MAP_ZERO + thirds, 0, STEP_MAP_LIMIT).astype(np.uint8) if thirds.any() else None
