"""Reads and writes the parts of PNG that Pillow leaves out: 16-bit colour, and some chunks."""

import itertools
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import IO

from smvq_torch.bitstream.metadata import COLOUR_CHUNKS, Metadata

SIGNATURE = b"\x89PNG\r\n\x1a\n"
XMP_KEYWORD = "XML:com.adobe.xmp"
_AFTER_HEADER = 33
_INCH = 0.0254  # metres
_KEYWORD_BYTES = 79


def chunks(data: bytes) -> Iterator[tuple[bytes, memoryview, int]]:
    """Each one's name and body, and where it ends."""
    start = len(SIGNATURE)
    name = b""
    while start + 8 <= len(data) and name != b"IEND":
        length, name = struct.unpack_from(">I4s", data, start)
        body = memoryview(data)[start + 8 : start + 8 + length]
        start = start + 12 + length
        yield name, body, start


def colour_chunks(file: IO[bytes]) -> tuple[tuple[bytes, bytes], ...]:
    """The file's position is left as it was."""
    before = file.tell()
    found = {}
    file.seek(len(SIGNATURE))
    while len(head := file.read(8)) == 8 and head[4:] != b"IDAT":
        length = int.from_bytes(head[:4], "big")
        start = file.tell()
        if COLOUR_CHUNKS.get(head[4:]) == length and len(data := file.read(length)) == length:
            found[head[4:]] = data
        file.seek(start + length + 4)
    file.seek(before)
    return tuple(found.items())


def _chunk(name: bytes, data: bytes) -> bytes:
    return len(data).to_bytes(4, "big") + name + data + zlib.crc32(name + data).to_bytes(4, "big")


def _text(keyword: str, text: bytes) -> tuple[bytes, bytes]:
    return b"iTXt", (keyword.encode("latin-1", "replace")[:_KEYWORD_BYTES] or b"Comment") + bytes(5) + text


def with_chunks(png: bytes, profile: bytes | None, metadata: Metadata, key: Sequence[int]) -> bytes:
    added = [*metadata.colour, *(_text(keyword, text.encode()) for keyword, text in metadata.text)]
    if profile:
        added.append((b"iCCP", b"ICC Profile\0\0" + zlib.compress(profile)))
    if key:
        added.append((b"tRNS", struct.pack(f">{len(key)}H", *key)))
    if metadata.dpi:
        added.append((b"pHYs", struct.pack(">IIB", *(round(side / _INCH) for side in metadata.dpi), 1)))
    if metadata.exif:
        added.append((b"eXIf", metadata.exif))
    if metadata.xmp:
        added.append(_text(XMP_KEYWORD, metadata.xmp))
    return b"".join([png[:_AFTER_HEADER], *itertools.starmap(_chunk, added), memoryview(png)[_AFTER_HEADER:]])
