"""The test for screen content in Triton, so that photographs stay on the device. A program owns one picture."""

from collections.abc import Sequence

import torch
import triton.language as tl
from torch import Tensor

from smvq_torch._runtime.triton.device_queue import DeviceQueue
from smvq_torch._runtime.triton.jit import Count, Pointer, Tile, gpu_helper, gpu_kernel
from smvq_torch.learned.kernels.triton.arithmetic import fetch
from smvq_torch.learned.kernels.triton.samples import colour_at, sources_of
from smvq_torch.learned.planning import screen_content
from smvq_torch.learned.planning.screen_content import RepeatCounts

_AT_ONCE = tl.constexpr(256)  # pixels
_BINS = tl.constexpr(1 << screen_content.BIN_BITS)
_BIN_SHIFT = tl.constexpr(screen_content.HASH_BITS - screen_content.BIN_BITS)
_FIELDS = tl.constexpr(len(RepeatCounts._fields))


@gpu_helper
def _either(first: Tile, second: Tile) -> Tile:
    return first | second


@gpu_kernel
def _count_repeats(sources: Pointer, columns: Count, tallies: Pointer) -> None:
    """Write a picture's row of `tallies`, as `screen_content.count_repeats` would."""
    source = sources + tl.program_id(0) * columns
    target = tallies + tl.program_id(0) * _FIELDS
    height, width = fetch(source + 1), fetch(source + 2)
    stride = tl.cdiv(height, screen_content.SAMPLED_ROWS)
    count = tl.cdiv(height, stride) * width
    repeats = tl.zeros((_AT_ONCE,), tl.int32)
    seen = tl.zeros((_AT_ONCE,), tl.int64)  # a bit for each bin
    for first in range(0, count, _AT_ONCE):
        wanted = first + tl.arange(0, _AT_ONCE)
        place = tl.minimum(wanted, count - 1)
        y = place // width * stride
        x = place % width
        colour = colour_at(source, y, x)
        left = colour_at(source, y, tl.maximum(x - 1, 0))
        above = colour_at(source, tl.maximum(y - 1, 0), x)
        repeats += ((colour == left) & (colour == above) & (x > 0) & (wanted == place)).to(tl.int32)
        hashed = colour.to(tl.int64) * screen_content.HASH_FACTOR
        own_bin = (hashed >> _BIN_SHIFT) & (_BINS - 1)
        seen |= tl.full((_AT_ONCE,), 1, tl.int64) << own_bin
    tl.store(target, count)
    tl.store(target + 1, tl.sum(repeats))
    tl.store(target + 2, tl.sum((tl.reduce(seen, 0, _either) >> tl.arange(0, _BINS)) & 1).to(tl.int32))


def count_repeats_batch(device: torch.device, pictures: Sequence[Tensor]) -> list[RepeatCounts]:
    queue = DeviceQueue.current(device)
    pictures = queue.adopt(pictures)
    sources = queue.upload(sources_of(pictures))
    tallies = queue.empty([len(pictures), _FIELDS.value], torch.int32)
    queue.launch(_count_repeats, len(pictures), sources, sources.shape[1], tallies)
    return list(map(RepeatCounts._make, queue.download(tallies).tolist()))
