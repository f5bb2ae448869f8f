"""The inventories of PNG, WebP, BMP and PNM files, and of whatever else Pillow reads."""

import math
import re
import struct

from PIL import Image

from smvq_torch.bitstream.metadata import COLOUR_CHUNKS
from smvq_torch.images import png
from smvq_torch.images.inventory.findings import Inventory
from smvq_torch.images.notices import as_name, left_out, lost, unknown_parts

_PNG_TEXTS = {b"tEXt", b"zTXt", b"iTXt"}
_PNG_CHUNKS = {b"IHDR", b"PLTE", b"IDAT", b"IEND", b"tRNS", b"iCCP", b"pHYs", b"eXIf", b"acTL", b"fcTL", b"fdAT"}
_PNG_GAIN_MAP = {b"gmAP", b"gdAT"}
_WEBP_CHUNKS = {b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ANIM", b"ANMF", b"ICCP", b"EXIF", b"XMP "}
_RIFF_HEADER = 12  # bytes
_CHUNK_HEADER = 8
_BMP_HEADER = 14  # bytes of the file's header. The bitmap's header follows.
# The least lengths of a bitmap's header that states a colour space, and of one that may have a profile.
_BMP_WITH_COLOUR = 108
_BMP_WITH_PROFILE = 124
# Places in a bitmap's header.
_BMP_SPACE = 56
_BMP_PROFILE = 112
# Colour spaces, whose names lie backwards in the file.
_BMP_EMBEDDED = b"DEBM"
_BMP_LINKED = b"KNIL"
_BMP_COMPRESSIONS = {4: "a JPEG inside", 5: "a PNG inside", 6: "alpha bit fields", 11: "CMYK", 12: "CMYK", 13: "CMYK"}
_PNM_SAMPLES = {b"P5": 1, b"P6": 3}  # of a pixel, by the signature
_PNM_BILEVEL = b"P4"
_PNM_COMMENT = re.compile(rb"#[ \t]*([^\r\n]+)")
_PNM_NUMBER = re.compile(rb"(\d+)\s$")
# What Pillow's readers put in `info`, and is either kept or says only how the file is laid out.
_PLAIN_INFO = {
    *("icc_profile", "exif", "xmp", "dpi", "comment", "transparency", "gamma", "srgb", "chromaticity"),
    *("compression", "version", "background", "duration", "loop", "orientation", "scale", "sizes", "extension"),
}


def _keyword(text: png.Chunk) -> bytes:
    keyword, _, _ = bytes(text.body[: png.KEYWORD_BYTES + 1]).partition(b"\0")
    return keyword


def _states_only_aspect_ratio(chunk: png.Chunk) -> bool:
    """Return whether it is a pHYs chunk with no unit, whose pixels are not square."""
    across, down, unit = chunk.body[:4], chunk.body[4:8], chunk.body[8:]
    return chunk.name == b"pHYs" and unit == b"\0" and across != down


def take_png(data: bytes) -> Inventory:
    inventory = Inventory()
    found = list(png.chunks(data))
    names = [chunk.name for chunk in found]
    if _PNG_GAIN_MAP & set(names):
        inventory.notices.append(lost("gain map"))
    known = {*_PNG_CHUNKS, *_PNG_TEXTS, *_PNG_GAIN_MAP, *COLOUR_CHUNKS}
    inventory.notices += unknown_parts("chunk", (as_name(name) for name in names if name not in known))
    keywords = [_keyword(chunk) for chunk in found if chunk.name in _PNG_TEXTS]
    if len(set(keywords)) < len(keywords):
        inventory.notices.append(left_out("earlier text under a repeated keyword"))
    if any(_states_only_aspect_ratio(chunk) for chunk in found):
        inventory.notices.append(left_out("pixel aspect ratio"))
    if found and found[-1].name == b"IEND" and data[found[-1].end :].strip(b"\0\r\n"):
        inventory.notices.append(left_out("data after the picture"))
    return inventory


def take_webp(data: bytes) -> Inventory:
    names = []
    start = _RIFF_HEADER
    while start + _CHUNK_HEADER <= len(data):
        name, length = struct.unpack_from("<4sI", data, start)
        names.append(name)
        start += _CHUNK_HEADER + length + length % 2
    return Inventory(unknown_parts("chunk", (as_name(name) for name in names if name not in _WEBP_CHUNKS)))


def take_bmp(data: bytes) -> Inventory:
    inventory = Inventory()
    header = data[_BMP_HEADER:]
    length = int.from_bytes(header[:4], "little")
    space = header[_BMP_SPACE : _BMP_SPACE + 4]
    is_calibrated = not any(space) and any(header[_BMP_SPACE:_BMP_WITH_COLOUR])  # it states end points and gammas
    if length >= _BMP_WITH_PROFILE and space == _BMP_EMBEDDED:
        start, size = struct.unpack_from("<II", header, _BMP_PROFILE)
        inventory.profile = header[start : start + size] or None
    elif length >= _BMP_WITH_COLOUR and (space == _BMP_LINKED or is_calibrated):
        inventory.notices.append(left_out("colour calibration"))
    return inventory


def bmp_variant(head: bytes) -> str:
    """Name the kind of a BMP that Pillow does not read."""
    length, bits, compression = struct.unpack_from("<I10xHI", head.ljust(_BMP_WITH_COLOUR, b"\0"), _BMP_HEADER)
    inner = _BMP_COMPRESSIONS.get(compression, f"{bits} bits a pixel, compression {compression}")
    return f"BMP with {inner} and a header of {length} bytes"


def _pnm_length(data: bytes, start: int, image: Image.Image) -> int:
    """Return how many bytes the samples take, which begin at `start`. Those in plain text may take the whole file."""
    signature = data[:2]
    if signature == _PNM_BILEVEL:
        return image.height * math.ceil(image.width / 8)
    end_of_header = data[max(start - 8, 0) : start]
    white = _PNM_NUMBER.search(end_of_header)
    if signature in _PNM_SAMPLES and white:
        sample_bytes = 2 if int(white[1]) > 255 else 1
        return image.width * image.height * _PNM_SAMPLES[signature] * sample_bytes
    return len(data)


def take_pnm(data: bytes, image: Image.Image) -> Inventory:
    inventory = Inventory()
    _, _, start, _ = image.tile[0]  # type: ignore[attr-defined]
    comments = _PNM_COMMENT.findall(data[:start])
    if comments:
        inventory.keep(text=(("Comment", b"\n".join(comments).decode(errors="replace")),))
    end = start + _pnm_length(data, start, image)
    rest = data[end:].strip()
    if rest.startswith(b"P"):
        inventory.notices.append(lost("next picture"))
    elif rest:
        inventory.notices.append(left_out("data after the picture"))
    return inventory


def take_other(image: Image.Image) -> Inventory:
    """Take the inventory of any other format, as far as Pillow's `info` tells it."""
    names = [str(key) for key in image.info if key not in _PLAIN_INFO]
    if "extension" in image.info:  # of a GIF
        application = image.info["extension"][0]
        if not application.startswith(b"NETSCAPE"):  # which only says how often it loops
            names.append(as_name(application))
    icon_sizes = image.info.get("sizes", ())
    return Inventory(unknown_parts("field", names), frames=len(icon_sizes) or None)
