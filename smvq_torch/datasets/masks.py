"""Tells photographs from masks and other maps, whose every value counts. In doubt, a picture is a mask."""

import math
from fractions import Fraction

import numpy as np

from smvq_torch._runtime.devices.transfer import as_array
from smvq_torch.images.picture import Picture
from smvq_torch.learned.mosaic import green_parity
from smvq_torch.learned.planning.screen_content import SAMPLED_ROWS, count_repeats

# Shares of the pixels that equal their left and their upper neighbour. A JPEG's own rounding makes many.
_MASKS_REPEATS = Fraction(1, 5)
_JPEG_MASKS_REPEATS = Fraction(17, 20)
_FEW_GREYS, _FEW_COLOURS = 128, 256
_PIXELS_FOR_A_VALUE = 8  # a tiny photograph has few values too
_LEAST_BEND, _MOST_BEND = 3, 48  # second differences that are neither a ramp's nor a drawn edge's
_LEAST_GRAIN, _LEAST_GREY_GRAIN = Fraction(1, 10), Fraction(1, 4)  # of the pixels. Grey may be a noisy depth map.
_UNEVEN_CHANNELS = 6  # no channel of a photograph is so many times as rough as another
_PIXELS_FOR_A_STEP = 4  # a channel that is flatter than one step in so many pixels counts as that rough
# A quality, and a PSNR about 4 dB under that of any training photograph at it.
_LEAST_PSNR = {1: 15, 50: 20, 75: 24, 90: 30, 100: 44}


def _sampled(pixels: np.ndarray, below: int = 0) -> np.ndarray:
    """Evenly spaced rows of a picture, or the rows so far `below` those."""
    height = pixels.shape[1]
    rows = np.arange(0, height, math.ceil(height / SAMPLED_ROWS))
    return pixels[:, np.minimum(rows + below, height - 1)].astype(np.int32)


def _is_grey(rows: np.ndarray) -> bool:
    return bool((rows == rows[0]).all())


def _has_few_values(rows: np.ndarray) -> bool:
    few = _FEW_GREYS if _is_grey(rows) else _FEW_COLOURS
    colours = np.tensordot(256 ** np.arange(len(rows)), rows, axes=1)  # one number for each pixel
    return len(np.unique(colours)) <= min(few, rows[0].size // _PIXELS_FOR_A_VALUE)


def _has_grain(rows: np.ndarray, next_rows: np.ndarray) -> bool:
    """Whether a fair part is textured, like a photograph on a plain ground."""
    bends = np.abs(np.diff(rows, 2)).max(0)
    differs = np.abs(np.diff(rows)).max(0) > 0
    differs_from_below = (rows != next_rows)[..., 1:-1].any(0)
    is_lone = differs[:, 1:] & differs[:, :-1] & differs_from_below
    grain = np.count_nonzero(is_lone & (bends >= _LEAST_BEND) & (bends <= _MOST_BEND))
    least_share = _LEAST_GREY_GRAIN if _is_grey(rows) else _LEAST_GRAIN
    return grain >= least_share * rows[0].size


def _has_uneven_channels(rows: np.ndarray) -> bool:
    """Whether one channel is far rougher than another, as where they are the digits of a number such as a height."""
    roughness = np.abs(np.diff(rows)).sum((1, 2))
    least = max(roughness.min(), rows[0].size // _PIXELS_FOR_A_STEP)
    return bool(roughness.max() > _UNEVEN_CHANNELS * least)


def is_photograph(picture: Picture, is_jpeg: bool) -> bool:
    """Whether a picture looks like a photograph. Only 8-bit grey and RGB can."""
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
    return not is_drawn or _has_grain(rows, _sampled(pixels, below=1))


def is_harmed(psnr: float, quality: int) -> bool:
    """Whether loss did far more to a picture than it does to a photograph, so that it is none."""
    return bool(psnr < np.interp(quality, list(_LEAST_PSNR), list(_LEAST_PSNR.values())))
