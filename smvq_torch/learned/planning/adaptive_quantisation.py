"""Gives coarser steps to the parts of a picture whose texture hides errors. All in integers.

These rules run on the host for every backend. They are compiled, so that a small picture costs it little.
"""

from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.devices.transfer import checked
from smvq_torch._runtime.numba.jit import helper, i64, inline, kernel, u32
from smvq_torch.entropy.fixed_point import log2_table
from smvq_torch.learned.plan import AQ_CELL, AQ_MAP_LIMIT, AQ_MAP_ZERO
from smvq_torch.learned.planning.tunes import SHARE_BITS, Masking, share_of
from smvq_torch.learned.scales import LOG_BITS, rounded

SCALES = 4  # full size, and then halved until one window fills a cell
WINDOW = AQ_CELL >> SCALES - 1  # samples on a side
WINDOW_BITS = 4  # of a window's number of samples
SHADE_WEIGHTS = (1, 2, 1)  # of red, green and blue: a shade counts quarters of a pixel level
_SHADE_BITS = 2
_WHITE = 255 << _SHADE_BITS
_FULL_WEIGHT = 1 << 15  # a weight says how well errors show. A flat window has this one.
_DARKEST = 16 << _SHADE_BITS  # is added to a cell's shade, so that black is not infinitely dark
_MIDDLE = 128 << _SHADE_BITS  # the usual value of that sum, at which darkness changes no weight
_DETAIL_FLOOR = 8  # in squared pixel levels: a window that varies less has little to lose
_DETAIL_SCALE = 1  # the scale at which detail is measured
_USUAL_LOG_EXPOSURE = 3539  # a usual picture's exposure is a weight of 0.44. This is its entry in `log2_table`.
_THIRDS = 3  # the AQ map's unit, in an octave
_NO_DETAIL = -1

_rounded = inline(rounded)


class Texture(NamedTuple):
    """The variances and means of a picture's shades, with the edges repeated to whole cells, in contiguous arrays."""

    variances: tuple[np.ndarray, ...]  # int32 for each window, at each scale
    shades: np.ndarray  # int32 for each cell: the mean

    def checked(self) -> "Texture":
        """Check the ranges of a texture that a device measured, and return it. The rules use its values as indices."""
        for variances in self.variances:
            checked(variances, 0, _WHITE**2 // 4, "variances")
        checked(self.shades, 0, _WHITE, "shades")
        return self


@helper
def _weight(variance: int, floor: int) -> int:
    """Return how well errors show in a window: floor / (floor + variance), as a share of _FULL_WEIGHT."""
    floor <<= 2 * _SHADE_BITS
    return i64(u32(floor * _FULL_WEIGHT) // u32(variance + floor))


@helper
def _mean_weight(texture: Texture, scale: int, row: int, column: int, floor: int, upwards: bool) -> int:
    """Return the mean weight of a cell's windows at one scale, rounded down or upwards."""
    side = 1 << SCALES - 1 - scale
    total = 0
    for y in range(side * row, side * (row + 1)):
        for x in range(side * column, side * (column + 1)):
            total += _weight(texture.variances[scale][y, x], floor)
    return (total + (side**2 - 1) * upwards) // side**2


@helper
def _log_weight(texture: Texture, masking: Masking, log2: np.ndarray, row: int, column: int) -> int:
    """Return the logarithm of a cell's weight, which mixes the scales and grows with the cell's darkness."""
    total = shares = 0
    for scale, share in enumerate(masking.scales):
        if share:
            total += share * _mean_weight(texture, scale, row, column, masking.floor, upwards=False)
            shares += share
    darkness = log2[_MIDDLE] - log2[texture.shades[row, column] + _DARKEST]
    return log2[total // shares] + (darkness * masking.darkness >> SHARE_BITS)


@kernel
def _exposure(variances: np.ndarray, floor: int) -> int:
    """Return the windows' mean weight, in which each counts by its detail, or _NO_DETAIL if all are flat.

    Flat windows have no say, so an empty background does not change a subject's step.
    """
    total = details = 0
    for variance in variances.flat:
        detail = _FULL_WEIGHT - _weight(variance, i64(_DETAIL_FLOOR))
        total += detail * _weight(variance, floor)
        details += detail
    return total // details if details else _NO_DETAIL


def step_change(texture: Texture, masking: Masking) -> int:
    """Return the logarithm of the factor for the picture's step, from how well errors show in its detail."""
    exposure = _exposure(texture.variances[_DETAIL_SCALE], masking.floor)
    if exposure == _NO_DETAIL:
        return 0
    return share_of(_USUAL_LOG_EXPOSURE - int(log2_table()[exposure]), masking.picture_power)


@kernel
def _fill_map(texture: Texture, masking: Masking, log2: np.ndarray, logs: np.ndarray, numbers: np.ndarray) -> bool:
    """Write the AQ map to `numbers`, and return whether any cell's step differs from the picture's.

    `logs` is scratch.
    """
    total = details = 0
    for row, column in np.ndindex(numbers.shape):
        flatness = _mean_weight(texture, i64(_DETAIL_SCALE), row, column, i64(_DETAIL_FLOOR), upwards=True)
        detail = _FULL_WEIGHT + 1 - flatness
        logs[row, column] = _log_weight(texture, masking, log2, row, column)
        total += detail * logs[row, column]
        details += detail
    mean = total // details
    varies = False
    for cell in np.ndindex(numbers.shape):
        thirds = _rounded(_THIRDS * masking.cell_power * (mean - logs[cell]), SHARE_BITS + LOG_BITS)
        numbers[cell] = min(max(AQ_MAP_ZERO + thirds, 0), AQ_MAP_LIMIT)
        varies |= thirds != 0
    return varies


def aq_map(texture: Texture, masking: Masking) -> np.ndarray | None:
    """Return the picture's AQ map, or None if every cell would have the picture's own step."""
    logs = np.empty(texture.shades.shape, np.int64)
    numbers = np.empty(texture.shades.shape, np.uint8)
    varies = _fill_map(texture, masking, log2_table(), logs, numbers)
    return numbers if varies else None
