"""What a file says about its pixels, and its chunks in a stream. An older reader skips them."""

import math
import struct
from collections.abc import Mapping
from typing import Any, NamedTuple

from smvq_torch.errors import LimitError, StreamError

# Chunk tags.
COLOUR = 129
RESOLUTION = 130
EXIF = 131
XMP = 132
TEXT = 133
PIXEL_SIZE = 134
NO_DATA = 135
GEOREFERENCE = 136
PACKED_FROM = 137
ORIGINAL_SIZE = 138
PLANAR = 139

MAX_METADATA_BYTES = 16 << 20
# PNG's chunks that say what the samples mean, with their lengths.
COLOUR_CHUNKS = {b"cICP": 4, b"mDCV": 24, b"cLLI": 8, b"sRGB": 1, b"gAMA": 4, b"cHRM": 32}
_NAME_BYTES = 4  # of such a chunk
_SRGB_GAMMA = (45455).to_bytes(4, "big")
_HDR_CURVES = (16, 18)  # PQ and HLG, as cICP numbers them
_DPI_UNIT = 10_000
MAX_DPI = (2**32 - 1) // _DPI_UNIT
# GeoTIFF's and GDAL's tags, with the `struct` type of their values.
GEOREFERENCE_TAGS = {
    33550: "d",  # ModelPixelScale
    33920: "d",  # IntergraphMatrix
    33922: "d",  # ModelTiepoint
    34264: "d",  # ModelTransformation
    34735: "H",  # GeoKeyDirectory
    34736: "d",  # GeoDoubleParams
    34737: "s",  # GeoAsciiParams
    42112: "s",  # GDAL_METADATA
    50844: "d",  # RPCCoefficient
}

_DPI = struct.Struct("<II")  # across and down, in dots for _DPI_UNIT inches
_SIZE = struct.Struct("<II")  # the original width and height
_SIDES = struct.Struct("<dd")  # a pixel's width and height
_NUMBER = struct.Struct("<d")  # the value that stands for no data
_TAG = struct.Struct("<HI")  # a georeference tag's code and length


class PixelSize(NamedTuple):
    """A pixel's width and height in a unit other than the inch, as microscopes state it."""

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
        """Returns the names of the parts that may tell who, when and where. They are kept only on request."""
        parts = {"EXIF": self.exif, "XMP": self.xmp, "text": self.text, "georeference": self.georeference}
        return [name for name, part in parts.items() if part]

    def public(self) -> "Metadata":
        """Returns a copy without the `private` parts."""
        return self._replace(exif=None, xmp=None, text=(), georeference=())

    def is_hdr(self) -> bool:
        code_points = dict(self.colour).get(b"cICP")  # the primaries, the transfer curve, the matrix and the range
        return code_points is not None and code_points[1] in _HDR_CURVES

    def is_srgb(self) -> bool:
        """Whether its colour says only what is assumed of any picture."""
        chunks = dict(self.colour)
        if b"sRGB" in chunks:
            return set(chunks) <= {b"sRGB", b"gAMA", b"cHRM"}  # it overrides the other two
        return not chunks or chunks == {b"gAMA": _SRGB_GAMMA}


def check_metadata_size(size: int) -> None:
    if size > MAX_METADATA_BYTES:
        raise LimitError(f"its metadata take {size:,} bytes, over the limit of {MAX_METADATA_BYTES >> 20} MB")


def metadata_chunks(metadata: Metadata) -> list[tuple[int, bytes]]:
    """Returns the tag and the data of a chunk for each part that the metadata have, in the order of the tags."""
    chunks: dict[int, bytes | None] = {
        COLOUR: b"".join(name + data for name, data in metadata.colour),
        EXIF: metadata.exif,
        XMP: metadata.xmp,
        TEXT: b"".join(_terminated(keyword) + _terminated(text) for keyword, text in metadata.text),
        GEOREFERENCE: b"".join(_TAG.pack(code, len(data)) + data for code, data in metadata.georeference),
        PACKED_FROM: metadata.packed_from.encode(),
    }
    if metadata.dpi:
        chunks[RESOLUTION] = _DPI.pack(*(round(side * _DPI_UNIT) for side in metadata.dpi))
    if metadata.pixel_size:
        across, down, unit = metadata.pixel_size
        chunks[PIXEL_SIZE] = _SIDES.pack(across, down) + unit.encode(errors="replace")
    if metadata.no_data is not None:
        chunks[NO_DATA] = _NUMBER.pack(metadata.no_data)
    if metadata.original_size:
        chunks[ORIGINAL_SIZE] = _SIZE.pack(*metadata.original_size)
    if metadata.planar:
        chunks[PLANAR] = bytes([1])
    present = sorted((tag, data) for tag, data in chunks.items() if data)
    check_metadata_size(sum(len(data) for _, data in present))
    return present


def _terminated(text: str) -> bytes:
    """Returns the text in UTF-8, with a zero byte at its end and none within it."""
    return text.replace("\0", "").encode(errors="replace") + b"\0"


def _colour(data: bytes) -> tuple[tuple[bytes, bytes], ...]:
    chunks: dict[bytes, bytes] = {}
    while data:
        name, data = data[:_NAME_BYTES], data[_NAME_BYTES:]
        length = COLOUR_CHUNKS.get(name)
        if length is None or length > len(data) or name in chunks:
            raise StreamError("damaged stream: its colour information cannot be read")
        chunks[name], data = data[:length], data[length:]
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
        code, length = _TAG.unpack_from(data)
        data = data[_TAG.size :]
        _expect(code in GEOREFERENCE_TAGS and code not in tags and length <= len(data))
        _expect(length % struct.calcsize(GEOREFERENCE_TAGS[code]) == 0)
        tags[code], data = data[:length], data[length:]
    return tuple(tags.items())


def _text(data: bytes) -> tuple[tuple[str, str], ...]:
    *parts, rest = data.decode(errors="replace").split("\0")
    _expect(len(parts) % 2 == 0 and not rest)
    keywords, texts = parts[::2], parts[1::2]
    return tuple(zip(keywords, texts, strict=True))


def _fields(layout: struct.Struct, data: bytes) -> tuple[Any, ...] | None:
    """Returns the fields of a chunk of fixed length, or None if the stream lacks it."""
    if not data:
        return None
    _expect(len(data) == layout.size)
    return layout.unpack(data)


def read_metadata(chunks: Mapping[int, bytes]) -> Metadata:
    """Returns the metadata in a stream's chunks, which are given by tag."""
    by_tag = {tag: chunks.get(tag, b"") for tag in range(COLOUR, PLANAR + 1)}
    check_metadata_size(sum(map(len, by_tag.values())))
    text = _text(by_tag[TEXT])
    across, down = _fields(_DPI, by_tag[RESOLUTION]) or (0, 0)
    no_data = _fields(_NUMBER, by_tag[NO_DATA])
    original_size = _fields(_SIZE, by_tag[ORIGINAL_SIZE])
    return Metadata(
        colour=_colour(by_tag[COLOUR]),
        dpi=(across / _DPI_UNIT, down / _DPI_UNIT) if across and down else None,
        exif=by_tag[EXIF] or None,
        xmp=by_tag[XMP] or None,
        text=text,
        pixel_size=_pixel_size(by_tag[PIXEL_SIZE]) if by_tag[PIXEL_SIZE] else None,
        no_data=no_data[0] if no_data else None,
        georeference=_georeference(by_tag[GEOREFERENCE]),
        packed_from=by_tag[PACKED_FROM].decode(errors="replace"),
        original_size=original_size,
        planar=bool(by_tag[PLANAR]),
    )
