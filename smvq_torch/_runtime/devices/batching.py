"""Cutting a call's work into batches that fit in memory."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import torch

from smvq_torch._runtime.memory.cache import clear_device
from smvq_torch.errors import DeviceError

T = TypeVar("T")
R = TypeVar("R")
_UNEVEN = 1.35  # the largest part over the mean


def split_by_area(items: Sequence[T], area: Callable[[T], int], budget: int) -> Iterator[Sequence[T]]:
    start = total = 0
    for end, item in enumerate(items):
        total += area(item)
        if total > budget and end > start:
            yield items[start:end]
            start = end
            total = area(item)
    if items:
        yield items[start:]


def even_parts(areas: Sequence[int], count: int) -> list[range]:
    """`count` runs of items with about equal areas; or, if there are none such, one run of all."""
    ends = np.cumsum(areas)
    middles = ends - np.divide(areas, 2)
    edges = np.searchsorted(middles, ends[-1] * np.arange(count + 1) / count).tolist()
    parts = [range(start, stop) for start, stop in itertools.pairwise(edges)]
    largest = max(sum(areas[part.start : part.stop]) for part in parts)
    return [part for part in parts if part] if largest * count <= _UNEVEN * ends[-1] else [range(len(areas))]


def halving(function: Callable[[Sequence[T]], list[R]], items: Sequence[T], device: torch.device) -> list[R]:
    """When the device runs out of memory, free what is kept there, halve the batch and try again."""
    try:
        return function(items)
    except (torch.OutOfMemoryError, MemoryError):
        pass  # leaving the handler frees the tensors that its traceback holds
    clear_device(device)
    if torch.cuda.is_initialized():
        torch.cuda.empty_cache()
    if len(items) == 1:
        raise DeviceError("out of memory on a single image; use a device with more, such as the CPU")
    half = len(items) // 2
    return halving(function, items[:half], device) + halving(function, items[half:], device)
