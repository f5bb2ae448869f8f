"""The steps of a prefix code, Huffman's or one of fixed length. A position counts bits.

A symbol's codeword is the first bits of its interval's start, so it is looked up by its slot, as in rANS.
"""

import numpy as np

from smvq_torch._runtime.numba.jit import i64, inline, u64
from smvq_torch.entropy.fixed_point import PROBABILITY_BITS, TOTAL

_SLOT_SHIFT = 32 - PROBABILITY_BITS  # from a slot to the top of two words


@inline
def put(position: int, buffer: np.ndarray, start: int, length: int) -> int:
    """Write one symbol, and return the next position. `buffer` is zeroed uint16, and a word longer than the code."""
    placed = start << (_SLOT_SHIFT - (position & 15))
    word = u64(position >> 4)
    buffer[word] |= placed >> 16
    buffer[word + u64(1)] = placed & 0xFFFF
    return position + length


@inline
def peek(position: int, data: np.ndarray) -> int:
    """Returns the slot that the next symbol's interval holds. Past the end of `data`, its last two words repeat."""
    word = u64(min(position >> 4, len(data) - 2))
    both = i64(data[word]) << 16 | data[word + u64(1)]
    return both >> (_SLOT_SHIFT - (position & 15)) & (TOTAL - 1)


def seal(position: int, buffer: np.ndarray) -> bytes:
    """Returns the code's bytes, up to the one that holds its last bit."""
    words = buffer[: position // 16 + 1]
    byte_count = -(-position // 8)
    return words.astype(">u2").tobytes()[:byte_count]


def unseal(code: bytes) -> np.ndarray:
    """Returns the code's words, with two spare ones after them."""
    padding = bytes(len(code) % 2 + 4)
    return np.frombuffer(code + padding, ">u2").astype(np.uint16)
