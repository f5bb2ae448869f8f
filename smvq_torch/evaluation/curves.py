"""Rate-distortion curves in CompressAI's JSON layout, and the Bjøntegaard delta rate between two."""

import json
import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from smvq_torch._runtime.files import PathLike, read_file
from smvq_torch.errors import CurveError, SmvqWarning, named

RATE, PSNR, MS_SSIM, SSIMULACRA2 = "bpp", "psnr-rgb", "ms-ssim-rgb", "ssimulacra2"
_MOST_BYTES = 16 << 20
_ROUNDING = 1e-4  # by which an MS-SSIM may pass 1
_MOST_DECIBELS = 50  # no curve starts above this
_LEAST_DISSIMILARITY = 1e-10  # 1 - MS-SSIM, so that an exact copy has finite decibels
_LARGEST_NUMBER = 1e100  # so that sums stay finite
_MOST_STEM_LETTERS = 60
_LETTERS_BEFORE_A_NUMBER = 50  # so that the number is within the stem
_THIN_OVERLAP = 0.25  # of the shorter curve's range of quality


@dataclass(frozen=True)
class Curve:
    """One codec's rates and qualities.

    Args:
        name: What tables and plots call it.
        results: A list for each figure, such as "bpp" and "psnr-rgb", with an entry for each point.
        description: The codec's version and settings, in words.
        settings: The options of each point, if it was measured in this run.
        codec: For one of our methods: the `method`, the `model`, and the options that all its points share.

    Example:
        >>> Curve("mine", {"bpp": [1.0, 0.5], "psnr-rgb": [36.0, 33.0]}).points()
        [(0.5, 33.0), (1.0, 36.0)]
    """

    name: str
    results: dict[str, list[Any]]
    description: str = ""
    settings: list[dict[str, Any]] = field(default_factory=list)
    codec: dict[str, Any] = field(default_factory=dict)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before version 1.2 has no `codec`."""
        vars(self).update({"codec": {}} | state)

    def to_json(self) -> bytes:
        """The curve as a file in CompressAI's layout, which `read_curve` reads."""
        content: dict[str, Any] = {"name": self.name, "description": self.description, "results": self.results}
        if self.settings:
            content["settings"] = self.settings
        if self.codec:
            content["codec"] = self.codec
        return json.dumps(content, indent=2).encode() + b"\n"

    def points(self, metric: str = PSNR) -> list[tuple[float, float]]:
        """The curve's points in one metric.

        Args:
            metric: A key of `results`.

        Returns:
            (bpp, quality) pairs, by rising rate. MS-SSIM is given in dB.
        """
        points = []
        for rate, quality in zip(self.results[RATE], self.results.get(metric, []), strict=False):
            if quality is None:
                continue
            if metric == MS_SSIM:
                quality = -10 * math.log10(max(1 - quality, _LEAST_DISSIMILARITY))
            points.append((rate, quality))
        return sorted(points)


def curve_file(name: str) -> str:
    """The name of a curve's file. A curve's name may come from a user's file, and must not lead out of the folder."""
    stem = re.sub(r"[^\w+-]+", "-", name).strip("-")[:_MOST_STEM_LETTERS]
    return (stem or "curve") + ".json"


def distinct_names(names: Sequence[str]) -> list[str]:
    """Number the names whose files would be the same, on a file system that ignores case."""
    by_file: dict[str, str] = {}
    for name in names:
        choice = name
        number = 1
        while curve_file(choice).casefold() in by_file:
            number += 1
            choice = f"{name[:_LETTERS_BEFORE_A_NUMBER]} ({number})"
        by_file[curve_file(choice).casefold()] = choice
    return list(by_file.values())


def labels(curves: Sequence[Curve]) -> list[str]:
    """Each curve's name and, where several are of one method, the model and options in which they differ."""

    def label(curve: Curve) -> str:
        alike = [other.codec for other in curves if other.codec.get("method") == curve.codec.get("method")]
        differences = []
        for key, value in curve.codec.items():
            if any(other.get(key) != value for other in alike):
                differences.append(f"{key}={value}")
        return f"{curve.name} [{', '.join(differences)}]" if differences else curve.name

    return list(map(label, curves))


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < _LARGEST_NUMBER


def _loaded(data: bytes) -> Any:
    if len(data) > _MOST_BYTES:
        raise CurveError("too large to be a curve file")
    try:
        return json.loads(data)  # from bytes, json detects UTF-8, UTF-16 and UTF-32, with or without a BOM
    except UnicodeDecodeError as error:
        raise CurveError(f"byte {error.start} is not UTF-8 or UTF-16 text; save the file as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise CurveError(f"not JSON: {error}" if data.strip() else "the file is empty") from None


def _check_list(key: str, results: dict[str, Any]) -> None:
    """Check that a figure has a number for each point. All but the rate and the PSNR may have gaps."""
    values = results[key]
    if not isinstance(values, list) or not values:
        raise CurveError(f'"{key}" must be a list with a number for each point')
    for place, value in enumerate(values, start=1):
        if value is None and key not in (RATE, PSNR):
            continue
        if not is_number(value) or (key == RATE and value <= 0):
            wanted = "a positive number" if key == RATE else "a number"
            raise CurveError(f'value {place} of "{key}" is {value!r:.40}, not {wanted}')
    if len(values) != len(results[RATE]):
        raise CurveError(f'"{key}" has {len(values)} values, and "{RATE}" has {len(results[RATE])}')


def _text(value: Any) -> str:
    return value.strip() if isinstance(value, str) else ""


def _parse(data: bytes, fallback_name: str) -> Curve:
    content = _loaded(data)
    results = content.get("results") if isinstance(content, dict) else None
    if not isinstance(results, dict):
        raise CurveError(f'"results" is missing: a curve is {{"results": {{"{RATE}": [...], "{PSNR}": [...]}}}}')
    for old, new in (("psnr", PSNR), ("ms-ssim", MS_SSIM)):  # as older versions of CompressAI named them
        if old in results:
            results.setdefault(new, results.pop(old))
    missing = [f'"{key}"' for key in (RATE, PSNR) if key not in results]
    if missing:
        raise CurveError(f'"results" is missing {" and ".join(missing)}')
    for key in (RATE, PSNR, MS_SSIM, SSIMULACRA2):
        if key in results:
            _check_list(key, results)
    codec = content.get("codec")
    if not isinstance(codec, dict) or "method" not in codec:
        codec = {}
    name = _text(content.get("name")) or fallback_name
    return Curve(name, results, _text(content.get("description")), codec=codec)


def with_plain_ms_ssim(curve: Curve) -> tuple[Curve, list[str]]:
    """The curve with MS-SSIM from 0 to 1, and a notice if it was in decibels, as papers often give it."""
    given = curve.results.get(MS_SSIM, [])
    values = [value for value in given if value is not None]
    if not values or max(values) <= 1 + _ROUNDING:
        return curve, []
    span = f'"{MS_SSIM}" runs from {min(values):g} to {max(values):g}'
    if min(values) <= 1 or min(values) > _MOST_DECIBELS:
        raise CurveError(f"{span}; give all of it from 0 to 1, or all in decibels, and not in per cent")
    plain = [None if value is None else 1 - 10 ** (-value / 10) for value in given]
    notice = f"{curve.name}: {span}, so it was taken as decibels, -10 log10(1 - MS-SSIM), and converted"
    return replace(curve, results=curve.results | {MS_SSIM: plain}), [notice]


def read_curve_file(path: PathLike) -> tuple[Curve, list[str]]:
    with named(path):
        return with_plain_ms_ssim(_parse(read_file(path, _MOST_BYTES + 1), Path(path).stem))


def read_curve(path: PathLike) -> Curve:
    """Read a curve from a JSON file in CompressAI's layout. MS-SSIM in decibels is converted, with a warning.

    Args:
        path: The file.

    Returns:
        The `Curve`.

    Raises:
        CurveError: The file holds no curve.
        FileError: It cannot be read.

    Example:
        >>> _ = Path("mine.json").write_text('{"results": {"bpp": [0.5], "psnr-rgb": [33]}}')
        >>> read_curve("mine.json").name
        'mine'
    """
    curve, notices = read_curve_file(path)
    for notice in notices:
        warnings.warn(notice, SmvqWarning, stacklevel=2)
    return curve


def _frontier(curve: Curve, metric: str) -> np.ndarray:
    """The points that no cheaper point beats, as rows of rate and quality."""
    kept: list[tuple[float, float]] = []
    for point in sorted(curve.points(metric), key=lambda point: (point[0], -point[1])):
        if not kept or point[1] > kept[-1][1]:
            kept.append(point)
    if len(kept) < 2:
        raise CurveError(f"{curve.name} has fewer than two points whose {metric} rises with the rate")
    return np.array(kept)


def bd_rate_and_doubt(
    curve: Curve, anchor: Curve, metric: str, within: tuple[float, float] | None
) -> tuple[float, str | None]:
    """The BD-rate, and a notice if it rests on a thin overlap."""
    from scipy.interpolate import PchipInterpolator

    both = [_frontier(one, metric) for one in (curve, anchor)]
    least, most = within or (-math.inf, math.inf)
    starts = [max(least, points[0, 1]) for points in both]
    ends = [min(most, points[-1, 1]) for points in both]
    low = max(starts)
    high = min(ends)
    unit = "" if metric == SSIMULACRA2 else " dB"
    spans = [f"{points[0, 1]:.1f} to {points[-1, 1]:.1f}{unit}" for points in both]
    pair = f"{curve.name} ({spans[0]}) and {anchor.name} ({spans[1]})"
    if low >= high:
        where = f" from {least:g} to {most:g}" if within else ""
        raise CurveError(f"{pair} do not overlap{where} in {metric}, so they have no BD-rate")
    areas = []
    for points in both:
        rates, qualities = points.T
        areas.append(PchipInterpolator(qualities, np.log(rates)).integrate(low, high))
    rate = 100 * math.expm1((areas[0] - areas[1]) / (high - low))
    shorter_span = min(np.subtract(ends, starts))
    if high - low < _THIN_OVERLAP * shorter_span:
        overlap = f"{high - low:.2g}{unit} in {metric}"
        return rate, f"{pair} overlap by only {overlap}, so their BD-rate says little; add points to one"
    return rate, None


def bd_rate(curve: Curve, anchor: Curve, metric: str = PSNR, within: tuple[float, float] | None = None) -> float:
    """The Bjøntegaard delta rate: how much larger one codec's files are than another's, at equal quality.

    The logarithm of the rate is interpolated with monotone cubics, over the qualities that both curves reach. If those
    are under a quarter of the shorter curve's, a `SmvqWarning` says so.

    Args:
        curve: The codec to judge.
        anchor: The codec to judge it by.
        metric: A key of both curves' `results`.
        within: The least and the most quality to count.

    Returns:
        A percentage. A negative one means that `curve`'s files are smaller.

    Raises:
        CurveError: The curves do not overlap, or one has fewer than two points.

    Example:
        >>> half, whole = (Curve("", {"bpp": [rate, 2 * rate], "psnr-rgb": [30, 33]}) for rate in (0.5, 1.0))
        >>> round(bd_rate(half, whole))
        -50
    """
    rate, doubt = bd_rate_and_doubt(curve, anchor, metric, within)
    if doubt:
        warnings.warn(doubt, SmvqWarning, stacklevel=2)
    return rate
