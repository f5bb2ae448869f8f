"""Takes a decoded batch to pixels in Triton: the light filter, doubling, the convolutional filter, and colour."""

import torch
import triton.language as tl
from torch import Tensor

from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch._runtime.triton.jit import Count, Pointer, gpu_kernel
from smvq_torch.learned import plan, scales
from smvq_torch.learned.filters import channels
from smvq_torch.learned.filters.convolutional import Convolutional
from smvq_torch.learned.filters.kernels.triton import strips as s
from smvq_torch.learned.filters.kernels.triton.convolutional import changes_of
from smvq_torch.learned.filters.kernels.triton.light import smoothed
from smvq_torch.learned.filters.light import Light
from smvq_torch.learned.kernels.triton.arithmetic import clamped, fetch, rounded, within
from smvq_torch.learned.kernels.triton.batch import DecodedBatch
from smvq_torch.learned.kernels.triton.rectangles import SampleTables, address, places, rectangles_on
from smvq_torch.learned.kernels.triton.samples import enlarged

_QUAD_AREA = tl.constexpr(channels.QUAD_AREA)
_BYTE_BITS = tl.constexpr(8)


@gpu_kernel
def _to_pixels(
    table: Pointer,
    rows: Count,
    columns: Count,
    tables: SampleTables,
    changes: Pointer,
    changed: Count,
    PLACES: tl.constexpr,
) -> None:
    """Add `changes` to the samples unless `changed` is 0, undo the colour transform, and paint the flat cells."""
    row, place, y, x, exists = places(table, rows, columns, PLACES)
    y = y + fetch(row + s.TOP)
    part = tl.arange(0, _QUAD_AREA)[None, :]
    count = fetch(row + s.COUNT)
    down = 2 * y + (part >> 1)
    across = 2 * x + (part & 1)
    height = tl.load(row + s.ROWS)
    width = tl.load(row + s.COLUMNS)
    is_kept = exists & (y >= fetch(row + s.KEPT_FROM)) & (y < fetch(row + s.KEPT_TO))
    inside = is_kept & (down < height) & (across < width)
    step = s.step_at(row, y, x).to(tl.int64)
    colour = s.cell_at(row, s.FLAT_CELLS, plan.FLAT_CELL, y, x, none=0)
    samples = ()
    own_changes = changes + channels.FILTER_OUTPUTS * (tl.load(row + s.FIRST_QUAD) + place) + part
    for number in tl.static_range(3):
        sample = s.quad_sample(row + s.PLANES + s.PLANE_COLUMNS * number, y, x, part)
        change = rounded(fetch(own_changes + _QUAD_AREA * number, changed > 0) * step, channels.CHANGE_BITS)
        samples += (tl.where(number < count, within(sample + change, scales.SAMPLE_LIMIT), 0),)
    for channel in tl.static_range(3):
        total = tl.zeros(inside.shape, tl.int32)
        for number in tl.static_range(3):
            total += tl.load(tables.colour + 3 * number + channel) * samples[number]
        pixel = clamped(scales.GREY + rounded(total, scales.TO_PIXEL_SHIFT), 0, 255)
        pixel = tl.where(colour != 0, colour >> (_BYTE_BITS * channel), pixel).to(tl.uint8)
        target = address(row + s.PIXELS, tl.uint8) + (channel * height + down) * width + across
        tl.store(target, pixel, mask=inside & (channel < count))


def finish(light: Light, network: Convolutional | None, queue: DeviceQueue, decoded: DecodedBatch) -> list[Tensor]:
    """Return uint8 (planes, H, W) for each picture, with its flat cells painted."""
    rectangles = rectangles_on(queue)
    downscales = decoded.settings[:, 0]
    planes = enlarged(rectangles, smoothed(light, rectangles, decoded), downscales)
    if decoded.residuals is None:
        residuals = planes.some(decoded.firsts)  # stand-ins, which no kernel reads
    else:
        residuals = enlarged(rectangles, decoded.residuals, downscales[decoded.firsts])
    pixels = [queue.empty((plan.planes, *plan.size), torch.uint8) for plan in decoded.plans]
    halo = len(network.layers) if network else 0
    for quads, table in s.strips_of(rectangles, decoded, planes, residuals, pixels, halo):
        changes = rectangles.tables.log2  # without a network, a stand-in of the same type that the kernel does not read
        if network is not None:
            changes = changes_of(network, rectangles, table, quads)
        changed = int(network is not None)
        rectangles.launch_on(_to_pixels, *table, rectangles.tables, changes, changed)
    return pixels
