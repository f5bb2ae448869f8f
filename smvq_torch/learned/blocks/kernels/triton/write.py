"""Deals a batch's rows of steps out to lanes, and writes each lane's code. A program owns one lane."""

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch._runtime.triton.jit import Count, Pointer, Tile, gpu_helper, gpu_kernel, zero
from smvq_torch.entropy import fixed_point
from smvq_torch.entropy.coders import paired_rans
from smvq_torch.learned import scales
from smvq_torch.learned.blocks import efforts
from smvq_torch.learned.blocks.kernels.triton.batch_layout import CODED_SLOTS, LUMA, BatchLayout
from smvq_torch.learned.kernels.triton.batch import starts_of
from smvq_torch.learned.plan import MAX_LANES

_BITS = tl.constexpr(fixed_point.PROBABILITY_BITS)
_STEP_BYTES = tl.constexpr(paired_rans.STEP_BYTES)
_ROWS = tl.constexpr(128)  # so many rows' lengths are summed at once
_LANES = tl.constexpr(64)  # room for a picture's lanes
_TAIL = tl.constexpr(8)  # room for the bytes of a code's last state
# The fields of a picture's row of `pictures`.
_FIELDS = tl.constexpr(4)
_FIRST_ROW, _ROW_COUNT, _FIRST_LANE, _MOST_LANES = map(tl.constexpr, range(_FIELDS.value))
# Before it knows the codes' size, the host fetches so many bytes, and one more for each so many pixels.
_LEAST_FETCHED = 1 << 16
_FETCHED_PIXELS = 4


@gpu_kernel
def _deal(pictures: Pointer, totals: Pointer, given_lanes: Pointer, lanes: Pointer, sizes: Pointer) -> None:
    """Choose a picture's count of lanes. Each lane's size is the most bytes that its code can take."""
    address = pictures + _FIELDS * tl.program_id(0)
    picture = tl.program_id(0)
    first = tl.load(address + _FIRST_ROW)
    rows = tl.load(address + _ROW_COUNT)
    most = tl.load(address + _MOST_LANES)
    lengths = tl.zeros((_ROWS,), tl.int64)
    for start in range(0, rows, _ROWS):
        row = start + tl.arange(0, _ROWS)
        lengths += tl.load(totals + 2 * (first + row) + 1, mask=row < rows, other=0)
    size = tl.sum(lengths) >> efforts.LENGTH_TO_BYTES_SHIFT
    count = tl.minimum(1 + size // efforts.LANE_BYTES, most).to(tl.int32)
    count = tl.where(tl.load(given_lanes + picture) > 0, most, count)
    lane = tl.arange(0, _LANES)
    bits = tl.zeros((_LANES,), tl.int64)
    for start in range(0, rows, count):
        at = totals + 2 * (first + start + lane)
        exists = (lane < count) & (start + lane < rows)
        steps = tl.load(at, mask=exists, other=0)
        length = tl.load(at + 1, mask=exists, other=0)
        bits += (length >> scales.LOG_BITS) + steps // 2 + 2  # a step takes under half a bit more than its length
    tl.store(lanes + picture, count.to(tl.int64))
    tl.store(
        sizes + tl.load(address + _FIRST_LANE) + lane, tl.where(lane < count, bits // 8 + _TAIL, 0), mask=lane < most
    )


@gpu_helper
def _prepared(steps: Pointer, place: Tile, reciprocals: Pointer) -> tuple[Tile, Tile, Tile]:
    """Load a step, and the reciprocals of its two frequencies."""
    step = tl.load(steps + place, mask=place >= 0, other=0)
    return step, tl.load(reciprocals + (step >> 16 & 0xFFFF)), tl.load(reciprocals + (step >> 48 & 0xFFFF))


@gpu_helper
def _quotient(value: Tile, reciprocal: Tile) -> Tile:
    """Divide by a frequency, through its entry in `_reciprocals`."""
    return tl.umulhi((value << 2).to(tl.uint64), reciprocal.to(tl.uint64)).to(tl.int64)


@gpu_helper
def _write_row(steps: Pointer, count: Tile, reciprocals: Pointer, state: Tile, end: Pointer) -> tuple[Tile, Pointer]:
    """Write a row's steps backwards from `end`, as `paired_rans._write` does. Returns the new state and the new end.

    Each step is fetched while the one before is written.
    """
    byte = tl.arange(0, _STEP_BYTES)
    following = _prepared(steps, count - 1, reciprocals)
    for back in range(count):
        step, first_reciprocal, second_reciprocal = following
        following = _prepared(steps, count - 2 - back, reciprocals)
        first = (step >> 16 & 0xFFFF).to(tl.int32)
        second = (step >> 48 & 0xFFFF).to(tl.int32)
        high = (state >> paired_rans.STATE_BITS - 2 * _BITS).to(tl.int32)
        moved = zero()
        for number in tl.static_range(_STEP_BYTES):
            moved += (high >> 8 * number >= first * second).to(tl.int32)
        tl.store(end - 1 - byte, (state.to(tl.int32) >> 8 * byte).to(tl.uint8), mask=byte < moved)
        state = state >> 8 * moved
        end = end - moved
        rest = _quotient(state, first_reciprocal)
        top = _quotient(rest, second_reciprocal)
        first_slot = (step & 0xFFFF).to(tl.int32) + state.to(tl.int32) - rest.to(tl.int32) * first
        second_slot = (step >> 32 & 0xFFFF).to(tl.int32) + rest.to(tl.int32) - top.to(tl.int32) * second
        state = top << 2 * _BITS | (second_slot << _BITS | first_slot).to(tl.int64)
    return state, end


@gpu_kernel
def _write(
    pictures: Pointer,
    owners: Pointer,
    row_steps: Pointer,
    steps: Pointer,
    totals: Pointer,
    reciprocals: Pointer,
    ends: Pointer,
    index: Pointer,
    first_span: Count,
    codes: Pointer,
) -> None:
    """Write one lane's code.

    `index` has each picture's count of lanes. From `first_span` on, it gets each lane's start and end in `codes`.
    """
    program = tl.program_id(0)
    picture = tl.load(owners + program)
    address = pictures + _FIELDS * picture
    count = tl.load(index + picture).to(tl.int32)
    first = tl.load(address + _FIRST_ROW)
    rows = tl.load(address + _ROW_COUNT)
    lane = program - tl.load(address + _FIRST_LANE)
    last = tl.load(ends + program)
    state = tl.full((), paired_rans.LOW, tl.int64)
    end = codes + last
    if lane < count:
        turns = (rows - lane + count - 1) // count
        for turn in range(turns):
            row = first + lane + count * (turns - 1 - turn)
            own_count = tl.load(totals + 2 * row).to(tl.int32)
            state, end = _write_row(steps + tl.load(row_steps + row), own_count, reciprocals, state, end)
        byte = tl.arange(0, _TAIL)
        tl.store(end - 1 - byte, (state >> 8 * byte).to(tl.uint8), mask=byte < paired_rans.STATE_BYTES)
        end -= paired_rans.STATE_BYTES
    tl.store(index + first_span + 2 * program, end.to(tl.int64) - codes.to(tl.int64))
    tl.store(index + first_span + 2 * program + 1, last)


@cached
def _reciprocals(queue: DeviceQueue) -> Tensor:
    return queue.upload((1 << 62) // np.maximum(np.arange(fixed_point.TOTAL + 1), 1) + 1)


def write_codes(batch_layout: BatchLayout, row_steps: Tensor, steps: Tensor, totals: Tensor) -> list[list[bytes]]:
    """Return each picture's codes. The host waits once, or twice if they take over two bits a pixel."""
    queue = batch_layout.queue
    planes = batch_layout.planes
    given_lanes = np.array([plan.lanes for plan in batch_layout.plans], np.int32)
    most_lanes = np.where(given_lanes > 0, given_lanes, np.minimum(planes.rows[:, LUMA], MAX_LANES[3]))
    first_lanes = starts_of(most_lanes)
    rows = planes.rows[:, CODED_SLOTS].sum(1)
    pictures = queue.upload(np.stack([starts_of(rows), rows, first_lanes, most_lanes], 1).astype(np.int32))
    picture_count = len(rows)
    owners = np.arange(picture_count, dtype=np.int32).repeat(most_lanes)  # each lane's picture
    lane_count = len(owners)

    # The result is the index and then the codes, so that one copy brings both to the host.
    index_bytes = torch.int64.itemsize * (picture_count + 2 * lane_count)
    code_bytes = (paired_rans.STEP_BYTES + 1) * len(steps) + 2 * _TAIL.value * lane_count
    result = queue.empty([index_bytes + code_bytes], torch.uint8)
    sizes = queue.empty([lane_count], torch.int64)
    index = result[:index_bytes].view(torch.int64)
    queue.launch(_deal, picture_count, pictures, totals, queue.upload(given_lanes), index, sizes, num_warps=2)
    tables = pictures, queue.upload(owners), row_steps, steps, totals, _reciprocals(queue)
    ends = sizes.cumsum(0) + index_bytes
    queue.launch(_write, lane_count, *tables, ends, index, picture_count, result, num_warps=1, num_stages=1)

    pixels = int((planes.picture_height[:, LUMA] * planes.picture_width[:, LUMA]).sum())
    fetched = queue.download(result[: index_bytes + _LEAST_FETCHED + pixels // _FETCHED_PIXELS])
    counts, spans = np.split(fetched[:index_bytes].view(np.int64), [picture_count])
    if spans[-1] > len(fetched):
        fetched = queue.download(result[: spans[-1]])
    data = fetched.data
    codes = [bytes(data[start:end]) for start, end in spans.reshape(-1, 2).tolist()]
    return [codes[first : first + count] for first, count in zip(first_lanes.tolist(), counts.tolist(), strict=True)]
