"""The inventory of a TIFF file: its pages and series, and the tags of the page that is read. tifffile parses them."""

import contextlib
import math
import re
import struct
import sys
from collections.abc import Iterator
from typing import IO, Any

from PIL import ExifTags, Image

from smvq_torch.bitstream.metadata import GEOREFERENCE_TAGS, PixelSize
from smvq_torch.errors import DAMAGE
from smvq_torch.images.exif import EXIF_DIRECTORY, GPS_DIRECTORY, ORIENTATION, UPRIGHT
from smvq_torch.images.inventory.findings import Inventory
from smvq_torch.images.notices import frames_notices, left_out, lost, unknown_parts
from smvq_torch.images.tags import TELLING_TAGS, as_xmp, checked_dpi, exif_of_tiff

XMP_TAG = ExifTags.Base.XMLPacket.value
NO_DATA_TAG = 42113  # GDAL's
_PROFILE = ExifTags.Base.InterColorProfile
_RESOLUTIONS = (ExifTags.Base.XResolution, ExifTags.Base.YResolution)
_WHITE_POINT = ExifTags.Base.WhitePoint
_PRIMARIES = ExifTags.Base.PrimaryChromaticities
_OLD_KIND = ExifTags.Base.SubfileType
_OLD_REDUCED = 2  # that tag's value for a reduced copy
_KEPT = {XMP_TAG, NO_DATA_TAG, _PROFILE, ORIENTATION, EXIF_DIRECTORY, GPS_DIRECTORY, *TELLING_TAGS, *GEOREFERENCE_TAGS}
# Sizes, samples, compression, strips, tiles, resolution, the writer's name, and ImageJ's lengths of its notes.
_LAYOUT = {*range(254, 260), 262, 266, 273, *range(277, 285), 292, 293, 296, 297, 305, 317, 320, *range(322, 326)}
_LAYOUT |= {330, 332, *range(338, 342), 347, *range(512, 522), *range(529, 533), 32997, 32998, 50674, 50838}
# By TIFF's number for the unit of resolution.
_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
_PER_INCH = {2: 1.0, 3: 2.54}
_IMAGEJ_LAYOUT = {"ImageJ", "images", "channels", "slices", "frames", "hyperstack", "mode", "unit", "loop"}
_TIFFFILE_LAYOUT = {"shape", "truncated"}
_JSON_KEY = re.compile(r'"(\w+)":')
_OME_SIZE = re.compile(r'PhysicalSize(X|Y|XUnit)="([^"]*)"')
_CHROMATICITY_UNIT = 100_000


def pages_of(tiff: Any) -> Iterator[Any]:
    """Yield every page once, each before those that hang from it."""
    seen = set()
    pending = [iter(tiff.pages)]
    while pending:
        page = None
        with contextlib.suppress(*DAMAGE):
            page = next(pending[-1], None)
        if page is None:
            pending.pop()
        elif page.offset not in seen:
            seen.add(page.offset)
            page = page.aspage()
            yield page
            with contextlib.suppress(*DAMAGE):
                pending.append(iter(page.pages or ()))


def is_full(page: Any) -> bool:
    """Return whether a page is a picture of its own, and neither a reduced copy nor a mask."""
    return not (page.is_reduced or page.is_mask or page.tags.valueof(_OLD_KIND) == _OLD_REDUCED)


def _frames(page: Any, pages: list[Any]) -> int:
    """Count the file's pictures. A stack may have a page for its first slice only, and say so in its description."""
    count = sum(other.imagedepth for other in pages if is_full(other))
    with contextlib.suppress(Exception):  # tifffile knows dozens of makers' descriptions, and any may be damaged
        if page.description:
            stacks = [series for series in page.parent.series if is_full(series.keyframe)]
            slices = sum(stack.size // stack.keyframe.size for stack in stacks)
            count = max(count, slices)
    return count


def _ome_sizes(page: Any) -> dict[str, str]:
    """Return the first X, Y and XUnit of a pixel that an OME description states."""
    if not page.is_ome:
        return {}
    return dict(reversed(_OME_SIZE.findall(page.description)))


def _note_resolution(inventory: Inventory, page: Any) -> None:
    """Keep the resolution as dpi, or else as a pixel size. OME's and ImageJ's descriptions overrule the tags."""
    unit = _UNITS.get(page.resolutionunit)
    imagej = page.parent.imagej_metadata or {}
    fractions = [page.tags.valueof(tag, default=(0, 1)) for tag in _RESOLUTIONS]
    density = [over / under for over, under in fractions]
    sizes = _ome_sizes(page)
    if "X" in sizes and "Y" in sizes:
        density = [1 / float(sizes[axis]) for axis in "XY"]
        unit = sizes.get("XUnit", "um").replace("µ", "u")
    elif "unit" in imagej:
        unit = str(imagej["unit"])
    else:
        per_inch = _PER_INCH.get(page.resolutionunit, 0)
        dpi = checked_dpi(per_inch * dots for dots in density)
        if dpi:
            inventory.keep(dpi=dpi)
            return
    if unit and all(sys.float_info.min < dots < math.inf for dots in density):
        inventory.keep(pixel_size=PixelSize(1 / density[0], 1 / density[1], unit))
    elif density[0] != density[1]:
        inventory.notices.append(left_out("pixel aspect ratio"))


def _packed(code: int, value: Any) -> bytes:
    if GEOREFERENCE_TAGS[code] == "s":
        return value.encode() if isinstance(value, str) else bytes(value)
    values = [value] if isinstance(value, int | float) else list(value)
    return struct.pack(f"<{len(values)}{GEOREFERENCE_TAGS[code]}", *values)


def _note_georeference(inventory: Inventory, page: Any) -> None:
    codes = [code for code in GEOREFERENCE_TAGS if code in page.tags]
    if not codes:
        return
    with contextlib.suppress(*DAMAGE):
        if page.tags.valueof(ORIENTATION, default=UPRIGHT) == UPRIGHT:  # it would not fit a turned picture
            inventory.keep(georeference=tuple((code, _packed(code, page.tags[code].value)) for code in codes))
            return
    inventory.notices.append(lost("georeference"))


def _exif(file: IO[bytes], page: Any) -> bytes | None:
    exif = Image.Exif()
    if EXIF_DIRECTORY in page.tags or GPS_DIRECTORY in page.tags:  # of which tifffile keeps no numbers or types
        exif.endian = page.parent.byteorder
        exif.bigtiff = page.parent.is_bigtiff
        exif.load_from_fp(file, page.offset)
    else:
        exif.update({tag: page.tags[tag].value for tag in TELLING_TAGS if page.tags.valueof(tag)})
    return exif_of_tiff(exif)


def _chromaticities(page: Any) -> bytes:
    fractions = [*page.tags[_WHITE_POINT].value, *page.tags[_PRIMARIES].value]
    pairs = zip(fractions[::2], fractions[1::2], strict=True)
    return struct.pack(">8I", *(round(_CHROMATICITY_UNIT * over / under) for over, under in pairs))


def _descriptions(page: Any) -> list[str]:
    """Return a notice for each description of a stack that says more than the stack's layout.

    Such a description is not kept with one slice of the stack.
    """
    makers = []
    if set(page.parent.imagej_metadata or ()) - _IMAGEJ_LAYOUT:
        makers.append("ImageJ")
    if page.is_ome:
        makers.append("OME")
    if page.is_shaped and set(_JSON_KEY.findall(page.description)) - _TIFFFILE_LAYOUT:
        makers.append("tifffile")
    return [left_out(f"{maker} description") for maker in makers]


def _has_deep_palette(page: Any) -> bool:
    """Return whether a palette needs its 16 bits. Writers widen 8-bit colours by a factor of 257 or of 256."""
    if page.colormap is None:
        return False
    return bool(((page.colormap % 257 > 0) & (page.colormap % 256 > 0)).any())


def take(file: IO[bytes], page: Any, pages: list[Any]) -> Inventory:
    inventory = Inventory(frames_notices(_frames(page, pages)), frames=1)
    known = _KEPT | _LAYOUT
    if any(other.is_mask and not other.is_reduced for other in pages if other is not page):
        inventory.notices.append(lost("transparency mask"))
    if _has_deep_palette(page):
        inventory.notices.append("its palette's colours were cut from 16 bits to 8")
    inventory.profile = page.iccprofile or None
    inventory.keep(xmp=as_xmp(page.tags.valueof(XMP_TAG)))
    _note_georeference(inventory, page)
    readers = {
        "resolution": lambda: _note_resolution(inventory, page),
        "EXIF": lambda: inventory.keep(exif=_exif(file, page)),
        "description": lambda: inventory.notices.extend(_descriptions(page)),
    }
    if NO_DATA_TAG in page.tags:
        readers["value for no data"] = lambda: inventory.keep(no_data=float(page.tags[NO_DATA_TAG].value))
    if _WHITE_POINT in page.tags and _PRIMARIES in page.tags:
        readers["chromaticities"] = lambda: inventory.keep_colour(b"cHRM", _chromaticities(page))
        known |= {_WHITE_POINT, _PRIMARIES}
    for name, read in readers.items():
        try:
            read()
        except (*DAMAGE, ArithmeticError):
            inventory.notices.append(f"its {name} cannot be read, and is left out")
    inventory.notices += unknown_parts("tag", (tag.name for tag in page.tags if tag.code not in known))
    return inventory
