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
from smvq_torch.nn.arguments import check_stream, listed_streams
from smvq_torch.nn.derived import derived
from smvq_torch.nn.prior import SideMatchPrior
from smvq_torch.nn.prior_streams import MOST_INDICES
from smvq_torch.side_match.distortions import Distortion

MAGIC = b"SMVT"
VERSION = 1
_CHECK_BYTES = 4
_FINGERPRINT_BYTES = 4
_INDICES_CHECK_BYTES = 2
_MEMORY = 1000  # of the arithmetic coder's contexts
_RANK_CLASSES = 3  # a rank's context is whether the ranks above it and to its left are 0
_LEAST_BITS = 2**-16  # that a binary decision takes
_MOST_BYTES = 2  # likewise
_SPARE_BYTES = 16  # for the end of a code
_MOST_CHANNELS = 4  # of a picture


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
    """Return the layer's sizes and fingerprint. The fingerprint is kept for as long as the codebook stays the same."""
    if layer.state_size is None:
        distortion = None  # plain VQ uses none
    elif isinstance(layer.distortion, str):
        distortion = layer.distortion
    else:
        distortion = "function"
    settings = f"{tuple(layer.codebook.shape)} {layer.state_size} {distortion}\n".encode()

    def find_fingerprint() -> bytes:
        words = layer.codebook.detach().cpu().double().numpy()
        if not np.isfinite(words).all():
            raise ModelError("the codebook holds NaN or infinity")
        digest = hashlib.sha256(settings + words.astype("<f8").tobytes()).digest()
        return digest[:_FINGERPRINT_BYTES]

    fingerprint = derived(layer, settings, [layer.codebook], find_fingerprint)
    return Alphabets(layer.codebook_size, layer.state_size or 0, fingerprint)


@kernel
def _code_ranks(coder: Coder, codebook_size: int, state_size: int, ranks: np.ndarray) -> None:
    """Write `ranks`, or read them. A symbol is its bits from the highest down, each in the context of those before."""
    tree = 1 << bit_length(codebook_size - 1)  # contexts of one binary tree. Indices have one, and so has each class.
    contexts = np.full((1 + _RANK_CLASSES) * tree, EVEN, np.uint32)
    for row in range(ranks.shape[0]):
        for column in range(ranks.shape[1]):
            size = codebook_size
            first = 0  # context of the symbol's tree
            if state_size and row and column:
                size = state_size
                rank_class = (ranks[row - 1, column] > 0) + (ranks[row, column - 1] > 0)
                first = tree * (1 + rank_class)
            bits = bit_length(size - 1)
            symbol = 0
            for place in range(bits - 1, -1, -1):
                if (symbol | (1 << place)) < size:  # or else this bit can only be 0
                    node = ((1 << bits) | symbol) >> (place + 1)  # a leading 1, and then the bits so far
                    given_bit = (ranks[row, column] >> place) & 1
                    bit = code_bit(coder, contexts, first + node, given_bit, i64(_MEMORY))
                    symbol |= bit << place
            ranks[row, column] = symbol
        if binary.overrun(coder):
            return


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(_CHECK_BYTES, "little")


def _indices_check(indices: np.ndarray) -> bytes:
    """Return a short checksum of the indices, which shows whether a decoder ranked them as the encoder did."""
    return _checksum(indices.astype("<u4").tobytes())[:_INDICES_CHECK_BYTES]


def _pack(ranks: np.ndarray, check: bytes, alphabets: Alphabets) -> bytes:
    """Return the stream of one picture's ranks, which are int64 (rows, columns)."""
    decisions = ranks.size * alphabets.codebook_size.bit_length()
    coder = binary.writer(_MOST_BYTES * decisions + _SPARE_BYTES)
    _code_ranks(coder, alphabets.codebook_size, alphabets.state_size, ranks.copy())
    code = binary.written(coder)
    assert code is not None
    rows, columns = ranks.shape
    body = b"".join([MAGIC, varint(VERSION), varint(rows), varint(columns), alphabets.fingerprint, check, code])
    return body + _checksum(body)


def _unpack(data: object, alphabets: Alphabets, block: int) -> tuple[np.ndarray, bytes]:
    """Return a stream's ranks, and the check of their indices."""
    data = check_stream(data)
    if not data.startswith(MAGIC):
        raise StreamError("not a stream of SideMatchVQ")
    if _checksum(data[:-_CHECK_BYTES]) != data[-_CHECK_BYTES:]:
        raise StreamError("damaged stream: the checksum does not match, so it was cut short or altered")
    cursor = Cursor(data, len(MAGIC), len(data) - _CHECK_BYTES)
    version = cursor.number()
    if version != VERSION:
        raise StreamError(f"stream format {version}, and this version reads format {VERSION}; upgrade smvq-torch")
    rows = cursor.number()
    columns = cursor.number()
    if cursor.take(_FINGERPRINT_BYTES) != alphabets.fingerprint:
        raise ModelError("the stream was made with another codebook, or with other settings")
    check = cursor.take(_INDICES_CHECK_BYTES)
    code = data[cursor.position : cursor.end]
    limits.check_size(block * columns, block * rows, None)
    choices = rows * columns
    if alphabets.state_size == 1:  # only the top row and the left column have a choice
        choices = rows + columns
    if alphabets.codebook_size > 1 and 8 * len(code) < choices * _LEAST_BITS:
        raise StreamError("damaged stream: the payload is too short for a picture of its size")
    coder = binary.reader(code)
    ranks = np.zeros((rows, columns), np.int64)
    _code_ranks(coder, alphabets.codebook_size, alphabets.state_size, ranks)
    binary.finish_reading(coder)
    return ranks, check


def write_indices(layer: Layer, indices: Tensor, alphabets: Alphabets) -> list[bytes]:
    """Return a stream for each grid of `indices`, which are int64 (N, rows, columns)."""
    if layer.prior is not None:
        return layer.prior.compress(indices, key=alphabets.fingerprint)
    all_ranks = layer.ranks(indices).cpu().numpy()
    checks = map(_indices_check, indices.cpu().numpy())
    return [_pack(ranks, check, alphabets) for ranks, check in zip(all_ranks, checks, strict=True)]


def read_indices(layer: Layer, streams: Iterable[bytes]) -> Tensor:
    """Return the indices that `write_indices` wrote. The streams must be of one size."""
    alphabets = alphabets_of(layer)
    if layer.prior is not None:
        # The latents have as many numbers as the largest picture has bytes, at most.
        most_numbers = _MOST_CHANNELS * limits.MAX_PIXELS
        limit = min(most_numbers // layer.codebook[0].numel(), MOST_INDICES)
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
