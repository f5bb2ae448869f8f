"""What a file says about its pixels, and its chunks in a stream. An older reader skips them."""

import struct
from collections.abc import Mapping
from typing import NamedTuple

from smvq_torch.errors import LimitError, StreamError

COLOUR, RESOLUTION, EXIF, XMP, TEXT = range(129, 134)  # chunk tags
MAX_METADATA_BYTES = 16 << 20
# PNG's chunks that say what the samples mean, with their lengths.
COLOUR_CHUNKS = {b"cICP": 4, b"mDCV": 24, b"cLLI": 8, b"sRGB": 1, b"gAMA": 4, b"cHRM": 32}
_SRGB_GAMMA = (45455).to_bytes(4, "big")
_DPI, _DPI_UNIT = struct.Struct("<II"), 10_000
MAX_DPI = (2**32 - 1) // _DPI_UNIT


class Metadata(NamedTuple):
    colour: tuple[tuple[bytes, bytes], ...] = ()  # names from COLOUR_CHUNKS, and their data
    dpi: tuple[float, float] | None = None  # across and down
    exif: bytes | None = None  # from the TIFF header on
    xmp: bytes | None = None
    text: tuple[tuple[str, str], ...] = ()  # PNG's keywords with their texts, or a comment

    def private(self) -> list[str]:
        """The names of the parts that may tell who, when and where. They are kept only on request."""
        return [name for name, part in (("EXIF", self.exif), ("XMP", self.xmp), ("text", self.text)) if part]

    def public(self) -> "Metadata":
        return Metadata(self.colour, self.dpi)

    def is_srgb(self) -> bool:
        """Whether its colour says only what is assumed of any picture."""
        chunks = dict(self.colour)
        older = {b"sRGB", b"gAMA", b"cHRM"}  # of which the first overrides the others
        return not chunks or chunks == {b"gAMA": _SRGB_GAMMA} or (b"sRGB" in chunks and set(chunks) <= older)


def check_metadata_size(size: int) -> None:
    if size > MAX_METADATA_BYTES:
        raise LimitError(f"its metadata take {size:,} bytes, over the limit of {MAX_METADATA_BYTES >> 20} MB")


def metadata_chunks(metadata: Metadata) -> list[tuple[int, bytes]]:
    colour, dpi, exif, xmp, text = metadata
    chunks = [
        (COLOUR, b"".join(name + data for name, data in colour)),
        (RESOLUTION, dpi and _DPI.pack(*(round(side * _DPI_UNIT) for side in dpi))),
        (EXIF, exif),
        (XMP, xmp),
        (TEXT, "".join(f"{part.replace(chr(0), '')}\0" for pair in text for part in pair).encode(errors="replace")),
    ]
    check_metadata_size(sum(len(data) for _, data in chunks if data))
    return [(tag, data) for tag, data in chunks if data]


def _colour(data: bytes) -> tuple[tuple[bytes, bytes], ...]:
    chunks: dict[bytes, bytes] = {}
    while data:
        name, end = data[:4], 4 + COLOUR_CHUNKS.get(data[:4], len(data))
        if end > len(data) or name in chunks:
            raise StreamError("damaged stream: its colour information cannot be read")
        chunks[name], data = data[4:end], data[end:]
    return tuple(chunks.items())


def read_metadata(chunks: Mapping[int, bytes]) -> Metadata:
    own = {tag: chunks.get(tag, b"") for tag in range(COLOUR, TEXT + 1)}
    check_metadata_size(sum(map(len, own.values())))
    *parts, rest = own[TEXT].decode(errors="replace").split("\0")
    if len(own[RESOLUTION]) not in (0, _DPI.size) or len(parts) % 2 or rest:
        raise StreamError("damaged stream: its metadata cannot be read")
    across, down = _DPI.unpack(own[RESOLUTION]) if own[RESOLUTION] else (0, 0)
    dpi = (across / _DPI_UNIT, down / _DPI_UNIT) if across and down else None
    text = tuple(zip(parts[::2], parts[1::2], strict=True))
    return Metadata(_colour(own[COLOUR]), dpi, own[EXIF] or None, own[XMP] or None, text)
