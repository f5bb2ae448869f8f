"""The streams of `SideMatchPrior`: a grid's shape and its range code, between six fixed bytes. See docs/format.md."""

import math
import zlib

from smvq_torch.bitstream.container import Cursor, varint
from smvq_torch.entropy.models.softmax import PARABOLA
from smvq_torch.errors import LimitError, ModelError, StreamError
from smvq_torch.prior.context import IN_VIDEO, MARGIN, frames_back

TAG = b"\xa4"  # the kind of stream, and in the low bits its format
MOST_INDICES = 1 << 28  # in one grid
_NAME_BYTES, _CHECK_BYTES = 2, 3
_FRAMES_BACK = frames_back(IN_VIDEO)
_LEAST_BITS = 1 / (2 * PARABOLA[0])  # that an index takes, if there are two codewords


def _check(body: bytes, fingerprint: bytes) -> bytes:
    """It covers the whole fingerprint, so it also tells apart two priors whose short names agree."""
    return zlib.crc32(body, zlib.crc32(fingerprint)).to_bytes(4, "little")[:_CHECK_BYTES]


def check_size(shape: tuple[int, ...], max_indices: int = MOST_INDICES) -> None:
    """A grid is held with a margin, which for a thin one is the larger part."""
    *frames, rows, columns = shape
    with_margin = math.prod(count + _FRAMES_BACK for count in frames) * (rows + 2 * MARGIN) * (columns + 2 * MARGIN)
    if math.prod(shape) > min(max_indices, MOST_INDICES) or with_margin > 2 * MOST_INDICES:
        limit = f"{min(max_indices, MOST_INDICES):,} indices, or twice 2**28 with its margin"
        raise LimitError(f"a grid of {'×'.join(map(str, shape))} is over the limit of {limit}")


def pack(shape: tuple[int, ...], code: bytes, fingerprint: bytes) -> bytes:
    body = b"".join([TAG, fingerprint[:_NAME_BYTES], *map(varint, shape), code])
    return body + _check(body, fingerprint)


def unpack(
    data: object, dimensions: int, codebook_size: int, fingerprint: bytes, max_indices: int
) -> tuple[tuple[int, ...], bytes]:
    """The shape and the code."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise StreamError(f"a stream is bytes, not {type(data).__name__}")
    data = bytes(data)
    head = TAG + fingerprint[:_NAME_BYTES]
    if not data.startswith(TAG) or len(data) <= len(head) + _CHECK_BYTES:
        raise StreamError("not a stream of SideMatchPrior, or a damaged one")
    would_be_sound = _check(head + data[len(head) : -_CHECK_BYTES], fingerprint) == data[-_CHECK_BYTES:]
    if not data.startswith(head) and not would_be_sound:
        raise ModelError("the stream was made with another prior or codebook, or before they were trained further")
    if not data.startswith(head) or not would_be_sound:
        raise StreamError("damaged stream: the checksum does not match, so it was cut short or altered")
    cursor = Cursor(data, len(head), len(data) - _CHECK_BYTES)
    shape = tuple(cursor.number() for _ in range(dimensions))
    check_size(shape, max_indices)
    code = data[cursor.position : cursor.end]
    if not all(shape) or 8 * len(code) < math.prod(shape) * _LEAST_BITS * (codebook_size > 1):
        raise StreamError("damaged stream: its shape is empty, or the payload is too short for it")
    return shape, code
