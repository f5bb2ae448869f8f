"""Schedules and tables are kept between calls, within one budget of bytes."""

import functools
import itertools
import os
import threading
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import torch

from smvq_torch._runtime.memory.footprint import Buffer, buffers
from smvq_torch._runtime.threads.placement import release_cores

F = TypeVar("F", bound=Callable[..., Any])

BUDGET = 768 << 20
MOST_ENTRIES = 256


@dataclass(slots=True)
class _Entry:
    value: object
    held: set[Buffer]  # by the value and by the key
    used: int  # the tick of `_clock` at its last use


class _Store:
    """The entries and their total size. Memory that several share counts once, for as long as any of them holds it."""

    def __init__(self) -> None:
        self.entries: dict[Hashable, _Entry] = {}
        self.holders: Counter[Buffer] = Counter()
        self.size = 0

    def add(self, key: Hashable, entry: _Entry) -> None:
        self.entries[key] = entry
        self.size += sum(buffer.size for buffer in entry.held if buffer not in self.holders)
        self.holders.update(entry.held)

    def drop(self, key: Hashable) -> None:
        for buffer in self.entries.pop(key).held:
            self.holders[buffer] -= 1
            if not self.holders[buffer]:
                del self.holders[buffer]
                self.size -= buffer.size


# A hit is one dictionary lookup with no lock: a picture makes a dozen, and an LRU library's cost 3% of an encode.
_store = _Store()
_clock = itertools.count()
_lock = threading.Lock()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def _keep(key: Hashable, value: object) -> object:
    """Store a value, and make room by dropping the entries used longest ago. Return the value for callers to use."""
    held = buffers((key, value))
    entries = _store.entries
    if sum(buffer.size for buffer in held) > BUDGET:
        return value
    with _lock:
        if key in entries:
            return entries[key].value
        _store.add(key, _Entry(value, held, next(_clock)))
        while _store.size > BUDGET or len(entries) > MOST_ENTRIES:
            oldest = min(entries, key=lambda other: entries[other].used)
            _store.drop(oldest)
    return value


def _is_fake(value: object) -> bool:
    """Return whether a value holds the fake tensors that torch traces with. A later, real call must not get them."""
    parts = value if isinstance(value, tuple) else (value,)
    return any(isinstance(part, torch.Tensor) and type(part) is not torch.Tensor for part in parts)


def cached(function: F) -> F:
    """Memoise a function of hashable, positional arguments. Threads that race build equal values."""
    entries = _store.entries

    @functools.wraps(function, updated=())
    def wrapper(*arguments: Hashable) -> object:
        entry = entries.get((function, arguments))
        if entry is None:
            release_cores()  # tables are built in torch
            value = function(*arguments)
            return value if _is_fake(value) else _keep((function, arguments), value)
        entry.used = next(_clock)
        return entry.value

    return cast(F, wrapper)


def cached_bytes() -> int:
    return _store.size


def clear_device(device: torch.device) -> None:
    """Drop every entry that holds memory on `device`."""
    with _lock:
        for key, entry in list(_store.entries.items()):
            if any(buffer.device == device for buffer in entry.held):
                _store.drop(key)


def clear_cache() -> None:
    """Free the tables and weights that are kept between calls, on all devices. They are built again when needed.

    Example:
        >>> smvq_torch.clear_cache()
    """
    with _lock:
        for key in list(_store.entries):
            _store.drop(key)
