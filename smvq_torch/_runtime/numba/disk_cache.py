"""Keeps numba's compiled kernels in the user's cache folder, each under a key of all that its machine code depends on.

numba's own `cache=True` writes beside the source, watches only the time of the kernel's own file, holds one version of
a kernel, and fails on a full disk. Mending that takes numba's private methods. So every use of them is guarded: if they
have changed, or no cache can be written, each process compiles its kernels and nothing else is lost.
"""

import contextlib
import hashlib
import importlib.machinery
import inspect
import pickle
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np

from smvq_torch._runtime.numba.kernel_files import KEY_DIGITS, read_kernel, write_kernel
from smvq_torch._runtime.numba.targets import Target, loadable_targets, own_target
from smvq_torch._runtime.sources import sources_digest
from smvq_torch._runtime.user_cache import announce_compiling, kernel_folder, miss_listeners

# Seconds to wait for another process that holds the same kernel. Loading one takes less than the first.
_SILENT_WAIT = 5
_LONGEST_WAIT = 300
_VERSIONS = (
    importlib.machinery.EXTENSION_SUFFIXES[0],  # names Python's binary interface
    numba.__version__,
    llvmlite.__version__,
    llvmlite.binding.llvm_version_info,
    np.__version__,
)
# Those of numba's settings that change the machine code.
_SETTINGS = ("BOUNDSCHECK", "DEBUG_NRT", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE", "USING_SVML")


def _key(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:KEY_DIGITS]


def _described(argument: Any) -> object:
    """Describe an argument's type alike in every process. numba's name for a named tuple leaves out its fields."""
    if not isinstance(argument, numba.types.BaseTuple):
        return str(argument)
    members = [_described(member) for member in argument]
    return str(argument), getattr(argument, "fields", None), members


def _announce() -> None:
    announce_compiling("the CPU's kernels", "up to two minutes")


class _KernelCache:
    """Takes the place of a dispatcher's cache. It has a file for each source, target and signature, and no index."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._name = re.sub(r"[^\w.]", "", f"{function.__module__}.{function.__qualname__}")
        self._sources = sources_digest(Path(inspect.getfile(function)))
        self.cache_path = kernel_folder()

    def _stem(self, target: Target) -> str:
        settings = [getattr(numba.config, name, None) for name in _SETTINGS]
        line = self._function.__code__.co_firstlineno
        captured = [pickle.dumps(cell.cell_contents) for cell in self._function.__closure__ or ()]
        return f"{self._name}-{_key(self._sources, line, captured, _VERSIONS, settings, target)}"

    def _path(self, target: Target, signature: Any) -> Path:
        arguments = [_described(argument) for argument in signature]
        return self.cache_path / f"{self._stem(target)}-{_key(arguments)}.nbc"

    def lock_path(self) -> Path:
        return self.cache_path / f"{self._stem(own_target())}.lock"

    def has_any_signature(self) -> bool:
        return any(any(self.cache_path.glob(f"{self._stem(target)}-*.nbc")) for target in loadable_targets())

    def _load(self, signature: Any, context: Any) -> object:
        from numba.core.compiler import CompileResult

        for target in loadable_targets():
            data = read_kernel(self._path(target, signature))
            if data is not None:
                context.refresh()
                return CompileResult._rebuild(context, *pickle.loads(data))
        return None

    def _save(self, signature: Any, compiled: Any) -> None:
        from numba.core.serialize import dumps

        if not compiled.library.has_dynamic_globals:  # those are addresses in this process
            write_kernel(self._path(own_target(), signature), dumps(compiled._reduce()))

    def load_overload(self, *arguments: Any, **keywords: Any) -> object:
        with contextlib.suppress(Exception):
            found = self._load(*arguments, **keywords)
            if found is not None:
                return found
        _announce()
        for listener in miss_listeners:
            with contextlib.suppress(Exception):
                listener(self._function.__module__)
        return None

    def save_overload(self, *arguments: Any, **keywords: Any) -> None:
        with contextlib.suppress(Exception):
            self._save(*arguments, **keywords)


def _acquired(path: Path) -> contextlib.AbstractContextManager[object]:
    from filelock import FileLock, Timeout

    lock = FileLock(path)
    try:
        return lock.acquire(timeout=_SILENT_WAIT)
    except Timeout:
        _announce()
        return lock.acquire(timeout=_LONGEST_WAIT)


def _one_process_at_a_time(compile_kernel: Callable[[Any], Any], cache: _KernelCache) -> Callable[[Any], Any]:
    """Wrap `compile_kernel` in a file lock, so that one process compiles and the others find the kernel in the cache.

    The locks nest as kernels call each other, so never in a circle.
    """
    from numba.core.compiler_lock import global_compiler_lock

    def locked(signature: Any) -> Any:
        with global_compiler_lock, contextlib.ExitStack() as stack:
            with contextlib.suppress(Exception):  # without a lock, the kernel is only compiled more than once
                stack.enter_context(_acquired(cache.lock_path()))
            return compile_kernel(signature)

    return locked


def cache_on_disk(dispatcher: Any, function: Callable[..., Any]) -> None:
    with contextlib.suppress(Exception):
        cache = _KernelCache(function)
        dispatcher._cache = cache
        dispatcher.compile = _one_process_at_a_time(dispatcher.compile, cache)


def is_cached(kernel: Any) -> bool:
    """Return whether the cache holds a kernel that this process could load, for any types of arguments."""
    with contextlib.suppress(Exception):
        return bool(kernel._cache.has_any_signature())
    return False
