"""Schedules and tables are kept between calls, within one budget of bytes."""

import functools
import os
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

from cachetools import LRUCache

F = TypeVar("F", bound=Callable[..., Any])

BUDGET = 768 << 20
_ENTRY_FLOOR = BUDGET // 256  # also bounds the number of entries


def _size(value: Any) -> int:
    if hasattr(value, "nbytes"):
        return int(value.nbytes)
    parts = value if isinstance(value, tuple) else getattr(value, "__dict__", {}).values()
    return sum(_size(part) for part in parts if isinstance(part, tuple) or hasattr(part, "nbytes"))


_cache: LRUCache[Hashable, Any] = LRUCache(BUDGET, lambda value: max(_size(value), _ENTRY_FLOOR))
_lock = threading.Lock()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


def kept(function: F) -> F:
    """Memoise a function of hashable, positional arguments. Threads that race build equal values."""

    @functools.wraps(function)
    def wrapper(*arguments: Hashable) -> Any:
        key = (function, arguments)
        with _lock:
            if key in _cache:
                return _cache[key]
        value = function(*arguments)
        if _size(value) > BUDGET:
            return value
        with _lock:
            return _cache.setdefault(key, value)

    return cast(F, wrapper)


def clear_cache() -> None:
    """Free every kept table."""
    with _lock:
        _cache.clear()
