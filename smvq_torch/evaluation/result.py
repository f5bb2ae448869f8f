"""`Evaluation`: the curves and the figures of a run, and the tables that compare them."""

import itertools
import warnings
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from smvq_torch._runtime.text import printable
from smvq_torch.errors import CurveError, SmvqWarning
from smvq_torch.evaluation.comparison import CONFIDENCE, Comparison, compare
from smvq_torch.evaluation.curves import PSNR, RATE, Curve, bd_rate_and_doubt, labels
from smvq_torch.evaluation.metrics import find_metric
from smvq_torch.evaluation.tables import laid_out

_OF_MEANS = "Of the mean curves. Negative: the column's files are smaller than the row's."
_OF_PICTURES = "Negative: the first codec's files are smaller."


@dataclass
class Evaluation:
    """What `evaluate` measured.

    Attributes:
        methods: A `Curve` for each of our methods, and for each codec that was given in `methods`.
        against: One for each peer and each curve file.
        images: How many images were measured.
        skipped: How many files in the folder were no images.
        notices: What was changed or left out.
        failed: The images that are in no curve, each with its cause.
        shown: For each metric, the names of the curves that are compared in it.
        measurements: What `rows` returns.
        reused: How many of those rows an earlier run had measured.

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
    measurements: list[dict[str, Any]] = field(default_factory=list, repr=False)
    reused: int = 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before version 1.3 has no measurements."""
        vars(self).update({"measurements": []} | state)

    def rows(self) -> list[dict[str, Any]]:
        """Each picture's figures, as `images.csv` has them. `pandas.DataFrame` takes the list.

        Returns:
            A dict for each curve, point and image: `curve`, `point` (its place in the curve), `image`, `width`,
            `height`, `bytes`, `bpp`, `psnr-rgb`, any other metrics, `encoding_time` and `decoding_time`.
        """
        return [dict(row) for row in self.measurements]

    def _by_image(self, name: str, key: str) -> dict[str, Curve]:
        """Each picture's own curve."""
        results: dict[str, dict[str, list[Any]]] = defaultdict(lambda: {RATE: [], key: []})
        for row in self.measurements:
            if row["curve"] == name:
                results[row["image"]][RATE].append(row[RATE])
                results[row["image"]][key].append(row.get(key))
        if not results:
            self.curve(name)  # which raises the KeyError for an unknown name
            raise CurveError(f"{name} was not measured in this run, so it has no figures for each picture")
        return {image: Curve(name, figures) for image, figures in results.items()}

    def compare(self, curve: str, anchor: str, metric: str = PSNR) -> Comparison:
        """The BD-rate on each picture, their mean, and how sure that is.

        Args:
            curve: The name of the codec to judge.
            anchor: The name of the codec to judge it by.
            metric: "psnr", "ms-ssim" or "ssimulacra2".

        Raises:
            CurveError: One of them came from a file, or on no picture do their curves overlap.
            KeyError: No curve has that name.
        """
        comparison, doubt = self._compare(curve, anchor, metric)
        if doubt:
            warnings.warn(doubt, SmvqWarning, stacklevel=2)
        return comparison

    def _compare(self, curve: str, anchor: str, metric: str) -> tuple[Comparison, str | None]:
        key = find_metric(metric).key
        return compare(self._by_image(curve, key), self._by_image(anchor, key), key, find_metric(metric).usual_range)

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

    def _pairs(self, key: str) -> tuple[list[Curve], list[Curve]]:
        """The curves to judge, and their anchors. A user's own codec is judged by our first method too."""
        methods = self._shown(self.methods, key)
        anchors = self._shown(self.against, key)
        if not anchors:
            return methods[1:], methods[:1]
        ours = [curve for curve in methods if curve.codec]
        if len(ours) < len(methods):
            anchors += ours[:1]
        return methods, anchors

    def _table_by_picture(self, methods: list[Curve], anchors: list[Curve], key: str, form: str) -> str | None:
        """The table of BD-rates by picture, if any pair of curves has them."""
        rows = []
        notes = []
        for curve, anchor in itertools.product(methods, anchors):
            if curve is anchor:
                continue
            try:
                comparison, doubt = self._compare(curve.name, anchor.name, key)
            except CurveError:
                continue
            rows.append([curve.name, anchor.name, *_comparison_cells(comparison)])
            if doubt:
                notes.append(doubt)
        heading = ["by picture", "against", "pictures", "mean", f"{CONFIDENCE}% interval", "best", "worst"]
        return laid_out(form, _OF_PICTURES, [heading, *rows], notes) if rows else None

    def bd_table(self, metric: str = PSNR, form: str = "text") -> str:
        """The BD-rates of the mean curves, with a note on each empty or doubtful cell, and then those of `compare`.

        The first table has a column for each method and a row for each anchor. Without peers, the first method is the
        anchor. A method that is alone gets a table of its points.

        Args:
            metric: "psnr", "ms-ssim" or "ssimulacra2".
            form: "text", "markdown" or "latex".
        """
        key = find_metric(metric).key
        methods, anchors = self._pairs(key)
        if anchors and not methods:
            points = [[f"{rate:.3f}", f"{quality:.2f}"] for rate, quality in anchors[0].points(key)]
            return laid_out(form, "", [[f"{anchors[0].name}: {RATE}", key], *points])
        of_means = _table_of_means(methods, anchors, key, form)
        by_picture = self._table_by_picture(methods, anchors, key, form)
        if by_picture is None:
            return of_means
        gap = "\n" if form == "text" else "\n\n"
        return of_means + gap + by_picture


def _comparison_cells(comparison: Comparison) -> list[str]:
    """The count of pictures, the mean, the interval, the best picture and the worst."""
    pictures = [f"{image} ({rate:+.1f}%)" for image, rate in comparison.by_image.items()]
    count = str(len(pictures))
    if comparison.left_out:
        count += f" of {len(pictures) + len(comparison.left_out)}"
    low, high = comparison.interval
    interval = f"{low:+.1f}% to {high:+.1f}%" if len(pictures) > 1 else "none"
    return [count, f"{comparison.mean:+.1f}%", interval, pictures[0], pictures[-1]]


def _table_of_means(methods: list[Curve], anchors: list[Curve], key: str, form: str) -> str:
    within = find_metric(key).usual_range
    names = labels(methods + anchors)
    method_names, anchor_names = names[: len(methods)], names[len(methods) :]
    where = " from {} to {}".format(*within) if within else ""
    rows = [[f"BD-rate in {key}{where}, against", *method_names]]
    notes = []
    for anchor, name in zip(anchors, anchor_names, strict=True):
        row = [name]
        for curve in methods:
            cell, note = _cell(curve, anchor, key, within)
            row.append(cell)
            if note and note not in notes:
                notes.append(note)
        rows.append(row)
    return laid_out(form, _OF_MEANS, rows, notes)


def _cell(curve: Curve, anchor: Curve, key: str, within: tuple[float, float] | None) -> tuple[str, str | None]:
    """A BD-rate as a table shows it, and the note that it needs, if any."""
    if curve is anchor:
        return "", None
    try:
        rate, doubt = bd_rate_and_doubt(curve, anchor, key, within)
    except CurveError as error:
        return "none", str(error)
    if doubt:
        warnings.warn(doubt, SmvqWarning, stacklevel=1)
    return f"{rate:+.1f}%", doubt
