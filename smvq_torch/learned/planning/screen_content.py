"""A cheap test for masks, text and pixel art. It reads a few rows, and spares photographs a second encoding."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

SAMPLED_ROWS = 64
HASH_FACTOR, HASH_BITS, BIN_BITS = 0x4F1BBCDD, 32, 6  # a colour's bin is the top bits of a product
_LEAST_REPEATS = Fraction(1, 3)
_FEW_COLOURS = 32


class RepeatCounts(NamedTuple):
    """Of the sampled rows."""

    pixels: int
    repeats: int  # pixels that equal both their left and their upper neighbour
    bins: int  # how many of the 64 bins hold a colour, which is at most the number of colours

    def is_screen_content(self) -> bool:
        return self.repeats >= _LEAST_REPEATS * self.pixels or self.bins <= _FEW_COLOURS


def count_repeats(pixels: np.ndarray) -> RepeatCounts:
    """Of uint8 (C, H, W). Grey counts as three equal channels."""
    rows = np.arange(0, pixels.shape[1], -(-pixels.shape[1] // SAMPLED_ROWS))
    weights = (256 ** np.arange(3)).reshape(len(pixels), -1).sum(1)
    colours, above = (np.tensordot(weights, pixels[:, at], 1) for at in (rows, np.maximum(rows - 1, 0)))
    repeats = np.count_nonzero((colours[:, 1:] == colours[:, :-1]) & (colours == above)[:, 1:])
    bins = colours * HASH_FACTOR % (1 << HASH_BITS) >> HASH_BITS - BIN_BITS
    return RepeatCounts(colours.size, int(repeats), int(np.count_nonzero(np.bincount(bins.ravel()))))
