"""Takes batches of pictures through every point, but for what an earlier run has measured."""

import contextlib
import time
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from smvq_torch._runtime.numba.warm import when_warm
from smvq_torch._runtime.threads.read_ahead import surviving
from smvq_torch.errors import SmvqError
from smvq_torch.evaluation.curves import RATE
from smvq_torch.evaluation.metrics import METRICS, Metric
from smvq_torch.evaluation.own_methods import MeasuredCodec
from smvq_torch.evaluation.pictures import NamedImage
from smvq_torch.evaluation.record import Figures, ResultsFolder

TIMES = ("encoding_time", "decoding_time")
_WARM_UP_SIDE = 16


class Point(NamedTuple):
    curve: str
    codec: MeasuredCodec
    number: int
    metrics: Sequence[Metric]
    digest: str | None  # under which its figures are kept, if they may be

    def metrics_for(self, pixels: Tensor) -> list[Metric]:
        wanted = METRICS["psnr"], *self.metrics
        return [
            metric for metric in METRICS.values() if metric in wanted and min(pixels.shape[1:]) >= metric.least_side
        ]


def _round_trip(point: Point, images: list[Tensor]) -> tuple[list[bytes], list[Any], tuple[float, float]]:
    """The streams, the decoded images, and the seconds for an image to encode and to decode."""
    prepared = point.codec.prepare(images)
    started = time.perf_counter()
    streams = point.codec.encode(prepared, point.number)
    between = time.perf_counter()
    decoded = point.codec.decode(streams, point.number)
    return streams, decoded, ((between - started) / len(images), (time.perf_counter() - between) / len(images))


def _measure(point: Point, images: list[Tensor], device: torch.device) -> list[Figures]:
    with contextlib.suppress(SmvqError):  # compiling and building tables is not coding time, but not all take this size
        _round_trip(point, [images[0][:, :_WARM_UP_SIDE, :_WARM_UP_SIDE]])
    streams, decoded, seconds = when_warm(lambda: _round_trip(point, images))
    found = []
    for image, stream, result in zip(images, streams, decoded, strict=True):
        pair = image.to(device), point.codec.pixels(result, image).to(device)
        scores = {metric.key: metric.measure(*pair) for metric in point.metrics_for(image)}
        found.append({"bytes": len(stream), **scores, **dict(zip(TIMES, seconds, strict=True))})
    return found


def _row(point: Point, image: NamedImage, figures: Figures) -> dict[str, Any]:
    _, height, width = image.pixels.shape
    where = {"curve": point.curve, "point": point.number, "image": image.name}
    size = {"width": width, "height": height, "bytes": figures["bytes"]}
    return where | size | {RATE: 8 * figures["bytes"] / (width * height)} | figures


class Measuring:
    """An image that one codec cannot take is left out of every curve."""

    def __init__(
        self, points: Sequence[Point], folder: ResultsFolder | None, device: torch.device, bar: "tqdm[Any]"
    ) -> None:
        self.points = points
        self.folder = folder
        self.device = device
        self.bar = bar
        self.rows: list[list[dict[str, Any]]] = [[] for _ in points]
        self.failed: list[str] = []
        self.reused = 0

    def _kept(self, point: Point, images: Iterable[NamedImage]) -> dict[str, Figures]:
        """The figures that earlier runs measured, by the picture's name."""
        if self.folder is None or point.digest is None:
            return {}
        found = {}
        for image in images:
            figures = self.folder.figures.get((point.digest, image.digest), {})
            keys = ["bytes", *(metric.key for metric in point.metrics_for(image.pixels)), *TIMES]
            if all(key in figures for key in keys):
                found[image.name] = {key: figures[key] for key in keys}
        return found

    def _measured(self, point: Point, images: Sequence[NamedImage]) -> dict[str, Figures]:
        """New figures, by the picture's name. A picture on which the point fails has none."""
        found = surviving(
            lambda part: _measure(point, [image.pixels for image in part], self.device),
            images,
            lambda image, error: self.failed.append(f"{image.shown}: {error}"),
        )
        if self.folder is not None and point.digest is not None:
            self.folder.add({"point": point.digest, "image": image.digest, "figures": new} for image, new in found)
        return {image.name: figures for image, figures in found}

    def run(self, batch: Sequence[NamedImage]) -> Sequence[NamedImage]:
        """Measure a batch. Returns the images that every point could take."""
        sound = batch
        by_point = []
        for point in self.points:
            kept = self._kept(point, sound)
            found = kept | self._measured(point, [image for image in sound if image.name not in kept])
            sound = [image for image in sound if image.name in found]
            by_point.append((kept, found))
            self.bar.update(len(batch))
        for point, rows, (kept, found) in zip(self.points, self.rows, by_point, strict=True):
            rows += [_row(point, image, found[image.name]) for image in sound]
            self.reused += sum(image.name in kept for image in sound)
        return sound
