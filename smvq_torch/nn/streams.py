"""The streams of `SideMatchVQ`: one picture's ranks in an adaptive arithmetic code. See docs/format.md.

A layer with a prior writes the prior's streams instead, keyed with the codebook's fingerprint.
"""

import hashlib
import zlib
from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from smvq_torch._runtime import limits
from smvq_torch._runtime.numba.jit import i64, kernel
from smvq_torch._runtime.numba.simd import bit_length
from smvq_torch.bitstream.container import Cursor, varint
from smvq_torch.entropy.coders import binary
from smvq_torch.entropy.coders.binary import Coder
from smvq_torch.entropy.models.adaptive import EVEN, code_bit
from smvq_torch.errors import ModelError, StreamError, named
from smvq_torch.nn.arguments import listed_streams
from smvq_torch.nn.derived import derived
from smvq_torch.nn.prior import SideMatchPrior
from smvq_torch.nn.prior_streams import MOST_INDICES
from smvq_torch.side_match.distortions import Distortion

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


class Layer(Protocol):
    """What a stream needs of a `SideMatchVQ`."""

    block: int
    codebook_size: int
    state_size: int | None
    distortion: str | Distortion
    codebook: nn.Parameter
    prior: SideMatchPrior | None

    def ranks(self, indices: Tensor) -> Tensor: ...

    def indices(self, ranks: Tensor) -> Tensor: ...


def alphabets_of(layer: Layer) -> Alphabets:
    """The layer's sizes and fingerprint. The fingerprint is kept for as long as the codebook stays the same."""
    name = layer.distortion if isinstance(layer.distortion, str) else "function"
    settings = f"{tuple(layer.codebook.shape)} {layer.state_size} {layer.state_size and name}\n".encode()

    def find_fingerprint() -> bytes:
        words = layer.codebook.detach().cpu().double().numpy()
        if not np.isfinite(words).all():
            raise ModelError("the codebook holds NaN or infinity")
        return hashlib.sha256(settings + words.astype("<f8").tobytes()).digest()[:_FINGERPRINT_BYTES]

    fingerprint = derived(layer, settings, [layer.codebook], find_fingerprint)
    return Alphabets(layer.codebook_size, layer.state_size or 0, fingerprint)


@kernel
def _code_ranks(coder: Coder, codebook_size: int, state_size: int, ranks: np.ndarray) -> None:
    """Write `ranks`, or read them. A symbol is its bits from the highest down, each in the context of those before."""
    tree = 1 << bit_length(codebook_size - 1)
    contexts = np.full((1 + _RANK_CLASSES) * tree, EVEN, np.uint32)
    for row in range(ranks.shape[0]):
        for column in range(ranks.shape[1]):
            size, first = codebook_size, 0
            if state_size and row and column:
                size = state_size
                first = tree * (1 + (ranks[row - 1, column] > 0) + (ranks[row, column - 1] > 0))
            bits = bit_length(size - 1)
            symbol = 0
            for place in range(bits - 1, -1, -1):
                if symbol | 1 << place < size:  # or else this bit can only be 0
                    node = first + ((1 << bits | symbol) >> place + 1)
                    symbol |= code_bit(coder, contexts, node, ranks[row, column] >> place & 1, i64(_MEMORY)) << place
            ranks[row, column] = symbol
        if binary.overrun(coder):
            return


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CHECK_BYTES, "little")


def _indices_check(indices: np.ndarray) -> bytes:
    """Shows whether a decoder ranked the codewords as the encoder did."""
    return _checksum(indices.astype("<u4").tobytes())[:2]


def _pack(ranks: np.ndarray, check: bytes, alphabets: Alphabets) -> bytes:
    """ranks: int64 (rows, columns)"""
    coder = binary.writer(2 * ranks.size * alphabets.codebook_size.bit_length() + 16)  # a bit takes at most 16
    _code_ranks(coder, alphabets.codebook_size, alphabets.state_size, ranks.copy())
    code = binary.written(coder)
    assert code is not None
    body = b"".join([MAGIC, *map(varint, (VERSION, *ranks.shape)), alphabets.fingerprint, check, code])
    return body + _checksum(body)


def _unpack(data: object, alphabets: Alphabets, block: int) -> tuple[np.ndarray, bytes]:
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
    check = cursor.take(2)
    code = data[cursor.position : cursor.end]
    limits.check_size(block * columns, block * rows, None)
    choices = rows + columns if alphabets.state_size == 1 else rows * columns
    if 8 * len(code) < choices * _LEAST_BITS * (alphabets.codebook_size > 1):
        raise StreamError("damaged stream: the payload is too short for a picture of its size")
    coder = binary.reader(code)
    ranks = np.zeros((rows, columns), np.int64)
    _code_ranks(coder, alphabets.codebook_size, alphabets.state_size, ranks)
    binary.finish_reading(coder)
    return ranks, check


def write_indices(layer: Layer, indices: Tensor, alphabets: Alphabets) -> list[bytes]:
    """A stream for each grid of `indices`, which are int64 (N, rows, columns)."""
    if layer.prior is not None:
        return layer.prior.compress(indices, key=alphabets.fingerprint)
    all_ranks = layer.ranks(indices).cpu().numpy()
    checks = map(_indices_check, indices.cpu().numpy())
    return [_pack(ranks, check, alphabets) for ranks, check in zip(all_ranks, checks, strict=True)]


def read_indices(layer: Layer, streams: Iterable[bytes]) -> Tensor:
    """The inverse of `write_indices`, for streams of one size."""
    alphabets = alphabets_of(layer)
    if layer.prior is not None:
        # The latents have as many numbers as the largest picture has bytes, at most.
        limit = min(4 * limits.MAX_PIXELS // layer.codebook[0].numel(), MOST_INDICES)
        return layer.prior.decompress(streams, key=alphabets.fingerprint, max_indices=max(limit, 1))
    grids: list[np.ndarray] = []
    checks = []
    for number, data in enumerate(listed_streams(streams)):
        with named(f"stream {number}"):
            ranks, check = _unpack(data, alphabets, layer.block)
            if grids and ranks.shape != grids[0].shape:
                raise StreamError("its size differs from the first stream's; decompress each size apart")
        grids.append(ranks)
        checks.append(check)
    all_ranks = np.stack(grids) if grids else np.zeros((0, 0, 0), np.int64)
    indices = layer.indices(torch.from_numpy(all_ranks))
    for number, grid in enumerate(indices.cpu().numpy()):
        if _indices_check(grid) != checks[number]:
            raise ModelError(f"stream {number}: the distortion ranks the codewords otherwise than the encoder's did")
    return indices
