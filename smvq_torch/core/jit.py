"""How kernels are compiled: without the GIL, and cached on disk wherever a cache can be written."""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])

# Casts inside kernels, where every integer is a machine word. An unsigned index spares numba's test for a negative one.
# `i64` of a constant stops numba from compiling a helper again for that constant.
i32, i64, u32, u64 = (cast(Callable[[Any], int], kind) for kind in (np.int32, np.int64, np.uint32, np.uint64))


@functools.cache
def _helpers_digest() -> bytes:
    """Of the sources from which kernels take helpers and constants."""
    package, digest = Path(__file__).parent.parent, hashlib.sha256()
    for pattern in ("core/*.py", "bitstream/*.py", "backends/numba_backend/*.py", "images/colour.py"):
        for path in sorted(package.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.digest()


class _OptionalCache(FunctionCache):
    """What `cache=True` installs, except that a full disk costs the next process time and is no error."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # numba watches only the kernel's own file, so an upgrade could leave it with another version's helpers.
        self._cache_file._source_stamp = self._cache_file._source_stamp, _helpers_digest()

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, result)


def kernel(function: F) -> F:
    """A function that Python calls. numba checks no index: callers pass only what they have validated."""
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    with contextlib.suppress(RuntimeError):  # a read-only install with a read-only home compiles in each process
        compiled._cache = _OptionalCache(function)
    return cast(F, compiled)


def helper(function: F) -> F:
    """A function that only kernels call. It cannot allocate, so it counts no references to its arrays."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(F, numba.njit(error_model="numpy", forceinline=False, **options)(function))


def inline(function: F) -> F:
    """A small helper of a hot loop."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(F, numba.njit(error_model="numpy", forceinline=True, **options)(function))
