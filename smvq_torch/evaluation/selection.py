"""Decides which codecs an evaluation measures, and at which setting for each metric."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from smvq_torch._runtime.files import PathLike
from smvq_torch.errors import OptionError
from smvq_torch.evaluation.curves import Curve, read_curve_file, with_plain_ms_ssim
from smvq_torch.evaluation.given import GivenCodecs, is_codec
from smvq_torch.evaluation.metrics import Metric
from smvq_torch.evaluation.own_methods import MeasuredCodec, OwnMethod, has_tunes, usual_settings
from smvq_torch.evaluation.peers import PEERS, Peer, best_keywords

_FIRST_PEERS = ("jpeg", "webp", "avif", "jpeg2000")  # a curve file named as a later one keeps its meaning


class CurveSource(NamedTuple):
    source: MeasuredCodec | Curve
    name: str
    shown_in: Sequence[Metric]
    is_ours: bool = False
    path: PathLike | None = None  # of the file that a curve came from


def _label(name: str, metric: Metric) -> str:
    return f"{name} ({metric.name})"


class Selection:
    """With `tuned`, a codec enters once for each metric, at its best. Otherwise once, and we tune for PSNR."""

    def __init__(self, metrics: Sequence[Metric], tuned: bool) -> None:
        self.metrics = metrics
        self.tuned = tuned
        self.notices = list[str]()

    def _at_its_best(self, name: str, make: Callable[[Metric], MeasuredCodec], is_ours: bool) -> list[CurveSource]:
        if not self.tuned or len(self.metrics) == 1:
            return [CurveSource(make(self.metrics[0]), name, self.metrics, is_ours)]
        return [CurveSource(make(metric), _label(name, metric), [metric], is_ours) for metric in self.metrics]

    def method(self, name: str, points: Any, shared: dict[str, Any]) -> list[CurveSource]:
        """`points` is None for the method's usual ones, one point, or a list of them."""
        if not isinstance(name, str):
            raise OptionError(
                f"methods takes names, or a dict from names to lists of points, not a {type(name).__name__}"
            )
        is_list = isinstance(points, Iterable) and not isinstance(points, Mapping | str) and not is_codec(points)
        settings = None if points is None else list(points) if is_list else [points]
        if settings == []:
            raise OptionError("there is nothing to measure: give at least one method, with at least one point")
        if settings and not all(isinstance(point, Mapping) for point in settings):
            return [CurveSource(GivenCodecs(name, settings, shared), name, self.metrics, is_ours=True)]
        method = name.split(" ")[0]
        if not has_tunes(method, shared) or all("tune" in point for point in settings or [{}]):
            return [CurveSource(OwnMethod(method, settings, shared, name), name, self.metrics, is_ours=True)]

        def make(metric: Metric) -> OwnMethod:
            chosen = settings or usual_settings(method, shared)
            return OwnMethod(method, [_with_tune(method, shared, point, metric) for point in chosen], shared, name)

        return self._at_its_best(name, make, is_ours=True)

    def _peer(self, name: str) -> list[CurveSource]:
        def make(metric: Metric) -> Peer:
            return Peer(name, **best_keywords(name, metric.name))

        if not PEERS[name].plain:
            return self._at_its_best(name, make, is_ours=False)
        better = self.metrics if self.tuned and PEERS[name].best else ()
        return [
            CurveSource(Peer(name), name, self.metrics),
            *(CurveSource(make(m), _label(name, m), [m]) for m in better),
        ]

    def anchor(self, anchor: PathLike | Curve) -> list[CurveSource]:
        if isinstance(anchor, str) and anchor in PEERS and (anchor in _FIRST_PEERS or not os.path.isfile(anchor)):
            return self._peer(anchor)
        if not isinstance(anchor, str | os.PathLike | Curve):
            raise OptionError(
                f"against takes peers' names and curves, not a {type(anchor).__name__}; give a codec in methods"
            )
        if not isinstance(anchor, Curve) and not os.path.lexists(anchor) and not Path(anchor).suffix:
            raise OptionError(f"{anchor}: neither a curve file nor one of {', '.join(PEERS)}")
        curve, notices = with_plain_ms_ssim(anchor) if isinstance(anchor, Curve) else read_curve_file(anchor)
        self.notices += notices
        return [CurveSource(curve, curve.name, self.metrics, path=None if isinstance(anchor, Curve) else anchor)]


def _with_tune(method: str, shared: dict[str, Any], point: dict[str, Any], metric: Metric) -> dict[str, Any]:
    """A point may name a tune of its own, or a model that has none."""
    return {"tune": metric.tune} | point if has_tunes(method, shared | point) else point
