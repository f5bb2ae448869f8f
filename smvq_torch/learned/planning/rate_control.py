"""From `quality` or `bpp` to the step of `learned`, in integer arithmetic so that every machine picks the same."""

import bisect
import math
from fractions import Fraction

import numpy as np

from smvq_torch.entropy.fixed_point import log2_table
from smvq_torch.errors import OptionError
from smvq_torch.learned.scales import LOG_BITS, MAX_STEP, MIN_STEP, STEP_SCALE_BITS

# (quality, step in 1/16). Between these the logarithm of the step is linear.
_ANCHORS = ((1, 3400), (75, 805), (90, 300), (100, 48))
_TABLE_BITS = 16  # of the values that `log2_table` covers

# A search ends at this share of the target size, or after _USUAL_TRIES at the share that the docs promise.
_CLOSE_ENOUGH, _PROMISED = Fraction(98, 100), Fraction(95, 100)
_USUAL_TRIES, _MOST_TRIES = 6, 40
_AIM_PERCENT = 99  # of the budget: the size that each guess aims at
_USUAL_STEP, _USUAL_PIXELS_PER_BYTE = 780, 14  # a usual photograph at that step takes a byte for so many pixels
_LEAST_MOVE_PARTS = 128  # until the budget is bracketed, the step moves by at least 2**tries of so many parts
_WHOLE_WAY = 256  # from the fine end of a bracket to its coarse end, in the logarithm
_LEAST_WAY, _MOST_WAY = 32, 224  # a guess keeps off both ends, so that the bracket always shrinks
_BPP_DECIMALS = 4  # in the error for a target that cannot be met


def _log2(value: int) -> int:
    """Return the logarithm in 1/256 of an octave."""
    excess = max(value.bit_length() - _TABLE_BITS, 0)
    return int(log2_table()[value >> excess]) + (excess << LOG_BITS)


def _exp2(logarithm: int) -> int:
    return int(log2_table().searchsorted(np.int32(logarithm)))  # a wider number would have the table converted


def changed_step(step: int, change: int) -> int:
    """Return the step that is `change` / 256 of an octave coarser, within the format's limits."""
    changed = _exp2(_log2(step) + change)
    return min(max(changed, MIN_STEP), MAX_STEP)


def step_for_quality(quality: int, scale: int = 1 << STEP_SCALE_BITS) -> int:
    """Return a quality's step. `scale` is the model's step scale, times the tune's."""
    above = bisect.bisect_left(_ANCHORS, quality, lo=1, key=lambda anchor: anchor[0])
    low, coarse = _ANCHORS[above - 1]
    high, fine = _ANCHORS[above]
    logarithm = (_log2(coarse) * (high - quality) + _log2(fine) * (quality - low)) // (high - low)
    return max((_exp2(logarithm) * scale) >> STEP_SCALE_BITS, MIN_STEP)


class StepSearch:
    """Finds the step whose whole stream comes closest to a size from below.

    The caller encodes at `step` and calls `record`, until `step` is 0.
    """

    def __init__(self, bpp: Fraction, pixels: int) -> None:
        self.bpp = bpp
        self.pixels = pixels
        self.budget = math.floor(bpp * pixels / 8)
        self.log_aim = _log2(max(1, self.budget * _AIM_PERCENT // 100))
        self.sizes: dict[int, int] = {}  # by the steps that were tried
        self.best: tuple[int, tuple[bytes, ...]] | None = None  # the largest size within the budget, and its codes
        self.step = self._extrapolated(_USUAL_STEP, max(1, pixels // _USUAL_PIXELS_PER_BYTE))

    def _extrapolated(self, step: int, size: int) -> int:
        """Guess the step from one other step's size. Size goes about as the step to the power -5/4."""
        return changed_step(step, (_log2(size) - self.log_aim) * 4 // 5)

    def record(self, size: int, codes: tuple[bytes, ...]) -> None:
        """Note what `step` gave, and choose the next step."""
        self.sizes[self.step] = size
        if size <= self.budget and (self.best is None or size > self.best[0]):
            self.best = size, codes
        wanted = _CLOSE_ENOUGH if len(self.sizes) < _USUAL_TRIES else _PROMISED
        reached = self.best is not None and 8 * self.best[0] >= wanted * self.bpp * self.pixels
        if reached or len(self.sizes) == _MOST_TRIES:
            self.step = 0
        else:
            self.step = self._next()

    def bracket(self) -> tuple[int, int]:
        """Return the coarsest step that was over the budget and the finest that was within it, or 0 for none."""
        fine = max((step for step, size in self.sizes.items() if size > self.budget), default=0)
        coarse = min((step for step, size in self.sizes.items() if size <= self.budget), default=0)
        return fine, coarse

    def keep_only(self, step: int) -> None:
        """Forget the other tries, whose sizes no longer hold."""
        self.sizes = {step: self.sizes[step]}
        self.step = self._next()

    def _next(self) -> int:
        """Return the step to try next, or 0 if none is left."""
        fine, coarse = self.bracket()
        if not coarse:
            return self._coarser_than(fine)
        if not fine:
            return self._finer_than(coarse)
        if coarse - fine > 1:
            return self._between(fine, coarse)
        return self._untried_near(coarse)

    def _coarser_than(self, step: int) -> int:
        if step == MAX_STEP:
            return 0
        guess = self._extrapolated(step, self.sizes[step])
        least = step + step * 2 ** len(self.sizes) // _LEAST_MOVE_PARTS + 1
        return min(max(guess, least), MAX_STEP)

    def _finer_than(self, step: int) -> int:
        if step == MIN_STEP:
            return 0
        guess = self._extrapolated(step, self.sizes[step])
        most = step * _LEAST_MOVE_PARTS // (_LEAST_MOVE_PARTS + 2 ** len(self.sizes))
        return max(min(guess, most), MIN_STEP)

    def _between(self, fine: int, coarse: int) -> int:
        """Interpolate between two steps, in the logarithms of steps and sizes."""
        over = _log2(self.sizes[fine])
        under = _log2(self.sizes[coarse])
        way = _WHOLE_WAY * (over - self.log_aim) // max(1, over - under)
        way = min(max(way, _LEAST_WAY), _MOST_WAY)
        guess = _exp2(_log2(fine) + (_log2(coarse) - _log2(fine)) * way // _WHOLE_WAY)
        return min(max(guess, fine + 1), coarse - 1)

    def _untried_near(self, step: int) -> int:
        """Return the nearest untried step. A small picture's size jumps about, so one nearby may still fit."""
        for distance in range(1, _MOST_TRIES):
            for nearby in (step + distance, step - distance):
                if MIN_STEP <= nearby <= MAX_STEP and nearby not in self.sizes:
                    return nearby
        return 0

    def result(self) -> tuple[bytes, ...]:
        """Return the codes of the largest stream within the budget."""
        if self.best is None:
            coarsest_size = self.sizes[max(self.sizes)]
            least_bpp = Fraction(8 * coarsest_size, self.pixels)
            rounded_up = math.ceil(least_bpp * 10**_BPP_DECIMALS) / 10**_BPP_DECIMALS
            raise OptionError(
                f"bpp={float(self.bpp):g} cannot be met for this image; "
                f"the least that can is {rounded_up:.{_BPP_DECIMALS}f}"
            )
        _, codes = self.best
        return codes
