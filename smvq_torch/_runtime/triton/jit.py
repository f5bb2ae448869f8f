"""How Triton kernels are declared. Only the triton backends import this.

Programs never talk to each other within a launch, and a program's threads do so only across a barrier. The tests run
the compiled kernels and check both.
"""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import triton
import triton.language as tl

from smvq_torch._runtime.sources import sources_digest
from smvq_torch._runtime.triton import interpreter

INTERPRETED: bool = triton.knobs.runtime.interpret
if INTERPRETED:
    interpreter.complete_operators()

# Annotations for kernels. `tl.constexpr` has to be spelled out.
Pointer: TypeAlias = tl.tensor
Tile: TypeAlias = tl.tensor  # values in registers
Count = tl.int32
# A pointer that may start anywhere. A `Pointer` starts a tensor of its own, so Triton may count on its alignment.
Slice: TypeAlias = tl.core.base_value  # an annotation must be one of Triton's types

HUGE = tl.constexpr(2**31 - 1)


class _Kernel(triton.JITFunction):
    """A kernel whose key in Triton's cache covers our source files.

    Triton's own key misses the constants that a kernel reads as a module's attributes.
    """

    def __init__(self, function: Callable[..., None], **options: list[str]) -> None:
        self.sources = sources_digest(Path(inspect.getfile(function))).hex()
        super().__init__(function, **options)

    @property
    def cache_key(self) -> str:
        return super().cache_key + self.sources


def gpu_kernel(function: Callable[..., None]) -> Any:
    """Declare a function that the host launches. It is compiled once for all values of its counts and slices."""
    kinds = {name: item.annotation for name, item in inspect.signature(function).parameters.items()}
    counts = [name for name, kind in kinds.items() if kind is Count]
    slices = [name for name, kind in kinds.items() if kind is Slice]
    declare = triton.jit if INTERPRETED else _Kernel
    return declare(function, do_not_specialize=counts, do_not_specialize_on_alignment=slices)


def gpu_helper(function: Callable[..., Any]) -> Any:
    """Declare a function that only kernels call."""
    return triton.jit(function)


def _is_nvidia(_semantic: Any = None) -> tl.constexpr:
    """Return whether the kernel that calls this is being compiled to PTX."""
    return tl.constexpr(not INTERPRETED and _semantic.builder.options.backend_name == "cuda")


is_nvidia = _is_nvidia if INTERPRETED else tl.core.builtin(_is_nvidia)


def power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def tiles(count: int, size: int) -> int:
    return -(-count // size)


@gpu_helper
def zero(DTYPE: tl.constexpr = tl.int32) -> Tile:
    """Return a new scalar zero.

    Give each variable of a loop its own: Triton misses a change that assigns one the other's first value.
    """
    return tl.full((), 0, DTYPE)


@gpu_helper
def owner(table: Pointer, rows: Tile, width: Tile) -> tuple[Pointer, Tile]:
    """Find the table's row that this program's tile belongs to, and the tile's number within that row.

    Column 0 of each row holds the number of its first tile.
    """
    tile = tl.program_id(0)
    low = tile * 0
    high = low + rows
    while high - low > 1:
        middle = (low + high) >> 1
        reached = tl.load(table + middle * width) <= tile
        low = tl.where(reached, middle, low)
        high = tl.where(reached, high, middle)
    row = table + low * width
    return row, tile - tl.load(row)
