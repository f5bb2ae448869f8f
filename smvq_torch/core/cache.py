"""Schedules and tables are kept between calls, within one budget of bytes."""

import functools
import itertools
import os
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from smvq_torch.core.placement import release_cores

F = TypeVar("F", bound=Callable[..., Any])

BUDGET = 768 << 20
_ENTRY_FLOOR = BUDGET // 256  # also bounds the number of entries


def _size(value: Any) -> int:
    if hasattr(value, "nbytes"):
        return int(value.nbytes)
    parts = value if isinstance(value, tuple) else getattr(value, "__dict__", {}).values()
    return sum(_size(part) for part in parts if isinstance(part, tuple) or hasattr(part, "nbytes"))


@dataclass(slots=True)
class _Entry:
    value: Any
    size: int
    used: int


# A hit is one dictionary lookup with no lock: a picture makes a dozen, and an LRU library's cost 3% of an encode.
_cache: dict[Hashable, _Entry] = {}
_clock, _lock = itertools.count(), threading.Lock()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def _keep(key: Hashable, value: Any) -> Any:
    """Make room by dropping the entries that were used longest ago."""
    size = max(_size(value), _ENTRY_FLOOR)
    if size > BUDGET:
        return value
    with _lock:
        entry = _cache.setdefault(key, _Entry(value, size, next(_clock)))
        while sum(each.size for each in _cache.values()) > BUDGET:
            del _cache[min(_cache, key=lambda other: _cache[other].used)]
    return entry.value


def kept(function: F) -> F:
    """Memoise a function of hashable, positional arguments. Threads that race build equal values."""

    @functools.wraps(function)
    def wrapper(*arguments: Hashable) -> Any:
        entry = _cache.get((function, arguments))
        if entry is None:
            release_cores()  # tables are built in torch
            return _keep((function, arguments), function(*arguments))
        entry.used = next(_clock)
        return entry.value

    return cast(F, wrapper)


def clear_cache() -> None:
    """Free every kept table."""
    with _lock:
        _cache.clear()
