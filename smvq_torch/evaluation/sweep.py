"""`evaluate`, which measures each codec at several rates, from streams that it really writes and decodes."""

import contextlib
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor
from tqdm import tqdm

from smvq_torch._runtime.devices.choice import DeviceLike, usable_device, working_device
from smvq_torch._runtime.files import PathLike, walk, write_file
from smvq_torch._runtime.text import printable, table
from smvq_torch.datasets.batching import DEFAULT_MEMORY, batches, pixel_budget
from smvq_torch.errors import CurveError, ImageError, NotAnImageError, OptionError, SmvqError
from smvq_torch.evaluation.crops import SHEET_NAME, Crop, crop_sheet
from smvq_torch.evaluation.curves import PSNR, RATE, Curve, bd_rate, labels
from smvq_torch.evaluation.measured import MeasuredCodec, OwnMethod, Settings
from smvq_torch.evaluation.metrics import METRICS, Metric, find_metric, usable_metrics
from smvq_torch.evaluation.output import check_output, distinct_names, plot_name, write_output
from smvq_torch.evaluation.selection import CurveSource, Selection
from smvq_torch.images.batch import Images, as_pictures
from smvq_torch.images.io import read_picture
from smvq_torch.models.store import Model
from smvq_torch.options import OPTIONS
from smvq_torch.registry import DEFAULT_METHOD

Named = tuple[str, Tensor]
_FIGURES = (RATE, *(metric.key for metric in METRICS.values()), "encoding_time", "decoding_time")
_SHEET_ROWS, _SHEET_BPP = 6, 0.4


@dataclass
class Evaluation:
    """What `evaluate` measured.

    Attributes:
        methods: A `Curve` for each of our methods.
        against: One for each peer and each curve file.
        images: How many images were measured.
        skipped: How many files in the folder were no images.
        notices: What was changed or left out.
        failed: The images that are in no curve, each with its cause.
        shown: For each metric, the names of the curves that are compared in it.

    Example:
        >>> evaluate(torch.rand(3, 16, 16), methods="smvq").curve("smvq").codec["model"]
        'codebook-256'
    """

    methods: list[Curve] = field(default_factory=list)
    against: list[Curve] = field(default_factory=list)
    images: int = 0
    skipped: int = 0
    notices: list[str] = field(default_factory=list)
    failed: list[str] = field(default_factory=list)
    shown: dict[str, list[str]] = field(default_factory=dict)

    def curve(self, name: str) -> Curve:
        """Find a curve.

        Args:
            name: Its name.

        Raises:
            KeyError: No curve has that name.
        """
        return {curve.name: curve for curve in self.methods + self.against}[name]

    def _shown(self, curves: list[Curve], key: str) -> list[Curve]:
        return [curve for curve in curves if key not in self.shown or curve.name in self.shown[key]]

    def settings_table(self) -> str:
        """What each measured curve stands for."""
        measured = [curve for curve in self.methods + self.against if curve.settings or curve.codec]
        return "\n".join(printable(f"{curve.name}: {curve.description}") for curve in measured)

    def bd_table(self, metric: str = PSNR) -> str:
        """The BD-rates as text: a column for each method, a row for each anchor, and the reason for each empty cell.

        Without peers, the first method is the anchor. A method that is alone gets a table of its points.

        Args:
            metric: "psnr", "ms-ssim" or "ssimulacra2".
        """
        key, within = find_metric(metric).key, find_metric(metric).usual_range
        methods, anchors = self._shown(self.methods, key), self._shown(self.against, key)
        if not anchors:
            anchors, methods = methods[:1], methods[1:]
        if anchors and not methods:
            points = [[f"{rate:.3f}", f"{quality:.2f}"] for rate, quality in anchors[0].points(key)]
            return table([[f"{anchors[0].name}: {RATE}", key], *points])
        names, where = labels(methods + anchors), " from {} to {}".format(*within) if within else ""
        rows, reasons = [[f"BD-rate in {key}{where}, against", *names[: len(methods)]]], []
        for anchor, name in zip(anchors, names[len(methods) :], strict=True):
            rows.append([name])
            for curve in methods:
                try:
                    rows[-1].append(f"{bd_rate(curve, anchor, key, within):+.1f}%")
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


def _measure(
    codec: MeasuredCodec, point: int, images: list[Tensor], wanted: Sequence[Metric], device: Any
) -> np.ndarray:
    """(images, figures), with NaN for a metric that is not measured."""
    prepared = codec.prepare(images)
    warm_up = codec.prepare([images[0][:, :16, :16]])  # compiling and building tables is not coding time
    with contextlib.suppress(OptionError):  # a bpp that so small a picture cannot meet
        codec.decode(codec.encode(warm_up, point), point)
    started = time.perf_counter()
    streams = codec.encode(prepared, point)
    between = time.perf_counter()
    decoded = codec.decode(streams, point)
    times = (between - started) / len(images), (time.perf_counter() - between) / len(images)
    rows = []
    for image, stream, result in zip(images, streams, decoded, strict=True):
        pair = image.to(device), codec.pixels(result, image).to(device)
        fitting = [metric for metric in (METRICS["psnr"], *wanted) if min(image.shape[1:]) >= metric.least_side]
        scores = (metric.measure(*pair) if metric in fitting else np.nan for metric in METRICS.values())
        rows.append([8 * len(stream) / image[0].numel(), *scores, *times])
    return np.array(rows)


def _curve(codec: MeasuredCodec, figures: np.ndarray) -> Curve:
    """figures: (points, images, figures)"""
    results = {}
    for name, values in zip(_FIGURES, figures.transpose(2, 0, 1), strict=True):
        if not np.isnan(values).all():
            results[name] = np.nanmean(values, 1).tolist()
    plain = [
        {k: v if isinstance(v, int | float | list | dict) else str(v) for k, v in point.items()}
        for point in codec.settings
    ]
    facts = codec.facts if isinstance(codec, OwnMethod) else {}
    return Curve(codec.name, results, f"{codec.description}; mean of {figures.shape[1]} images", plain, facts)


def _sheet(examples: Sequence[Named], bpp: float, sources: Sequence[CurveSource], metrics: Sequence[Metric]) -> bytes:
    """At the settings for the metric that is nearest to the eye."""
    metric = max(metrics, key=list(METRICS.values()).index)
    ours, peers = (
        {
            e.name: e.source
            for e in sources
            if e.is_ours == is_ours and metric in e.shown_in and not isinstance(e.source, Curve)
        }
        for is_ours in (True, False)
    )
    return crop_sheet([Crop(Path(name).name, pixels, bpp) for name, pixels in examples], ours, peers)


def evaluate(
    images: PathLike | Images,
    output: PathLike | None = None,
    *,
    methods: str | Sequence[str] | Mapping[str, Settings | None] = DEFAULT_METHOD,
    against: str | Sequence[PathLike | Curve] = (),
    metrics: str | Sequence[str] | None = None,
    ms_ssim: bool = True,
    crops_bpp: float | None = None,
    device: DeviceLike = None,
    backend: str = "auto",
    model: PathLike | Model | None = None,
    max_pixels: int | None = None,
    force: bool = False,
    progress: bool = False,
) -> Evaluation:
    """Measure rate-distortion curves, as `smvq eval` does. A point is the mean over the images, of real streams.

    Args:
        images: A folder, or images in memory as `encode` takes them.
        output: A folder, which gets a JSON file for each curve, and the plots.
        methods: One name or several. A mapping gives each name the options of its points, and there a label may follow
            the name, as in "smvq two stages".
        against: Any of "jpeg", "webp", "avif", "avif-444", "jpeg2000" and "jxl", curves, and paths of curve files.
        metrics: Any of "psnr", "ms-ssim" and "ssimulacra2". Every codec then runs at its best setting for each. The
            curves named jpeg, webp and avif stay at Pillow's defaults, and their tuned ones come beside them.
        ms_ssim: Without `metrics`, each codec has one curve, in PSNR. This measures it in MS-SSIM too.
        crops_bpp: The rate of a sheet of crops at equal bytes. With `metrics` it is 0.4 by default.
        device: Where our methods and the metrics run.
        backend: "auto", "torch", "numba" or "triton". All give the same bytes and pixels.
        model: For our methods, in place of their bundled ones.
        max_pixels: Replaces the limit of 500 million pixels for an image.
        force: Overwrite files in `output`.
        progress: Show a progress bar.

    Returns:
        An `Evaluation`.

    Raises:
        OptionError: A method, peer, metric or option is unknown.
        ImageError: There is no image to measure.
        CurveError: A curve file is damaged.
        FileError: `output` holds such files already, or cannot be written.

    Example:
        >>> points = [{"state_size": 4}, {"state_size": 16}]
        >>> result = evaluate("photos", methods={"smvq": points}, ms_ssim=False)
        >>> result.images, len(result.curve("smvq").points())
        (4, 2)
    """
    sweeps = (
        methods if isinstance(methods, Mapping) else dict.fromkeys([methods] if isinstance(methods, str) else methods)
    )
    if not sweeps or any(settings is not None and not settings for settings in sweeps.values()):
        raise OptionError("there is nothing to measure: give at least one method, with at least one point")
    target = working_device(usable_device(device))
    shared = {"device": target, "backend": backend, "model": model, "max_pixels": max_pixels}
    wanted = usable_metrics(metrics or ["psnr", "ms-ssim"][: 1 + ms_ssim])
    selection = Selection(wanted, tuned=bool(metrics))
    sources = [chosen for name, points in sweeps.items() for chosen in selection.method(name, points, shared)]
    for anchor in [against] if isinstance(against, str | os.PathLike) else against:
        sources += selection.anchor(anchor)
    names = distinct_names([chosen.name for chosen in sources])
    sources = [chosen._replace(name=name) for chosen, name in zip(sources, names, strict=True)]
    sheet_bpp = OPTIONS["bpp"].check(crops_bpp) if crops_bpp is not None else _SHEET_BPP if metrics else None
    check_output(output, names, [*(plot_name(m.key) for m in wanted), *[SHEET_NAME] * bool(sheet_bpp)], force)

    result = Evaluation(shown={m.key: [e.name for e in sources if m in e.shown_in] for m in wanted})
    points = [
        (source, point, shown_in)
        for source, _, shown_in, _ in sources
        if not isinstance(source, Curve)
        for point in range(len(source.settings))
    ]
    count, source = _image_batches(images, result, max_pixels)
    measured: list[np.ndarray] = []
    examples: list[Named] = []

    def measure(batch: list[Named]) -> None:
        figures = []
        try:
            for codec, point, shown_in in points:
                figures.append(_measure(codec, point, [pixels for _, pixels in batch], shown_in, target))
                bar.update(len(batch))
        except SmvqError as error:  # an image that one codec cannot take is left out of every curve
            bar.update(-len(batch) * len(figures))
            if len(batch) == 1:
                result.failed.append(f"{batch[0][0]}: {error}")
            for half in (batch[: len(batch) // 2], batch[len(batch) // 2 :]) if len(batch) > 1 else ():
                measure(half)
            return
        measured.append(np.stack(figures))
        examples.extend(batch[:: max(count // _SHEET_ROWS, 1)][: _SHEET_ROWS - len(examples)])
        result.notices += [
            f"{name}: too small for {metric.title}, which needs {metric.least_side} pixels a side; "
            "its other figures count"
            for name, pixels in batch
            for metric in wanted
            if min(pixels.shape[1:]) < metric.least_side
        ]

    with tqdm(total=count * len(points), unit="image", disable=not progress) as bar:
        for batch in source:
            measure(batch)
    if not measured:
        where = f"{images}: " if isinstance(images, str | os.PathLike) else ""
        raise ImageError(f"{where}there are no images to measure" + (f" ({result.failed[0]})" if result.failed else ""))
    figures = np.concatenate(measured, 1)
    result.images = figures.shape[1]
    for entry, name, _, is_ours in sources:
        if not isinstance(entry, Curve):
            entry, figures = _curve(entry, figures[: len(entry.settings)]), figures[len(entry.settings) :]
        (result.methods if is_ours else result.against).append(replace(entry, name=name))
    if output is not None:
        shown = {key: list(map(result.curve, names)) for key, names in result.shown.items()}
        write_output(output, result.methods + result.against, shown, force)
        if sheet_bpp:
            write_file(Path(output, SHEET_NAME), _sheet(examples, sheet_bpp, sources, wanted), force=force)
    return result
