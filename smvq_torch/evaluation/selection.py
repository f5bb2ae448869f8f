"""Decides which codecs an evaluation measures, and at which setting for each metric."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from smvq_torch._runtime.files import PathLike
from smvq_torch.errors import OptionError
from smvq_torch.evaluation.curves import Curve, distinct_names, read_curve_file, with_plain_ms_ssim
from smvq_torch.evaluation.given import GivenCodecs, is_codec
from smvq_torch.evaluation.metrics import Metric
from smvq_torch.evaluation.own_methods import MeasuredCodec, OwnMethod, has_tunes, usual_settings
from smvq_torch.evaluation.peers import PEERS, Peer, best_keywords

_FIRST_PEERS = ("jpeg", "webp", "avif", "jpeg2000")  # a curve file named as a later one keeps its meaning
_NOTHING = "there is nothing to measure: give at least one method, with at least one point"


class CurveSource(NamedTuple):
    """A codec to measure, or a curve that is given."""

    source: MeasuredCodec | Curve
    name: str
    shown_in: Sequence[Metric]
    is_ours: bool = False
    path: PathLike | None = None  # of the file that a curve came from


def _label(name: str, metric: Metric) -> str:
    return f"{name} ({metric.name})"


def _as_list(given: Any) -> list[Any]:
    """An argument that may be one thing or several, as a list."""
    is_one = isinstance(given, Mapping | str) or is_codec(given) or not isinstance(given, Iterable)
    return [given] if is_one else list(given)


def _with_tune(method: str, shared: dict[str, Any], point: dict[str, Any], metric: Metric) -> dict[str, Any]:
    """A point with the metric's tune, unless it names a tune of its own, or a model that has none."""
    if not has_tunes(method, shared | point):
        return point
    return {"tune": metric.tune} | point


class Selection:
    """The curves of a run, from the arguments of `evaluate`. `shared` has those that go to `create_codec`.

    With `tuned`, a codec enters once for each metric, at its best. Otherwise it enters once, and we tune for PSNR.
    """

    def __init__(
        self, methods: Any, against: Any, shared: dict[str, Any], metrics: Sequence[Metric], tuned: bool
    ) -> None:
        self.metrics = metrics
        self.tuned = tuned
        self.notices = list[str]()
        if not isinstance(methods, Mapping):
            methods = dict.fromkeys(_as_list(methods))
        if not methods:
            raise OptionError(_NOTHING)
        sources = []
        for name, points in methods.items():
            sources += self._method(name, points, shared)
        if isinstance(against, Mapping):
            against = list(against)
        for anchor in _as_list(against):
            sources += self._anchor(anchor)
        names = distinct_names([one.name for one in sources])
        self.sources = [one._replace(name=name) for one, name in zip(sources, names, strict=True)]

    def _at_its_best(self, name: str, make: Callable[[Metric], MeasuredCodec], is_ours: bool) -> list[CurveSource]:
        if not self.tuned or len(self.metrics) == 1:
            return [CurveSource(make(self.metrics[0]), name, self.metrics, is_ours)]
        return [CurveSource(make(metric), _label(name, metric), [metric], is_ours) for metric in self.metrics]

    def _method(self, name: str, points: Any, shared: dict[str, Any]) -> list[CurveSource]:
        """The curves for an entry of `methods`. `points` is one point, a list of them, or None for the usual ones."""
        if not isinstance(name, str):
            raise OptionError(
                f"methods takes names, or a dict from names to lists of points, not a {type(name).__name__}"
            )
        settings = None if points is None else _as_list(points)
        if settings == []:
            raise OptionError(_NOTHING)
        if settings and not all(isinstance(point, Mapping) for point in settings):
            return [CurveSource(GivenCodecs(name, settings, shared), name, self.metrics, is_ours=True)]
        method = name.split(" ")[0]
        all_name_a_tune = settings is not None and all("tune" in point for point in settings)
        if not has_tunes(method, shared) or all_name_a_tune:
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
        sources = [CurveSource(Peer(name), name, self.metrics)]
        if self.tuned and PEERS[name].best:
            sources += [CurveSource(make(metric), _label(name, metric), [metric]) for metric in self.metrics]
        return sources

    def _anchor(self, anchor: PathLike | Curve) -> list[CurveSource]:
        """The curves for an entry of `against`."""
        if isinstance(anchor, str) and anchor in PEERS and (anchor in _FIRST_PEERS or not os.path.isfile(anchor)):
            return self._peer(anchor)
        if isinstance(anchor, Curve):
            curve, notices = with_plain_ms_ssim(anchor)
            path = None
        elif not isinstance(anchor, str | os.PathLike):
            raise OptionError(
                f"against takes peers' names and curves, not a {type(anchor).__name__}; give a codec in methods"
            )
        elif not os.path.lexists(anchor) and not Path(anchor).suffix:
            raise OptionError(f"{anchor}: neither a curve file nor one of {', '.join(PEERS)}")
        else:
            curve, notices = read_curve_file(anchor)
            path = anchor
        self.notices += notices
        return [CurveSource(curve, curve.name, self.metrics, path=path)]
