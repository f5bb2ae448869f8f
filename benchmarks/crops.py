"""Rectangles of crops at equal bytes: beside AVIF, as in the manual, and with each filter beside `learned-2`.

python benchmarks/crops.py KODAK -o OUT
"""

import io
from pathlib import Path

import click
import numpy as np
from PIL import Image, ImageDraw
from torchvision.transforms.v2.functional import pil_to_tensor

from smvq_torch._runtime.files import write_file
from smvq_torch.evaluation.crops import Crop, crop_sheet
from smvq_torch.evaluation.own_methods import OwnMethod
from smvq_torch.evaluation.peers import Peer

from harness import load

USUAL_BPP, LOW_BPPS = 0.3, (0.1, 0.25, 0.5)
SUBJECTS = {  # a Kodak picture, and its crop's top and left
    "sky": ("kodim16", (20, 470)),
    "skin": ("kodim04", (340, 190)),
    "foliage": ("kodim13", (170, 300)),
    "dark": ("kodim17", (60, 290)),
    "text": ("kodim14", (345, 505)),
}


def red_on_black() -> Image.Image:
    picture = Image.new("RGB", (384, 384))
    draw = ImageDraw.Draw(picture)
    draw.ellipse((40, 40, 180, 180), outline="red", width=3)
    draw.polygon([(200, 150), (340, 60), (320, 185)], fill="red")
    draw.text((135, 195), "Side match\n012345678", "red", font_size=22)
    return picture


def crops(kodak: Path, bpp: float) -> list[Crop]:
    found = [Crop(name, load(kodak / f"{file}.png", "RGB"), bpp, corner) for name, (file, corner) in SUBJECTS.items()]
    return [*found, Crop("red on black", pil_to_tensor(red_on_black()), bpp / 3)]


def in_two_columns(some: list[Crop], peers: dict[str, OwnMethod | Peer]) -> bytes:
    ours, middle, file = {"learned": OwnMethod("learned", [{}], {})}, len(some) // 2, io.BytesIO()
    halves = [Image.open(io.BytesIO(crop_sheet(half, ours, peers))) for half in (some[:middle], some[middle:])]
    Image.fromarray(np.hstack(halves)).save(file, "PNG", optimize=True)
    return file.getvalue()


@click.command(help=__doc__)
@click.argument("kodak", type=Path)
@click.option("--output", "-o", type=Path, required=True)
def main(kodak: Path, output: Path) -> None:
    write_file(output / "crops.png", in_two_columns(crops(kodak, USUAL_BPP), {"AVIF": Peer("avif")}), force=True)
    others = {"convolutional": {"fast_decode": False}, "learned-2": {"model": "learned-2"}}
    first = {name: OwnMethod("learned", [{"quality": 1}], options) for name, options in others.items()}
    for bpp in LOW_BPPS:
        write_file(output / f"generations-{bpp}.png", in_two_columns(crops(kodak, bpp), first), force=True)


if __name__ == "__main__":
    main()
