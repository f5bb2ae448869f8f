"""A binary arithmetic coder. One function writes a bit or reads it, so one loop serves both directions."""

from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.numba.jit import helper, i64, inline
from smvq_torch.errors import StreamError

# A coder's numbers: the ends of its interval, a reader's value within it, the next word's place, and whether it reads.
LOW, HIGH, VALUE, POSITION, READING = range(5)
_STATE_BITS = 48
_STATE_MASK = (1 << _STATE_BITS) - 1
_WORD_BITS = 16
_WORD_MASK = (1 << _WORD_BITS) - 1
_TOP_SHIFT = _STATE_BITS - _WORD_BITS
_AHEAD = _STATE_BITS // _WORD_BITS  # words that a reader holds
CODED_BITS = 16  # of a probability
_ONE_HALF = 1 << (CODED_BITS - 1)


class Coder(NamedTuple):
    """A writer or a reader. Kernels change its arrays in place."""

    numbers: np.ndarray  # int64
    words: np.ndarray  # uint16


def _start(words: np.ndarray, *, value: int, position: int, reading: bool) -> Coder:
    low, high = 0, _STATE_MASK
    return Coder(np.array([low, high, value, position, reading], np.int64), words)


def writer(most_bytes: int) -> Coder:
    words = np.empty(most_bytes // 2 + _AHEAD, np.uint16)
    return _start(words, value=0, position=0, reading=False)


def written(coder: Coder) -> bytes | None:
    """Returns a writer's code, or None if it had too little room.

    The code ends with all of LOW, so that a reader knows a code cut short.
    """
    low = int(coder.numbers[LOW])
    position = int(coder.numbers[POSITION])
    if position + _AHEAD > len(coder.words):
        return None
    return coder.words[:position].astype(">u2").tobytes() + low.to_bytes(2 * _AHEAD, "big")


def reader(data: bytes) -> Coder:
    if len(data) % 2 or len(data) < 2 * _AHEAD:
        raise StreamError("damaged stream: its samples are not an arithmetic code")
    words = np.frombuffer(data, ">u2").astype(np.uint16)
    value = int.from_bytes(data[: 2 * _AHEAD], "big")
    return _start(words, value=value, position=_AHEAD, reading=True)


def finish_reading(coder: Coder) -> None:
    if coder.numbers[POSITION] != len(coder.words) or coder.numbers[VALUE] != coder.numbers[LOW]:
        raise StreamError("damaged stream: its samples do not end with the picture")


@inline
def overrun(coder: Coder) -> bool:
    """Whether a reader has passed the end of its code, or a writer that of its room."""
    return coder.numbers[POSITION] > len(coder.words)


@helper
def _move_words(coder: Coder) -> None:
    """Shift out each top word in which the interval's ends agree. A writer stores it, and a reader takes another in."""
    numbers, words = coder
    while numbers[LOW] >> _TOP_SHIFT == numbers[HIGH] >> _TOP_SHIFT:
        position = numbers[POSITION]
        if numbers[READING]:
            numbers[VALUE] = (numbers[VALUE] << _WORD_BITS | words[min(position, len(words) - 1)]) & _STATE_MASK
        elif position < len(words):
            words[position] = numbers[LOW] >> _TOP_SHIFT
        numbers[LOW] = numbers[LOW] << _WORD_BITS & _STATE_MASK
        numbers[HIGH] = (numbers[HIGH] << _WORD_BITS | _WORD_MASK) & _STATE_MASK
        numbers[POSITION] = position + 1


@inline
def code_decision(coder: Coder, probability: int, bit: int) -> int:
    """Write or read a bit that is 1 with this probability. Returns the bit, which a reader need not pass."""
    numbers = coder.numbers
    low, high = numbers[LOW], numbers[HIGH]
    middle = low + ((high - low) >> CODED_BITS) * probability
    bit = i64(numbers[VALUE] <= middle) if numbers[READING] else bit
    low = low if bit else middle + 1
    high = middle if bit else high
    numbers[LOW], numbers[HIGH] = low, high
    if (low ^ high) >> _TOP_SHIFT == 0:
        _move_words(coder)
    return bit


@helper
def code_raw(coder: Coder, count: int, value: int) -> int:
    """Write or read the value's last `count` bits, at even probabilities, and return them."""
    result = 0
    for place in range(count - 1, -1, -1):
        result = 2 * result + code_decision(coder, _ONE_HALF, (value >> place) & 1)
    return result
