"""Keeps numba's compiled kernels in the user's cache folder.

numba's own `cache=True` writes beside the source, watches only the kernel's own file, and fails on a full disk.
Mending that takes numba's private classes. So every use of them is guarded: if they have changed, or no cache can be
written, each process compiles its kernels and nothing else is lost.
"""

import contextlib
import functools
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from smvq_torch._runtime.sources import sources_digest
from smvq_torch._runtime.user_cache import announce_compiling, cache_folder, miss_listeners

_LONGEST_WAIT = 300  # seconds, for another process that compiles the same kernel


def _file_name(function: Callable[..., Any]) -> str:
    return re.sub(r"[^\w.]", "", f"{function.__module__}.{function.__qualname__}")


@functools.cache
def _cache_class() -> type:
    from numba.core.caching import FunctionCache, IndexDataCacheFile

    class UserCache(FunctionCache):
        def __init__(self, function: Callable[..., Any]) -> None:
            """Do the base class's set-up in our folder. Its own would look for another folder, and write to it."""
            folder = cache_folder() / "numba"
            self._name = repr(function)
            self._py_func = function
            self._cache_path = str(folder)
            self._impl = self._impl_class.__new__(self._impl_class)
            self._impl._lineno = function.__code__.co_firstlineno
            self._impl._locator = _Locator(function, folder)
            name = _file_name(function)
            stamp = sources_digest(Path(inspect.getfile(function)))
            self._cache_file = IndexDataCacheFile(cache_path=str(folder), filename_base=name, source_stamp=stamp)
            self.enable()

        def load_overload(self, *arguments: object, **keywords: object) -> object:
            with contextlib.suppress(Exception):
                found = super().load_overload(*arguments, **keywords)
                if found is not None:
                    return found
            announce_compiling("the CPU's kernels", "up to two minutes")
            for listener in miss_listeners:
                with contextlib.suppress(Exception):
                    listener(self._py_func.__module__)
            return None

        def save_overload(self, *arguments: object, **keywords: object) -> None:
            with contextlib.suppress(Exception):
                super().save_overload(*arguments, **keywords)

    return UserCache


class _Locator:
    """As much of numba's locator as saving a kernel uses."""

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        self._py_file = inspect.getfile(function)
        self.folder = folder

    def ensure_cache_path(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)


def _one_process_at_a_time(compile_kernel: Callable[[Any], Any], name: str) -> Callable[[Any], Any]:
    """Wrap `compile_kernel` in a file lock, so that one process compiles and the others find the kernel in the cache.

    The locks nest as kernels call each other, so never in a circle.
    """
    from numba.core.compiler_lock import global_compiler_lock

    def locked(signature: Any) -> Any:
        from filelock import FileLock

        with global_compiler_lock, contextlib.ExitStack() as stack:
            with contextlib.suppress(Exception):  # without a lock, the kernel is only compiled more than once
                stack.enter_context(FileLock(cache_folder() / "locks" / name, timeout=_LONGEST_WAIT))
            return compile_kernel(signature)

    return locked


def cache_on_disk(dispatcher: Any, function: Callable[..., Any]) -> None:
    with contextlib.suppress(Exception):
        dispatcher._cache = _cache_class()(function)
        dispatcher.compile = _one_process_at_a_time(dispatcher.compile, _file_name(function))
