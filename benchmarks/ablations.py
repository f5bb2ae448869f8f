"""What each tool of `learned` is worth: it is taken out of the bundled model, without retraining.

    python benchmarks/ablations.py SMALL LARGE

SMALL and LARGE are the two training sets. Only their held-out photographs are measured, the large ones by a crop.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import click
import numpy as np
from torch import Tensor

from smvq_torch.evaluation import Curve, bd_rate, evaluate
from smvq_torch.learned import encoder
from smvq_torch.learned.blocks.efforts import EFFORTS
from smvq_torch.learned.plan import Plan
from smvq_torch.learned.planning import choices
from smvq_torch.models.store import Model, bundled_model

from harness import LARGE_HELD_EVERY, SMALL_HELD_EVERY, load_folder, show

QUALITIES = (10, 75)
TENSORS = bundled_model("learned-3").tensors


def zeroed(*names: str) -> dict[str, np.ndarray]:
    return {name: np.zeros_like(TENSORS[name]) for name in names}


def ending(*ends: str) -> list[str]:
    return [name for name in TENSORS if name.endswith(ends)]


NO_CONVOLUTIONS = zeroed("filter.output.weight", "filter.output.bias")
MODEL_CHANGES = {
    "no convolutional filter": NO_CONVOLUTIONS,
    "no filter at all": NO_CONVOLUTIONS | zeroed(*ending("by_place", "by_mode", "by_emphasis")),
    "no predictors": zeroed(*ending("predictors")),
    "the network does not see the neighbours' samples": zeroed(*ending("edges")),
    "nor does it see their modes and gains": zeroed(*ending("edges", "embedding")),
    "code tables chosen by the mode and gain alone": zeroed(*ending("spreads")),
    "levels reconstructed at their centres": zeroed(*ending("centroids")),
}
SEARCH_CHANGES = {
    "no blocks of 8×8": EFFORTS[3]._replace(smallest=1),
    "only the likeliest mode": EFFORTS[3]._replace(reach=0),
}
PLAN_CHANGES: dict[str, Callable[[Plan], Plan]] = {
    "every plane at full size": lambda plan: plan._replace(downscales=(0, 0)),
    "no flat cells": lambda plan: plan._replace(flat=None),
}


def curve(images: list[Tensor], change: Callable[[Plan], Plan] = lambda plan: plan, **options: Any) -> Curve:
    sweep = {"learned": [{"quality": quality, "tune": "psnr", **options} for quality in QUALITIES]}
    with mock.patch.object(encoder, "plan_for", lambda *given: change(choices.plan_for(*given))):
        return evaluate(images, methods=sweep, ms_ssim=False).methods[0]


@click.command(help=__doc__)
@click.argument("small", type=Path)
@click.argument("large", type=Path)
def main(small: Path, large: Path) -> None:
    crops = [image[:, 256:1024, 256:1280] for image in load_folder(large, "RGB", LARGE_HELD_EVERY)]
    columns = []
    for images in (load_folder(small, "RGB", SMALL_HELD_EVERY), crops):
        others = [curve(images, change) for change in PLAN_CHANGES.values()]
        others += [curve(images, model=Model(TENSORS | change)) for change in MODEL_CHANGES.values()]
        for effort in SEARCH_CHANGES.values():
            with mock.patch.dict(EFFORTS, {3: effort}):
                others.append(curve(images))
        whole = curve(images)
        columns.append([f"{bd_rate(other, whole):+.1f}%" for other in others])
    rows = list(zip([*PLAN_CHANGES, *MODEL_CHANGES, *SEARCH_CHANGES], *columns, strict=True))
    show("BD-rate on held-out photographs", ["change", "512×512", "large"], rows)


if __name__ == "__main__":
    main()
