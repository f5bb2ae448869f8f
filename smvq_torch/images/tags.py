"""Converts the tags of Pillow's images to a picture's metadata, and back."""

import contextlib
import re
import struct
from collections.abc import Iterable
from typing import Any

from PIL import ExifTags, Image

from smvq_torch.bitstream.metadata import COLOUR_CHUNKS, MAX_DPI, Metadata
from smvq_torch.errors import DAMAGE
from smvq_torch.images import png
from smvq_torch.images.exif import EXIF_DIRECTORY, GPS_DIRECTORY, JPEG_PREFIX, says_more_than_orientation
from smvq_torch.images.xmp import without_announcements

DESCRIPTION = ExifTags.Base.ImageDescription.value
# A TIFF's own tags that tell about the picture, and not about its layout. They are kept as EXIF.
TELLING_TAGS = (
    DESCRIPTION,
    ExifTags.Base.DocumentName,
    ExifTags.Base.Make,
    ExifTags.Base.Model,
    ExifTags.Base.PageName,
    ExifTags.Base.DateTime,
    ExifTags.Base.Artist,
    ExifTags.Base.HostComputer,
    ExifTags.Base.Copyright,
)
NO_UNIT = 1  # of a TIFF's resolution
_JFIF_UNITS = (1, 2)  # the inch and the centimetre
_LEAST_DPI = 1e-3
_LAYOUT_NOTE = re.compile(r'\{"shape"|ImageJ=|.*OME>\s*$', re.DOTALL)  # descriptions that lay out a stack
_UNIT = 100_000  # of gAMA and cHRM


def checked_dpi(dpi: Any) -> tuple[float, float] | None:
    """Return it as two floats, or None if it is no pair of numbers that a stream can hold."""
    try:
        across, down = map(float, dpi)
    except (TypeError, ValueError, ZeroDivisionError):
        return None
    if _LEAST_DPI <= across <= MAX_DPI and _LEAST_DPI <= down <= MAX_DPI:
        return across, down
    return None


def _dpi(image: Image.Image) -> tuple[float, float] | None:
    """Return the dpi that the file states. Pillow makes one up for a TIFF or a JPEG that states none."""
    is_jpeg_without_unit = image.format in ("JPEG", "MPO") and image.info.get("jfif_unit") not in _JFIF_UNITS
    if image.format == "TIFF" or is_jpeg_without_unit:
        tags = image.getexif()
        if ExifTags.Base.XResolution not in tags or tags.get(ExifTags.Base.ResolutionUnit) == NO_UNIT:
            return None
    return checked_dpi(image.info.get("dpi"))


def exif_of_tiff(tags: Image.Exif) -> bytes | None:
    """Make EXIF of a TIFF's own directory, without the tags that lay out its pixels."""
    exif = Image.Exif()
    exif.update({tag: tags[tag] for tag in TELLING_TAGS if tag in tags})
    if _LAYOUT_NOTE.match(str(exif.get(DESCRIPTION))):
        del exif[DESCRIPTION]
    exif.update({tag: tags.get_ifd(tag) for tag in (EXIF_DIRECTORY, GPS_DIRECTORY) if tag in tags})
    return as_exif(exif)


def as_exif(exif: bytes | Image.Exif | None) -> bytes | None:
    """Return EXIF's bytes from its TIFF header on, or None if it states no more than an orientation."""
    data = exif.tobytes() if isinstance(exif, Image.Exif) else bytes(exif or b"")
    data = data.removeprefix(JPEG_PREFIX)
    return data if says_more_than_orientation(data) else None


def as_xmp(xmp: bytes | str | None) -> bytes | None:
    """Return XMP's bytes without its announcements of other parts, or None if nothing is left."""
    if isinstance(xmp, str):
        xmp = xmp.encode()
    if not isinstance(xmp, bytes):
        return None
    return without_announcements(xmp) or None


def _packed(numbers: Iterable[float]) -> bytes:
    """Return the body of a gAMA or cHRM chunk."""
    return b"".join(round(number * _UNIT).to_bytes(4, "big") for number in numbers)


def _unpacked(body: bytes) -> tuple[float, ...]:
    """Return the numbers of a gAMA or cHRM chunk."""
    return tuple(number / _UNIT for (number,) in struct.iter_unpack(">I", body))


def _colour_in(info: dict[Any, Any]) -> tuple[tuple[bytes, bytes], ...]:
    """Make colour chunks of the values in Pillow's `info`. If one is no fit number, there are none."""
    chunks = {}
    try:
        if "gamma" in info:
            chunks[b"gAMA"] = _packed([info["gamma"]])
        if "chromaticity" in info:
            chunks[b"cHRM"] = _packed(info["chromaticity"])
        if "srgb" in info:
            chunks[b"sRGB"] = bytes([info["srgb"]])
    except (TypeError, ValueError, OverflowError):
        return ()
    return tuple((name, body) for name, body in chunks.items() if len(body) == COLOUR_CHUNKS[name])


def colour_of(image: Image.Image) -> tuple[tuple[bytes, bytes], ...]:
    """Return an image's colour information as PNG's chunks. Ask before it is loaded: Pillow keeps nothing of cICP."""
    file = getattr(image, "fp", None)
    if image.format == "PNG" and file is not None and not getattr(file, "closed", False):
        return png.colour_chunks(file)
    if "colour_chunks" in image.info:
        return tuple(image.info["colour_chunks"])
    return _colour_in(image.info)


def _text(image: Image.Image) -> tuple[tuple[str, str], ...]:
    if image.format == "PNG":
        texts = dict(getattr(image, "text", {}))
    else:
        texts = dict(image.info.get("texts", ()))
        comment = image.info.get("comment")
        if isinstance(comment, bytes) and image.format != "JPEG2000":  # whose inventory reads the comments
            texts["Comment"] = comment.decode(errors="replace")
    return tuple((key, str(text)) for key, text in texts.items() if key != png.XMP_KEYWORD and text)


def metadata_of(image: Image.Image, colour: tuple[tuple[bytes, bytes], ...]) -> Metadata:
    """Return a loaded image's metadata. `colour` is from `colour_of`."""
    exif = as_exif(image.info.get("exif"))
    if image.format == "TIFF":
        with contextlib.suppress(*DAMAGE):  # the file's inventory tells of that
            exif = exif_of_tiff(image.getexif())
    return Metadata(colour=colour, dpi=_dpi(image), exif=exif, xmp=as_xmp(image.info.get("xmp")), text=_text(image))


def as_info(metadata: Metadata) -> dict[str, Any]:
    """Return metadata for an image's `info`, under the names that Pillow's readers use where they have one."""
    parts = {
        "colour_chunks": metadata.colour,
        "dpi": metadata.dpi,
        "xmp": metadata.xmp,
        "texts": metadata.text,
        "original_size": metadata.original_size,
    }
    info: dict[str, Any] = {name: part for name, part in parts.items() if part}
    if metadata.exif:
        info["exif"] = JPEG_PREFIX + metadata.exif
    for name, body in metadata.colour:
        if name == b"gAMA":
            info["gamma"] = _unpacked(body)[0]
        elif name == b"cHRM":
            info["chromaticity"] = _unpacked(body)
        elif name == b"sRGB":
            info["srgb"] = body[0]
    return info
