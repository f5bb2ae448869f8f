"""BD-rates picture by picture, and how sure their mean is."""

import contextlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from smvq_torch.errors import CurveError
from smvq_torch.evaluation.curves import Curve, bd_rate_and_doubt

CONFIDENCE = 95  # per cent
_RESAMPLES = 10_000


class Comparison(NamedTuple):
    """One codec against another, on each picture's own two curves. A negative BD-rate means smaller files.

    Attributes:
        mean: The mean of the pictures' BD-rates, in per cent.
        interval: Its 95% interval, from 10,000 bootstrap resamples of the pictures.
        by_image: Each picture's BD-rate, from the best to the worst.
        left_out: The pictures whose two curves do not overlap, or do not rise.

    Example:
        >>> result = evaluate("photos", methods=["smvq", "gmvq"], ms_ssim=False).compare("gmvq", "smvq")
        >>> result.interval[0] <= result.mean <= result.interval[1], len(result.by_image)
        (True, 4)
    """

    mean: float
    interval: tuple[float, float]
    by_image: dict[str, float]
    left_out: list[str]


def compare(
    curves: Mapping[str, Curve], anchors: Mapping[str, Curve], metric: str, within: tuple[float, float] | None
) -> tuple[Comparison, str | None]:
    """Compare curves that are given by picture. Also returns a notice if some overlap thinly."""
    rates = {}
    doubts = []
    for image in curves:
        with contextlib.suppress(CurveError):
            rates[image], doubt = bd_rate_and_doubt(curves[image], anchors[image], metric, within)
            if doubt:
                doubts.append(f"{image}, {doubt}")
    if not rates:
        raise CurveError("no picture has two curves that overlap")
    values = np.array(list(rates.values()))
    random = np.random.default_rng(0)
    means = [random.choice(values, size=len(values)).mean() for _ in range(_RESAMPLES)]
    tail = (100 - CONFIDENCE) / 2
    low, high = np.percentile(means, [tail, 100 - tail]).tolist()
    ordered = dict(sorted(rates.items(), key=lambda item: item[1]))
    left_out = [image for image in curves if image not in rates]
    notice = f"on {len(doubts)} of the pictures, such as {doubts[0]}" if doubts else None
    return Comparison(float(values.mean()), (low, high), ordered, left_out), notice
