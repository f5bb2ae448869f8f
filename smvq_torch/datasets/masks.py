"""Tells photographs from masks and other maps, whose every value counts. In doubt, a picture is a mask."""

from fractions import Fraction

import numpy as np

from smvq_torch._runtime.devices.transfer import as_array
from smvq_torch.images.picture import Picture
from smvq_torch.learned.mosaic import green_parity
from smvq_torch.learned.planning.screen_content import SAMPLED_ROWS, count_repeats

# Shares of the pixels that equal their left and their upper neighbour. A JPEG's own rounding makes many.
_MASKS_REPEATS, _JPEG_MASKS_REPEATS = Fraction(1, 5), Fraction(17, 20)
_FEW_GREYS, _FEW_COLOURS = 128, 256
_PIXELS_FOR_A_VALUE = 8  # a tiny photograph has few values too
_GRAIN = 3, 48  # the least and the most second difference that is neither a ramp's nor a drawn edge's
_LEAST_GRAIN, _LEAST_GREY_GRAIN = Fraction(1, 10), Fraction(1, 4)  # of the pixels. Grey may be a noisy depth map.
_UNEVEN_CHANNELS = 6  # no channel of a photograph is so many times as rough as another
# A quality, and a PSNR about 4 dB under that of any training photograph at it.
_LEAST_PSNR = {1: 15, 50: 20, 75: 24, 90: 30, 100: 44}


def _sampled(pixels: np.ndarray, below: int = 0) -> np.ndarray:
    """Some rows, or those `below` them."""
    rows = np.arange(0, pixels.shape[1], -(-pixels.shape[1] // SAMPLED_ROWS))
    return pixels[:, np.minimum(rows + below, pixels.shape[1] - 1)].astype(np.int32)


def _has_few_values(rows: np.ndarray) -> bool:
    few = _FEW_GREYS if (rows == rows[0]).all() else _FEW_COLOURS
    values = np.unique(np.tensordot(256 ** np.arange(len(rows)), rows, 1))
    return len(values) <= min(few, rows[0].size // _PIXELS_FOR_A_VALUE)


def _has_grain(rows: np.ndarray, next_rows: np.ndarray) -> bool:
    """Whether a fair part is textured, like a photograph on a plain ground."""
    bends = np.abs(np.diff(rows, 2)).max(0)
    differs = np.abs(np.diff(rows)).max(0) > 0
    is_lone = differs[:, 1:] & differs[:, :-1] & (rows != next_rows)[..., 1:-1].any(0)
    grain = np.count_nonzero(is_lone & (bends >= _GRAIN[0]) & (bends <= _GRAIN[1]))
    return grain >= (_LEAST_GREY_GRAIN if (rows == rows[0]).all() else _LEAST_GRAIN) * rows[0].size


def _has_uneven_channels(rows: np.ndarray) -> bool:
    """As where they are the digits of one number, such as a height."""
    roughness = np.abs(np.diff(rows)).sum((1, 2))
    return bool(roughness.max() > _UNEVEN_CHANNELS * max(roughness.min(), rows[0].size // 4))


def is_photograph(picture: Picture, is_jpeg: bool) -> bool:
    """Whether it looks like one. Only 8-bit grey and RGB can."""
    if picture.sampling is not None or picture.metadata.no_data is not None:
        return False
    if picture.alpha is not None and not picture.alpha.all():  # a loader that drops alpha sees the colours under it
        return False
    pixels = as_array(picture.pixels)
    counts = count_repeats(pixels)
    if is_jpeg:
        return counts.repeats < _JPEG_MASKS_REPEATS * counts.pixels
    if green_parity(picture.pixels) is not None:
        return False
    rows = _sampled(pixels)
    if _has_few_values(rows) or _has_uneven_channels(rows):
        return False
    is_drawn = counts.is_screen_content() or counts.repeats >= _MASKS_REPEATS * counts.pixels
    return not is_drawn or _has_grain(rows, _sampled(pixels, 1))


def is_harmed(psnr: float, quality: int) -> bool:
    """Whether loss did far more to a picture than it does to a photograph, so that it is none."""
    return bool(psnr < np.interp(quality, list(_LEAST_PSNR), list(_LEAST_PSNR.values())))
