"""The streams of `SideMatchVQ`: one picture's ranks in an adaptive arithmetic code. See docs/format.md."""

import zlib
from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.limits import check_size
from smvq_torch._runtime.numba.jit import i64, kernel
from smvq_torch._runtime.numba.simd import bit_length
from smvq_torch.bitstream.container import Cursor, varint
from smvq_torch.entropy.coders import binary
from smvq_torch.entropy.coders.binary import Coder
from smvq_torch.entropy.models.adaptive import EVEN, code_bit
from smvq_torch.errors import ModelError, StreamError

MAGIC, VERSION = b"SMVT", 1
_CHECK_BYTES, _FINGERPRINT_BYTES = 4, 4
_MEMORY = 1000  # of the arithmetic coder's contexts
_RANK_CLASSES = 3  # a rank's context is whether the ranks above it and to its left are 0
_LEAST_BITS = 2**-16  # that a binary decision takes


class Alphabets(NamedTuple):
    """What a stream's writer and reader must share."""

    codebook_size: int
    state_size: int  # 0 for plain VQ
    fingerprint: bytes  # of the codebook and the settings


@kernel
def _code_ranks(coder: Coder, codebook_size: int, state_size: int, ranks: np.ndarray) -> None:
    """Write `ranks`, or read them. A symbol is its bits from the highest down, each in the context of those before."""
    tree = 1 << bit_length(codebook_size - 1)
    contexts = np.full((1 + _RANK_CLASSES) * tree, EVEN, np.uint32)
    for row in range(ranks.shape[0]):
        for column in range(ranks.shape[1]):
            size, first = codebook_size, 0
            if state_size and row and column:
                size, first = state_size, tree * (1 + (ranks[row - 1, column] > 0) + (ranks[row, column - 1] > 0))
            bits, symbol = bit_length(size - 1), 0
            for place in range(bits - 1, -1, -1):
                if symbol | 1 << place < size:  # or else this bit can only be 0
                    node = first + ((1 << bits | symbol) >> place + 1)
                    symbol |= code_bit(coder, contexts, node, ranks[row, column] >> place & 1, i64(_MEMORY)) << place
            ranks[row, column] = symbol
        if binary.overrun(coder):
            return


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CHECK_BYTES, "little")


def indices_check(indices: np.ndarray) -> bytes:
    """Shows whether a decoder ranked the codewords as the encoder did."""
    return _checksum(indices.astype("<u4").tobytes())[:2]


def pack(ranks: np.ndarray, check: bytes, alphabets: Alphabets) -> bytes:
    """ranks: int64 (rows, columns)"""
    coder = binary.writer(2 * ranks.size * alphabets.codebook_size.bit_length() + 16)  # a bit takes at most 16
    _code_ranks(coder, alphabets.codebook_size, alphabets.state_size, ranks.copy())
    code = binary.written(coder)
    assert code is not None
    body = b"".join([MAGIC, *map(varint, (VERSION, *ranks.shape)), alphabets.fingerprint, check, code])
    return body + _checksum(body)


def unpack(data: object, alphabets: Alphabets, block: int) -> tuple[np.ndarray, bytes]:
    """The ranks, and the check of their indices."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise StreamError(f"a stream is bytes, not {type(data).__name__}")
    data = bytes(data)
    if not data.startswith(MAGIC):
        raise StreamError("not a stream of SideMatchVQ")
    if _checksum(data[:-_CHECK_BYTES]) != data[-_CHECK_BYTES:]:
        raise StreamError("damaged stream: the checksum does not match, so it was cut short or altered")
    cursor = Cursor(data, len(MAGIC), len(data) - _CHECK_BYTES)
    if (version := cursor.number()) != VERSION:
        raise StreamError(f"stream format {version}, and this version reads format {VERSION}; upgrade smvq-torch")
    rows, columns = cursor.number(), cursor.number()
    if cursor.take(_FINGERPRINT_BYTES) != alphabets.fingerprint:
        raise ModelError("the stream was made with another codebook, or with other settings")
    check, code = cursor.take(2), data[cursor.position : cursor.end]
    check_size(block * columns, block * rows, None)
    choices = rows + columns if alphabets.state_size == 1 else rows * columns
    if 8 * len(code) < choices * _LEAST_BITS * (alphabets.codebook_size > 1):
        raise StreamError("damaged stream: the payload is too short for a picture of its size")
    coder, ranks = binary.reader(code), np.zeros((rows, columns), np.int64)
    _code_ranks(coder, alphabets.codebook_size, alphabets.state_size, ranks)
    binary.finish_reading(coder)
    return ranks, check
