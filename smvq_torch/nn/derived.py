"""What a module works out from its weights, kept for as long as those stay the same."""

import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")

# Outside the modules, so that neither their copies nor their pickles hold it.
_kept: weakref.WeakKeyDictionary[object, dict[Hashable, tuple[list[Tensor], Any]]] = weakref.WeakKeyDictionary()


def _same(first: Tensor, second: Tensor) -> bool:
    return (first.device, first.dtype) == (second.device, second.dtype) and torch.equal(first, second)


def derived(module: object, name: Hashable, tensors: Sequence[Tensor], make: Callable[[], T]) -> T:
    """It compares the values themselves: a change through `.data`, or by a fused optimiser, leaves no other trace."""
    entries = _kept.setdefault(module, {})
    if name in entries and len(entries[name][0]) == len(tensors) and all(map(_same, entries[name][0], tensors)):
        return entries[name][1]
    entries.pop(name, None)
    value = make()
    entries[name] = [tensor.detach().clone() for tensor in tensors], value
    return value
