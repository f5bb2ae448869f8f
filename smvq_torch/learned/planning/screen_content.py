"""A cheap test for masks, text and pixel art. It reads a few rows, and spares photographs a second encoding."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

SAMPLED_ROWS = 64
# A colour's bin is the top BIN_BITS of the lowest HASH_BITS of its product with HASH_FACTOR.
HASH_FACTOR = 0x4F1BBCDD
HASH_BITS = 32
BIN_BITS = 6
_LEAST_REPEATS = Fraction(1, 3)
_FEW_COLOURS = 32


class RepeatCounts(NamedTuple):
    """What the test counts in the sampled rows of a picture."""

    pixels: int
    repeats: int  # pixels that equal both their left and their upper neighbour
    bins: int  # how many of the 64 bins hold a colour, which is at most the number of colours

    def is_screen_content(self) -> bool:
        return self.repeats >= _LEAST_REPEATS * self.pixels or self.bins <= _FEW_COLOURS


def count_repeats(pixels: np.ndarray) -> RepeatCounts:
    """Count the repeats and colours in some rows of uint8 (C, H, W) pixels. Grey counts as three equal channels."""
    channels, height, _ = pixels.shape
    stride = -(-height // SAMPLED_ROWS)
    rows = np.arange(0, height, stride)
    weights = (256 ** np.arange(3)).reshape(channels, -1).sum(1)  # these pack a pixel's bytes into one number
    colours = np.tensordot(weights, pixels[:, rows], axes=1)
    above = np.tensordot(weights, pixels[:, np.maximum(rows - 1, 0)], axes=1)
    equals_left = colours[:, 1:] == colours[:, :-1]
    equals_above = colours[:, 1:] == above[:, 1:]
    repeats = np.count_nonzero(equals_left & equals_above)
    hashes = colours * HASH_FACTOR % (1 << HASH_BITS)
    bins = hashes >> (HASH_BITS - BIN_BITS)
    used_bins = np.count_nonzero(np.bincount(bins.ravel()))
    return RepeatCounts(colours.size, int(repeats), int(used_bins))
