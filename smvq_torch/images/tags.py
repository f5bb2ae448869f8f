"""Converts the tags of Pillow's images to a picture's metadata, and back."""

import contextlib
import re
from typing import Any

from PIL import Image

from smvq_torch.bitstream.metadata import COLOUR_CHUNKS, MAX_DPI, Metadata
from smvq_torch.errors import DAMAGE
from smvq_torch.images import png
from smvq_torch.images.exif import EXIF_DIRECTORY, GPS_DIRECTORY, JPEG_PREFIX, says_more_than_orientation
from smvq_torch.images.xmp import without_announcements

_RESOLUTION, _RESOLUTION_UNIT, _NO_UNIT = 282, 296, 1  # TIFF's tags, and a unit
DESCRIPTION = 270
# And the document's name, the maker, the model, the page's name, the date, the artist, the computer and the copyright.
TELLING_TAGS = (DESCRIPTION, 269, 271, 272, 285, 306, 315, 316, 33432)
_LAYOUT_NOTE = re.compile(r'\{"shape"|ImageJ=|.*OME>\s*$', re.DOTALL)  # descriptions that lay out a stack
_UNIT = 100_000  # of gAMA and cHRM


def checked_dpi(dpi: Any) -> tuple[float, float] | None:
    try:
        across, down = map(float, dpi)
    except (TypeError, ValueError, ZeroDivisionError):
        return None
    return (across, down) if 1e-3 <= across <= MAX_DPI and 1e-3 <= down <= MAX_DPI else None


def _dpi(image: Image.Image) -> tuple[float, float] | None:
    """Pillow makes one up for a TIFF or a JPEG that states none."""
    if image.format == "TIFF" or (image.format in ("JPEG", "MPO") and image.info.get("jfif_unit") not in (1, 2)):
        tags = image.getexif()
        if _RESOLUTION not in tags or tags.get(_RESOLUTION_UNIT) == _NO_UNIT:
            return None
    return checked_dpi(image.info.get("dpi"))


def exif_of_tiff(tags: Image.Exif) -> bytes | None:
    """A TIFF's own directory, without the tags that lay out its pixels."""
    exif = Image.Exif()
    exif.update({tag: tags[tag] for tag in TELLING_TAGS if tag in tags})
    if _LAYOUT_NOTE.match(str(exif.get(DESCRIPTION))):
        del exif[DESCRIPTION]
    exif.update({tag: tags.get_ifd(tag) for tag in (EXIF_DIRECTORY, GPS_DIRECTORY) if tag in tags})
    return as_exif(exif)


def as_exif(exif: bytes | Image.Exif | None) -> bytes | None:
    data = (exif.tobytes() if isinstance(exif, Image.Exif) else bytes(exif or b"")).removeprefix(JPEG_PREFIX)
    return data if says_more_than_orientation(data) else None


def as_xmp(xmp: bytes | str | None) -> bytes | None:
    data = xmp.encode() if isinstance(xmp, str) else xmp if isinstance(xmp, bytes) else b""
    return without_announcements(data) or None


def colour_of(image: Image.Image) -> tuple[tuple[bytes, bytes], ...]:
    """Ask before the image is loaded: of cICP, Pillow keeps nothing."""
    file = getattr(image, "fp", None)
    info = image.info
    if image.format == "PNG" and file is not None and not getattr(file, "closed", False):
        return png.colour_chunks(file)
    if "colour_chunks" in info:
        return tuple(info["colour_chunks"])
    numbers = {b"gAMA": [info["gamma"]] if "gamma" in info else [], b"cHRM": info.get("chromaticity", [])}
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        chunks = {
            name: b"".join(round(n * _UNIT).to_bytes(4, "big") for n in values) for name, values in numbers.items()
        }
        chunks[b"sRGB"] = bytes([info["srgb"]]) if "srgb" in info else b""
        return tuple((name, data) for name, data in chunks.items() if len(data) == COLOUR_CHUNKS[name])
    return ()


def _text(image: Image.Image) -> tuple[tuple[str, str], ...]:
    texts = dict(getattr(image, "text", {}) if image.format == "PNG" else image.info.get("texts", ()))
    if image.format != "PNG" and isinstance(comment := image.info.get("comment"), bytes) and image.format != "JPEG2000":
        texts["Comment"] = comment.decode(errors="replace")
    return tuple((key, str(text)) for key, text in texts.items() if key != png.XMP_KEYWORD and text)


def metadata_of(image: Image.Image, colour: tuple[tuple[bytes, bytes], ...]) -> Metadata:
    """Of a loaded image."""
    exif = as_exif(image.info.get("exif"))
    if image.format == "TIFF":
        with contextlib.suppress(*DAMAGE):  # the file's inventory tells of that
            exif = exif_of_tiff(image.getexif())
    return Metadata(colour, _dpi(image), exif, as_xmp(image.info.get("xmp")), _text(image))


def as_info(metadata: Metadata) -> dict[str, Any]:
    """Under the names that Pillow's readers use, where they have one."""
    info = {"colour_chunks": metadata.colour, "dpi": metadata.dpi, "xmp": metadata.xmp, "texts": metadata.text}
    info = {name: value for name, value in (info | {"original_size": metadata.original_size}).items() if value}
    extras: dict[str, Any] = {"exif": JPEG_PREFIX + metadata.exif} if metadata.exif else {}
    for name, data in metadata.colour:
        numbers = tuple(int.from_bytes(data[k : k + 4], "big") / _UNIT for k in range(0, len(data), 4))
        known: dict[bytes, dict[str, Any]] = {
            b"gAMA": {"gamma": numbers[0]},
            b"cHRM": {"chromaticity": numbers},
            b"sRGB": {"srgb": data[0]},
        }
        extras |= known.get(name, {})
    return info | extras
