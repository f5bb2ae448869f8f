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
    """One setting of one codec."""

    curve: str
    codec: MeasuredCodec
    number: int
    metrics: Sequence[Metric]
    digest: str | None  # under which its figures are kept, if they may be

    def metrics_for(self, pixels: Tensor) -> list[Metric]:
        """Its metrics and the PSNR, less those for which the picture is too small."""
        wanted = METRICS["psnr"], *self.metrics
        return [metric for metric in METRICS.values() if metric in wanted and metric.takes(pixels)]


def _round_trip(point: Point, images: list[Tensor]) -> tuple[list[bytes], list[Any], Figures]:
    """The streams, the decoded images, and the seconds for an image to encode and to decode."""
    prepared = point.codec.prepare(images)
    started = time.perf_counter()
    streams = point.codec.encode(prepared, point.number)
    between = time.perf_counter()
    decoded = point.codec.decode(streams, point.number)
    ended = time.perf_counter()
    times = {"encoding_time": (between - started) / len(images), "decoding_time": (ended - between) / len(images)}
    return streams, decoded, times


def _measure(point: Point, images: list[Tensor], device: torch.device) -> list[Figures]:
    # A small round trip comes first, since compiling and building tables is not coding time. A codec may refuse it.
    with contextlib.suppress(SmvqError):
        _round_trip(point, [images[0][:, :_WARM_UP_SIDE, :_WARM_UP_SIDE]])
    streams, decoded, times = when_warm(lambda: _round_trip(point, images))
    found = []
    for image, stream, result in zip(images, streams, decoded, strict=True):
        original = image.to(device)
        back = point.codec.pixels(result, image).to(device)
        scores = {metric.key: metric.measure(original, back) for metric in point.metrics_for(image)}
        found.append({"bytes": len(stream), **scores, **times})
    return found


def _row(point: Point, image: NamedImage, figures: Figures) -> dict[str, Any]:
    _, height, width = image.pixels.shape
    where = {"curve": point.curve, "point": point.number, "image": image.name}
    size = {"width": width, "height": height, "bytes": figures["bytes"]}
    return where | size | {RATE: 8 * figures["bytes"] / (width * height)} | figures


class Measuring:
    """Gathers a row for each point and image. An image that one codec cannot take is left out of every curve."""

    def __init__(
        self, points: Sequence[Point], folder: ResultsFolder | None, device: torch.device, bar: "tqdm[Any]"
    ) -> None:
        self.points = points
        self.folder = folder
        self.device = device
        self.bar = bar
        self.rows: list[list[dict[str, Any]]] = [[] for _ in points]  # by point, and then by image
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

        def measure(part: Sequence[NamedImage]) -> list[Figures]:
            return _measure(point, [image.pixels for image in part], self.device)

        def fail(image: NamedImage, error: SmvqError) -> None:
            self.failed.append(f"{image.shown}: {error}")

        found = surviving(measure, images, fail)
        if self.folder is not None and point.digest is not None:
            self.folder.add({"point": point.digest, "image": image.digest, "figures": new} for image, new in found)
        return {image.name: figures for image, figures in found}

    def run(self, batch: Sequence[NamedImage]) -> Sequence[NamedImage]:
        """Measure a batch. Returns the images that every point could take."""
        sound = batch
        by_point = []
        for point in self.points:
            kept = self._kept(point, sound)
            missing = [image for image in sound if image.name not in kept]
            found = kept | self._measured(point, missing)
            sound = [image for image in sound if image.name in found]
            by_point.append((kept, found))
            self.bar.update(len(batch))
        for point, rows, (kept, found) in zip(self.points, self.rows, by_point, strict=True):
            rows += [_row(point, image, found[image.name]) for image in sound]
            self.reused += sum(image.name in kept for image in sound)
        return sound
