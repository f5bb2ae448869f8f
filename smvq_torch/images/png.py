"""Reads and writes the parts of PNG that Pillow leaves out: 16-bit colour, and some chunks."""

import io
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import IO, NamedTuple

from PIL import PngImagePlugin

from smvq_torch.bitstream.metadata import COLOUR_CHUNKS, Metadata

SIGNATURE = b"\x89PNG\r\n\x1a\n"
XMP_KEYWORD = "XML:com.adobe.xmp"
KEYWORD_BYTES = 79  # at most
_CHUNK_HEAD = struct.Struct(">I4s")  # the body's length, and the name
_CHECKSUM_BYTES = 4
_AFTER_HEADER = 33  # bytes of the signature and the IHDR chunk
_PLAIN_TEXT = bytes(5)  # after an iTXt's keyword: its end, no compression, no language and no translation
_INCH = 0.0254  # metres
_PER_METRE = 1  # the unit of pHYs


class Chunk(NamedTuple):
    name: bytes
    body: memoryview
    end: int  # in the file


def chunks(data: bytes) -> Iterator[Chunk]:
    """Yield a file's chunks, up to IEND."""
    start = len(SIGNATURE)
    while start + _CHUNK_HEAD.size <= len(data):
        length, name = _CHUNK_HEAD.unpack_from(data, start)
        body_start = start + _CHUNK_HEAD.size
        end = body_start + length + _CHECKSUM_BYTES
        yield Chunk(name, memoryview(data)[body_start : body_start + length], end)
        if name == b"IEND":
            return
        start = end


def colour_chunks(file: IO[bytes]) -> tuple[tuple[bytes, bytes], ...]:
    """Return the names and bodies of the colour chunks before the pixels, and leave the file's position as it was."""
    before = file.tell()
    found = {}
    file.seek(len(SIGNATURE))
    while len(head := file.read(_CHUNK_HEAD.size)) == _CHUNK_HEAD.size:
        length, name = _CHUNK_HEAD.unpack(head)
        if name == b"IDAT":
            break
        end = file.tell() + length + _CHECKSUM_BYTES
        if COLOUR_CHUNKS.get(name) == length:
            body = file.read(length)
            if len(body) == length:
                found[name] = body
        file.seek(end)
    file.seek(before)
    return tuple(found.items())


def _text(keyword: str, text: bytes) -> tuple[bytes, bytes]:
    encoded = keyword.encode("latin-1", "replace")[:KEYWORD_BYTES] or b"Comment"
    return b"iTXt", encoded + _PLAIN_TEXT + text


def with_chunks(png: bytes, profile: bytes | None, metadata: Metadata, key: Sequence[int]) -> bytes:
    """Insert a profile, metadata and a colour key after a PNG file's header."""
    added = list(metadata.colour)
    added += [_text(keyword, text.encode()) for keyword, text in metadata.text]
    if profile:
        added.append((b"iCCP", b"ICC Profile\0\0" + zlib.compress(profile)))
    if key:
        added.append((b"tRNS", struct.pack(f">{len(key)}H", *key)))
    if metadata.dpi:
        across, down = metadata.dpi
        added.append((b"pHYs", struct.pack(">IIB", round(across / _INCH), round(down / _INCH), _PER_METRE)))
    if metadata.exif:
        added.append((b"eXIf", metadata.exif))
    if metadata.xmp:
        added.append(_text(XMP_KEYWORD, metadata.xmp))
    inserted = io.BytesIO()
    for name, body in added:
        PngImagePlugin.putchunk(inserted, name, body)
    return b"".join([png[:_AFTER_HEADER], inserted.getvalue(), memoryview(png)[_AFTER_HEADER:]])
