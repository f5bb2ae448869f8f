"""`evaluate`: every point is the mean over the images, of streams that were really written and decoded."""

import contextlib
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor
from tqdm import tqdm

from smvq_torch.errors import CurveError, ImageError, NotAnImageError, OptionError, SmvqError
from smvq_torch.evaluation import metrics
from smvq_torch.evaluation.contenders import PEERS, Contender, OwnMethod, Peer, Settings
from smvq_torch.evaluation.curves import MS_SSIM, PSNR, RATE, Curve, bd_rate, read_curve
from smvq_torch.evaluation.output import check_output, distinct_names, write_output
from smvq_torch.files import PathLike, walk
from smvq_torch.folders.pipeline import DEFAULT_MEMORY, batches, pixel_budget
from smvq_torch.images.batch import Images, as_pictures
from smvq_torch.images.io import read_picture
from smvq_torch.models.store import Model
from smvq_torch.registry import DEFAULT_METHOD
from smvq_torch.runtime.devices import DeviceLike, usable_device, working_device
from smvq_torch.text import printable, table

Named = tuple[str, Tensor]
_FIGURES = (RATE, PSNR, MS_SSIM, "encoding_time", "decoding_time")


@dataclass
class Evaluation:
    methods: list[Curve] = field(default_factory=list)
    against: list[Curve] = field(default_factory=list)
    images: int = 0
    skipped: int = 0  # stray files
    notices: list[str] = field(default_factory=list)
    failed: list[str] = field(default_factory=list)  # images that are in no curve, each with its cause

    def curve(self, name: str) -> Curve:
        return {curve.name: curve for curve in self.methods + self.against}[name]

    def bd_table(self, metric: str = PSNR) -> str:
        """A column for each method and a row for each anchor, then the reason for each empty cell."""
        rows, reasons = [[f"BD-rate in {metric}, against", *(curve.name for curve in self.methods)]], []
        for anchor in self.against or self.methods[:1]:
            rows.append([anchor.name])
            for curve in self.methods:
                try:
                    rows[-1].append(f"{bd_rate(curve, anchor, metric):+.1f}%")
                except CurveError as error:
                    rows[-1].append("none")
                    reasons.append(printable(error))
        return "\n".join([table(rows), *dict.fromkeys(reasons)])


def _image_batches(
    images: PathLike | Images, result: Evaluation, max_pixels: int | None
) -> tuple[int, Iterator[list[Named]]]:
    budget, strays = 2 * pixel_budget(DEFAULT_MEMORY), []

    def read(item: Any) -> Named | None:
        if not isinstance(item, Path):
            return f"image {item[0]}", item[1].pixels.cpu()
        try:
            picture = read_picture(item, max_pixels)
        except NotAnImageError:
            strays.append(item)
        except SmvqError as error:
            result.failed.append(str(error))
        else:
            ignored = () if picture.alpha is None else ("its alpha is not measured",)
            result.notices += [f"{item}: {notice}" for notice in (*picture.notices, *ignored)]
            return str(item), picture.pixels
        return None

    def generate() -> Iterator[list[Named]]:
        yield from batches(read, items, lambda named: named[1][0].numel(), budget)
        result.skipped = len(strays)

    items: list[Any]
    if isinstance(images, str | os.PathLike):
        items = [Path(images)] if os.path.isfile(images) else [path for path in walk(images) if path.is_file()]
    else:
        items = list(enumerate(as_pictures(images, max_pixels)))
    return len(items), generate()


def _measure(contender: Contender, point: int, images: list[Tensor], with_ms_ssim: bool, device: Any) -> np.ndarray:
    """(images, figures), with NaN for an MS-SSIM that is not measured."""
    prepared = contender.prepare(images)
    warm_up = contender.prepare([images[0][:, :16, :16]])  # compiling and building tables is not coding time
    with contextlib.suppress(OptionError):  # a bpp that so small a picture cannot meet
        contender.decode(contender.encode(warm_up, point), point)
    started = time.perf_counter()
    streams = contender.encode(prepared, point)
    between = time.perf_counter()
    decoded = contender.decode(streams, point)
    times = (between - started) / len(images), (time.perf_counter() - between) / len(images)
    rows = []
    for image, stream, result in zip(images, streams, decoded, strict=True):
        pixels = contender.pixels(result, image)
        measurable = with_ms_ssim and min(image.shape[1:]) >= metrics.MS_SSIM_LEAST_SIDE
        similarity = metrics.ms_ssim(image.to(device), pixels.to(device)) if measurable else np.nan
        rows.append([8 * len(stream) / image[0].numel(), metrics.psnr(image, pixels), similarity, *times])
    return np.array(rows)


def _curve(contender: Contender, figures: np.ndarray) -> Curve:
    """figures: (points, images, figures)"""
    results = {}
    for name, values in zip(_FIGURES, figures.transpose(2, 0, 1), strict=True):
        if not np.isnan(values).all():
            results[name] = np.nanmean(values, 1).tolist()
    plain = [
        {k: v if isinstance(v, int | float | list) else str(v) for k, v in point.items()}
        for point in contender.settings
    ]
    return Curve(contender.name, results, f"{contender.description}; mean of {figures.shape[1]} images", plain)


def evaluate(
    images: PathLike | Images,
    output: PathLike | None = None,
    *,
    methods: str | Sequence[str] | Mapping[str, Settings | None] = DEFAULT_METHOD,
    against: str | Sequence[PathLike | Curve] = (),
    ms_ssim: bool = True,
    device: DeviceLike = None,
    backend: str = "auto",
    model: PathLike | Model | None = None,
    max_pixels: int | None = None,
    force: bool = False,
    progress: bool = False,
) -> Evaluation:
    """Sweep each method over its rates, on a folder or on images in memory.

    `methods` may map each name to the options of its points; a label may follow the name, as in "smvq two stages".
    `against` holds jpeg, webp, avif, jpeg2000, curves, and paths of curve files. With `output`, that folder gets a JSON
    file for each curve, and the plots.
    """
    sweeps = (
        methods if isinstance(methods, Mapping) else dict.fromkeys([methods] if isinstance(methods, str) else methods)
    )
    if not sweeps or any(settings is not None and not settings for settings in sweeps.values()):
        raise OptionError("there is nothing to measure: give at least one method, with at least one point")
    target = working_device(usable_device(device))
    shared = {"device": target, "backend": backend, "model": model, "max_pixels": max_pixels}
    entries: list[Contender | Curve] = [
        OwnMethod(name.split(" ")[0], points, shared, name) for name, points in sweeps.items()
    ]
    for anchor in [against] if isinstance(against, str | os.PathLike) else against:
        if isinstance(anchor, Curve) or anchor in PEERS:
            entries.append(anchor if isinstance(anchor, Curve) else Peer(str(anchor)))
        elif not os.path.lexists(anchor) and not Path(anchor).suffix:
            raise OptionError(f"{anchor}: neither a curve file nor one of {', '.join(PEERS)}")
        else:
            entries.append(read_curve(anchor))
    names = distinct_names([entry.name for entry in entries])
    check_output(output, names, force)

    result, contenders = Evaluation(), [entry for entry in entries if not isinstance(entry, Curve)]
    points = [(contender, point) for contender in contenders for point in range(len(contender.settings))]
    count, source = _image_batches(images, result, max_pixels)
    measured: list[np.ndarray] = []

    def measure(batch: list[Named]) -> None:
        figures = []
        try:
            for contender, point in points:
                figures.append(_measure(contender, point, [pixels for _, pixels in batch], ms_ssim, target))
                bar.update(len(batch))
        except SmvqError as error:  # an image that one codec cannot take is left out of every curve
            bar.update(-len(batch) * len(figures))
            if len(batch) == 1:
                result.failed.append(f"{batch[0][0]}: {error}")
            for half in (batch[: len(batch) // 2], batch[len(batch) // 2 :]) if len(batch) > 1 else ():
                measure(half)
            return
        measured.append(np.stack(figures))
        small = [name for name, pixels in batch if ms_ssim and min(pixels.shape[1:]) < metrics.MS_SSIM_LEAST_SIDE]
        result.notices += [
            f"{name}: too small for MS-SSIM, which needs 161 pixels a side; its other figures count" for name in small
        ]

    with tqdm(total=count * len(points), unit="image", disable=not progress) as bar:
        for batch in source:
            measure(batch)
    if not measured:
        where = f"{images}: " if isinstance(images, str | os.PathLike) else ""
        raise ImageError(f"{where}there are no images to measure" + (f" ({result.failed[0]})" if result.failed else ""))
    figures = np.concatenate(measured, 1)
    result.images = figures.shape[1]
    curves = []
    for entry, name in zip(entries, names, strict=True):
        if not isinstance(entry, Curve):
            entry, figures = _curve(entry, figures[: len(entry.settings)]), figures[len(entry.settings) :]
        curves.append(Curve(name, entry.results, entry.description, entry.settings))
    result.methods, result.against = curves[: len(sweeps)], curves[len(sweeps) :]
    write_output(output, curves, force)
    return result
