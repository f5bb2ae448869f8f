"""`learned-3` beside the older generations, VTM, AVIF and JPEG. Speeds are on one core, one picture a call.

    python benchmarks/generations.py KODAK LARGE ANCHORS

LARGE is the training set of large photographs, of which only those that were held out are measured.
"""

import io
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from unittest import mock

import click
import numpy as np
import torch
from PIL import AvifImagePlugin, Image
from torch import Tensor
from torchvision.transforms.v2.functional import pil_to_tensor, to_pil_image

import smvq_torch
from smvq_torch.evaluation import Curve, bd_rate, evaluate, psnr, read_curve

from harness import LARGE_HELD_EVERY, Targets, load_folder, megapixels, race, show

PATHS = {"learned-1": {"model": "learned-1"}} | {
    f"{model}{label}": {"model": model, "tune": "psnr", "fast_decode": fast}
    for model in ("learned-2", "learned-3")
    for label, fast in (("", False), (", fast_decode", True))
}
QUALITIES, MIDDLE = (1, 20, 40, 60, 75, 82, 88, 94), (28, 38)
LARGE_QUALITIES, LARGE_CROP = (20, 75), np.s_[:, 256:1024, 256:1280]
TIMED_EVERY, THUMBNAIL = 2, 32
AVIF_QUALITIES = range(20, 96)


def saved(image: Image.Image, kind: str, quality: int) -> bytes:
    file = io.BytesIO()
    image.save(file, kind, quality=quality, **({"max_threads": 1} if kind == "AVIF" else {}))
    return file.getvalue()


def opened(data: bytes) -> Image.Image:
    image = Image.open(io.BytesIO(data))
    image.load()
    return image


def avif_quality(image: Tensor, decibels: float) -> int:
    """The least that reaches this PSNR."""
    low, high = AVIF_QUALITIES[0], AVIF_QUALITIES[-1]
    while low < high:
        middle = (low + high) // 2
        enough = psnr(image, pil_to_tensor(opened(saved(to_pil_image(image), "AVIF", middle)))) >= decibels
        low, high = (low, middle) if enough else (middle + 1, high)
    return low


def each(function: Callable[..., object], *arguments: Sequence[object]) -> Callable[[], object]:
    return lambda: list(map(function, *arguments))


def speeds(images: list[Tensor]) -> dict[str, dict[str, float]]:
    """In megapixels a second, at the default quality. AVIF has Pillow's defaults, and our fast path's PSNR."""
    codecs = {name: smvq_torch.create_codec(**options) for name, options in PATHS.items()}
    reached = map(psnr, images, codecs["learned-3, fast_decode"](images))
    for_avif = list(map(to_pil_image, images)), ["AVIF"] * len(images), list(map(avif_quality, images, reached))
    encoders = {name: each(codec.encode, images) for name, codec in codecs.items()}
    decoders = {name: each(smvq_torch.decode, codec.encode(images)) for name, codec in codecs.items()}
    times = {
        "encode": race(1, **encoders, AVIF=each(saved, *for_avif)),
        "decode": race(9, **decoders, AVIF=each(opened, each(saved, *for_avif)())),
    }
    return {
        way: {name: megapixels(images) / seconds for name, seconds in found.items()} for way, found in times.items()
    }


def thumbnail_times(images: list[Tensor]) -> dict[str, float]:
    """Microseconds to decode one."""
    small = [to_pil_image(image).resize((THUMBNAIL, THUMBNAIL), Image.Resampling.LANCZOS) for image in images] * 10
    ours, jpegs = (
        smvq_torch.encode(small, **PATHS["learned-3, fast_decode"]),
        [saved(image, "JPEG", 75) for image in small],
    )
    times = race(
        9, ours=each(smvq_torch.decode, ours), batch=partial(smvq_torch.decode, ours), JPEG=each(opened, jpegs)
    )
    return {name: 1e6 * seconds / len(small) for name, seconds in times.items()}


def curves_of(images: list[Tensor], qualities: Sequence[int]) -> dict[str, Curve]:
    sweeps = {f"learned {name}": [{"quality": q, **options} for q in qualities] for name, options in PATHS.items()}
    return dict(zip(PATHS, evaluate(images, methods=sweeps, ms_ssim=False).methods, strict=True))


def lanes_share(images: list[Tensor]) -> float:
    """What the lanes add to the streams at the default settings, in percent."""
    usual = sum(map(len, smvq_torch.encode(images)))
    with mock.patch("smvq_torch.learned.blocks.efforts.LANE_BYTES", 1 << 40):
        return 100 * (usual / sum(map(len, smvq_torch.encode(images))) - 1)


@click.command(help=__doc__)
@click.argument("kodak", type=Path)
@click.argument("large", type=Path)
@click.argument("anchors", type=Path)
def main(kodak: Path, large: Path, anchors: Path) -> None:
    images, vtm, targets = load_folder(kodak, "RGB"), read_curve(anchors / "vtm.json"), Targets()
    crops = [image[LARGE_CROP] for image in load_folder(large, "RGB", LARGE_HELD_EVERY)]
    curves, held, lanes = curves_of(images, QUALITIES), curves_of(crops, LARGE_QUALITIES), lanes_share(images)
    torch.set_num_threads(1)
    AvifImagePlugin.DEFAULT_MAX_THREADS = 1
    speed, small = speeds(images[::TIMED_EVERY]), thumbnail_times(images)
    rates = {
        name: (bd_rate(curve, vtm), bd_rate(curve, vtm, within=MIDDLE), bd_rate(held[name], held["learned-2"]))
        for name, curve in curves.items()
    }
    rows = [
        [
            name,
            *([f"{rate:+.1f}%" for rate in rates[name]] if name in rates else ["", "", ""]),
            *(f"{by_name[name]:.1f}" for by_name in speed.values()),
        ]
        for name in speed["decode"]
    ]
    show(
        "Kodak",
        ["", "against VTM", "from 28 to 38 dB", "large, against learned-2", "encode, Mpx/s", "decode, Mpx/s"],
        rows,
    )
    show("Microseconds to decode 32×32", list(small), [[f"{figure:.0f}" for figure in small.values()]])

    _, old, old_fast, new, new_fast = PATHS
    decoding, drift = speed["decode"], np.subtract(curves[new].results["psnr-rgb"], curves[old].results["psnr-rgb"])
    targets.note("fast_decode's speed over AVIF's", decoding[new_fast] / decoding["AVIF"])
    targets.note("the same over JPEG's, at 32×32", small["JPEG"] / small["ours"])
    targets.note("fast_decode against learned-2's, %", bd_rate(curves[new_fast], curves[old_fast]))
    targets.note("BD-rate against VTM, %", rates[new][0])
    targets.note("the same from 28 to 38 dB", rates[new][1])
    targets.note("decoding speed over learned-2's", decoding[new] / decoding[old])
    targets.note("encoding speed over AVIF's", speed["encode"][new] / speed["encode"]["AVIF"])
    targets.note("a quality's largest change in dB from learned-2", abs(drift).max())
    targets.note("what the lanes cost, %", lanes)
    targets.finish()


if __name__ == "__main__":
    main()
