"""Loads and stores of integers that are quick to compile. On NVIDIA, those of a tile are inline PTX.

For each `tl.load` and `tl.store` of a tile, Triton's coalescing pass walks all the operations that are connected with
it, in a time that grows with the square of their number. For the block coder that takes minutes. The pass leaves inline
PTX alone. So the tile keeps its layout, and each of a thread's values is an access of its own.

They are builtins, like `tl.load`: Python that runs while a kernel compiles. So the PTX names the line that calls them.
"""

from typing import Any

import triton.language as tl

from smvq_torch._runtime.triton.jit import INTERPRETED, Pointer, Tile, is_nvidia

_REGISTERS = {tl.int32: "r", tl.int64: "l"}  # LLVM's constraints


def _widened(dtype: tl.dtype) -> tl.dtype:
    """Return the type of the register that holds an element."""
    return tl.int64 if dtype.primitive_bitwidth > tl.int32.primitive_bitwidth else tl.int32


def _suffix(dtype: tl.dtype) -> str:
    """Return PTX's name for the type of an element."""
    sign = "s" if dtype.is_int_signed() else "u"
    return f"{sign}{dtype.primitive_bitwidth}"


def _is_inline(pointer: Pointer, semantic: Any) -> bool:
    """Return whether an access is written as PTX. A scalar's is not, so that Triton drops a load that is not used."""
    return bool(is_nvidia(_semantic=semantic)) and len(pointer.shape) > 0


def _inline(code: str, constraints: str, operands: list[Tile], result: tl.dtype, semantic: Any) -> Tile:
    """Run PTX for each element. The first operand is a pointer."""
    pointer, *others = operands
    address = tl.cast(pointer, tl.int64, _semantic=semantic)
    given = [address, *others]
    return tl.inline_asm_elementwise(code, constraints, given, result, is_pure=False, pack=1, _semantic=semantic)


def _load(pointer: Pointer, mask: Tile = None, other: Tile = 0, _semantic: Any = None) -> Tile:
    """Load integers as int32, or as int64 if they have 64 bits. They are `other` where the mask is false."""
    dtype = pointer.dtype.element_ty
    wide = _widened(dtype)
    if mask is not None:  # Triton 3.4 does not widen a pointer to its mask
        pointer, mask = tl.broadcast(pointer, mask, _semantic=_semantic)
    if not _is_inline(pointer, _semantic):
        values = tl.load(pointer, mask, None if mask is None else other, _semantic=_semantic)
        return tl.cast(values, wide, _semantic=_semantic)
    register = _REGISTERS[wide]
    code = f"ld.global.{_suffix(dtype)} $0, [$1];"
    if mask is None:
        return _inline(code, f"={register},l", [pointer], wide, _semantic)
    code = f"mov.b{wide.primitive_bitwidth} $0, $3; @$2 {code}"
    other = tl.cast(other, dtype, _semantic=_semantic)  # as `tl.load` cuts it
    other = tl.cast(other, wide, _semantic=_semantic)
    constraints = f"=&{register},l,b,{register}"  # & since the result is written before the address is read
    return _inline(code, constraints, [pointer, mask, other], wide, _semantic)


def _store(pointer: Pointer, values: Tile, mask: Tile = None, _semantic: Any = None) -> None:
    """Store integers, cut to the pointer's type. Where several threads hold one element, each of them may store it."""
    if not _is_inline(pointer, _semantic):
        tl.store(pointer, values, mask, _semantic=_semantic)
        return
    dtype = pointer.dtype.element_ty
    wide = _widened(dtype)
    register = _REGISTERS[wide]
    values = tl.cast(values, wide, _semantic=_semantic)
    code = f"st.global.{_suffix(dtype)} [$1], $2;"  # Triton wants a result, so $0 is one that is never set
    if mask is None:
        _inline(code, f"=r,l,{register}", [pointer, values], tl.int32, _semantic)
    else:
        _inline(f"@$3 {code}", f"=r,l,{register},b", [pointer, values, mask], tl.int32, _semantic)


load = _load if INTERPRETED else tl.core.builtin(_load)
store = _store if INTERPRETED else tl.core.builtin(_store)
