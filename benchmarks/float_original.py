"""The integer model of `learned` against its float original, on the centres of the Kodak images.

    python benchmarks/float_original.py KODAK CHECKPOINT

CHECKPOINT is the file that train/learned.py keeps. The float side has the unrounded networks, bases and filter. It
shares the integer codec's sample grid, context and code tables.
"""

import math
from functools import partial
from pathlib import Path

import click
import numpy as np
import torch
from torch import Tensor

from smvq_torch.bitstream import container
from smvq_torch.evaluation import Curve, bd_rate, evaluate, psnr
from smvq_torch.learned.kernels.torch.coder import DeviceModel, LatticeCoder
from smvq_torch.learned.kernels.torch.state import Inputs
from smvq_torch.learned.model import parse_learned
from smvq_torch.learned.planes import lattice_schedule, search_planes, write_codes
from smvq_torch.learned.rate_control import step_for_quality
from smvq_torch.learned.scales import BASIS_BITS, ONE
from smvq_torch.training.checkpoint import module_state, read_checkpoint
from smvq_torch.training.learned.float_model import Architecture, FloatModel
from smvq_torch.training.learned.networks import StateNetwork

from harness import Targets, load_folder, show

QUALITIES = (30, 65, 85)


def _float_network(network: StateNetwork, inputs: Inputs) -> Tensor:
    return (network(inputs.values / ONE, inputs.tags) * ONE).round().long()


class FloatWeights(DeviceModel):
    def __init__(self, original: FloatModel) -> None:
        super().__init__(parse_learned(original.export()), torch.device("cpu"))
        self.original = original
        for plane, source in zip(self.planes, (original.luma, original.chroma), strict=True):
            plane.network = partial(_float_network, source.network)
            plane.search.bases = source.statistics.bases.double() * 2**BASIS_BITS

    def filter_change(self, inputs: Tensor) -> Tensor:
        return (self.original.filter(inputs.permute(2, 0, 1) / ONE) * ONE).round().long().permute(1, 2, 0)


@torch.no_grad()
def float_point(weights: FloatWeights, images: list[Tensor], quality: int) -> tuple[float, float]:
    steps = np.full(len(images), step_for_quality(quality))
    coder = LatticeCoder(weights, lattice_schedule([image.shape for image in images]), 3, steps)
    coder.load(images)
    codes = write_codes(search_planes(coder, weights.model, 3), coder.schedule)
    size = images[0].shape[1:]
    streams = [
        container.pack(container.Stream(12, (quality + 1, 4), *size, 3, bytes(4), (bytes(2) + code,))) for code in codes
    ]
    scores = [psnr(a, b) for a, b in zip(images, coder.pictures([size] * len(images)), strict=True)]
    return 8 * np.mean([len(stream) for stream in streams]) / math.prod(size), np.mean(scores)


@click.command(help=__doc__)
@click.argument("kodak", type=Path)
@click.argument("checkpoint", type=Path)
def main(kodak: Path, checkpoint: Path) -> None:
    images = [i[:, i.shape[1] // 2 - 96 :, i.shape[2] // 2 - 96 :][:, :192, :192] for i in load_folder(kodak, "RGB")]
    tensors, record = read_checkpoint(checkpoint)
    original = FloatModel(Architecture(**record["settings"]["architecture"]))
    original.load_state_dict(module_state(tensors))
    original.sort_bases()
    model, weights = original.export(), FloatWeights(original)
    [exact] = evaluate(
        images, methods={"learned": [{"quality": q} for q in QUALITIES]}, model=model, ms_ssim=False
    ).methods
    rates, scores = zip(*(float_point(weights, images, quality) for quality in QUALITIES), strict=True)
    floating = Curve("float", {"bpp": list(rates), "psnr-rgb": list(scores)})
    rows = [
        [q, *(f"{v:.4f}" for v in (*a, *b))]
        for q, a, b in zip(QUALITIES, exact.points(), floating.points(), strict=True)
    ]
    show(f"Model {model.hash.hex()}", ["quality", "integer bpp", "dB", "float bpp", "dB"], rows)
    targets = Targets()
    targets.check("BD-rate of the integer model against the float one, %", bd_rate(exact, floating), "<=", 1)
    targets.finish()


if __name__ == "__main__":
    main()
