"""The steps of rANS. Its state stays in [2**24, 2**40), and moves 16 bits at a time.

The writer runs over the symbols backwards and fills its buffer from the end, so that the reader runs forwards.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from smvq_torch._runtime.numba.jit import i64, inline, u64
from smvq_torch.entropy.coders.damage import NOT_A_CODE
from smvq_torch.entropy.fixed_point import PROBABILITY_BITS, TOTAL
from smvq_torch.errors import StreamError

LOW = 1 << 24
STATE_BYTES = 5
STATE_BITS = 8 * STATE_BYTES
WORD_BITS = 16
WORD_MASK = (1 << WORD_BITS) - 1
RECIPROCAL_BITS = 62  # of a reciprocal's fraction


@intrinsic
def _quotient(typing: Any, state: Any, factor: Any) -> Any:
    """Returns (state * factor) >> RECIPROCAL_BITS, as the upper half of a product of 128 bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        shifted = builder.shl(arguments[0], arguments[0].type(64 - RECIPROCAL_BITS))
        product = builder.mul(builder.zext(shifted, wide), builder.zext(arguments[1], wide))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.int64(types.int64, types.int64), generate


@inline
def reciprocal(frequency: int) -> int:
    """Returns the factor with which `_quotient` divides by a frequency.

    Multiplying is quicker than dividing, and exact: its error on a state is under 2**-22.
    """
    return i64(u64(1 << RECIPROCAL_BITS) // u64(frequency)) + 1


@inline
def put(state: int, position: int, buffer: np.ndarray, start: int, frequency: int, inverse: int) -> tuple[int, int]:
    """Write one symbol, and return the state and the position. `inverse` is the `reciprocal` of the frequency.

    `buffer` is uint16, and has a spare word before the last that can be filled.
    """
    full = state >= frequency << (STATE_BITS - PROBABILITY_BITS)
    buffer[u64(position - 1)] = state & WORD_MASK  # kept only if full, so there is no branch to mispredict
    moved = WORD_BITS * full  # the quotient is shifted too, so that its product need not wait for the comparison
    state = (state >> moved) + start + (_quotient(state, inverse) >> moved) * (TOTAL - frequency)
    return state, position - full


@inline
def take(state: int, position: int, data: np.ndarray, start: int, frequency: int) -> tuple[int, int]:
    """Remove the symbol that holds the slot `state % TOTAL`. Past the end of `data`, its last word repeats."""
    state = frequency * (state >> PROBABILITY_BITS) + (state & (TOTAL - 1)) - start
    word = data[u64(min(position, len(data) - 1))]
    empty = state < LOW
    state = (state << WORD_BITS | word) if empty else state
    return state, position + empty


def seal(state: int, words: np.ndarray) -> bytes:
    """Returns the bytes of a code, from the writer's last state and its words."""
    return state.to_bytes(STATE_BYTES, "little") + words.astype("<u2", copy=False).tobytes()


def unseal(code: bytes) -> tuple[int, np.ndarray]:
    """Returns a code's first state, and its words with a spare one after them."""
    state = int.from_bytes(code[:STATE_BYTES], "little")
    if len(code) < STATE_BYTES or (len(code) - STATE_BYTES) % 2 or state < LOW:
        raise StreamError(NOT_A_CODE)
    words = np.frombuffer(bytearray(code[STATE_BYTES:] + b"\0\0"), "<u2")
    return state, words.astype(np.uint16, copy=False)
