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
_GAP, _CAPTION = 4, 18  # pixels


class Crop(NamedTuple):
    name: str
    image: Tensor  # all of it is coded
    bpp: float
    corner: tuple[int, int] | None = None  # top and left; by default, the crop lies in the middle


def _tile(pixels: Tensor, crop: Crop, caption: str) -> Image.Image:
    top, left = crop.corner or (max(side - SIDE, 0) // 2 for side in pixels.shape[1:])
    part = to_pillow(Picture(pixels[:, top : top + SIDE, left : left + SIDE]))
    tile = Image.new("RGB", (ZOOM * SIDE, ZOOM * SIDE + _CAPTION), "white")
    tile.paste(part.resize((ZOOM * part.width, ZOOM * part.height), Image.Resampling.NEAREST), (0, _CAPTION))
    ImageDraw.Draw(tile).text((0, 1), printable(caption), "black", font_size=_CAPTION - 5)
    return tile


def _row(crop: Crop, ours: Mapping[str, MeasuredCodec], peers: Mapping[str, MeasuredCodec]) -> list[Image.Image]:
    """Peers have the coarser controls, so the first of them sets the size that the others meet."""
    size = round(crop.bpp * crop.image[0].numel() / 8)
    found = dict[str, tuple[int, Tensor]]()
    for name, measured in (*peers.items(), *ours.items()):
        found[name] = measured.near(crop.image, size)
        size = next(iter(found.values()))[0]
    coded = (_tile(found[name][1], crop, f"{name}: {found[name][0]:,} bytes") for name in (*ours, *peers))
    return [_tile(crop.image, crop, crop.name), *coded]


def crop_sheet(crops: Sequence[Crop], ours: Mapping[str, MeasuredCodec], peers: Mapping[str, MeasuredCodec]) -> bytes:
    """A PNG."""
    rows = [_row(crop, ours, peers) for crop in crops]
    width, height = (side + _GAP for side in rows[0][0].size)
    sheet = Image.new("RGB", (len(rows[0]) * width + _GAP, len(rows) * height + _GAP), "white")
    data = io.BytesIO()
    for i, row in enumerate(rows):
        for j, tile in enumerate(row):
            sheet.paste(tile, (_GAP + j * width, _GAP + i * height))
    sheet.save(data, "PNG")
    return data.getvalue()
