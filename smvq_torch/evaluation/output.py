"""The files of an evaluation: a JSON file for each curve, each picture's figures, the tables and the plots."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from smvq_torch._runtime.text import printable
from smvq_torch.evaluation.curves import PSNR, Curve, labels
from smvq_torch.evaluation.metrics import Metric, find_metric
from smvq_torch.evaluation.result import Evaluation
from smvq_torch.evaluation.tables import to_csv

ROWS_NAME = "images.csv"
_PLOTS = ("png", "pdf")
_TABLES = {"md": "markdown", "tex": "latex"}


def curve_file(name: str) -> str:
    """A curve's name comes from a user's file, so it must not lead out of the folder."""
    return (re.sub(r"[^\w+-]+", "-", name).strip("-")[:60] or "curve") + ".json"


def distinct_names(names: Sequence[str]) -> list[str]:
    """Number the names whose files would be the same, on a file system that ignores case."""
    result: list[str] = []
    for name in names:
        taken = {curve_file(other).casefold() for other in result}
        choices = [name, *(f"{name[:50]} ({number})" for number in range(2, len(names) + 2))]
        result.append(next(choice for choice in choices if curve_file(choice).casefold() not in taken))
    return result


def plot_curves(
    curves: Sequence[Curve], metric: str = PSNR, most_bpp: float | None = None, title: str = "", kind: str = "png"
) -> bytes:
    """A PNG or a PDF. Curves that were measured in this run are solid, and those from files dashed."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    colours = colormaps["tab20"]([*range(0, 20, 2), *range(1, 20, 2)])  # the ten strong ones first
    figure = Figure(figsize=(8, 5.2), layout="constrained")
    axes = figure.subplots()
    lines = []
    names = []
    for number, (curve, label) in enumerate(zip(curves, labels(curves), strict=True)):
        if points := curve.points(metric):
            style: dict[str, Any] = {
                "color": colours[number % 20],
                "marker": "os^"[number // 10 % 3],
                "markersize": 3,
                "linestyle": "-" if curve.settings else "--",
            }
            lines += axes.plot(*zip(*points, strict=True), linewidth=2.4 if number == 0 else 1.2, **style)
            names.append(printable(label)[:60])
    if most_bpp is not None:
        shown = [value for curve in curves for rate, value in curve.points(metric) if rate <= most_bpp]
        axes.set(xlim=(0, most_bpp), ylim=(min(shown) - 0.5, max(shown) + 1))
    axes.set(xlabel="bits per pixel", ylabel=find_metric(metric).title + find_metric(metric).unit)
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.3)
    for text, label in zip(
        axes.legend(lines, ["name"] * len(lines), loc="lower right").get_texts(), names, strict=True
    ):
        text.set(text=label, parse_math=False, usetex=False)  # a name is text, whatever $ or _ it holds
    data = io.BytesIO()
    # Only this one warning is silenced. Saving and restoring the filters would not be safe among threads.
    warnings.filterwarnings("ignore", "Glyph .* missing from", module=__name__)
    figure.savefig(data, format=kind, dpi=120)
    return data.getvalue()


def other_files(metrics: Sequence[Metric]) -> list[str]:
    """The names that `files_of` may give, but for the curves'."""
    return [ROWS_NAME, *(f"{metric.key}.{suffix}" for metric in metrics for suffix in (*_PLOTS, *_TABLES))]


def files_of(result: Evaluation, saved_curves: Sequence[str]) -> Iterator[tuple[str, bytes]]:
    for curve in result.methods + result.against:
        if curve.name not in saved_curves:
            yield curve_file(curve.name), curve.to_json()
    yield ROWS_NAME, to_csv(result.measurements)
    for metric, names in result.shown.items():
        curves = list(map(result.curve, names))
        if curves[0].points(metric):
            yield from ((f"{metric}.{kind}", plot_curves(curves, metric, kind=kind)) for kind in _PLOTS)
            for suffix, form in _TABLES.items():
                yield f"{metric}.{suffix}", result.bd_table(metric, form).encode() + b"\n"
