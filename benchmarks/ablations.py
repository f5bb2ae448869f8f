"""What parts of `learned` are worth: each is taken out of the bundled model, without retraining.

    python benchmarks/ablations.py IMAGES

IMAGES is the training set. Only its held-out sixteenth is measured.
"""

from pathlib import Path

import click
import numpy as np

from smvq_torch.evaluation import bd_rate, evaluate
from smvq_torch.models.store import Model, bundled_model
from smvq_torch.training.data import hold_out

from harness import load_folder, show


@click.command(help=__doc__)
@click.argument("images", type=Path)
def main(images: Path) -> None:
    tensors = bundled_model("learned-1").tensors

    def zeroed(*names: str) -> dict[str, np.ndarray]:
        return {name: np.zeros_like(tensors[name]) for name in names}

    def weights(value: int) -> dict[str, np.ndarray]:
        return {f"{plane}.rate_weight": np.array([value], np.int32) for plane in ("luma", "chroma")}

    changes = {
        "nothing": {},
        "no filter": zeroed("filter.output.weight", "filter.output.bias"),
        "no centroids": zeroed("luma.centroids", "chroma.centroids"),
        "bases' probabilities not told the gain": zeroed("luma.basis_bias", "chroma.basis_bias"),
        "chroma's step equal to luma's": {"chroma_step": np.array([256], np.int32)},
        "λ a quarter less": weights(200),
        "λ 30% more": weights(350),
    }
    sweeps = {
        f"learned {name}": [{"quality": quality, "model": Model(tensors | change)} for quality in (40, 75)]
        for name, change in changes.items()
    }
    held = [image[:, 128:384, 128:384] for image in hold_out(load_folder(images, "RGB"), 1 / 16)[1]]
    whole, *others = evaluate(held, methods=sweeps, ms_ssim=False).methods
    show(
        "Held-out images",
        ["change", "BD-rate"],
        [[c.name.removeprefix("learned "), f"{bd_rate(c, whole):+.1f}%"] for c in others],
    )


if __name__ == "__main__":
    main()
