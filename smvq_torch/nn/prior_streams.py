"""The streams of `SideMatchPrior`: a grid's shape and its range code, between six fixed bytes. See docs/format.md."""

import math
import zlib

from smvq_torch.bitstream.container import Cursor, varint
from smvq_torch.entropy.models.softmax import PARABOLA
from smvq_torch.errors import LimitError, ModelError, StreamError
from smvq_torch.nn.arguments import check_stream
from smvq_torch.prior.context import IN_VIDEO, MARGIN, frames_back

TAG = b"\xa4"  # the kind of stream, and in the low bits its format
MOST_INDICES = 1 << 28  # in one grid
_NAME_BYTES = 2  # the start of the prior's fingerprint, which a stream holds
_CHECK_BYTES = 3
_FRAMES_BACK = frames_back(IN_VIDEO)
_LEAST_BITS = 1 / (2 * PARABOLA[0])  # that an index takes, if there are at least two codewords


def _checksum(body: bytes, fingerprint: bytes) -> bytes:
    """Return a CRC that covers the whole fingerprint too, and so tells apart two priors whose short names agree."""
    crc = zlib.crc32(body, zlib.crc32(fingerprint))
    return crc.to_bytes(4, "little")[:_CHECK_BYTES]


def check_size(shape: tuple[int, ...], max_indices: int = MOST_INDICES) -> None:
    """Refuse a grid with too many indices. Its margin counts too, since in a thin grid that is the larger part."""
    limit = min(max_indices, MOST_INDICES)
    rows, columns = shape[-2:]
    with_margin = (rows + 2 * MARGIN) * (columns + 2 * MARGIN)
    if len(shape) == 3:
        with_margin *= shape[0] + _FRAMES_BACK
    if math.prod(shape) > limit or with_margin > 2 * MOST_INDICES:
        size = "×".join(map(str, shape))
        raise LimitError(f"a grid of {size} is over the limit of {limit:,} indices, or twice 2**28 with its margin")


def pack(shape: tuple[int, ...], code: bytes, fingerprint: bytes) -> bytes:
    body = b"".join([TAG, fingerprint[:_NAME_BYTES], *map(varint, shape), code])
    return body + _checksum(body, fingerprint)


def unpack(
    data: object, *, dimensions: int, codebook_size: int, fingerprint: bytes, max_indices: int
) -> tuple[tuple[int, ...], bytes]:
    """Check a stream, and return its grid's shape and its code."""
    data = check_stream(data)
    head = TAG + fingerprint[:_NAME_BYTES]
    if not data.startswith(TAG) or len(data) <= len(head) + _CHECK_BYTES:
        raise StreamError("not a stream of SideMatchPrior, or a damaged one")

    # The checksum is taken with our own head. If it then matches, another name is only damage to the name.
    has_our_name = data.startswith(head)
    our_body = head + data[len(head) : -_CHECK_BYTES]
    has_our_checksum = _checksum(our_body, fingerprint) == data[-_CHECK_BYTES:]
    if not has_our_name and not has_our_checksum:
        raise ModelError("the stream was made with another prior or codebook, or before they were trained further")
    if not has_our_name or not has_our_checksum:
        raise StreamError("damaged stream: the checksum does not match, so it was cut short or altered")

    cursor = Cursor(data, len(head), len(data) - _CHECK_BYTES)
    shape = tuple(cursor.number() for _ in range(dimensions))
    check_size(shape, max_indices)
    code = data[cursor.position : cursor.end]
    is_too_short = codebook_size > 1 and 8 * len(code) < math.prod(shape) * _LEAST_BITS
    if 0 in shape or is_too_short:
        raise StreamError("damaged stream: its shape is empty, or the payload is too short for it")
    return shape, code
