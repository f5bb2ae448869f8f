"""`evaluate`, which measures each codec at several rates, from streams that it really writes and decodes."""

import hashlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from tqdm import tqdm

from smvq_torch._runtime.devices.choice import DeviceLike, usable_device, working_device
from smvq_torch._runtime.files import PathLike, folder_lock
from smvq_torch._runtime.inputs import Inputs
from smvq_torch._runtime.sources import package_digest, was_edited_since_import
from smvq_torch.errors import ImageError
from smvq_torch.evaluation.crops import SHEET_NAME, Crop, crop_sheet
from smvq_torch.evaluation.curves import PSNR, RATE, Curve
from smvq_torch.evaluation.measuring import TIMES, Measuring, Point
from smvq_torch.evaluation.metrics import LOSSLESS_PSNR, METRICS, Metric, metric_versions, usable_metrics
from smvq_torch.evaluation.output import check_outputs, write_outputs
from smvq_torch.evaluation.own_methods import MeasuredCodec, OwnMethod, plain_settings
from smvq_torch.evaluation.pictures import NamedImage, Pictures
from smvq_torch.evaluation.record import DIGEST_DIGITS, ResultsFolder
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
    """A codec's mean curve. `rows` are by point, and then by image."""
    results = {}
    for key in _FIGURES:
        if any(key in row for row in rows[0]):
            results[key] = [fmean(row[key] for row in of_point if key in row) for of_point in rows]
    facts = codec.facts if isinstance(codec, OwnMethod) else {}
    settings = list(map(plain_settings, codec.settings))
    return Curve(codec.name, results, f"{codec.description}; mean of {len(rows[0])} images", settings, facts)


def _exact_copies(rows: Sequence[Sequence[Mapping[str, Any]]]) -> list[str]:
    """A notice for each picture that a point gave back exactly, where that point lost something on others."""
    curves: dict[str, dict[str, None]] = defaultdict(dict)
    for of_point in rows:
        exact = [row for row in of_point if row[PSNR] >= LOSSLESS_PSNR]
        if len(exact) == len(of_point):
            continue
        for row in exact:
            curves[row["image"]][row["curve"]] = None
    return [
        f"{image}: {', '.join(names)} gave it back exactly, which counts as {LOSSLESS_PSNR:g} dB and pulls up the mean "
        "curves; leave it out, or quote the BD-rates by picture"
        for image, names in curves.items()
    ]


def _sheet(examples: Sequence[NamedImage], bpp: float, selection: Selection) -> bytes:
    """The sheet of crops, with each codec at its setting for the metric that is nearest to the eye."""
    metric = max(selection.metrics, key=list(METRICS.values()).index)
    ours: dict[str, MeasuredCodec] = {}
    peers: dict[str, MeasuredCodec] = {}
    for one in selection.sources:
        if metric in one.shown_in and not isinstance(one.source, Curve):
            group = ours if one.is_ours else peers
            group[one.name] = one.source
    crops = [Crop(Path(image.name).name, image.pixels, bpp) for image in examples]
    return crop_sheet(crops, ours, peers)


def _digest(codec: MeasuredCodec, number: int) -> str | None:
    """The name under which a point's figures are kept. It covers what measures them, too."""
    key = codec.cache_key(number)
    if key is None:
        return None
    key += repr([torch.get_num_threads(), metric_versions()])
    return hashlib.sha256(package_digest("evaluation") + key.encode()).hexdigest()[:DIGEST_DIGITS]


def _points(sources: Sequence[CurveSource], are_kept: bool) -> list[Point]:
    points = []
    for one in sources:
        if isinstance(one.source, Curve):
            continue
        for number in range(len(one.source.settings)):
            digest = _digest(one.source, number) if are_kept else None
            points.append(Point(one.name, one.source, number, one.shown_in, digest))
    return points


def _too_small(images: Sequence[NamedImage], metrics: Sequence[Metric]) -> list[str]:
    return [
        f"{image.shown}: too small for {metric.title}, which needs {metric.least_side} pixels a side; "
        "its other figures count"
        for image in images
        for metric in metrics
        if not metric.takes(image.pixels)
    ]


def _fill(result: Evaluation, measuring: Measuring, selection: Selection) -> None:
    """Put what was measured into the result."""
    result.images = len(measuring.rows[0])
    result.measurements = [row for rows in measuring.rows for row in rows]
    result.reused = measuring.reused
    result.notices += _exact_copies(measuring.rows)
    for metric in selection.metrics:
        result.shown[metric.key] = [one.name for one in selection.sources if metric in one.shown_in]
    for one in selection.sources:
        curve = one.source
        if not isinstance(curve, Curve):
            curve = _curve(curve, [rows for rows in measuring.rows if rows[0]["curve"] == one.name])
        group = result.methods if one.is_ours else result.against
        group.append(replace(curve, name=one.name))


def _measure(
    pictures: Pictures,
    selection: Selection,
    points: Sequence[Point],
    folder: ResultsFolder | None,
    device: torch.device,
    progress: bool,
) -> tuple[Evaluation, list[NamedImage]]:
    """Measure every point on every picture. Also returns some evenly spaced pictures, for the sheet of crops."""
    result = Evaluation(notices=selection.notices)
    examples: list[NamedImage] = []
    spacing = max(len(pictures.items) // _SHEET_ROWS, 1)
    with tqdm(total=len(pictures.items) * len(points), unit="image", disable=not progress) as bar:
        measuring = Measuring(points, folder, device, bar)
        for batch in pictures.batches(result):
            sound = measuring.run(batch)
            examples += sound[::spacing]
            del examples[_SHEET_ROWS:]
            result.notices += _too_small(sound, selection.metrics)
    result.failed += measuring.failed
    if not measuring.rows[0]:
        where = f"{pictures.root}: " if pictures.root else ""
        cause = f" ({result.failed[0]})" if result.failed else ""
        raise ImageError(f"{where}there are no images to measure{cause}")
    _fill(result, measuring, selection)
    return result, examples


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
    target = working_device(usable_device(device))
    shared = {"device": target, "backend": backend, "model": model, "max_pixels": max_pixels}
    default_metrics = ["psnr", "ms-ssim"] if ms_ssim else ["psnr"]
    selection = Selection(methods, against, shared, usable_metrics(metrics or default_metrics), tuned=bool(metrics))
    sheet_bpp = _SHEET_BPP if metrics else None
    if crops_bpp is not None:
        sheet_bpp = OPTIONS["bpp"].check(crops_bpp)
    points = _points(selection.sources, are_kept=output is not None and not was_edited_since_import())
    pictures = Pictures(images, max_pixels)
    if output is None:
        result, _ = _measure(pictures, selection, points, folder=None, device=target, progress=progress)
        return result

    curve_files = [one.path for one in selection.sources]
    inputs = Inputs([images, model, *curve_files], listed=pictures.files, is_read=is_image_file)
    with folder_lock(output):
        folder = ResultsFolder(Path(output))
        check_outputs(folder, selection, inputs, has_sheet=bool(sheet_bpp), force=force)
        if not resume:
            folder.figures.clear()
        result, examples = _measure(pictures, selection, points, folder, device=target, progress=progress)
        write_outputs(folder, selection, result, force)
        if sheet_bpp:
            folder.write(SHEET_NAME, _sheet(examples, sheet_bpp, selection), force)
    return result
