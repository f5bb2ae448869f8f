"""Accounts for what a file holds beside its first picture's samples.

Each module walks one family of formats. It knows the parts that are kept and those that only lay the file out, and
names every other part in a notice. So a part that nobody foresaw is reported, and does not vanish. Thumbnails and other
reduced copies are left out without a notice, since the picture can make them again.
"""

from collections.abc import Callable
from typing import IO

from PIL import Image

from smvq_torch.images.inventory import heif, jpeg, simple
from smvq_torch.images.inventory.findings import Inventory

_TAKERS: dict[str | None, Callable[[bytes], Inventory]] = {
    "AVIF": heif.take,
    "BMP": simple.take_bmp,
    "JPEG": jpeg.take,
    "MPO": jpeg.take,
    "PNG": simple.take_png,
    "WEBP": simple.take_webp,
}


def whole(file: IO[bytes]) -> bytes:
    """Return all of a file's bytes, and leave its position as it was."""
    before = file.tell()
    file.seek(0)
    data = file.read()
    file.seek(before)
    return data


def inventory_of(file: IO[bytes], image: Image.Image) -> Inventory:
    """Take the inventory of a file that Pillow has opened, and not yet loaded."""
    if image.format == "PPM":
        return simple.take_pnm(whole(file), image)
    if image.format in _TAKERS:
        return _TAKERS[image.format](whole(file))
    return simple.take_other(image)
