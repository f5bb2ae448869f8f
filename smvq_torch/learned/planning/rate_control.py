"""From `quality` or `bpp` to the step of `learned`, in integer arithmetic so that every machine picks the same."""

import itertools
import math
from fractions import Fraction

import numpy as np

from smvq_torch.entropy.fixed_point import log2_table
from smvq_torch.errors import OptionError
from smvq_torch.learned.scales import MAX_STEP, MIN_STEP, STEP_SCALE_BITS

# (quality, step in 1/16). Between these the logarithm of the step is linear.
_ANCHORS = ((1, 3400), (75, 805), (90, 300), (100, 48))
_CLOSE_ENOUGH, _PROMISED = Fraction(98, 100), Fraction(95, 100)
_USUAL_TRIES, _MOST_TRIES = 6, 40


def _log2(value: int) -> int:
    """In 1/256."""
    excess = max(value.bit_length() - 16, 0)
    return int(log2_table()[value >> excess]) + 256 * excess


def _exp2(logarithm: int) -> int:
    return int(log2_table().searchsorted(np.int32(logarithm)))  # a wider number would have the table converted


def changed_step(step: int, change: int) -> int:
    """`change` counts 1/256 of an octave."""
    return min(max(_exp2(_log2(step) + change), MIN_STEP), MAX_STEP)


def step_for_quality(quality: int, scale: int = 1 << STEP_SCALE_BITS) -> int:
    """`scale` is the model's, times the tune's."""
    (low, coarse), (high, fine) = next(pair for pair in itertools.pairwise(_ANCHORS) if quality <= pair[1][0])
    step = _exp2((_log2(coarse) * (high - quality) + _log2(fine) * (quality - low)) // (high - low))
    return max(step * scale >> STEP_SCALE_BITS, MIN_STEP)


class StepSearch:
    """Finds the step whose whole stream comes closest to a size from below. Try `step` until it is 0."""

    def __init__(self, bpp: Fraction, pixels: int) -> None:
        self.bpp = bpp
        self.pixels = pixels
        self.budget = math.floor(bpp * pixels / 8)
        self.sizes: dict[int, int] = {}
        self.best: tuple[int, tuple[bytes, ...]] | None = None
        self.step = self._scaled(780, max(1, pixels // 14))  # a usual photograph's size at that step

    def _scaled(self, step: int, size: int) -> int:
        """Size goes about as the step to the power -5/4."""
        aim = _log2(max(1, self.budget * 99 // 100))
        return min(max(_exp2(_log2(step) + (_log2(size) - aim) * 4 // 5), MIN_STEP), MAX_STEP)

    def record(self, size: int, codes: tuple[bytes, ...]) -> None:
        self.sizes[self.step] = size
        if size <= self.budget and (self.best is None or size > self.best[0]):
            self.best = size, codes
        wanted = _CLOSE_ENOUGH if len(self.sizes) < _USUAL_TRIES else _PROMISED
        reached = self.best is not None and 8 * self.best[0] >= wanted * self.bpp * self.pixels
        self.step = 0 if reached or len(self.sizes) == _MOST_TRIES else self._next()

    def bracket(self) -> tuple[int, int]:
        """The coarsest step that was over the budget and the finest that was within it, or 0 for none."""
        fine = max((step for step, size in self.sizes.items() if size > self.budget), default=0)
        return fine, min((step for step, size in self.sizes.items() if size <= self.budget), default=0)

    def keep_only(self, step: int) -> None:
        """Forget the other tries, whose sizes no longer hold."""
        self.sizes = {step: self.sizes[step]}
        self.step = self._next()

    def _next(self) -> int:
        fine, coarse = self.bracket()
        if not coarse:
            bold = max(self._scaled(fine, self.sizes[fine]), fine + (fine << len(self.sizes)) // 128 + 1)
            return 0 if fine == MAX_STEP else min(bold, MAX_STEP)
        if not fine:
            bold = min(self._scaled(coarse, self.sizes[coarse]), coarse * 128 // (128 + (1 << len(self.sizes))))
            return 0 if coarse == MIN_STEP else max(bold, MIN_STEP)
        if coarse - fine > 1:
            over, under = _log2(self.sizes[fine]), _log2(self.sizes[coarse])
            share = min(max(256 * (over - _log2(self.budget * 99 // 100)) // max(1, over - under), 32), 224)
            between = _exp2(_log2(fine) + (_log2(coarse) - _log2(fine)) * share // 256)
            return min(max(between, fine + 1), coarse - 1)
        # A small picture's size jumps about from one step to the next, so a step nearby may still fit.
        nearby = (coarse + sign * distance for distance in range(1, _MOST_TRIES) for sign in (1, -1))
        return next((step for step in nearby if MIN_STEP <= step <= MAX_STEP and step not in self.sizes), 0)

    def result(self) -> tuple[bytes, ...]:
        if self.best is None:
            least = math.ceil(Fraction(80000 * self.sizes[max(self.sizes)], self.pixels)) / 10000
            raise OptionError(
                f"bpp={float(self.bpp):g} cannot be met for this image; the least that can is {least:.4f}"
            )
        return self.best[1]
