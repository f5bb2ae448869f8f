"""Measures how much memory a value keeps alive."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import torch

_HOST = torch.device("cpu")


class Buffer(NamedTuple):
    """A block of memory. All views of the same block give equal buffers."""

    device: torch.device
    identity: Hashable
    size: int


class Reserved(NamedTuple):
    """Memory that its owner will take later."""

    device: torch.device
    size: int


def _parts(value: object) -> list[object]:
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, dict):
        return list(value.values())
    if callable(value):
        return []
    return list(getattr(value, "__dict__", {}).values())


def buffers(value: object) -> set[Buffer]:
    """Return the memory of every array and tensor that is reachable through attributes, sequences and dictionaries."""
    found: set[Buffer] = set()
    pending = [value]
    seen = set()
    while pending:
        item = pending.pop()
        if isinstance(item, int | float | str) or id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, np.ndarray):
            if isinstance(item.base, np.ndarray | torch.Tensor):
                pending.append(item.base)
            else:
                found.add(Buffer(_HOST, id(item), item.nbytes))
        elif isinstance(item, torch.Tensor):
            storage = item.untyped_storage()  # torch keeps one such object for each storage
            found.add(Buffer(item.device, id(storage), storage.nbytes()))
        elif isinstance(item, Reserved):
            found.add(Buffer(item.device, id(item), item.size))
        else:
            pending += _parts(item)
    return found
