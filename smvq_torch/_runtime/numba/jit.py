"""How kernels are compiled: without the GIL, and cached on disk wherever a cache can be written."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar, cast

import numba
import numpy as np

from smvq_torch._runtime.numba.disk_cache import cache_on_disk
from smvq_torch._runtime.numba.linking import HelperCompiler
from smvq_torch.errors import DeviceError

F = TypeVar("F", bound=Callable[..., Any])

# Casts inside kernels, where every integer is a machine word. An unsigned index spares numba's test for a negative one.
# `i64` of a constant stops numba from compiling a helper again for that constant.
i32 = cast(Callable[[Any], int], np.int32)
i64 = cast(Callable[[Any], int], np.int64)
u32 = cast(Callable[[Any], int], np.uint32)
u64 = cast(Callable[[Any], int], np.uint64)


class _DisabledKernel:
    """Stands in for a kernel while numba is switched off, so that the package still imports.

    Plain Python cannot run the kernels: it has no intrinsics, and its integers overflow in other places.
    """

    def __call__(self, *arguments: object, **keywords: object) -> NoReturn:
        raise DeviceError("NUMBA_DISABLE_JIT is set, but smvq-torch's kernels run only when compiled; unset it")

    compile = __call__


def kernel(function: F) -> F:
    """Compile a function that Python calls. numba checks no index: callers pass only what they have validated."""
    if numba.config.DISABLE_JIT:
        return cast(F, _DisabledKernel())
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    cache_on_disk(compiled, function)
    return cast(F, compiled)


def _for_kernels(function: F, **options: object) -> F:
    decorator = numba.njit(
        error_model="numpy", pipeline_class=HelperCompiler, no_cpython_wrapper=True, no_cfunc_wrapper=True, **options
    )
    return cast(F, decorator(function))


def helper(function: F) -> F:
    """Compile a function that only kernels call. It cannot allocate, so it counts no references to its arrays."""
    return _for_kernels(function, forceinline=False, _nrt=False)


def allocating(function: F) -> F:
    """Compile a function that only kernels call, and that makes arrays."""
    return _for_kernels(function)


def inline(function: F) -> F:
    """Compile a small helper of a hot loop into each of its callers."""
    return _for_kernels(function, forceinline=True, _nrt=False)
