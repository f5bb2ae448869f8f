"""The files of an evaluation: a JSON file for each curve, each picture's figures, the tables and the plots."""

import io
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from smvq_torch._runtime.files import exists_already
from smvq_torch._runtime.inputs import Inputs, is_same_file
from smvq_torch._runtime.text import printable
from smvq_torch.evaluation.crops import SHEET_NAME
from smvq_torch.evaluation.curves import PSNR, Curve, curve_file, labels, read_curve_file
from smvq_torch.evaluation.metrics import find_metric
from smvq_torch.evaluation.record import ResultsFolder
from smvq_torch.evaluation.result import Evaluation
from smvq_torch.evaluation.selection import Selection
from smvq_torch.evaluation.tables import to_csv

ROWS_NAME = "images.csv"
_PLOTS = ("png", "pdf")
_TABLES = {"md": "markdown", "tex": "latex"}
_COLOURS = [*range(0, 20, 2), *range(1, 20, 2)]  # places in matplotlib's tab20, with the ten strong ones first
_MARKERS, _CURVES_FOR_A_MARKER = "os^", 10
_MOST_LABEL_LETTERS = 60


def _style(number: int, curve: Curve) -> dict[str, Any]:
    """The first curve is bold. Those that were measured in this run are solid, and those from files dashed."""
    from matplotlib import colormaps

    return {
        "color": colormaps["tab20"](_COLOURS[number % len(_COLOURS)]),
        "marker": _MARKERS[number // _CURVES_FOR_A_MARKER % len(_MARKERS)],
        "markersize": 3,
        "linestyle": "-" if curve.settings else "--",
        "linewidth": 2.4 if number == 0 else 1.2,
    }


def plot_curves(
    curves: Sequence[Curve], metric: str = PSNR, most_bpp: float | None = None, title: str = "", kind: str = "png"
) -> bytes:
    """Draw curves, as a PNG or a PDF."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 5.2), layout="constrained")
    axes = figure.subplots()
    lines = []
    names = []
    for number, (curve, label) in enumerate(zip(curves, labels(curves), strict=True)):
        points = curve.points(metric)
        if points:
            rates, qualities = zip(*points, strict=True)
            lines += axes.plot(rates, qualities, **_style(number, curve))
            names.append(printable(label)[:_MOST_LABEL_LETTERS])
    if most_bpp is not None:
        shown = [value for curve in curves for rate, value in curve.points(metric) if rate <= most_bpp]
        axes.set(xlim=(0, most_bpp), ylim=(min(shown) - 0.5, max(shown) + 1))
    axes.set(xlabel="bits per pixel", ylabel=find_metric(metric).title + find_metric(metric).unit)
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.3)
    # The names are set afterwards, so that each stays text, whatever $ or _ it holds.
    legend = axes.legend(lines, ["name"] * len(lines), loc="lower right")
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False, usetex=False)
    data = io.BytesIO()
    # Only this one warning is silenced. Saving and restoring the filters would not be safe among threads.
    warnings.filterwarnings("ignore", "Glyph .* missing from", module=__name__)
    figure.savefig(data, format=kind, dpi=120)
    return data.getvalue()


def _curves_to_write(folder: ResultsFolder, selection: Selection) -> list[str]:
    """The names of all curves but those that were read from the very files which they would be written to."""
    return [
        one.name
        for one in selection.sources
        if not (one.path and is_same_file(one.path, folder.path / curve_file(one.name)))
    ]


def check_outputs(folder: ResultsFolder, selection: Selection, inputs: Inputs, has_sheet: bool, force: bool) -> None:
    """Fail before any long work, if a file could not be written."""
    curves = [curve_file(name) for name in _curves_to_write(folder, selection)]
    others = [ROWS_NAME]
    for metric in selection.metrics:
        others += [f"{metric.key}.{suffix}" for suffix in (*_PLOTS, *_TABLES)]
    if has_sheet:
        others.append(SHEET_NAME)
    folder.check_outputs(curves, others, inputs, force)


def _files_of(result: Evaluation, curves: Sequence[Curve]) -> Iterator[tuple[str, bytes]]:
    for curve in curves:
        yield curve_file(curve.name), curve.to_json()
    yield ROWS_NAME, to_csv(result.measurements)
    for metric, names in result.shown.items():
        shown = [result.curve(name) for name in names]
        if not shown[0].points(metric):  # every picture was too small for it
            continue
        for kind in _PLOTS:
            yield f"{metric}.{kind}", plot_curves(shown, metric, kind=kind)
        for suffix, form in _TABLES.items():
            yield f"{metric}.{suffix}", result.bd_table(metric, form).encode() + b"\n"


def write_outputs(folder: ResultsFolder, selection: Selection, result: Evaluation, force: bool) -> None:
    """Write all but the sheet of crops. Without `force`, an earlier run's curve is not replaced by another."""
    curves = [result.curve(name) for name in _curves_to_write(folder, selection)]
    for curve in curves:
        path = folder.path / curve_file(curve.name)
        if not force and path.exists():
            earlier, _ = read_curve_file(path)
            if earlier.points() != curve.points():
                raise exists_already(path)
    for name, data in _files_of(result, curves):
        folder.write(name, data, force)
