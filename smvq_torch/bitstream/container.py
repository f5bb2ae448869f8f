"""Writes and reads the container that holds a stream's header and codes. It needs neither torch nor numba."""

import functools
import zlib
from typing import NamedTuple

from smvq_torch._runtime.limits import MAX_CHANNELS, check_size
from smvq_torch.bitstream.metadata import Metadata, metadata_chunks, read_metadata
from smvq_torch.bitstream.sampling import SAMPLE_BYTES, Sampling, pack_sampling, unpack_sampling
from smvq_torch.errors import StreamError

MAGIC = b"SMVQ"
VERSION = 4  # the newest. A stream that needs nothing new keeps an older version.
# Chunk tags. A reader skips an unknown tag of 128 or more, and refuses any other.
CODE, ALPHA, SAMPLED_ALPHA, SAMPLING, PROFILE = 1, 2, 3, 4, 128
_NEEDED = {1: (ALPHA,)} | dict.fromkeys(range(2, VERSION + 1), (ALPHA, SAMPLED_ALPHA, SAMPLING))  # beside CODE
_NUMBER_SHIFTS = tuple(range(0, 42, 7))  # of a number's bytes
_PAST_THE_END = "damaged stream: a field runs past its end"
_MAX_OPTIONS, _MAX_CHUNKS = 32, 64
_NO_METADATA = Metadata()


class Stream(NamedTuple):
    method: int
    options: tuple[int, ...]
    width: int
    height: int
    channels: int  # without alpha: 1 or 3, unless there is a `sampling`
    model: bytes
    codes: tuple[bytes, ...]
    alpha: bytes | None = None
    profile: bytes | None = None
    version: int = 1
    sampled_alpha: bool = False  # whether alpha is in the code of `lossless`, and not in runs
    sampling: Sampling | None = None
    metadata: Metadata = Metadata()

    @property
    def pixel_bytes(self) -> int:
        return (self.channels + (self.alpha is not None)) * (SAMPLE_BYTES[self.sampling.dtype] if self.sampling else 1)


@functools.lru_cache(1024)
def varint(value: int) -> bytes:
    result = bytearray()
    while value >= 128:
        result.append(value & 127 | 128)
        value >>= 7
    result.append(value)
    return bytes(result)


def with_checksum(body: bytes) -> bytes:
    return body + zlib.crc32(body).to_bytes(4, "little")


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
    parts = [MAGIC, *map(varint, numbers), stream.model]
    chunks = [
        (SAMPLING, stream.sampling and pack_sampling(stream.sampling)),
        (PROFILE, stream.profile),
        *(metadata_chunks(stream.metadata) if stream.metadata != _NO_METADATA else ()),
        (SAMPLED_ALPHA if stream.sampled_alpha else ALPHA, stream.alpha),
        *((CODE, code) for code in stream.codes),
    ]
    present = [(tag, data) for tag, data in chunks if data is not None]
    parts.append(varint(len(present)))
    for tag, data in present:
        parts += [bytes([tag]), varint(len(data)), data]
    return with_checksum(b"".join(parts))


class Cursor:
    def __init__(self, data: bytes, position: int = 0, end: int | None = None) -> None:
        self.data = data
        self.position = position
        self.end = len(data) if end is None else end

    def take(self, count: int) -> bytes:
        start = self.position
        stop = self.position + count
        if stop > self.end:
            raise StreamError(_PAST_THE_END)
        self.position = stop
        return self.data[start:stop]

    def number(self, most: int = 1 << 40) -> int:
        data = self.data
        position = self.position
        value = 0
        for shift in _NUMBER_SHIFTS:
            if position >= self.end:
                raise StreamError(_PAST_THE_END)
            byte = data[position]
            position = position + 1
            value |= (byte & 127) << shift
            if byte < 128:
                break
        self.position = position
        if byte >= 128 or value > most:
            raise StreamError("damaged stream: a number in the header is too large")
        return value


def unpack(data: bytes) -> Stream:
    if data[:4] != MAGIC:
        raise StreamError("not an smvq stream" if data else "not an smvq stream: it is empty")
    if len(data) < 9 or zlib.crc32(memoryview(data)[:-4]) != int.from_bytes(data[-4:], "little"):
        raise StreamError("damaged stream: the checksum does not match, so it was cut short or altered")
    cursor = Cursor(data, 4, len(data) - 4)
    version = cursor.number()
    if not 1 <= version <= VERSION:
        raise StreamError(f"stream format {version}, and this version reads up to format {VERSION}; upgrade smvq-torch")
    method = cursor.number()
    options = tuple(cursor.number() for _ in range(cursor.number(_MAX_OPTIONS)))
    width = cursor.number()
    height = cursor.number()
    channels = cursor.number()
    model = cursor.take(4)
    codes = []
    extras = {}
    for _ in range(cursor.number(_MAX_CHUNKS)):
        tag = cursor.take(1)[0]
        chunk = cursor.take(cursor.number())
        if tag == CODE:
            codes.append(chunk)
        elif tag in extras:
            raise StreamError(f"damaged stream: chunk {tag} comes twice")
        elif tag in _NEEDED[version] or tag >= 128:
            extras[tag] = chunk
        else:
            raise StreamError(f"the stream needs chunk {tag}, which this version does not know; upgrade smvq-torch")
    if cursor.position != cursor.end:
        raise StreamError("damaged stream: there are bytes after its last chunk")
    if not width or not height or not (channels in (1, 3) or (SAMPLING in extras and channels <= MAX_CHANNELS)):
        raise StreamError(f"damaged stream: it claims {width}×{height} pixels and {channels} channels")
    if ALPHA in extras and (SAMPLED_ALPHA in extras or SAMPLING in extras):
        raise StreamError("damaged stream: its alpha is coded in a way that does not fit it")
    alpha = extras.get(ALPHA, extras.get(SAMPLED_ALPHA))
    sampling = unpack_sampling(extras[SAMPLING], channels, alpha is not None) if SAMPLING in extras else None
    if sampling is not None and sampling.first_version > version:
        raise StreamError(f"damaged stream: it has a kind of sample that format {version} lacks")
    first = method, options, width, height, channels, model, tuple(codes), alpha, extras.get(PROFILE), version
    return Stream(*first, SAMPLED_ALPHA in extras, sampling, read_metadata(extras) if extras else Metadata())


def check_stream_size(stream: Stream, max_pixels: int | None) -> None:
    check_size(stream.width, stream.height, max_pixels, stream.pixel_bytes)
