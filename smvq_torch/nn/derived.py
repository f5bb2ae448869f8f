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
    return first.device == second.device and first.dtype == second.dtype and torch.equal(first, second)


def derived(module: object, name: Hashable, tensors: Sequence[Tensor], make: Callable[[], T]) -> T:
    """Return what `make` gives, and call it again only once the tensors have changed.

    Their values are compared, since a change through `.data`, or by a fused optimiser, leaves no other trace.
    """
    entries = _kept.setdefault(module, {})
    if name in entries:
        copies, value = entries[name]
        if len(copies) == len(tensors) and all(map(_same, copies, tensors)):
            return value
        del copies, value  # their memory is free before the new ones are made
    entries.pop(name, None)
    value = make()
    copies = [tensor.detach().clone() for tensor in tensors]
    entries[name] = copies, value
    return value
