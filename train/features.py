"""Search the settings of `tune="features"`, one at a time, for the fewest bytes at equal distance in two models.

    python train/features.py SMALL

SMALL is as for `learned_2.py`. The search starts from the present tune, and prints each one that it tries beside
`visual`. Change CHOICES to try others.
"""

import math
import sys
from pathlib import Path
from statistics import fmean
from unittest import mock

import click
import numpy as np
from PIL import Image
from torchvision.transforms.v2.functional import resize, to_pil_image

import smvq_torch
from smvq_torch.learned.planning.tunes import Tune, tune_named

sys.path.append(str(Path(__file__).parent.parent / "benchmarks"))
import judges

QUALITY, ANCHORS = 88, (93, 90, 86, 80)  # the last are for `visual`, and must span the distances that are met
DINO_EVERY = 3  # it is so many times slower
CHOICES = {
    "floor": (10, 20),
    "picture_power": (130, 240),
    "cell_power": (60, 140),
    "halving": ((80, 40), (0, 0)),
    "ratios": ((500, 420), (400, 400)),
    "weighting_strengths": ((0, 0), (1, 1)),
    "rate_weight": (70, 140),
}
LEAST_GAIN = 0.007


def changed(tune: Tune, name: str, value: object) -> Tune:
    return tune._replace(
        **{name: value} if name in Tune._fields else {"masking": tune.masking._replace(**{name: value})}
    )


@click.command(help=__doc__)
@click.argument("small", type=Path)
@click.option("--every", default=2, show_default=True, help="Take one picture in so many.")
def main(small: Path, every: int) -> None:
    paths = sorted(small.glob("*.png"))[::every]
    images = [resize(Image.open(path).convert("RGB"), judges.SHORT_SIDE) for path in paths]
    panel = [(judges.resnet(18), slice(None)), (judges.dinov2(), slice(None, None, DINO_EVERY))]
    originals = [judge(images[some]) for judge, some in panel]

    def measure(tune: Tune, quality: int) -> list[tuple[float, float]]:
        """For each model, the logarithms of the bytes and of the distance."""
        with mock.patch("smvq_torch.learned.codec.tune_named", lambda *_: tune):
            streams = smvq_torch.encode(images, quality=quality, tune="features")
        decoded = list(map(to_pil_image, smvq_torch.decode(streams)))
        return [
            (math.log(sum(map(len, streams[some]))), math.log(judges.distance(judge(decoded[some]), original)))
            for (judge, some), original in zip(panel, originals, strict=True)
        ]

    visual = tune_named("visual", 3)
    anchors = np.array([measure(visual, quality) for quality in ANCHORS]).transpose(1, 2, 0)

    def excess(tune: Tune) -> float:
        """Of its bytes over `visual`'s at the same distance, as a logarithm."""
        shares = []
        for (size, gap), (sizes, gaps) in zip(measure(tune, QUALITY), anchors, strict=True):
            shares.append(size - np.interp(gap, gaps, sizes, math.nan, math.nan))
        click.echo(f"ResNet-18 {math.expm1(shares[0]):+.1%}, DINOv2 {math.expm1(shares[1]):+.1%}: {tune}")
        return fmean(shares)

    best = tune_named("features", 3)
    least = excess(best)
    for name, values in CHOICES.items():
        for value in values:
            if (found := excess(tune := changed(best, name, value))) < least - LEAST_GAIN:
                best, least = tune, found
    click.echo(f"the best: {best}")


if __name__ == "__main__":
    main()
