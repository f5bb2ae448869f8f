"""rANS whose every step carries two symbols, so that a reader can look both up at once.

The state stays in [2**32, 2**40), and moves a byte at a time. Its lowest 15 bits are the first symbol's slot, and the
next 15 the second's. A lone symbol is paired with a certain one, whose frequency is TOTAL.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.numba.jit import i64, inline, kernel, u64
from smvq_torch._runtime.numba.narrow import load_big_endian
from smvq_torch._runtime.numba.simd import bit_length
from smvq_torch.entropy.coders.damage import ENDS_EARLY, ENDS_LATE, NOT_A_CODE
from smvq_torch.entropy.fixed_point import PROBABILITY_BITS, TOTAL
from smvq_torch.errors import StreamError

LOW = 1 << 32
STATE_BYTES = 5
STATE_BITS = 8 * STATE_BYTES
STEP_BYTES = 4  # the most that a step moves
STEP_FIELDS = 4  # of uint16: the first symbol's start and frequency, and then the second's
_WHOLE_BYTES = 0x38  # a mask that rounds a number of bits, below 64, down to a multiple of 8

LaneCursor = tuple[int, int]  # a state, and the position of the next byte


class Lanes(NamedTuple):
    """Codes that are being read."""

    data: np.ndarray  # uint8: the codes end to end, and STEP_BYTES zeros
    cursors: np.ndarray  # int64 (lanes, 2): a `LaneCursor` for each code
    ends: list[int]  # where each code ends in `data`


def open_lanes(codes: Sequence[bytes]) -> Lanes:
    cursors = []
    ends = []
    end = 0
    for code in codes:
        if len(code) < STATE_BYTES or not code[0]:  # a state whose top byte is 0 is below LOW
            raise StreamError(NOT_A_CODE)
        cursors.append((int.from_bytes(code[:STATE_BYTES], "big"), end + STATE_BYTES))
        end += len(code)
        ends.append(end)
    data = np.frombuffer(bytearray().join([*codes, bytes(STEP_BYTES)]), np.uint8)
    return Lanes(data, np.array(cursors, np.int64), ends)


def check_ends(cursors: list[list[int]], ends: Sequence[int]) -> None:
    """Raise unless each code is used up after its last symbol, and its state is the one that its writer began with."""
    if cursors != [[LOW, end] for end in ends]:
        is_early = any(position > end for (_, position), end in zip(cursors, ends, strict=True))
        raise StreamError(ENDS_EARLY if is_early else ENDS_LATE)


@kernel
def has_overrun(cursors: np.ndarray, data: np.ndarray) -> bool:
    """Whether some code has been read past the end of them all, so that `check_ends` is sure to fail."""
    return bool(cursors[:, 1].max() > len(data))


@inline
def slots(cursor: LaneCursor) -> tuple[int, int]:
    """Returns the slots of the next two symbols."""
    state = cursor[0]
    return state & (TOTAL - 1), (state >> PROBABILITY_BITS) & (TOTAL - 1)


@inline
def _refilled(state: int, position: int, data: np.ndarray) -> LaneCursor:
    """Returns the cursor after moving as many bytes into the state as it has room for, without a branch."""
    shift = (STATE_BITS - bit_length(state)) & _WHOLE_BYTES
    unread = (bit_length(state) - 1) & _WHOLE_BYTES  # this is 8 * STEP_BYTES - shift, without waiting for that
    following = load_big_endian(data, min(position, len(data) - STEP_BYTES))
    return (state << shift) | (following >> unread), position + (shift >> 3)


@inline
def take_one(cursor: LaneCursor, data: np.ndarray, start: int, frequency: int) -> LaneCursor:
    """Remove the symbol that holds the first slot."""
    state, position = cursor
    slot, _ = slots(cursor)
    state = frequency * (state >> PROBABILITY_BITS) + slot - start
    return _refilled(state, position, data)


@inline
def take_two(cursor: LaneCursor, data: np.ndarray, first: tuple[int, int], second: tuple[int, int]) -> LaneCursor:
    """Remove the symbols that hold both slots. Each is given as its start and its frequency."""
    first_slot, second_slot = slots(cursor)
    state, position = cursor
    first_start, first_frequency = first
    second_start, second_frequency = second
    rest = second_frequency * (state >> (2 * PROBABILITY_BITS)) + second_slot - second_start
    state = first_frequency * rest + first_slot - first_start
    return _refilled(state, position, data)


@kernel
def _write(steps: np.ndarray, state: int, buffer: np.ndarray) -> LaneCursor:
    """Write the steps, last first, into the end of `buffer`. Returns the state, and where their bytes start."""
    position = len(buffer)
    for k in range(len(steps) - 1, -1, -1):
        first_frequency, second_frequency = u64(steps[k, 1]), u64(steps[k, 3])
        while state >= i64(first_frequency * second_frequency) << (STATE_BITS - 2 * PROBABILITY_BITS):
            position -= 1
            buffer[position] = state & 0xFF
            state >>= 8
        rest, first_offset = divmod(u64(state), first_frequency)
        rest, second_offset = divmod(rest, second_frequency)
        state = (i64(rest) << PROBABILITY_BITS) + steps[k, 2] + i64(second_offset)
        state = (state << PROBABILITY_BITS) + steps[k, 0] + i64(first_offset)
    return state, position


def write_steps(chunks: Iterable[np.ndarray]) -> bytes:
    """Returns the code of uint16 (n, STEP_FIELDS) chunks of steps. The last chunk comes first."""
    state = LOW
    parts = []
    for steps in chunks:
        buffer = np.empty(STEP_BYTES * len(steps), np.uint8)
        state, position = _write(steps, state, buffer)
        parts.append(buffer[position:].tobytes())
    return b"".join([state.to_bytes(STATE_BYTES, "big"), *parts[::-1]])
