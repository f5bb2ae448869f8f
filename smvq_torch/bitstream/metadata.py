"""What a file says about its pixels, and its chunks in a stream. An older reader skips them."""

import math
import struct
from collections.abc import Mapping
from typing import NamedTuple

from smvq_torch.errors import LimitError, StreamError

COLOUR, RESOLUTION, EXIF, XMP, TEXT, PIXEL_SIZE, NO_DATA, GEOREFERENCE, PACKED_FROM = range(129, 138)  # chunk tags
ORIGINAL_SIZE, PLANAR = 138, 139
MAX_METADATA_BYTES = 16 << 20
# PNG's chunks that say what the samples mean, with their lengths.
COLOUR_CHUNKS = {b"cICP": 4, b"mDCV": 24, b"cLLI": 8, b"sRGB": 1, b"gAMA": 4, b"cHRM": 32}
_SRGB_GAMMA = (45455).to_bytes(4, "big")
_HDR_CURVES = (16, 18)  # PQ and HLG, as cICP numbers them
_DPI = struct.Struct("<II")
_DPI_UNIT = 10_000
_SIZE = struct.Struct("<II")
MAX_DPI = (2**32 - 1) // _DPI_UNIT
# GeoTIFF's and GDAL's tags, with the `struct` type of their values.
GEOREFERENCE_TAGS = {33550: "d", 33920: "d", 33922: "d", 34264: "d", 34735: "H", 34736: "d", 34737: "s"}
GEOREFERENCE_TAGS |= {42112: "s", 50844: "d"}
_SIDES, _NUMBER, _TAG = struct.Struct("<dd"), struct.Struct("<d"), struct.Struct("<HI")


class PixelSize(NamedTuple):
    """In a unit other than the inch, as microscopes state it."""

    across: float
    down: float
    unit: str

    @property
    def density(self) -> tuple[float, float]:
        return 1 / self.across, 1 / self.down


class Metadata(NamedTuple):
    colour: tuple[tuple[bytes, bytes], ...] = ()  # names from COLOUR_CHUNKS, and their data
    dpi: tuple[float, float] | None = None  # across and down
    exif: bytes | None = None  # from the TIFF header on
    xmp: bytes | None = None
    text: tuple[tuple[str, str], ...] = ()  # PNG's keywords with their texts, or a comment
    pixel_size: PixelSize | None = None
    no_data: float | None = None  # the value of a sample that was not measured
    georeference: tuple[tuple[int, bytes], ...] = ()  # codes from GEOREFERENCE_TAGS, and their little-endian values
    packed_from: str = ""  # in a stream that `pack` wrote: Pillow's name for the format of its file
    original_size: tuple[int, int] | None = None  # if `pack` scaled it down: the width and the height that it had
    planar: bool = False  # whether its TIFF file held one band after the other

    def private(self) -> list[str]:
        """The names of the parts that may tell who, when and where. They are kept only on request."""
        parts = {"EXIF": self.exif, "XMP": self.xmp, "text": self.text, "georeference": self.georeference}
        return [name for name, part in parts.items() if part]

    def public(self) -> "Metadata":
        return self._replace(exif=None, xmp=None, text=(), georeference=())

    def is_hdr(self) -> bool:
        return dict(self.colour).get(b"cICP", bytes(2))[1] in _HDR_CURVES

    def is_srgb(self) -> bool:
        """Whether its colour says only what is assumed of any picture."""
        chunks = dict(self.colour)
        older = {b"sRGB", b"gAMA", b"cHRM"}  # of which the first overrides the others
        return not chunks or chunks == {b"gAMA": _SRGB_GAMMA} or (b"sRGB" in chunks and set(chunks) <= older)


def check_metadata_size(size: int) -> None:
    if size > MAX_METADATA_BYTES:
        raise LimitError(f"its metadata take {size:,} bytes, over the limit of {MAX_METADATA_BYTES >> 20} MB")


def metadata_chunks(metadata: Metadata) -> list[tuple[int, bytes]]:
    colour, dpi, exif, xmp, text, size, no_data, georeference, packed_from, original_size, planar = metadata
    chunks = [
        (COLOUR, b"".join(name + data for name, data in colour)),
        (RESOLUTION, dpi and _DPI.pack(*(round(side * _DPI_UNIT) for side in dpi))),
        (EXIF, exif),
        (XMP, xmp),
        (TEXT, "".join(f"{part.replace(chr(0), '')}\0" for pair in text for part in pair).encode(errors="replace")),
        (PIXEL_SIZE, size and _SIDES.pack(size.across, size.down) + size.unit.encode(errors="replace")),
        (NO_DATA, None if no_data is None else _NUMBER.pack(no_data)),
        (GEOREFERENCE, b"".join(_TAG.pack(code, len(data)) + data for code, data in georeference)),
        (PACKED_FROM, packed_from.encode()),
        (ORIGINAL_SIZE, original_size and _SIZE.pack(*original_size)),
        (PLANAR, bytes([1]) if planar else None),
    ]
    check_metadata_size(sum(len(data) for _, data in chunks if data))
    return [(tag, data) for tag, data in chunks if data]


def _colour(data: bytes) -> tuple[tuple[bytes, bytes], ...]:
    chunks: dict[bytes, bytes] = {}
    while data:
        name = data[:4]
        end = 4 + COLOUR_CHUNKS.get(data[:4], len(data))
        if end > len(data) or name in chunks:
            raise StreamError("damaged stream: its colour information cannot be read")
        chunks[name], data = data[4:end], data[end:]
    return tuple(chunks.items())


def _expect(holds: bool) -> None:
    if not holds:
        raise StreamError("damaged stream: its metadata cannot be read")


def _pixel_size(data: bytes) -> PixelSize:
    _expect(len(data) > _SIDES.size)
    across, down = _SIDES.unpack_from(data)
    _expect(0 < across < math.inf and 0 < down < math.inf)
    return PixelSize(across, down, data[_SIDES.size :].decode(errors="replace"))


def _georeference(data: bytes) -> tuple[tuple[int, bytes], ...]:
    tags: dict[int, bytes] = {}
    while data:
        _expect(len(data) >= _TAG.size)
        (code, length) = _TAG.unpack_from(data)
        data = data[_TAG.size :]
        _expect(code in GEOREFERENCE_TAGS and code not in tags and length <= len(data))
        _expect(length % struct.calcsize(GEOREFERENCE_TAGS[code]) == 0)
        tags[code], data = data[:length], data[length:]
    return tuple(tags.items())


def read_metadata(chunks: Mapping[int, bytes]) -> Metadata:
    by_tag = {tag: chunks.get(tag, b"") for tag in range(COLOUR, PLANAR + 1)}
    check_metadata_size(sum(map(len, by_tag.values())))
    *parts, rest = by_tag[TEXT].decode(errors="replace").split("\0")
    _expect(len(by_tag[RESOLUTION]) in (0, _DPI.size) and len(by_tag[NO_DATA]) in (0, _NUMBER.size))
    _expect(len(parts) % 2 == 0 and not rest and len(by_tag[ORIGINAL_SIZE]) in (0, _SIZE.size))
    across, down = _DPI.unpack(by_tag[RESOLUTION]) if by_tag[RESOLUTION] else (0, 0)
    return Metadata(
        colour=_colour(by_tag[COLOUR]),
        dpi=(across / _DPI_UNIT, down / _DPI_UNIT) if across and down else None,
        exif=by_tag[EXIF] or None,
        xmp=by_tag[XMP] or None,
        text=tuple(zip(parts[::2], parts[1::2], strict=True)),
        pixel_size=_pixel_size(by_tag[PIXEL_SIZE]) if by_tag[PIXEL_SIZE] else None,
        no_data=_NUMBER.unpack(by_tag[NO_DATA])[0] if by_tag[NO_DATA] else None,
        georeference=_georeference(by_tag[GEOREFERENCE]),
        packed_from=by_tag[PACKED_FROM].decode(errors="replace"),
        original_size=_SIZE.unpack(by_tag[ORIGINAL_SIZE]) if by_tag[ORIGINAL_SIZE] else None,
        planar=bool(by_tag[PLANAR]),
    )
