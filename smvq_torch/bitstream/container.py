"""The container. See docs/format.md. Reading one needs neither torch nor numba."""

import functools
import zlib
from typing import NamedTuple

from smvq_torch.errors import LimitError, OptionError, StreamError

MAGIC = b"SMVQ"
VERSION = 2  # the newest. A stream that needs nothing new is written as version 1.
MAX_PIXELS = 500_000_000
MAX_SIDE = 1 << 20
_HARD_PIXEL_LIMIT = 1 << 34  # slots are 32-bit
# Chunk tags. A reader skips an unknown tag of 128 or more, and refuses any other.
CODE, ALPHA, PROFILE = 1, 2, 128
_MAX_OPTIONS, _MAX_CHUNKS = 32, 64


class Stream(NamedTuple):
    method: int
    options: tuple[int, ...]
    width: int
    height: int
    channels: int  # 1 or 3, without alpha
    model: bytes
    codes: tuple[bytes, ...]
    alpha: bytes | None = None
    profile: bytes | None = None
    version: int = 1


def check_size(width: int, height: int, max_pixels: int | None) -> None:
    """Called before anything of that size is allocated."""
    limit = MAX_PIXELS if max_pixels is None else max_pixels
    if isinstance(limit, bool) or not isinstance(limit, int) or limit < 1:
        raise OptionError(f"max_pixels must be a whole number of at least 1, not {limit!r}")
    if max(width, height) > MAX_SIDE or width * height > _HARD_PIXEL_LIMIT:
        raise LimitError(f"{width}×{height} is more than the format holds: {MAX_SIDE:,} a side and 2**34 pixels")
    if width * height > limit:
        raise LimitError(
            f"{width}×{height} is over the limit of {limit:,} pixels; raise it with max_pixels (--max-pixels)"
        )


@functools.lru_cache(1024)
def _varint(value: int) -> bytes:
    result = bytearray()
    while value >= 128:
        result.append(value & 127 | 128)
        value >>= 7
    result.append(value)
    return bytes(result)


def pack(stream: Stream) -> bytes:
    numbers = (
        stream.version,
        stream.method,
        len(stream.options),
        *stream.options,
        stream.width,
        stream.height,
        stream.channels,
    )
    parts = [MAGIC, *map(_varint, numbers), stream.model]
    chunks = [(PROFILE, stream.profile), (ALPHA, stream.alpha), *((CODE, code) for code in stream.codes)]
    present = [(tag, data) for tag, data in chunks if data is not None]
    parts.append(_varint(len(present)))
    for tag, data in present:
        parts += [bytes([tag]), _varint(len(data)), data]
    body = b"".join(parts)
    return body + zlib.crc32(body).to_bytes(4, "little")


class _Cursor:
    def __init__(self, data: bytes, position: int, end: int) -> None:
        self.data, self.position, self.end = data, position, end

    def take(self, count: int) -> bytes:
        if count > self.end - self.position:
            raise StreamError("damaged stream: a field runs past its end")
        self.position += count
        return self.data[self.position - count : self.position]

    def number(self, most: int = 1 << 40) -> int:
        value = 0
        for shift in range(0, 42, 7):
            byte = self.take(1)[0]
            value |= (byte & 127) << shift
            if byte < 128:
                break
        if byte >= 128 or value > most:
            raise StreamError("damaged stream: a number in the header is too large")
        return value


def unpack(data: bytes) -> Stream:
    if data[:4] != MAGIC:
        raise StreamError("not an smvq stream" if data else "not an smvq stream: it is empty")
    if len(data) < 9 or zlib.crc32(memoryview(data)[:-4]) != int.from_bytes(data[-4:], "little"):
        raise StreamError("damaged stream: the checksum does not match, so it was cut short or altered")
    cursor = _Cursor(data, 4, len(data) - 4)
    version = cursor.number()
    if not 1 <= version <= VERSION:
        raise StreamError(f"stream format {version}, and this version reads up to format {VERSION}; upgrade smvq-torch")
    method = cursor.number()
    options = tuple(cursor.number() for _ in range(cursor.number(_MAX_OPTIONS)))
    width, height, channels, model = cursor.number(), cursor.number(), cursor.number(), cursor.take(4)
    if not width or not height or channels not in (1, 3):
        raise StreamError(f"damaged stream: it claims {width}×{height} pixels and {channels} channels")
    codes, extras = [], {}
    for _ in range(cursor.number(_MAX_CHUNKS)):
        tag = cursor.take(1)[0]
        chunk = cursor.take(cursor.number())
        if tag == CODE:
            codes.append(chunk)
        elif tag in extras:
            raise StreamError(f"damaged stream: chunk {tag} comes twice")
        elif tag == ALPHA or tag >= 128:
            extras[tag] = chunk
        else:
            raise StreamError(f"the stream needs chunk {tag}, which this version does not know; upgrade smvq-torch")
    if cursor.position != cursor.end:
        raise StreamError("damaged stream: there are bytes after its last chunk")
    return Stream(
        method, options, width, height, channels, model, tuple(codes), extras.get(ALPHA), extras.get(PROFILE), version
    )
