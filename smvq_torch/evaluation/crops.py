"""A sheet of crops at equal bytes: a row for each picture, and a column for the original and for each codec."""

import io
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from PIL import Image, ImageDraw
from torch import Tensor

from smvq_torch._runtime.text import printable
from smvq_torch.evaluation.own_methods import MeasuredCodec
from smvq_torch.images.picture import Picture
from smvq_torch.images.pillow import to_pillow

SHEET_NAME = "crops.png"
SIDE, ZOOM = 128, 2
_GAP, _CAPTION, _FONT_SIZE = 4, 18, 13  # pixels


class Crop(NamedTuple):
    name: str
    image: Tensor  # all of it is coded
    bpp: float
    corner: tuple[int, int] | None = None  # top and left; by default, the crop lies in the middle


def _tile(pixels: Tensor, crop: Crop, caption: str) -> Image.Image:
    _, height, width = pixels.shape
    middle = max(height - SIDE, 0) // 2, max(width - SIDE, 0) // 2
    top, left = crop.corner or middle
    part = to_pillow(Picture(pixels[:, top : top + SIDE, left : left + SIDE]))
    tile = Image.new("RGB", (ZOOM * SIDE, ZOOM * SIDE + _CAPTION), "white")
    tile.paste(part.resize((ZOOM * part.width, ZOOM * part.height), Image.Resampling.NEAREST), (0, _CAPTION))
    ImageDraw.Draw(tile).text((0, 1), printable(caption), "black", font_size=_FONT_SIZE)
    return tile


def _row(crop: Crop, ours: Mapping[str, MeasuredCodec], peers: Mapping[str, MeasuredCodec]) -> list[Image.Image]:
    """One picture's tiles. Peers have the coarser controls, so the first of them sets the size that the rest meet."""
    size = round(crop.bpp * crop.image[0].numel() / 8)
    tiles: dict[str, Image.Image] = {}
    for name, codec in (*peers.items(), *ours.items()):
        own_size, pixels = codec.near(crop.image, size)
        if not tiles:
            size = own_size
        tiles[name] = _tile(pixels, crop, f"{name}: {own_size:,} bytes")
    original = _tile(crop.image, crop, crop.name)
    return [original, *(tiles[name] for name in (*ours, *peers))]


def crop_sheet(crops: Sequence[Crop], ours: Mapping[str, MeasuredCodec], peers: Mapping[str, MeasuredCodec]) -> bytes:
    """Draw the sheet, as a PNG."""
    rows = [_row(crop, ours, peers) for crop in crops]
    width = rows[0][0].width + _GAP
    height = rows[0][0].height + _GAP
    sheet = Image.new("RGB", (len(rows[0]) * width + _GAP, len(rows) * height + _GAP), "white")
    for i, row in enumerate(rows):
        for j, tile in enumerate(row):
            sheet.paste(tile, (_GAP + j * width, _GAP + i * height))
    data = io.BytesIO()
    sheet.save(data, "PNG")
    return data.getvalue()
