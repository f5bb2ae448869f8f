"""The forms for 64-bit Arm of those vector operations whose portable IR takes a detour there.

A register of NEON has 128 bits, so one of `simd`'s vectors takes two. `benchmarks/arm_instructions.py` counts what the
forms save.
"""

import functools
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir

from smvq_torch._runtime.numba.codegen import I32, I64, call, pick, repeat, split

_I8 = ir.IntType(8)
_I16 = ir.IntType(16)
_FOUR_INTS = ir.VectorType(I32, 4)
_BYTE_OFFSET = 128  # takes the sign from a byte
# LLVM makes a dot product of this if the processor has one. WIDEN says whether the first factor has a sign.
_DOT_PRODUCT = """
declare i32 @llvm.vector.reduce.add.v16i32(<16 x i32>)
define i32 @dot(<16 x i8> %a, <16 x i8> %b) {
    %x = WIDEN <16 x i8> %a to <16 x i32>
    %y = sext <16 x i8> %b to <16 x i32>
    %products = mul <16 x i32> %x, %y
    %sum = call i32 @llvm.vector.reduce.add.v16i32(<16 x i32> %products)
    ret i32 %sum
}
"""


def is_target(builder: Any) -> bool:
    """Return whether the code is for 64-bit Arm, which always has NEON. Apple calls it arm64."""
    return builder.module.triple.startswith(("aarch64", "arm64"))


@functools.cache
def _dot_product_assembly(triple: str, processor: str, features: str, widen: str) -> str:
    machine = binding.Target.from_triple(triple).create_target_machine(processor, features)
    return machine.emit_assembly(binding.parse_assembly(_DOT_PRODUCT.replace("WIDEN", widen)))


def has_dot_products(context: Any) -> bool:
    """Return whether the processor has `sdot` and `udot`.

    This asks LLVM, since numba's list of features leaves out those that the processor's name implies.
    """
    return "\tsdot" in _dot_product_assembly(*context.codegen().magic_tuple(), widen="sext")


def has_mixed_dot_products(context: Any) -> bool:
    """Return whether the processor has `usdot`, which multiplies unsigned bytes by signed ones."""
    return "\tusdot" in _dot_product_assembly(*context.codegen().magic_tuple(), widen="zext")


def _call(builder: Any, instruction: str, result: Any, overloads: list[Any], *arguments: Any) -> Any:
    """Call the intrinsic of an instruction. Its name ends in the types for which it is overloaded."""
    suffixes = "".join(f".v{kind.count}i{kind.element.width}" for kind in overloads)
    return call(builder, f"llvm.aarch64.neon.{instruction}{suffixes}", result, *arguments)


def _by_register(builder: Any, operation: Callable[..., Any], *vectors: Any) -> Any:
    """Apply an operation to the vectors' first registers, then to their second, and join the results."""
    lows, highs = zip(*(split(builder, vector) for vector in vectors), strict=True)
    low = operation(*lows)
    high = operation(*highs)
    return pick(builder, low, high, range(2 * low.type.count))


def apply(builder: Any, instruction: str, a: Any, b: Any) -> Any:
    """Apply an instruction whose result has its operands' type, a register at a time."""
    return _by_register(builder, lambda x, y: _call(builder, instruction, x.type, [x.type], x, y), a, b)


def load_pair(builder: Any, pointer: Any, elements: int) -> Any:
    """Fill a vector with copies of two neighbouring int16. Loaded apart, each is a scalar in `pair_products`."""
    first = builder.bitcast(pointer, _I16.as_pointer())
    pair = ir.Constant(ir.VectorType(_I16, 2), None)
    for k in range(2):
        pair = builder.insert_element(pair, builder.load(builder.gep(first, [I32(k)]), align=1), I32(k))
    return pick(builder, pair, pair, [k % 2 for k in range(elements)])


def widen_pairs(builder: Any, signed_bytes: Any) -> Any:
    """Widen int8 to int16 by shifts. That leaves the even and the odd elements apart, as `pair_products` wants them."""
    pairs = signed_bytes.type.count // 2
    both = builder.bitcast(signed_bytes, ir.VectorType(_I16, pairs))
    byte = repeat(builder, _I16(_I8.width), pairs)
    even = builder.ashr(builder.shl(both, byte), byte)
    odd = builder.ashr(both, byte)
    return pick(builder, even, odd, [k // 2 + pairs * (k % 2) for k in range(2 * pairs)])


def pair_products(builder: Any, a: Any, b: Any) -> Any:
    """Return a[2i] b[2i] + a[2i + 1] b[2i + 1]. With the even and the odd elements apart, each product is `smlal`."""
    count = a.type.count
    wide = ir.VectorType(I32, count // 2)

    def products(first: int) -> Any:
        x = pick(builder, a, a, range(first, count, 2))
        y = pick(builder, b, b, range(first, count, 2))
        return builder.mul(builder.sext(x, wide), builder.sext(y, wide))

    return builder.add(products(0), products(1))


def quad_products(context: Any, builder: Any, unsigned: Any, signed: Any) -> Any:
    """Return eight sums of four products of bytes, on a processor that `has_dot_products`."""

    def dot(instruction: str, x: Any, y: Any) -> Any:
        return _call(builder, instruction, _FOUR_INTS, [_FOUR_INTS, x.type], ir.Constant(_FOUR_INTS, None), x, y)

    if has_mixed_dot_products(context):
        return _by_register(builder, functools.partial(dot, "usdot"), unsigned, signed)
    # x y = x (y + 128) - 128 x, in which no factor has a sign.
    offset = repeat(builder, _I8(_BYTE_OFFSET), signed.type.count)
    unsigned_dot = functools.partial(dot, "udot")
    products = _by_register(builder, unsigned_dot, unsigned, builder.xor(signed, offset))
    excess = _by_register(builder, unsigned_dot, unsigned, offset)
    return builder.sub(products, excess)


def reduce(builder: Any, name: str, vector: Any) -> Any:
    """Combine a vector's elements with the reduction that LLVM calls `name`, which is one instruction a register."""
    kind = vector.type
    return call(builder, f"llvm.vector.reduce.{name}.v{kind.count}i{kind.element.width}", kind.element, vector)


def count_true(builder: Any, comparison: Any, kind: Any) -> Any:
    """Return how many of a comparison's elements hold, as an int64. `kind` is the type of what was compared."""
    minus_ones = builder.sext(comparison, kind)
    return builder.neg(builder.sext(reduce(builder, "add", minus_ones), I64))
