"""Rate-distortion curves in CompressAI's JSON layout, and the Bjøntegaard delta rate between two."""

import json
import math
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
        content = {"name": self.name, "description": self.description, "results": self.results}
        ours = {key: value for key, value in (("settings", self.settings), ("codec", self.codec)) if value}
        return json.dumps(content | ours, indent=2).encode() + b"\n"

    def points(self, metric: str = PSNR) -> list[tuple[float, float]]:
        """The curve's points in one metric.

        Args:
            metric: A key of `results`.

        Returns:
            (bpp, quality) pairs, by rising rate. MS-SSIM is given in dB.
        """
        pairs = [
            pair for pair in zip(self.results[RATE], self.results.get(metric, []), strict=False) if pair[1] is not None
        ]
        return sorted(
            (rate, -10 * math.log10(max(1 - value, 1e-10)) if metric == MS_SSIM else value) for rate, value in pairs
        )


def labels(curves: Sequence[Curve]) -> list[str]:
    """Each curve's name and, where several are of one method, the model and options in which they differ."""

    def label(curve: Curve) -> str:
        alike = [other.codec for other in curves if other.codec.get("method") == curve.codec.get("method")]
        differences = [
            f"{key}={value}" for key, value in curve.codec.items() if any(a.get(key) != value for a in alike)
        ]
        return f"{curve.name} [{', '.join(differences)}]" if differences else curve.name

    return list(map(label, curves))


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e100


def _parse(data: bytes, fallback_name: str) -> Curve:
    if len(data) > _MOST_BYTES:
        raise CurveError("too large to be a curve file")
    try:
        content = json.loads(data)  # from bytes, json detects UTF-8, UTF-16 and UTF-32, with or without a BOM
    except UnicodeDecodeError as error:
        raise CurveError(f"byte {error.start} is not UTF-8 or UTF-16 text; save the file as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise CurveError(f"not JSON: {error}" if data.strip() else "the file is empty") from None
    results = content.get("results") if isinstance(content, dict) else None
    if not isinstance(results, dict):
        raise CurveError(f'"results" is missing: a curve is {{"results": {{"{RATE}": [...], "{PSNR}": [...]}}}}')
    for old, new in (("psnr", PSNR), ("ms-ssim", MS_SSIM)):  # as older versions of CompressAI named them
        if old in results:
            results.setdefault(new, results.pop(old))
    if missing := [f'"{key}"' for key in (RATE, PSNR) if key not in results]:
        raise CurveError(f'"results" is missing {" and ".join(missing)}')
    for key in (key for key in (RATE, PSNR, MS_SSIM, SSIMULACRA2) if key in results):
        values = results[key]
        if not isinstance(values, list) or not values:
            raise CurveError(f'"{key}" must be a list with a number for each point')
        for place, value in enumerate(values, 1):
            if not ((is_number(value) and (key != RATE or value > 0)) or (key not in (RATE, PSNR) and value is None)):
                raise CurveError(
                    f'value {place} of "{key}" is {value!r:.40}, not a {"positive " * (key == RATE)}number'
                )
        if len(values) != len(results[RATE]):
            raise CurveError(f'"{key}" has {len(values)} values, and "{RATE}" has {len(results[RATE])}')
    name, description = (
        value.strip() if isinstance(value := content.get(key), str) else "" for key in ("name", "description")
    )
    codec = content["codec"] if isinstance(content.get("codec"), dict) and "method" in content["codec"] else {}
    return Curve(name or fallback_name, results, description, codec=codec)


def with_plain_ms_ssim(curve: Curve) -> tuple[Curve, list[str]]:
    """Papers often give MS-SSIM in decibels. Returns the curve with values up to 1, and a notice if it had others."""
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
    """The points that no cheaper point beats."""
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
    ours, theirs = (f"{points[0, 1]:.1f} to {points[-1, 1]:.1f}{unit}" for points in both)
    pair = f"{curve.name} ({ours}) and {anchor.name} ({theirs})"
    if low >= high:
        where = f" from {least:g} to {most:g}" if within else ""
        raise CurveError(f"{pair} do not overlap{where}, so they have no BD-rate")
    areas = [PchipInterpolator(points[:, 1], np.log(points[:, 0])).integrate(low, high) for points in both]
    rate = 100 * math.expm1((areas[0] - areas[1]) / (high - low))
    if high - low < _THIN_OVERLAP * min(np.subtract(ends, starts)):
        return rate, f"{pair} overlap by only {high - low:.2g}{unit}, so their BD-rate says little; add points to one"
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
