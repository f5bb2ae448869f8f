"""`learned-2` and its light path beside `learned-1` and VTM.

    python benchmarks/generations.py KODAK LARGE ANCHORS

LARGE is the training set of large photographs, of which only those that were held out are measured.
"""

from functools import partial
from pathlib import Path

import click
import numpy as np
from torch import Tensor

import smvq_torch
from smvq_torch.evaluation import Curve, bd_rate, evaluate, read_curve

from harness import LARGE_HELD_EVERY, Targets, load_folder, megapixels, race, show

PATHS = {
    "learned-1": {"model": "learned-1"},
    "learned-2": {"tune": "psnr"},
    "fast_decode": {"tune": "psnr", "fast_decode": True},
}
QUALITIES, LARGE_QUALITIES = (1, 20, 40, 60, 75, 82, 88, 94, 100), (1, 40, 75, 88)
RANGES = {"28 to 38 dB": (28, 38), "under 32 dB": (0, 32), "32 to 38 dB": (32, 38), "over 38 dB": (38, 99)}


def curves(images: list[Tensor], qualities: tuple[int, ...]) -> dict[str, Curve]:
    sweeps = {f"learned {name}": [{"quality": q, **options} for q in qualities] for name, options in PATHS.items()}
    return dict(zip(PATHS, evaluate(images, methods=sweeps, ms_ssim=False).methods, strict=True))


def seconds(images: list[Tensor]) -> dict[str, dict[str, float]]:
    codecs = {name: smvq_torch.create_codec(**options) for name, options in PATHS.items()}
    return {
        "encode": race(2, **{name: partial(codec.encode, images) for name, codec in codecs.items()}),
        "decode": race(4, **{name: partial(codec.decode, codec.encode(images)) for name, codec in codecs.items()}),
    }


@click.command(help=__doc__)
@click.argument("kodak", type=Path)
@click.argument("large", type=Path)
@click.argument("anchors", type=Path)
def main(kodak: Path, large: Path, anchors: Path) -> None:
    images, vtm, targets = load_folder(kodak, "RGB"), read_curve(anchors / "vtm.json"), Targets()
    usual, held = curves(images, QUALITIES), curves(load_folder(large, "RGB", LARGE_HELD_EVERY), LARGE_QUALITIES)
    rows = [
        [
            f"`{name}`",
            f"{bd_rate(c, vtm):+.1f}%",
            *(f"{bd_rate(c, vtm, within=ends):+.1f}%" for ends in RANGES.values()),
        ]
        for name, c in usual.items()
    ]
    show("BD-rate against VTM, on Kodak", ["", "whole curve", *RANGES], rows)
    times, size = seconds(images), megapixels(images)
    rows = [
        [
            f"`{name}`",
            *(f"{bd_rate(found[name], found['learned-1']):+.1f}%" for found in (usual, held)),
            *(f"{size / own[name]:.1f}" for own in times.values()),
        ]
        for name in PATHS
    ]
    show("Against learned-1", ["", "Kodak", "large photographs", "encode, Mpx/s", "decode, Mpx/s"], rows)

    first, second, light = usual.values()
    decoding, drift = times["decode"], np.subtract(second.results["psnr-rgb"], first.results["psnr-rgb"])
    targets.check("BD-rate against VTM, %", bd_rate(second, vtm), "<=", -8)
    targets.check("the same from 28 to 38 dB", bd_rate(second, vtm, within=(28, 38)), "<=", -5)
    targets.check("against learned-1 on large photographs", bd_rate(held["learned-2"], held["learned-1"]), "<=", -15)
    targets.check("decoding time over learned-1's", decoding["learned-2"] / decoding["learned-1"], "<=", 1)
    targets.check("fast_decode's speed over learned-1's", decoding["learned-1"] / decoding["fast_decode"], ">=", 4)
    targets.check("fast_decode's BD-rate against learned-1, %", bd_rate(light, first), "<=", -5)
    targets.check("a quality's largest change in dB from learned-1", abs(drift).max(), "<=", 0.75)
    targets.finish()


if __name__ == "__main__":
    main()
