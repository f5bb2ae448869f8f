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
_MOST_IMBALANCE = 1.35  # the largest part's area over the mean area


def split_by_area(items: Sequence[T], area: Callable[[T], int], budget: int) -> Iterator[Sequence[T]]:
    """Yield runs of items whose areas add up to at most `budget`. A larger item is a run of its own."""
    start = 0
    total = 0
    for end, item in enumerate(items):
        total += area(item)
        if total > budget and end > start:
            yield items[start:end]
            start = end
            total = area(item)
    if items:
        yield items[start:]


def even_parts(areas: Sequence[int], count: int) -> list[range]:
    """Cut the items into `count` runs of about equal area. If no such cut exists, return one run of all."""
    ends = np.cumsum(areas)
    middles = ends - np.divide(areas, 2)
    total = ends[-1]
    even_edges = total * np.arange(count + 1) / count
    edges = np.searchsorted(middles, even_edges).tolist()
    parts = [range(start, stop) for start, stop in itertools.pairwise(edges)]
    largest = max(sum(areas[part.start : part.stop]) for part in parts)
    if largest * count > _MOST_IMBALANCE * total:
        return [range(len(areas))]
    return [part for part in parts if part]


def halving(function: Callable[[Sequence[T]], list[R]], items: Sequence[T], device: torch.device) -> list[R]:
    """Return `function(items)`. If memory runs out, free the device's cache, halve the batch and try again."""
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
