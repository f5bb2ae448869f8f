"""Takes batches of pictures through every point, but for what an earlier run has measured."""

import contextlib
import hashlib
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from smvq_torch._runtime.numba.warm import when_warm
from smvq_torch.errors import SmvqError
from smvq_torch.evaluation.curves import RATE
from smvq_torch.evaluation.measured import MeasuredCodec
from smvq_torch.evaluation.metrics import METRICS, Metric
from smvq_torch.evaluation.record import Figures, Record

TIMES = ("encoding_time", "decoding_time")
_WARM_UP_SIDE = 16


class NamedImage(NamedTuple):
    name: str  # within its folder
    shown: str  # in messages
    pixels: Tensor


class Point(NamedTuple):
    curve: str
    codec: MeasuredCodec
    number: int
    metrics: Sequence[Metric]
    identity: str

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


def _digest(pixels: Tensor) -> str:
    return hashlib.sha256(str(tuple(pixels.shape)).encode() + pixels.contiguous().numpy().tobytes()).hexdigest()[:32]


class Measuring:
    """An image that one codec cannot take is left out of every curve."""

    def __init__(self, points: Sequence[Point], record: Record, device: torch.device, bar: "tqdm[Any]") -> None:
        self.points, self.record, self.device, self.bar = points, record, device, bar
        self.rows: list[list[dict[str, Any]]] = [[] for _ in points]
        self.failed: list[str] = []

    def _known(self, point: Point, image: NamedImage, digest: str) -> Figures | None:
        figures = self.record.figures.get((point.identity, digest), {})
        keys = ["bytes", *(metric.key for metric in point.metrics_for(image.pixels)), *TIMES]
        return {key: figures[key] for key in keys} if all(key in figures for key in keys) else None

    def _fill(self, point: Point, images: Sequence[NamedImage], digests: dict[str, str]) -> None:
        """A batch that fails is halved until the pictures to blame are found. Those leave `digests`."""
        try:
            found = _measure(point, [image.pixels for image in images], self.device)
        except SmvqError as error:
            if len(images) == 1:
                self.failed.append(f"{images[0].shown}: {error}")
                del digests[images[0].name]
            else:
                self._fill(point, images[: len(images) // 2], digests)
                self._fill(point, images[len(images) // 2 :], digests)
            return
        by_digest = {digests[image.name]: figures for image, figures in zip(images, found, strict=True)}
        self.record.figures.update({(point.identity, digest): figures for digest, figures in by_digest.items()})
        self.record.add({"point": point.identity, "image": key, "figures": value} for key, value in by_digest.items())

    def run(self, batch: Sequence[NamedImage]) -> list[NamedImage]:
        """Returns the images that every point could take."""
        digests = {image.name: _digest(image.pixels) for image in batch}
        for point in self.points:
            missing = [i for i in batch if i.name in digests and self._known(point, i, digests[i.name]) is None]
            if missing:
                self._fill(point, missing, digests)
            self.bar.update(len(batch))
        sound = [image for image in batch if image.name in digests]
        for point, rows in zip(self.points, self.rows, strict=True):
            for image in sound:
                figures, (_, height, width) = self._known(point, image, digests[image.name]), image.pixels.shape
                assert figures is not None
                where = {"curve": point.curve, "point": point.number, "image": image.name}
                size = {"width": width, "height": height, "bytes": figures["bytes"]}
                rows.append(where | size | {RATE: 8 * figures["bytes"] / (width * height)} | figures)
        return sound
