"""Records on a kernel's stack. LLVM knows that no array overlaps them, and can keep their numbers in registers."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_ALIGNMENT = 64  # a cache line


@intrinsic
def local_copy(typing: Any, record: Any) -> Any:
    """Copy a record to the stack. The copy lasts until the calling function returns, which must not return it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        copy = cgutils.alloca_once(builder, context.get_data_type(record))
        copy.align = _ALIGNMENT
        cgutils.raw_memcpy(builder, copy, arguments[0], cgutils.intp_t(record.size), 1)
        return copy

    return (record(record), generate) if isinstance(record, types.Record) else None
