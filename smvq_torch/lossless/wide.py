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
_WORD_BITS = 16
_MIDDLE = 0x8000  # of a word's range
_AXES = ((), (2,), (1,), (1, 2))  # along which each way takes differences
_RANKED = len(_AXES)  # a way of its own
# A larger part than this chooses its way on so many pixels, from its middle.
_PROBE_PIXELS = 1 << 15
_LEAST_PROBE_ROWS = 8

# The coder of narrow samples.
Pack = Callable[[np.ndarray], bytes]
Unpack = Callable[[bytes, Sequence[int], np.dtype], np.ndarray]


def _offset(dtype: np.dtype) -> np.generic:
    """Returns what is added to differences, so that small ones of either sign lie in the middle of every word."""
    return dtype.type(sum(_MIDDLE << shift for shift in range(0, 8 * dtype.itemsize, _WORD_BITS)))


def _words(samples: np.ndarray, way: int) -> Iterator[np.ndarray]:
    """Take the differences that this way takes, and yield them as planes of words, the lowest first."""
    for axis in _AXES[way]:
        samples = np.diff(samples, axis=axis, prepend=samples.dtype.type(0))
    if _AXES[way]:
        samples = samples + _offset(samples.dtype)
    for shift in range(0, 8 * samples.itemsize, _WORD_BITS):
        yield (samples >> shift).astype(np.uint16)


def _sized(data: bytes) -> bytes:
    return varint(len(data)) + data


def _pack_in_way(samples: np.ndarray, way: int, pack: Pack) -> bytes:
    return bytes([way]) + b"".join(_sized(pack(words)) for words in _words(samples, way))


def _pack_plain(samples: np.ndarray, pack: Pack) -> bytes:
    """Returns the samples' code without ranks, in the way that is best for their middle rows."""
    _, height, width = samples.shape
    rows = max(_PROBE_PIXELS // width, _LEAST_PROBE_ROWS)
    top = max(height - rows, 0) // 2
    probe = samples[:, top : top + rows]
    best = min((_pack_in_way(probe, way, pack) for way in range(len(_AXES))), key=len)
    if probe.shape == samples.shape:
        return best
    return _pack_in_way(samples, way=best[0], pack=pack)


def pack_wide(part: np.ndarray, pack: Pack) -> bytes:
    """Returns the code of a part (C, H, W): of its samples, or of their ranks if that is shorter."""
    plain = _pack_plain(part, pack)
    values, ranks = np.unique(part, return_inverse=True)
    if 2 * len(values) > part.size:
        return plain
    values_code = _pack_plain(values[None, None], pack)
    ranks_code = _pack_plain(ranks.reshape(part.shape).astype(np.uint32), pack)
    ranked = bytes([_RANKED]) + varint(len(values)) + _sized(values_code) + ranks_code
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
        samples |= unpack(code, shape, np.dtype(np.uint16)).astype(dtype) << (_WORD_BITS * number)
    if _AXES[way]:
        samples -= _offset(dtype)
    for axis in _AXES[way]:
        samples.cumsum(axis, dtype, out=samples)
    return samples


def unpack_wide(data: bytes, shape: Sequence[int], dtype: np.dtype, unpack: Unpack) -> np.ndarray:
    if data[0] != _RANKED:
        return _unpack_plain(data, shape, dtype, unpack)
    cursor = Cursor(data, position=1)
    count = cursor.number()
    _expect(0 < 2 * count <= math.prod(shape))
    values_code = cursor.take(cursor.number())
    values = _unpack_plain(values_code, (1, 1, count), dtype, unpack).ravel()
    ranks = _unpack_plain(data[cursor.position :], shape, np.dtype(np.uint32), unpack)
    _expect(int(ranks.max()) < count)
    return values[ranks]
