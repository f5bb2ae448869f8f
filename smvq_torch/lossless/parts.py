"""Cuts an array of samples into parts, and codes each in whichever way suits it: `smooth`, `repeats` or raw.

A coded part starts with a byte for its way, and one that says which channels are predicted less channel 0.
"""

import itertools
import math
import threading
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from smvq_torch._runtime.numba.jit import i64, kernel
from smvq_torch._runtime.threads.pool import parallel_map
from smvq_torch.bitstream.container import Cursor, varint
from smvq_torch.entropy.coders import binary
from smvq_torch.entropy.coders.binary import Coder
from smvq_torch.entropy.models.adaptive import EVEN, code_bit
from smvq_torch.errors import StreamError
from smvq_torch.lossless import wide
from smvq_torch.lossless.repeats import MOST_CHANNELS, code_repeats
from smvq_torch.lossless.smooth import code_smooth

_PART_PIXELS = 1 << 21
_PART_CHANNELS = 8
_RAW, _SMOOTH, _REPEATS = range(3)
_HEADER_BYTES = 2
_RANKED = 4  # added to a part's way if it codes each sample's rank among the values in use
_USUAL_ORDER = [1, 0, 2]  # of three channels: green comes first
_SPARSE = Fraction(3, 5)  # values are ranked if they fill less of their range
_PROBE_ROWS = 64
# Shares of the pixels that equal their left neighbour. Between these two, both ways are tried.
_FEW_REPEATS = Fraction(1, 4)
_MANY_REPEATS = Fraction(3, 4)
_SMALL_PIXELS = 1 << 16  # up to this, `repeats` is tried even with few of them
# For the flags of the values in use: the most that a context counts, and how many flags make a context.
_USE_MEMORY = 255
_USE_HISTORY = 8


def _regions(shape: Sequence[int]) -> list[tuple[slice, slice]]:
    """Returns the channels and the rows of each part of an array (C, H, W). The strips are of about one height."""
    channels, height, width = shape
    count = min(-(-height * width // _PART_PIXELS), height)
    edges = [height * number // count for number in range(count + 1)]
    strips = [slice(top, bottom) for top, bottom in itertools.pairwise(edges)]
    groups = [slice(first, min(first + _PART_CHANNELS, channels)) for first in range(0, channels, _PART_CHANNELS)]
    return list(itertools.product(groups, strips))


def _order(channels: int) -> list[int]:
    return _USUAL_ORDER if channels == len(_USUAL_ORDER) else list(range(channels))


@kernel
def _mark_used(samples: np.ndarray, used: np.ndarray) -> None:
    for value in samples.ravel():
        used[value] = 1


@kernel
def _code_used(coder: Coder, used: np.ndarray) -> None:
    """Write or read each value's flag in `used`, in the context of the flags before it."""
    contexts = np.full(1 << _USE_HISTORY, EVEN, np.uint32)
    history = 0
    for value in range(len(used)):
        used[value] = code_bit(coder, contexts, history, i64(used[value]), _USE_MEMORY)
        history = (2 * history + used[value]) % (1 << _USE_HISTORY)


def _code(coder: Coder, way: int, subtracts: int, samples: np.ndarray, most: int) -> None:
    """Write or read samples, of which none is greater than `most`."""
    if way == _SMOOTH:
        code_smooth(coder, samples, subtracts, most)
    else:
        code_repeats(coder, samples, most)


def _probe(samples: np.ndarray) -> tuple[list[int], int]:
    """Returns the ways that are worth trying, and a bit for each channel that varies less once channel 0 is taken away.

    It looks at only a few rows.
    """
    row_step = max(samples.shape[1] // _PROBE_ROWS, 1)
    steps = np.diff(samples[:, ::row_step].astype(np.int32), axis=2)
    varies_less = np.abs(steps - steps[0]).sum((1, 2)) < np.abs(steps).sum((1, 2))
    subtracts = sum(1 << channel for channel in range(1, len(samples)) if varies_less[channel])
    is_repeat = ~steps.any(0)
    repeats = Fraction(int(np.count_nonzero(is_repeat)), max(is_repeat.size, 1))
    if len(samples) > MOST_CHANNELS or (repeats < _FEW_REPEATS and samples[0].size > _SMALL_PIXELS):
        return [_SMOOTH], subtracts
    if repeats > _MANY_REPEATS:
        return [_REPEATS], subtracts
    return [_SMOOTH, _REPEATS], subtracts


def _pack_part(part: np.ndarray) -> bytes:
    if part.itemsize > wide.WORD_BYTES:
        return wide.pack_wide(part, _pack_part)
    samples = part[_order(len(part))].astype(np.uint16, order="C", copy=False)
    most = np.iinfo(part.dtype).max
    used = np.zeros(most + 1, np.uint8)
    _mark_used(samples, used)
    values = np.flatnonzero(used)
    ranked = len(values) < _SPARSE * int(values[-1] - values[0]) and len(values) < part.size // 2
    if ranked:
        ranks = (used.cumsum() - 1).astype(np.uint16)
        most = len(values) - 1
        for plane in samples:
            plane[...] = ranks[plane]

    ways, subtracts = _probe(samples)
    best = None
    for way in ways:
        coder = binary.writer(most_bytes=part.nbytes if best is None else len(best))
        if ranked:
            _code_used(coder, used)
        _code(coder, way, subtracts, samples, most)
        code = binary.written(coder)
        if code is not None and (best is None or _HEADER_BYTES + len(code) < len(best)):
            first_byte = way + _RANKED if ranked else way
            best = bytes([first_byte, subtracts]) + code
    if best is None:  # every way needed more room than the samples themselves
        return bytes([_RAW]) + part.astype(part.dtype.newbyteorder("<")).tobytes()
    return best


def _unpack_part(data: bytes, shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    if dtype.itemsize > wide.WORD_BYTES:
        return wide.unpack_wide(data, shape, dtype, _unpack_part)
    if data[0] == _RAW and len(data) == 1 + math.prod(shape) * dtype.itemsize:
        return np.frombuffer(data, dtype.newbyteorder("<"), offset=1).reshape(shape)
    ranked, way = divmod(data[0], _RANKED)
    if ranked > 1 or way not in (_SMOOTH, _REPEATS) or (way == _REPEATS and shape[0] > MOST_CHANNELS):
        raise StreamError("damaged stream: its samples are coded in a way that the format lacks")
    coder = binary.reader(data[_HEADER_BYTES:])
    subtracts = data[1]
    used = np.ones(np.iinfo(dtype).max + 1, np.uint8)
    if ranked:
        _code_used(coder, used)
    values = np.flatnonzero(used).astype(dtype)
    if not len(values) or subtracts & 1:  # channel 0 cannot be taken from itself
        raise StreamError("damaged stream: its samples have no values, or no first channel")

    samples = np.zeros(shape, np.uint16)
    _code(coder, way, subtracts, samples, most=len(values) - 1)
    binary.finish_reading(coder)
    part = np.empty(shape, dtype)
    for channel, plane in zip(_order(len(part)), samples, strict=True):
        part[channel] = values[plane] if ranked else plane
    return part


def pack_samples(arrays: Sequence[np.ndarray]) -> list[bytes]:
    """Returns the code of each array, which is (C, H, W) of an unsigned type. All their parts share the threads."""
    parts_by_array = [[array[region] for region in _regions(array.shape)] for array in arrays]
    all_parts = [part for parts in parts_by_array for part in parts]
    packed = iter(parallel_map(_pack_part, all_parts))
    codes = []
    for parts in parts_by_array:
        own = itertools.islice(packed, len(parts))
        codes.append(b"".join(varint(len(data)) + data for data in own))
    return codes


def _split(data: bytes, shape: Sequence[int]) -> list[bytes]:
    """Returns the data of each part of an array of this shape."""
    cursor = Cursor(data)
    parts = [cursor.take(cursor.number()) for _ in _regions(shape)]
    if cursor.position != cursor.end or not all(parts):
        raise StreamError("damaged stream: its samples have the wrong number of parts")
    return parts


def unpack_samples(jobs: Sequence[tuple[bytes, Sequence[int], type]]) -> list[np.ndarray]:
    """Returns the array of each job, which is a code from `pack_samples` with the array's shape and type.

    No array is allocated until a part of it has been read, so a damaged code cannot claim much memory.
    """
    arrays: dict[int, np.ndarray] = {}
    allocating = threading.Lock()

    def unpack(task: tuple[int, bytes, tuple[slice, slice]]) -> None:
        number, data, (channels, rows) = task
        _, shape, dtype = jobs[number]
        part_shape = channels.stop - channels.start, rows.stop - rows.start, shape[2]
        part = _unpack_part(data, part_shape, np.dtype(dtype))
        with allocating:
            if number not in arrays:
                arrays[number] = np.empty(shape, dtype)
        arrays[number][channels, rows] = part

    tasks = [
        (number, part, region)
        for number, (data, shape, _) in enumerate(jobs)
        for part, region in zip(_split(data, shape), _regions(shape), strict=True)
    ]
    parallel_map(unpack, tasks)
    return [arrays[number] for number in range(len(jobs))]
