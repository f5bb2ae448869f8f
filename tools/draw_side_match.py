"""Draws the tutorial's picture of side match, from the real choices of `smvq` for one block of a drawn edge."""

import argparse
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from torch import Tensor

import smvq_torch
from smvq_torch.nn.functional import side_match

_STATE_SIZE = 8
_SIDE = 4
_TOUCHING, _CHOSEN = "#e8710a", "#1a73e8"


def _edge() -> Tensor:
    """uint8 (1, 8, 8): a soft, slanting edge."""
    y, x = torch.meshgrid(torch.arange(8.0), torch.arange(8.0), indexing="ij")
    return (55 + 100 * torch.sigmoid(1.2 * (x - 5 - 0.3 * (y - 5.5)))).byte()[None]


def _block(axes: Axes, pixels: Tensor, x: float, y: float) -> None:
    axes.imshow(pixels, cmap="gray", vmin=30, vmax=190, extent=(x, x + _SIDE, y + _SIDE, y))
    _frame(axes, (x, y, _SIDE, _SIDE), "white")


def _frame(axes: Axes, box: tuple[float, float, float, float], colour: str) -> None:
    axes.add_patch(Rectangle(box[:2], box[2], box[3], fill=False, edgecolor=colour, linewidth=2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    codec, picture = smvq_torch.create_codec("smvq", state_size=_STATE_SIZE), _edge()
    [symbols], words = codec.symbols(picture), torch.as_tensor(codec.codebook)[:, None]
    upper, left, rank = words[symbols.indices[:1, 1]], words[symbols.indices[1, :1]], int(symbols.ranks[1, 1])
    state = (side_match(upper, words) + side_match(left.mT, words.mT))[0].argsort(stable=True)[:_STATE_SIZE]

    figure = Figure(figsize=(9, 2.1), layout="constrained")
    axes = figure.subplots()
    _block(axes, upper[0, 0], 4, 0)
    _block(axes, left[0, 0], 0, 4)
    _block(axes, picture[0, 4:, 4:], 4, 4)
    _frame(axes, (4, 3, 4, 1), _TOUCHING)
    _frame(axes, (3, 4, 1, 4), _TOUCHING)
    axes.text(3.6, 2, "decoded\nneighbours", ha="right", va="center")
    axes.text(6, 9.3, "the block", ha="center")
    axes.annotate("", (12.4, 6), (8.6, 6), arrowprops={"arrowstyle": "->", "color": _TOUCHING, "linewidth": 2})
    title = f"The state codebook: the {_STATE_SIZE} of {len(words)} codewords that best continue the orange pixels"
    axes.text(13, 3, title)
    for place, index in enumerate(state):
        _block(axes, words[index, 0], 13 + 5 * place, 4)
        label, colour = (f"send rank {place}", _CHOSEN) if place == rank else (str(place), "black")
        axes.text(15 + 5 * place, 9.3, label, ha="center", color=colour)
    _frame(axes, (13 + 5 * rank, 4, _SIDE, _SIDE), _CHOSEN)
    axes.set(xlim=(-2, 13 + 5 * _STATE_SIZE), ylim=(10, -0.5))
    axes.set_axis_off()
    figure.savefig(parser.parse_args().output, dpi=100)


if __name__ == "__main__":
    main()
