"""The steps of rANS, our entropy code. Its state stays in [2**24, 2**40), and moves 16 bits at a time.

The writer runs over the symbols backwards and fills its buffer from the end, so that the reader runs forwards.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from smvq_torch._runtime.numba.jit import i64, inline, u64
from smvq_torch.entropy.fixed_point import PROBABILITY_BITS, TOTAL
from smvq_torch.errors import StreamError

LOW = 1 << 24
STATE_BYTES = 5
NOT_A_CODE = "damaged stream: the payload is not a rANS code"


@intrinsic
def _quotient(typing: Any, state: Any, factor: Any) -> Any:
    """(state * factor) >> 62, in 128 bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(
            builder.zext(builder.shl(arguments[0], arguments[0].type(2)), wide), builder.zext(arguments[1], wide)
        )
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.int64(types.int64, types.int64), generate


@inline
def reciprocal(frequency: int) -> int:
    """Multiplying by this is quicker than dividing, and exact: its error on a state is under 2**-22."""
    return i64(u64(1 << 62) // u64(frequency)) + 1


@inline
def put(state: int, position: int, buffer: np.ndarray, start: int, frequency: int, inverse: int) -> tuple[int, int]:
    """Write one symbol. `buffer` is uint16, and has a spare word before the last that can be filled."""
    full = state >= frequency << (40 - PROBABILITY_BITS)
    buffer[u64(position - 1)] = state & 0xFFFF  # kept only if full, so there is no branch to mispredict
    moved = 16 * full  # the quotient is shifted too, so that its product need not wait for the comparison
    return (state >> moved) + start + (_quotient(state, inverse) >> moved) * (TOTAL - frequency), position - full


@inline
def take(state: int, position: int, data: np.ndarray, start: int, frequency: int) -> tuple[int, int]:
    """Remove the symbol that holds the slot `state % TOTAL`. Past the end of `data`, its last word repeats."""
    state = frequency * (state >> PROBABILITY_BITS) + (state & (TOTAL - 1)) - start
    word = data[u64(min(position, len(data) - 1))]
    empty = state < LOW
    return state << 16 | word if empty else state, position + empty


def seal(state: int, words: np.ndarray) -> bytes:
    return state.to_bytes(STATE_BYTES, "little") + words.astype("<u2", copy=False).tobytes()


def unseal(code: bytes) -> tuple[int, np.ndarray]:
    """The first state, and the words with a spare one after them."""
    state = int.from_bytes(code[:STATE_BYTES], "little")
    if len(code) < STATE_BYTES or (len(code) - STATE_BYTES) % 2 or state < LOW:
        raise StreamError(NOT_A_CODE)
    return state, np.frombuffer(bytearray(code[STATE_BYTES:] + b"\0\0"), "<u2").astype(np.uint16, copy=False)
