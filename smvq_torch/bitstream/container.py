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
# Chunk tags. A reader skips an unknown tag from _FIRST_OPTIONAL_TAG on, and refuses any other.
CODE, ALPHA, SAMPLED_ALPHA, SAMPLING = range(1, 5)
PROFILE = 128
_FIRST_OPTIONAL_TAG = 128
_MAX_OPTIONS = 32
_MAX_CHUNKS = 64
_MODEL_BYTES = 4  # of the model's hash
_CHECKSUM_BYTES = 4
_LEAST_BYTES = len(MAGIC) + 1 + _CHECKSUM_BYTES  # with the version

# A varint has 7 bits in each byte, lowest first, and the top bit of a byte says that another follows.
_VARINT_BITS = 7
_VARINT_MORE = 1 << _VARINT_BITS
_VARINT_MASK = _VARINT_MORE - 1
_MAX_VARINT_BYTES = 6
_VARINT_SHIFTS = tuple(_VARINT_BITS * byte for byte in range(_MAX_VARINT_BYTES))
_MAX_NUMBER = 1 << 40

_PAST_THE_END = "damaged stream: a field runs past its end"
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
        """The bytes of one decoded pixel, with its alpha."""
        channels = self.channels if self.alpha is None else self.channels + 1
        sample_bytes = SAMPLE_BYTES[self.sampling.dtype] if self.sampling else 1
        return channels * sample_bytes


@functools.lru_cache(1024)
def varint(value: int) -> bytes:
    result = bytearray()
    while value >= _VARINT_MORE:
        result.append(value & _VARINT_MASK | _VARINT_MORE)
        value >>= _VARINT_BITS
    result.append(value)
    return bytes(result)


def with_checksum(body: bytes) -> bytes:
    return body + zlib.crc32(body).to_bytes(_CHECKSUM_BYTES, "little")


def _chunks_of(stream: Stream) -> list[tuple[int, bytes]]:
    """Returns the tag and the data of each chunk, in the order in which they are written."""
    chunks = []
    if stream.sampling is not None:
        chunks.append((SAMPLING, pack_sampling(stream.sampling)))
    if stream.profile is not None:
        chunks.append((PROFILE, stream.profile))
    if stream.metadata != _NO_METADATA:
        chunks += metadata_chunks(stream.metadata)
    if stream.alpha is not None:
        chunks.append((SAMPLED_ALPHA if stream.sampled_alpha else ALPHA, stream.alpha))
    return chunks + [(CODE, code) for code in stream.codes]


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
    chunks = _chunks_of(stream)
    parts = [MAGIC, *map(varint, numbers), stream.model, varint(len(chunks))]
    for tag, data in chunks:
        parts += [bytes([tag]), varint(len(data)), data]
    return with_checksum(b"".join(parts))


class Cursor:
    """Reads fields from data[position:end] in turn. One that runs past the end is a `StreamError`."""

    def __init__(self, data: bytes, position: int = 0, end: int | None = None) -> None:
        self.data = data
        self.position = position
        self.end = len(data) if end is None else end

    def take(self, count: int) -> bytes:
        start = self.position
        stop = start + count
        if stop > self.end:
            raise StreamError(_PAST_THE_END)
        self.position = stop
        return self.data[start:stop]

    def number(self, most: int = _MAX_NUMBER) -> int:
        """Read a varint, and refuse one over `most`."""
        data = self.data
        position = self.position
        value = 0
        for shift in _VARINT_SHIFTS:
            if position >= self.end:
                raise StreamError(_PAST_THE_END)
            byte = data[position]
            position += 1
            value |= (byte & _VARINT_MASK) << shift
            if byte < _VARINT_MORE:
                break
        self.position = position
        if byte >= _VARINT_MORE or value > most:
            raise StreamError("damaged stream: a number in the header is too large")
        return value


def _open(data: bytes) -> Cursor:
    """Check a stream's magic and checksum, and return a cursor over what lies between them."""
    if data[: len(MAGIC)] != MAGIC:
        raise StreamError("not an smvq stream" if data else "not an smvq stream: it is empty")
    end = len(data) - _CHECKSUM_BYTES
    if len(data) < _LEAST_BYTES or zlib.crc32(memoryview(data)[:end]) != int.from_bytes(data[end:], "little"):
        raise StreamError("damaged stream: the checksum does not match, so it was cut short or altered")
    return Cursor(data, len(MAGIC), end)


def _read_chunks(cursor: Cursor, version: int) -> tuple[tuple[bytes, ...], dict[int, bytes]]:
    """Read the rest of a stream. Returns its codes, and its other chunks by tag."""
    known = (ALPHA,) if version == 1 else (ALPHA, SAMPLED_ALPHA, SAMPLING)
    codes = []
    extras = {}
    for _ in range(cursor.number(most=_MAX_CHUNKS)):
        tag = cursor.take(1)[0]
        chunk = cursor.take(cursor.number())
        if tag == CODE:
            codes.append(chunk)
        elif tag in extras:
            raise StreamError(f"damaged stream: chunk {tag} comes twice")
        elif tag in known or tag >= _FIRST_OPTIONAL_TAG:
            extras[tag] = chunk
        else:
            raise StreamError(f"the stream needs chunk {tag}, which this version does not know; upgrade smvq-torch")
    if cursor.position != cursor.end:
        raise StreamError("damaged stream: there are bytes after its last chunk")
    return tuple(codes), extras


def unpack(data: bytes) -> Stream:
    cursor = _open(data)
    version = cursor.number()
    if not 1 <= version <= VERSION:
        raise StreamError(f"stream format {version}, and this version reads up to format {VERSION}; upgrade smvq-torch")
    method = cursor.number()
    option_count = cursor.number(most=_MAX_OPTIONS)
    options = tuple(cursor.number() for _ in range(option_count))
    width = cursor.number()
    height = cursor.number()
    channels = cursor.number()
    model = cursor.take(_MODEL_BYTES)
    codes, extras = _read_chunks(cursor, version)

    channels_fit = channels <= MAX_CHANNELS if SAMPLING in extras else channels in (1, 3)
    if not (width and height and channels_fit):
        raise StreamError(f"damaged stream: it claims {width}×{height} pixels and {channels} channels")
    if ALPHA in extras and (SAMPLED_ALPHA in extras or SAMPLING in extras):
        raise StreamError("damaged stream: its alpha is coded in a way that does not fit it")
    alpha = extras.get(ALPHA, extras.get(SAMPLED_ALPHA))
    sampling = None
    if SAMPLING in extras:
        sampling = unpack_sampling(extras[SAMPLING], channels, has_alpha=alpha is not None)
        if sampling.first_version > version:
            raise StreamError(f"damaged stream: it has a kind of sample that format {version} lacks")
    return Stream(
        method,
        options,
        width,
        height,
        channels,
        model,
        codes,
        alpha,
        profile=extras.get(PROFILE),
        version=version,
        sampled_alpha=SAMPLED_ALPHA in extras,
        sampling=sampling,
        metadata=read_metadata(extras) if extras else _NO_METADATA,
    )


def check_stream_size(stream: Stream, max_pixels: int | None) -> None:
    check_size(stream.width, stream.height, max_pixels, stream.pixel_bytes)
