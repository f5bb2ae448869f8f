"""`evaluate`, which measures each codec at several rates, from streams that it really writes and decodes."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

from tqdm import tqdm

from smvq_torch._runtime.devices.choice import DeviceLike, usable_device, working_device
from smvq_torch._runtime.files import PathLike, walk
from smvq_torch.datasets.batching import DEFAULT_MEMORY, batches, pixel_budget
from smvq_torch.errors import ImageError, NotAnImageError, OptionError, SmvqError
from smvq_torch.evaluation.crops import SHEET_NAME, Crop, crop_sheet
from smvq_torch.evaluation.curves import PSNR, RATE, Curve
from smvq_torch.evaluation.measured import MeasuredCodec, OwnMethod, plain_settings
from smvq_torch.evaluation.measuring import TIMES, Measuring, NamedImage, Point
from smvq_torch.evaluation.metrics import LOSSLESS_PSNR, METRICS, Metric, usable_metrics
from smvq_torch.evaluation.output import curve_file, distinct_names, files_of, other_files
from smvq_torch.evaluation.record import Record
from smvq_torch.evaluation.result import Evaluation
from smvq_torch.evaluation.selection import CurveSource, Selection
from smvq_torch.images.batch import Images, as_pictures
from smvq_torch.images.io import read_picture
from smvq_torch.models.store import Model
from smvq_torch.options import OPTIONS
from smvq_torch.registry import DEFAULT_METHOD

_FIGURES = (RATE, *(metric.key for metric in METRICS.values()), *TIMES)
_SHEET_ROWS, _SHEET_BPP = 6, 0.4


def _image_batches(
    images: PathLike | Images, result: Evaluation, max_pixels: int | None
) -> tuple[int, Iterator[list[NamedImage]]]:
    root = Path(images) if isinstance(images, str | os.PathLike) else Path()
    budget, strays = 2 * pixel_budget(DEFAULT_MEMORY), []

    def read(item: Any) -> NamedImage | None:
        if not isinstance(item, Path):
            return NamedImage(f"image {item[0]}", f"image {item[0]}", item[1].pixels.cpu())
        try:
            picture = read_picture(item, max_pixels)
        except NotAnImageError:
            strays.append(item)
        except SmvqError as error:
            result.failed.append(str(error))
        else:
            ignored = () if picture.alpha is None else ("its alpha is not measured",)
            result.notices += [f"{item}: {notice}" for notice in (*picture.notices, *ignored)]
            return NamedImage(
                item.name if item == root else item.relative_to(root).as_posix(), str(item), picture.pixels
            )
        return None

    def generate() -> Iterator[list[NamedImage]]:
        yield from batches(read, items, lambda image: image.pixels[0].numel(), budget)
        result.skipped = len(strays)

    items: list[Any]
    if isinstance(images, str | os.PathLike):
        items = [Path(images)] if os.path.isfile(images) else [path for path in walk(images) if path.is_file()]
    else:
        items = list(enumerate(as_pictures(images, max_pixels)))
    return len(items), generate()


def _curve(codec: MeasuredCodec, rows: Sequence[Sequence[Mapping[str, Any]]]) -> Curve:
    """`rows` are by point, and then by image."""
    results = {
        name: [fmean(row[name] for row in of_point if name in row) for of_point in rows]
        for name in _FIGURES
        if any(name in row for row in rows[0])
    }
    facts, settings = codec.facts if isinstance(codec, OwnMethod) else {}, list(map(plain_settings, codec.settings))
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
    return crop_sheet([Crop(Path(name).name, pixels, bpp) for name, _, pixels in examples], ours, peers)


def _points(sources: Sequence[CurveSource], record: Record) -> list[Point]:
    points: list[Point] = []
    for codec, name, shown_in, _ in sources:
        for number in range(0 if isinstance(codec, Curve) else len(codec.settings)):
            assert not isinstance(codec, Curve)
            identity = f"{len(points)}" if record.folder is None else codec.identity(number)
            points.append(Point(name, codec, number, shown_in, record.aliases.get(identity, identity)))
    return points


def _note_changes(points: Sequence[Point], record: Record) -> None:
    """What a codec changes in itself as it runs, such as a cache or a count, is no setting: it is still that codec."""
    for point in points if record.folder is not None else ():
        if (identity := point.codec.identity(point.number)) != point.identity:
            record.add([{"alias": identity, "point": point.identity}])


def _too_small(images: Sequence[NamedImage], metrics: Sequence[Metric]) -> list[str]:
    return [
        f"{image.shown}: too small for {metric.title}, which needs {metric.least_side} pixels a side; "
        "its other figures count"
        for image in images
        for metric in metrics
        if min(image.pixels.shape[1:]) < metric.least_side
    ]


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
            kept there as it comes, so a run resumes, and one that adds a codec measures only that.
        methods: One name or several. A mapping gives each curve's name a list of points. A point is a dict of options
            for the method that starts the name, as in "smvq two stages"; or a model with CompressAI's `compress` and
            `decompress`; or an object with `encode` and `decode` like a `Codec`'s.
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
        resume: Take the figures that earlier runs kept in `output`, for the same codec, settings and pixels.
        progress: Show a progress bar.

    Returns:
        An `Evaluation`.

    Raises:
        OptionError: A method, peer, metric or option is unknown, or a point is no codec.
        ImageError: There is no image to measure.
        CurveError: A curve file is damaged.
        FileError: `output` holds such files already, or cannot be written.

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

    record = Record(output)
    if not resume:
        record.figures.clear()
    points = _points(sources, record)
    made_of = {curve_file(name): " ".join(point.identity for point in points if point.curve == name) for name in names}
    force = record.check_outputs(made_of, [*other_files(wanted), *([SHEET_NAME] if sheet_bpp else [])], force)
    result = Evaluation(notices=selection.notices)
    result.shown = {metric.key: [chosen.name for chosen in sources if metric in chosen.shown_in] for metric in wanted}
    count, source = _image_batches(images, result, max_pixels)
    examples: list[NamedImage] = []
    with tqdm(total=count * len(points), unit="image", disable=not progress) as bar:
        measuring = Measuring(points, record, target, bar)
        try:
            for batch in source:
                sound = measuring.run(batch)
                examples += sound[:: max(count // _SHEET_ROWS, 1)][: _SHEET_ROWS - len(examples)]
                result.notices += _too_small(sound, wanted)
        finally:
            _note_changes(points, record)
    result.failed += measuring.failed
    if not measuring.rows[0]:
        where = f"{images}: " if isinstance(images, str | os.PathLike) else ""
        raise ImageError(f"{where}there are no images to measure" + (f" ({result.failed[0]})" if result.failed else ""))
    result.images, result.measurements = len(measuring.rows[0]), [row for rows in measuring.rows for row in rows]
    result.notices += _exact_copies(measuring.rows)
    for entry, name, _, is_ours in sources:
        if not isinstance(entry, Curve):
            entry = _curve(entry, [rows for rows in measuring.rows if rows[0]["curve"] == name])
        (result.methods if is_ours else result.against).append(replace(entry, name=name))
    if output is not None:
        for name, data in files_of(result):
            record.write(name, data, force, made_of.get(name, ""))
        if sheet_bpp:
            record.write(SHEET_NAME, _sheet(examples, sheet_bpp, sources, wanted), force)
    return result
