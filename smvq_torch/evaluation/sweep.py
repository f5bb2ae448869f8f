"""`evaluate`, which measures each codec at several rates, from streams that it really writes and decodes."""

import contextlib
import hashlib
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

from tqdm import tqdm

from smvq_torch._runtime.devices.choice import DeviceLike, usable_device, working_device
from smvq_torch._runtime.files import PathLike, exists_already, folder_lock
from smvq_torch._runtime.inputs import Inputs, is_same_file
from smvq_torch._runtime.sources import package_digest, was_edited_since_import
from smvq_torch.errors import ImageError, OptionError
from smvq_torch.evaluation.crops import SHEET_NAME, Crop, crop_sheet
from smvq_torch.evaluation.curves import PSNR, RATE, Curve, read_curve_file
from smvq_torch.evaluation.measuring import TIMES, Measuring, Point
from smvq_torch.evaluation.metrics import LOSSLESS_PSNR, METRICS, Metric, usable_metrics
from smvq_torch.evaluation.output import curve_file, distinct_names, files_of, other_files
from smvq_torch.evaluation.own_methods import MeasuredCodec, OwnMethod, plain_settings
from smvq_torch.evaluation.pictures import NamedImage, Pictures
from smvq_torch.evaluation.record import ResultsFolder
from smvq_torch.evaluation.result import Evaluation
from smvq_torch.evaluation.selection import CurveSource, Selection
from smvq_torch.images.batch import Images
from smvq_torch.images.io import is_image_file
from smvq_torch.models.store import Model
from smvq_torch.options import OPTIONS
from smvq_torch.registry import DEFAULT_METHOD

_FIGURES = (RATE, *(metric.key for metric in METRICS.values()), *TIMES)
_SHEET_ROWS, _SHEET_BPP = 6, 0.4


def _curve(codec: MeasuredCodec, rows: Sequence[Sequence[Mapping[str, Any]]]) -> Curve:
    """`rows` are by point, and then by image."""
    results = {
        name: [fmean(row[name] for row in of_point if name in row) for of_point in rows]
        for name in _FIGURES
        if any(name in row for row in rows[0])
    }
    facts = codec.facts if isinstance(codec, OwnMethod) else {}
    settings = list(map(plain_settings, codec.settings))
    return Curve(codec.name, results, f"{codec.description}; mean of {len(rows[0])} images", settings, facts)


def _exact_copies(rows: Sequence[Sequence[Mapping[str, Any]]]) -> list[str]:
    """A notice for each picture that a point gave back exactly, where that point lost something on others."""
    curves: dict[str, dict[str, None]] = defaultdict(dict)
    for of_point in rows:
        exact = [row for row in of_point if row[PSNR] >= LOSSLESS_PSNR]
        for row in exact if len(exact) < len(of_point) else ():
            curves[row["image"]][row["curve"]] = None
    return [
        f"{image}: {', '.join(names)} gave it back exactly, which counts as {LOSSLESS_PSNR:g} dB and pulls up the mean "
        "curves; leave it out, or quote the BD-rates by picture"
        for image, names in curves.items()
    ]


def _sheet(
    examples: Sequence[NamedImage], bpp: float, sources: Sequence[CurveSource], metrics: Sequence[Metric]
) -> bytes:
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
    return crop_sheet([Crop(Path(image.name).name, image.pixels, bpp) for image in examples], ours, peers)


def _digest(codec: MeasuredCodec, number: int) -> str | None:
    """The name under which a point's figures are kept. It covers the code that measures them, too."""
    key = codec.cache_key(number)
    if key is None:
        return None
    return hashlib.sha256(package_digest("evaluation") + key.encode()).hexdigest()[:32]


def _points(sources: Sequence[CurveSource], are_kept: bool) -> list[Point]:
    return [
        Point(name, codec, number, shown_in, _digest(codec, number) if are_kept else None)
        for codec, name, shown_in, *_ in sources
        if not isinstance(codec, Curve)
        for number in range(len(codec.settings))
    ]


def _too_small(images: Sequence[NamedImage], metrics: Sequence[Metric]) -> list[str]:
    return [
        f"{image.shown}: too small for {metric.title}, which needs {metric.least_side} pixels a side; "
        "its other figures count"
        for image in images
        for metric in metrics
        if min(image.pixels.shape[1:]) < metric.least_side
    ]


def _fill(result: Evaluation, measuring: Measuring, sources: Sequence[CurveSource], images: object) -> None:
    """Put what was measured into the result."""
    result.failed += measuring.failed
    if not measuring.rows[0]:
        where = f"{images}: " if isinstance(images, str | os.PathLike) else ""
        cause = f" ({result.failed[0]})" if result.failed else ""
        raise ImageError(f"{where}there are no images to measure{cause}")
    result.images = len(measuring.rows[0])
    result.measurements = [row for rows in measuring.rows for row in rows]
    result.reused = measuring.reused
    result.notices += _exact_copies(measuring.rows)
    for chosen in sources:
        curve = chosen.source
        if not isinstance(curve, Curve):
            curve = _curve(curve, [rows for rows in measuring.rows if rows[0]["curve"] == chosen.name])
        (result.methods if chosen.is_ours else result.against).append(replace(curve, name=chosen.name))


def _curves_in_place(folder: ResultsFolder, sources: Sequence[CurveSource]) -> list[str]:
    """The names of the curves that were read from the very files which they would be written to."""
    return [one.name for one in sources if one.path and is_same_file(one.path, folder.path / curve_file(one.name))]


def _check_curves_stay(folder: ResultsFolder, result: Evaluation) -> None:
    """Refuse to replace an earlier run's curve by another."""
    for curve in result.methods + result.against:
        path = folder.path / curve_file(curve.name)
        if path.exists() and read_curve_file(path)[0].points() != curve.points():
            raise exists_already(path)


def evaluate(
    images: PathLike | Images,
    output: PathLike | None = None,
    *,
    methods: str | Sequence[str] | Mapping[str, Any] = DEFAULT_METHOD,
    against: str | Sequence[PathLike | Curve] = (),
    metrics: str | Sequence[str] | None = None,
    ms_ssim: bool = True,
    crops_bpp: float | None = None,
    device: DeviceLike = None,
    backend: str = "auto",
    model: PathLike | Model | None = None,
    max_pixels: int | None = None,
    force: bool = False,
    resume: bool = True,
    progress: bool = False,
) -> Evaluation:
    """Measure rate-distortion curves, as `smvq eval` does. A point is the mean over the images, of real streams.

    Args:
        images: A folder, or images in memory as `encode` takes them.
        output: A folder, which gets a JSON file for each curve, `images.csv`, the tables and the plots. Each figure is
            kept there as it comes, so that a later run can resume.
        methods: One name or several. A mapping gives each curve's name a list of points. A point is a dict of options
            for the method that starts the name, as in "smvq two stages"; or a model with CompressAI's `compress` and
            `decompress`; or an object with `encode` and `decode` like a `Codec`'s. No model is changed.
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
        resume: Take the figures that earlier runs kept in `output`, for the same codec, settings and pixels. A codec
            of your own resumes only if it has a `cache_key`: a string that changes whenever its output would.
        progress: Show a progress bar.

    Returns:
        An `Evaluation`.

    Raises:
        OptionError: A method, peer, metric or option is unknown, or a point is no codec.
        ImageError: There is no image to measure.
        CurveError: A curve file is damaged.
        FileError: `output` holds such files already, cannot be written, or is in use by another run.

    Example:
        >>> points = [{"state_size": 4}, {"state_size": 16}]
        >>> result = evaluate("photos", methods={"smvq": points}, ms_ssim=False)
        >>> result.images, len(result.curve("smvq").points())
        (4, 2)
    """
    if isinstance(methods, str) or not isinstance(methods, Iterable):
        methods = [methods]
    sweeps = (
        list(methods.items()) if isinstance(methods, Mapping) else [(name, None) for name in dict.fromkeys(methods)]
    )
    if not sweeps:
        raise OptionError("there is nothing to measure: give at least one method, with at least one point")
    target = working_device(usable_device(device))
    shared = {"device": target, "backend": backend, "model": model, "max_pixels": max_pixels}
    wanted = usable_metrics(metrics or ["psnr", "ms-ssim"][: 1 + ms_ssim])
    selection = Selection(wanted, tuned=bool(metrics))
    sources = [chosen for name, points in sweeps for chosen in selection.method(name, points, shared)]
    for anchor in against if isinstance(against, Iterable) and not isinstance(against, str) else [against]:
        sources += selection.anchor(anchor)
    names = distinct_names([chosen.name for chosen in sources])
    sources = [chosen._replace(name=name) for chosen, name in zip(sources, names, strict=True)]
    sheet_bpp = OPTIONS["bpp"].check(crops_bpp) if crops_bpp is not None else _SHEET_BPP if metrics else None

    points = _points(sources, are_kept=output is not None and not was_edited_since_import())
    pictures = Pictures(images, max_pixels)
    result = Evaluation(notices=selection.notices)
    result.shown = {metric.key: [chosen.name for chosen in sources if metric in chosen.shown_in] for metric in wanted}
    with contextlib.nullcontext() if output is None else folder_lock(output):
        folder = None
        if output is not None:
            folder = ResultsFolder(Path(output))
            in_place = _curves_in_place(folder, sources)
            curves = [curve_file(name) for name in names if name not in in_place]
            others = other_files(wanted) + ([SHEET_NAME] if sheet_bpp else [])
            named = [images, model, *(chosen.path for chosen in sources)]
            folder.check_outputs(curves, others, Inputs(named, pictures.files, is_image_file), force)
            if not resume:
                folder.figures.clear()
        examples: list[NamedImage] = []
        count = len(pictures.items)
        with tqdm(total=count * len(points), unit="image", disable=not progress) as bar:
            measuring = Measuring(points, folder, target, bar)
            for batch in pictures.batches(result):
                sound = measuring.run(batch)
                examples += sound[:: max(count // _SHEET_ROWS, 1)][: _SHEET_ROWS - len(examples)]
                result.notices += _too_small(sound, wanted)
        _fill(result, measuring, sources, images)
        if folder is not None:
            if not force:
                _check_curves_stay(folder, result)
            for name, data in files_of(result, in_place):
                folder.write(name, data, force)
            if sheet_bpp:
                folder.write(SHEET_NAME, _sheet(examples, sheet_bpp, sources, wanted), force)
    return result
