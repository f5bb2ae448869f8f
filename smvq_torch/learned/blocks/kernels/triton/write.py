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
from smvq_torch.learned.blocks.kernels.triton.batch_layout import CODED_SLOTS, BatchLayout
from smvq_torch.learned.kernels.triton.batch import starts_of
from smvq_torch.learned.plan import MAX_LANES

_BITS, _STEP_BYTES = tl.constexpr(fixed_point.PROBABILITY_BITS), tl.constexpr(paired_rans.STEP_BYTES)
_ROWS, _LANES, _TAIL = map(tl.constexpr, (128, 64, 8))  # rows at once; scratch for a picture's lanes, and for a state
_FIELDS = tl.constexpr(4)  # of a picture: its first row, its count of rows, its first lane, and its most lanes
_LEAST_FETCHED, _FETCHED_PIXELS = 1 << 16, 4  # bytes that the host fetches unasked, and pixels for each further byte


@gpu_kernel
def _deal(pictures: Pointer, totals: Pointer, given_lanes: Pointer, lanes: Pointer, sizes: Pointer) -> None:
    """Choose a picture's count of lanes. Each lane's size is the most bytes that its code can take."""
    address = pictures + _FIELDS * tl.program_id(0)
    picture = tl.program_id(0)
    first = tl.load(address)
    rows = tl.load(address + 1)
    most = tl.load(address + 3)
    lengths = tl.zeros((_ROWS,), tl.int64)
    for start in range(0, rows, _ROWS):
        row = start + tl.arange(0, _ROWS)
        lengths += tl.load(totals + 2 * (first + row) + 1, mask=row < rows, other=0)
    count = tl.minimum(1 + (tl.sum(lengths) >> scales.LOG_BITS + 3) // efforts.LANE_BYTES, most).to(tl.int32)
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
    tl.store(sizes + tl.load(address + 2) + lane, tl.where(lane < count, bits // 8 + _TAIL, 0), mask=lane < most)


@gpu_helper
def _prepared(steps: Pointer, place: Tile, reciprocals: Pointer) -> tuple[Tile, Tile, Tile]:
    """A step, and its frequencies' reciprocals."""
    step = tl.load(steps + place, mask=place >= 0, other=0)
    return step, tl.load(reciprocals + (step >> 16 & 0xFFFF)), tl.load(reciprocals + (step >> 48 & 0xFFFF))


@gpu_helper
def _quotient(value: Tile, reciprocal: Tile) -> Tile:
    return tl.umulhi((value << 2).to(tl.uint64), reciprocal.to(tl.uint64)).to(tl.int64)


@gpu_helper
def _write_row(steps: Pointer, count: Tile, reciprocals: Pointer, state: Tile, end: Pointer) -> tuple[Tile, Pointer]:
    """As `paired_rans._write`. Each step is fetched while the one before is written."""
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
    """`index` has each picture's count of lanes, and gets each lane's first and last place in `codes`."""
    program = tl.program_id(0)
    picture = tl.load(owners + program)
    address = pictures + _FIELDS * picture
    count = tl.load(index + picture).to(tl.int32)
    first = tl.load(address)
    rows = tl.load(address + 1)
    lane = program - tl.load(address + 2)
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
    """Each picture's codes. The host waits once, or twice if they take over two bits a pixel."""
    queue = batch_layout.queue
    (luma, chroma, _) = batch_layout.planes.rows[:, CODED_SLOTS].T
    given = np.array([plan.lanes for plan in batch_layout.plans], np.int32)
    most = np.where(given > 0, given, np.minimum(luma, MAX_LANES[3]))
    rows = luma + 2 * chroma
    table = np.stack([starts_of(rows), rows, starts_of(most), most], 1)
    pictures = queue.upload(table.astype(np.int32))
    owners = np.arange(len(most), dtype=np.int32).repeat(most)
    index_bytes = 8 * (len(most) + 2 * len(owners))
    scratch = (paired_rans.STEP_BYTES + 1) * len(steps) + 2 * _TAIL.value * len(owners)
    result = queue.empty([index_bytes + scratch], torch.uint8)
    sizes = queue.empty([len(owners)], torch.int64)
    index = result[:index_bytes].view(torch.int64)
    queue.launch(_deal, len(most), pictures, totals, queue.upload(given), index, sizes, num_warps=2)
    tables = pictures, queue.upload(owners), row_steps, steps, totals, _reciprocals(queue)
    ends = sizes.cumsum(0) + index_bytes
    queue.launch(_write, len(owners), *tables, ends, index, len(most), result, num_warps=1, num_stages=1)
    pixels = int((batch_layout.planes.picture_height[:, 0] * batch_layout.planes.picture_width[:, 0]).sum())
    fetched = queue.download(result[: index_bytes + _LEAST_FETCHED + pixels // _FETCHED_PIXELS])
    counts, spans = np.split(fetched[:index_bytes].view(np.int64), [len(most)])
    data = (fetched if spans[-1] <= len(fetched) else queue.download(result[: spans[-1]])).data
    codes = [bytes(data[start:end]) for start, end in spans.reshape(-1, 2).tolist()]
    return [
        codes[first : first + count] for first, count in zip(starts_of(most).tolist(), counts.tolist(), strict=True)
    ]
