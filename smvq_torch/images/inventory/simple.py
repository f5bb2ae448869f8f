"""The inventories of PNG, WebP, BMP and PNM files, and of whatever else Pillow reads."""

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
_RIFF_HEADER, _CHUNK_HEADER = 12, 8
_BMP_HEADER, _BMP_WITH_COLOUR, _BMP_WITH_PROFILE = 14, 108, 124  # bytes of the file's header, and of the next
_BMP_SPACE, _BMP_PROFILE = 56, 112  # places in that
_BMP_COMPRESSIONS = {4: "a JPEG inside", 5: "a PNG inside", 6: "alpha bit fields", 11: "CMYK", 12: "CMYK", 13: "CMYK"}
_PNM_SAMPLES = {b"P5": 1, b"P6": 3}
_PNM_NUMBER = re.compile(rb"(\d+)\s$")
# What Pillow's readers put in `info`, and is either kept or says only how the file is laid out.
_PLAIN_INFO = {
    *("icc_profile", "exif", "xmp", "dpi", "comment", "transparency", "gamma", "srgb", "chromaticity"),
    *("compression", "version", "background", "duration", "loop", "orientation", "scale", "sizes", "extension"),
}


def take_png(data: bytes) -> Inventory:
    inventory = Inventory()
    found = list(png.chunks(data))
    names = [name for name, _, _ in found]
    if _PNG_GAIN_MAP & set(names):
        inventory.notices.append(lost("gain map"))
    known = {*_PNG_CHUNKS, *_PNG_TEXTS, *_PNG_GAIN_MAP, *COLOUR_CHUNKS}
    inventory.notices += unknown_parts("chunk", (as_name(name) for name in names if name not in known))
    keywords = [bytes(body[:80]).partition(b"\0")[0] for name, body, _ in found if name in _PNG_TEXTS]
    if len(set(keywords)) < len(keywords):
        inventory.notices.append(left_out("earlier text under a repeated keyword"))
    if any(name == b"pHYs" and body[8:] == b"\0" and body[:4] != body[4:8] for name, body, _ in found):
        inventory.notices.append(left_out("pixel aspect ratio"))
    if names[-1:] == [b"IEND"] and data[found[-1][2] :].strip(b"\0\r\n"):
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
    if length >= _BMP_WITH_PROFILE and space == b"DEBM":
        start, size = struct.unpack_from("<II", header, _BMP_PROFILE)
        inventory.profile = header[start : start + size] or None
    elif length >= _BMP_WITH_COLOUR and (
        space == b"KNIL" or (not any(space) and any(header[_BMP_SPACE:_BMP_WITH_COLOUR]))
    ):
        inventory.notices.append(left_out("colour calibration"))
    return inventory


def bmp_variant(head: bytes) -> str:
    """Names the kind of a BMP that Pillow does not read."""
    length, bits, compression = struct.unpack_from("<I10xHI", head.ljust(_BMP_WITH_COLOUR, b"\0"), _BMP_HEADER)
    inner = _BMP_COMPRESSIONS.get(compression, f"{bits} bits a pixel, compression {compression}")
    return f"BMP with {inner} and a header of {length} bytes"


def take_pnm(data: bytes, image: Image.Image) -> Inventory:
    inventory, start = Inventory(), image.tile[0][2]  # type: ignore[attr-defined]
    if comments := re.findall(rb"#[ \t]*([^\r\n]+)", data[:start]):
        inventory.keep(text=(("Comment", b"\n".join(comments).decode(errors="replace")),))
    if data[:2] in _PNM_SAMPLES and (white := _PNM_NUMBER.search(data[max(start - 8, 0) : start])):
        length = image.width * image.height * _PNM_SAMPLES[data[:2]] * (1 + (int(white[1]) > 255))
    else:
        length = image.height * -(-image.width // 8) if data[:2] == b"P4" else len(data)
    if rest := data[start + length :].strip():
        inventory.notices.append(lost("next picture") if rest[:1] == b"P" else left_out("data after the picture"))
    return inventory


def take_other(image: Image.Image) -> Inventory:
    """As far as Pillow tells."""
    names = [str(key) for key in image.info if key not in _PLAIN_INFO]
    application = image.info.get("extension", (b"NETSCAPE",))[0]  # of a GIF
    names += [] if application.startswith(b"NETSCAPE") else [as_name(application)]
    return Inventory(unknown_parts("field", names), frames=len(image.info.get("sizes", ())) or None)
