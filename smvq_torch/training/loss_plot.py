"""The plot of a run's losses."""

import io

from matplotlib.figure import Figure

from smvq_torch._runtime.files import PathLike, write_file


def plot_losses(history: list[dict[str, float]], unit: str, path: PathLike, force: bool) -> None:
    """Write a PNG file with a panel for each loss, against the epochs or rounds that `unit` names."""
    names = list(history[0])
    figure = Figure(figsize=(4 * len(names), 3.2), layout="constrained")
    [panels] = figure.subplots(1, len(names), squeeze=False)
    for axes, name in zip(panels, names, strict=True):
        axes.plot(range(1, len(history) + 1), [losses[name] for losses in history], marker=".", markersize=3)
        axes.set(xlabel=unit, ylabel=f"{name} loss")
        axes.grid(alpha=0.3)
    data = io.BytesIO()
    figure.savefig(data, format="png", dpi=110)
    write_file(path, data.getvalue(), force=force)
