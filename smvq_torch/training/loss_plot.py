"""The plot of a run's losses."""

import io

from matplotlib.figure import Figure

from smvq_torch._runtime.files import PathLike, write_file


def plot_losses(history: list[dict[str, float]], unit: str, path: PathLike, force: bool) -> None:
    figure = Figure(figsize=(4 * len(history[0]), 3.2), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(history[0]), squeeze=False)[0], history[0], strict=True):
        axes.plot(range(1, len(history) + 1), [losses[name] for losses in history], marker=".", markersize=3)
        axes.set(xlabel=unit, ylabel=f"{name} loss")
        axes.grid(alpha=0.3)
    data = io.BytesIO()
    figure.savefig(data, format="png", dpi=110)
    write_file(path, data.getvalue(), force=force)
