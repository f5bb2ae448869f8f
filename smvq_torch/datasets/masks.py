"""Tells photographs from masks and other maps, whose every value counts. In doubt, a picture is a mask."""

import re
from fnmatch import fnmatchcase
from fractions import Fraction

import numpy as np

from smvq_torch._runtime.devices.transfer import as_array
from smvq_torch.images.picture import Picture
from smvq_torch.learned.planning.screen_content import SAMPLED_ROWS, count_repeats

_TELLING_WORD = re.compile(
    r"mask|label|annot|(?<![a-z])seg|seg(?![a-z])|panoptic|instance|semantic|trimap|matte|depth|dispar|stuff"
    r"|(?<![a-z])(gt|gtfine|gtcoarse|ann|normals?|flow|groundtruth|ground_truth)(?![a-z])"
)
# Shares of the pixels that equal their left and their upper neighbour. A JPEG's own rounding makes many.
_MASKS_REPEATS, _JPEG_MASKS_REPEATS = Fraction(1, 5), Fraction(17, 20)
_FEW_GREYS, _FEW_COLOURS = 128, 256
_PIXELS_FOR_A_VALUE = 8  # a tiny photograph has few values too


def is_named_by(pattern: str, name: str) -> bool:
    """A pattern may match the file or a folder above it, at any depth."""
    pattern = pattern.removeprefix("./").removeprefix("**/").rstrip("/")
    return any(fnmatchcase(name, f"{before}{pattern}{after}") for before in ("", "*/") for after in ("", "/*"))


def _has_few_values(pixels: np.ndarray) -> bool:
    rows = pixels[:, :: -(-pixels.shape[1] // SAMPLED_ROWS)]
    few = _FEW_GREYS if (rows == rows[0]).all() else _FEW_COLOURS
    values = np.unique(np.tensordot(256 ** np.arange(len(rows)), rows, 1))
    return len(values) <= min(few, rows[0].size // _PIXELS_FOR_A_VALUE)


def is_photograph(picture: Picture, name: str, is_jpeg: bool) -> bool:
    """A loader that drops alpha sees the colours under it, so a picture with a hidden pixel is none."""
    if picture.sampling is not None or picture.metadata.no_data is not None:
        return False
    if picture.alpha is not None and not picture.alpha.all():
        return False
    pixels, is_told = as_array(picture.pixels), _TELLING_WORD.search(name.lower()) is not None
    counts = count_repeats(pixels)
    if is_jpeg:
        return counts.repeats < _JPEG_MASKS_REPEATS * counts.pixels and not (is_told and counts.is_screen_content())
    is_drawn = counts.is_screen_content() or counts.repeats >= _MASKS_REPEATS * counts.pixels
    return not (is_told or is_drawn or _has_few_values(pixels))
