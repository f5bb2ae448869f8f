"""The integer networks of `learned` against their float originals, on the centres of the Kodak images.

    python benchmarks/float_original.py KODAK CHECKPOINT

CHECKPOINT is the file that training keeps. The float side has unrounded activations, and in the first generation
unrounded weights. It shares the integer codec's samples, context, bases and code tables.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import click
from torch import Tensor

from smvq_torch.evaluation import Curve, bd_rate, evaluate
from smvq_torch.learned.filters.kernels.torch import convolutional
from smvq_torch.learned.legacy.kernels.torch import coder
from smvq_torch.learned.legacy.kernels.torch.state import Inputs
from smvq_torch.learned.legacy.wiring import input_count
from smvq_torch.learned.scales import ONE
from smvq_torch.training.checkpoint import module_state, read_checkpoint
from smvq_torch.training.legacy.float_model import Architecture, FloatModel

from harness import Targets, load_folder, show

QUALITIES = (30, 65, 85)


@contextlib.contextmanager
def in_floats(original: FloatModel) -> Iterator[None]:
    def network(plane: coder.DevicePlane, inputs: Inputs) -> Tensor:
        source = original.luma if inputs.values.shape[1] == input_count(0) else original.chroma
        return (source.loss.network(inputs.values / ONE, inputs.tags) * ONE).round().long()

    def change(layers: object, inputs: Tensor) -> Tensor:
        return (original.filter(inputs.permute(2, 0, 1) / ONE) * ONE).round().long().permute(1, 2, 0)

    with (
        mock.patch.object(coder.DevicePlane, "network", network),
        mock.patch.object(convolutional, "filter_change", change),
    ):
        yield


@click.command(help=__doc__)
@click.argument("kodak", type=Path)
@click.argument("checkpoint", type=Path)
def main(kodak: Path, checkpoint: Path) -> None:
    images = [i[:, i.shape[1] // 2 - 96 :, i.shape[2] // 2 - 96 :][:, :192, :192] for i in load_folder(kodak, "RGB")]
    tensors, record = read_checkpoint(checkpoint)
    original = FloatModel(Architecture(**record["settings"]["architecture"])).requires_grad_(False)
    original.load_state_dict(module_state(tensors))
    model = original.export()

    def curve(backend: str) -> Curve:
        sweep = {"learned": [{"quality": quality} for quality in QUALITIES]}
        return evaluate(images, methods=sweep, model=model, backend=backend, ms_ssim=False).methods[0]

    exact = curve("numba")
    with in_floats(original):
        floating = curve("torch")
    points = zip(QUALITIES, exact.points(), floating.points(), strict=True)
    rows = [[quality, *(f"{value:.4f}" for value in (*a, *b))] for quality, a, b in points]
    show(f"Model {model.hash.hex()}", ["quality", "integer bpp", "dB", "float bpp", "dB"], rows)
    targets = Targets()
    targets.check("BD-rate of the integer model against the float one, %", bd_rate(exact, floating), "<=", 1)
    targets.finish()


if __name__ == "__main__":
    main()
