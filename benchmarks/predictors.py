"""`nn-smvq` with the paper's network, a deeper one, and the neighbours' mean variance.

python benchmarks/predictors.py IMAGES CLASSIC
"""

from pathlib import Path
from statistics import fmean

import click
import torch
from torch import Tensor, nn

import smvq_torch
from smvq_torch.evaluation import psnr

from harness import load_classic, show

WIDTH = 64


class Deeper(nn.Module):
    """Three hidden layers, on all the pixels of both neighbours."""

    def __init__(self) -> None:
        super().__init__()
        hidden = [layer for inputs in (32, WIDTH, WIDTH) for layer in (nn.Linear(inputs, WIDTH), nn.ReLU())]
        self.layers = nn.Sequential(*hidden, nn.Linear(WIDTH, 1))

    def forward(self, above: Tensor, left: Tensor) -> Tensor:
        pixels = torch.cat([above.flatten(1), left.flatten(1)], 1)
        return 16 * self.layers((pixels - pixels.mean(1, keepdim=True)) / 32)[:, 0]


def mean_variance(above: Tensor, left: Tensor) -> Tensor:
    return ((above.var((1, 2), correction=0) + left.var((1, 2), correction=0)) / 2).sqrt()


@click.command(help=__doc__)
@click.argument("training", type=Path)
@click.argument("classic", type=Path)
def main(training: Path, classic: Path) -> None:
    torch.manual_seed(0)
    images, rows = load_classic(classic), []
    predictors = {"the paper's network": None, "a deeper one": Deeper(), "the neighbours' mean variance": mean_variance}
    for name, predictor in predictors.items():
        result = smvq_torch.training.train_predictor(training, predictor=predictor, epochs=10, progress=False)
        codec = smvq_torch.create_codec("nn-smvq", model=result.model)
        streams = codec.encode(images)
        quality = fmean(map(psnr, images, codec.decode(streams)))
        error = result.held_out["predictor_deviation_error"]
        rows.append(
            [name, f"{error:.2f}", codec.options["window_before"], f"{sum(map(len, streams)):,}", f"{quality:.2f}"]
        )
    show("Predictors", ["predictor", "held-out error in the deviation", "`window_before`", "bytes", "dB"], rows)


if __name__ == "__main__":
    main()
