"""Codes samples of 32 and 64 bits as planes of 16-bit words, which the coder of narrow samples takes.

Two steps may come first. Samples that take few values are replaced by their ranks among those. And each sample is
replaced by its difference from its neighbours, so that a smooth surface leaves nothing in the upper words.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from smvq_torch.bitstream.container import Cursor, varint
from smvq_torch.errors import StreamError

WORD_BYTES = 2
_WORD_BITS, _MIDDLE = 16, 0x8000
_AXES = ((), (2,), (1,), (1, 2))  # along which each way takes differences
_RANKED = len(_AXES)  # a way of its own
_PROBE_PIXELS, _LEAST_PROBE_ROWS = 1 << 15, 8  # a larger part chooses its way on so many, from its middle

Pack = Callable[[np.ndarray], bytes]
Unpack = Callable[[bytes, Sequence[int], np.dtype], np.ndarray]


def _offset(dtype: np.dtype) -> np.generic:
    """Added to differences, so that small ones of either sign lie in the middle of every word."""
    return dtype.type(sum(_MIDDLE << shift for shift in range(0, 8 * dtype.itemsize, _WORD_BITS)))


def _words(samples: np.ndarray, way: int) -> Iterator[np.ndarray]:
    """Lowest first."""
    for axis in _AXES[way]:
        samples = np.diff(samples, axis=axis, prepend=samples.dtype.type(0))
    samples = samples + _offset(samples.dtype) if way else samples
    return ((samples >> shift).astype(np.uint16) for shift in range(0, 8 * samples.itemsize, _WORD_BITS))


def _sized(data: bytes) -> bytes:
    return varint(len(data)) + data


def _pack_plain(samples: np.ndarray, pack: Pack) -> bytes:
    def packed(samples: np.ndarray, way: int) -> bytes:
        return bytes([way]) + b"".join(_sized(pack(words)) for words in _words(samples, way))

    rows = max(_PROBE_PIXELS // samples.shape[2], _LEAST_PROBE_ROWS)
    probe = samples[:, max(samples.shape[1] - rows, 0) // 2 :][:, :rows]
    best = min((packed(probe, way) for way in range(len(_AXES))), key=len)
    return best if probe.shape == samples.shape else packed(samples, best[0])


def pack_wide(part: np.ndarray, pack: Pack) -> bytes:
    plain = _pack_plain(part, pack)
    values, ranks = np.unique(part, return_inverse=True)
    if 2 * len(values) > part.size:
        return plain
    table = varint(len(values)) + _sized(_pack_plain(values[None, None], pack))
    ranked = bytes([_RANKED]) + table + _pack_plain(ranks.reshape(part.shape).astype(np.uint32), pack)
    return min(plain, ranked, key=len)


def _expect(holds: bool) -> None:
    if not holds:
        raise StreamError("damaged stream: its wide samples are coded in a way that the format lacks")


def _unpack_plain(data: bytes, shape: Sequence[int], dtype: np.dtype, unpack: Unpack) -> np.ndarray:
    cursor = Cursor(data)
    way = cursor.take(1)[0]
    codes = [cursor.take(cursor.number()) for _ in range(dtype.itemsize // WORD_BYTES)]
    _expect(way < len(_AXES) and all(codes) and cursor.position == cursor.end)
    samples = unpack(codes[0], shape, np.dtype(np.uint16)).astype(dtype)
    for number, code in enumerate(codes[1:], 1):
        samples |= unpack(code, shape, np.dtype(np.uint16)).astype(dtype) << _WORD_BITS * number
    if way:
        samples -= _offset(dtype)
    for axis in _AXES[way]:
        samples.cumsum(axis, dtype, out=samples)
    return samples


def unpack_wide(data: bytes, shape: Sequence[int], dtype: np.dtype, unpack: Unpack) -> np.ndarray:
    if data[0] != _RANKED:
        return _unpack_plain(data, shape, dtype, unpack)
    cursor = Cursor(data, 1)
    count = cursor.number()
    _expect(0 < 2 * count <= math.prod(shape))
    values = _unpack_plain(cursor.take(cursor.number()), (1, 1, count), dtype, unpack).ravel()
    ranks = _unpack_plain(data[cursor.position :], shape, np.dtype(np.uint32), unpack)
    _expect(int(ranks.max()) < count)
    return values[ranks]
