"""How Triton kernels are declared. Only the triton backends import this.

Every kernel keeps one rule: no launch reads memory that the same launch writes. So there is no race, which Triton's
interpreter could not see.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import triton
import triton.language as tl

INTERPRETED: bool = triton.knobs.runtime.interpret

# Annotations for kernels. `tl.constexpr` has to be spelled out.
Pointer: TypeAlias = tl.tensor
Tile: TypeAlias = tl.tensor  # values in registers
Count = tl.int32

HUGE = tl.constexpr(2**31 - 1)


def gpu_kernel(function: Callable[..., None]) -> Any:
    """A function that the host launches. It is compiled once for all values of its counts."""
    counts = [name for name, item in inspect.signature(function).parameters.items() if item.annotation is Count]
    return triton.jit(function, do_not_specialize=counts)


def gpu_helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call."""
    return triton.jit(function)


def power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def tiles(count: int, size: int) -> int:
    return -(-count // size)


@gpu_helper
def owner(table: Pointer, rows: Tile, width: Tile) -> tuple[Pointer, Tile]:
    """The row that this program's tile belongs to, and the tile's number there. Column 0 is a row's first tile."""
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
