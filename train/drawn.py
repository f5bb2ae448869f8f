"""Text, diagrams and flat shapes, drawn at random. Photographs alone teach a model to put haloes around them."""

import string

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

_SIDE = 256
_LETTERS = list(
    3 * string.ascii_lowercase + 5 * "etaoin" + 14 * " " + string.ascii_uppercase + string.digits + ".,:()-"
)
Colour = tuple[int, int, int]


def _colour(random: np.random.Generator) -> Colour:
    """Often a grey, or saturated."""
    kind = random.random()
    if kind < 0.45:
        values = np.full(3, random.choice([0, 255, int(random.integers(256))]))
    else:
        values = 255 * random.integers(2, size=3) if kind < 0.55 else random.integers(256, size=3)
    return int(values[0]), int(values[1]), int(values[2])


def _background(side: int, random: np.random.Generator) -> Image.Image:
    first = _colour(random)
    if random.random() < 0.75:
        return Image.new("RGB", (side, side), first)
    y, x = np.mgrid[:side, :side] / side
    share = random.random()
    ramp = (share * y + (1 - share) * x)[..., None]
    return Image.fromarray(np.rint(ramp * first + (1 - ramp) * _colour(random)).astype(np.uint8))


def _shapes(pen: ImageDraw.ImageDraw, side: int, zoom: int, random: np.random.Generator) -> None:
    for _ in range(random.integers(14)):
        points = (zoom * random.integers(side // zoom, size=(random.integers(3, 7), 2))).tolist()
        box = [*np.min(points[:2], 0).tolist(), *np.max(points[:2], 0).tolist()]
        fill, outline = _colour(random) if random.random() < 0.6 else None, _colour(random)
        width, kind = zoom * int(random.integers(1, 4)), random.integers(5)
        if kind == 0:
            pen.line([tuple(point) for point in points], outline, width)
        elif kind == 1:
            pen.polygon([tuple(point) for point in points[:4]], fill, outline)
        elif kind == 2:
            pen.ellipse(box, fill, outline, width)
        else:
            pen.rectangle(box, fill, outline, width)


def _text(pen: ImageDraw.ImageDraw, random: np.random.Generator) -> None:
    for _ in range(random.integers(4)):
        size = int(9 * 4 ** random.random() ** 2)
        lines = ["".join(random.choice(_LETTERS, random.integers(5, 50))) for _ in range(random.integers(1, 14))]
        left, top = random.integers(-20, _SIDE * 2 // 3, 2).tolist()
        pen.multiline_text((left, top), "\n".join(lines), _colour(random), ImageFont.load_default(size))


def drawn_picture(random: np.random.Generator) -> Tensor:
    """uint8 (3, H, W)"""
    zoom = int(random.choice([1, 3]))  # with sharp edges, or with smoothed ones
    image = _background(zoom * _SIDE, random)
    _shapes(ImageDraw.Draw(image), zoom * _SIDE, zoom, random)
    image = image.reduce(zoom)
    _text(ImageDraw.Draw(image), random)
    return torch.from_numpy(np.array(image)).permute(2, 0, 1)
