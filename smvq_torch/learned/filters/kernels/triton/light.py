"""The light filter in Triton. A program owns a run of a plane's samples, as `rectangles` draws it."""

import numpy as np
import triton.language as tl
from torch import Tensor

from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch._runtime.triton.jit import Count, Pointer, gpu_kernel
from smvq_torch.learned import scales
from smvq_torch.learned.filters import light
from smvq_torch.learned.filters.light import Light, LightWeights
from smvq_torch.learned.kernels.triton import batch
from smvq_torch.learned.kernels.triton.arithmetic import clamped, fetch, rounded, within
from smvq_torch.learned.kernels.triton.batch import DecodedBatch, Planes, starts_of
from smvq_torch.learned.kernels.triton.rectangles import HEIGHT, OWN, WIDTH, Rectangles, address, places

# A plane's columns. The last four are those of its kind's weights.
(
    _TARGET,
    _SAMPLES,
    _,
    _STRIDE,
    _GAINS,
    _SIZES,
    _MODES,
    _STEPS,
    _WEIGHTING,
    _TAPS,
    _BY_PLACE,
    _BY_MODE,
    _BY_WEIGHTING,
) = (tl.constexpr(OWN + number) for number in range(13))
_TABLES = light.NEIGHBOURS, light.CLIP_FACTORS, light.GAIN_CLASS, light.POSITION  # come before the weights
_TABLE_STARTS = starts_of(np.array([table.size for table in _TABLES])).tolist()
_NEIGHBOURS, _CLIP_FACTORS, _GAIN_CLASS, _POSITION = map(tl.constexpr, _TABLE_STARTS)
_NEAR_SHIFT, _FAR_SHIFT = map(tl.constexpr, light.CLIP_SHIFTS)
_UNIT_SAMPLES = tl.constexpr(scales.BLOCK**2)
_SUPERBLOCK_UNITS = tl.constexpr(1 << light.SUPERBLOCK_SHIFT)


@gpu_kernel
def _smooth(table: Pointer, rows: Count, columns: Count, weights: Pointer, PLACES: tl.constexpr) -> None:
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    samples = address(row + _SAMPLES, tl.int16)
    stride = tl.load(row + _STRIDE)
    weighting = fetch(row + _WEIGHTING)
    taps = fetch(row + _TAPS)
    bottom, right = fetch(row + HEIGHT) - 1, fetch(row + WIDTH) - 1
    down, across = y // scales.BLOCK, x // scales.BLOCK
    unit = batch.UNIT_WORDS * (down * (stride // scales.BLOCK) + across)
    step = fetch(address(row + _STEPS, tl.int16) + unit) * fetch(weights + _CLIP_FACTORS + weighting)
    near = tl.minimum(step >> _NEAR_SHIFT, light.CLIP_LIMIT)
    far = tl.minimum(step >> _FAR_SHIFT, light.CLIP_LIMIT)
    size = fetch(address(row + _SIZES, tl.int16) + unit)
    position_row = size * _SUPERBLOCK_UNITS + down % _SUPERBLOCK_UNITS
    in_superblock = position_row * _SUPERBLOCK_UNITS + across % _SUPERBLOCK_UNITS
    kind = light.GAIN_CLASSES * fetch(weights + _POSITION + in_superblock)
    kind += fetch(weights + _GAIN_CLASS + fetch(address(row + _GAINS, tl.int16) + unit))
    of_unit = weights + fetch(row + _BY_PLACE) + kind * taps * _UNIT_SAMPLES
    by_place = of_unit + y % scales.BLOCK * scales.BLOCK + x % scales.BLOCK
    by_mode = weights + fetch(row + _BY_MODE) + taps * fetch(address(row + _MODES, tl.int16) + unit)
    by_emphasis = weights + fetch(row + _BY_WEIGHTING) + taps * weighting
    centre = fetch(samples + y * stride + x)
    total = centre
    for tap in range(0, taps, 2):
        other_y = clamped(y + fetch(weights + _NEIGHBOURS + tap), 0, bottom)
        line = samples + other_y * stride
        other_x = clamped(x + fetch(weights + _NEIGHBOURS + tap + 1), 0, right)
        difference = fetch(line + other_x) - centre
        for kind_of_limit in tl.static_range(2):
            limit = far if kind_of_limit else near
            at = tap + kind_of_limit
            weight = fetch(by_place + _UNIT_SAMPLES * at) + fetch(by_mode + at) + fetch(by_emphasis + at)
            total += rounded(weight * clamped(difference, -limit, limit), light.WEIGHT_BITS)
    tl.store(address(row + _TARGET, tl.int16) + place, within(total, scales.SAMPLE_LIMIT).to(tl.int16), mask=exists)


@cached
def _on_device(weights: Light, queue: DeviceQueue) -> tuple[Tensor, np.ndarray]:
    """Upload the tables and the weights as one int16 array. Also returns the last four columns for luma and chroma."""
    parts = [*_TABLES, *weights.luma, *weights.chroma]
    starts = starts_of(np.array([part.size for part in parts]))
    weight_starts = starts[len(_TABLES) :].reshape(2, len(LightWeights._fields))
    taps = [weights.luma.by_mode.shape[1], weights.chroma.by_mode.shape[1]]
    joined = np.concatenate([part.ravel() for part in parts]).astype(np.int16)
    return queue.upload(joined), np.column_stack([taps, weight_starts])


def smoothed(weights: Light, rectangles: Rectangles, decoded: DecodedBatch) -> Planes:
    tensor, weight_columns = _on_device(weights, rectangles.queue)
    kinds = np.ones(len(decoded.extents), int)  # 0 for luma and 1 for chroma
    kinds[decoded.firsts] = 0
    weightings = decoded.settings[:, 1]
    targets = Planes.empty(rectangles.queue, decoded.extents)
    columns = [decoded.planes.table, decoded.units, weightings, weight_columns[kinds]]
    rectangles.launch(_smooth, targets, columns, tensor)
    return targets
