"""An adaptive binary arithmetic code. One function writes a bit or reads it, so one loop serves both directions."""

from typing import NamedTuple

import numpy as np

from smvq_torch._runtime.numba.jit import helper, i64, inline, u32, u64
from smvq_torch.errors import StreamError

LOW, HIGH, VALUE, POSITION, READING = range(5)  # a coder's numbers. Its words are uint16.
_STATE_BITS, _WORD_BITS = 48, 16
_STATE_MASK, _WORD_MASK = (1 << _STATE_BITS) - 1, (1 << _WORD_BITS) - 1
_TOP_SHIFT = _STATE_BITS - _WORD_BITS
_AHEAD = _STATE_BITS // _WORD_BITS  # words that a reader holds

# A context holds the probability of a 1 above a count of its uses. It adapts by 1 / (count + 1.5).
_ODDS_BITS, _COUNT_BITS, _CODED_BITS, _RATE_BITS = 22, 10, 16, 16
_COUNT_MASK = (1 << _COUNT_BITS) - 1
_RATES = (2 << _RATE_BITS) // (2 * np.arange(1 << _COUNT_BITS) + 3)
EVEN = 1 << _ODDS_BITS - 1 + _COUNT_BITS  # a fresh context
_LONGEST_NUMBER = 20  # bits


class Coder(NamedTuple):
    numbers: np.ndarray
    words: np.ndarray


def writer(most_bytes: int) -> Coder:
    return Coder(np.array([0, _STATE_MASK, 0, 0, False], np.int64), np.empty(most_bytes // 2 + _AHEAD, np.uint16))


def written(coder: Coder) -> bytes | None:
    """None if there was too little room. The code ends with all of LOW, so that a reader knows a code cut short."""
    low, position = int(coder.numbers[LOW]), int(coder.numbers[POSITION])
    if position + _AHEAD > len(coder.words):
        return None
    return coder.words[:position].astype(">u2").tobytes() + low.to_bytes(2 * _AHEAD, "big")


def reader(data: bytes) -> Coder:
    if len(data) % 2 or len(data) < 2 * _AHEAD:
        raise StreamError("damaged stream: its samples are not an arithmetic code")
    words = np.frombuffer(data, ">u2").astype(np.uint16)
    value = int.from_bytes(data[: 2 * _AHEAD], "big")
    return Coder(np.array([0, _STATE_MASK, value, _AHEAD, True], np.int64), words)


def finish_reading(coder: Coder) -> None:
    if coder.numbers[POSITION] != len(coder.words) or coder.numbers[VALUE] != coder.numbers[LOW]:
        raise StreamError("damaged stream: its samples do not end with the picture")


@inline
def overrun(coder: Coder) -> bool:
    return coder.numbers[POSITION] > len(coder.words)


@helper
def _move_words(coder: Coder) -> None:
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
def _code(coder: Coder, odds: int, bit: int) -> int:
    numbers = coder.numbers
    low, high = numbers[LOW], numbers[HIGH]
    middle = low + (high - low >> _CODED_BITS) * odds
    bit = i64(numbers[VALUE] <= middle) if numbers[READING] else bit
    low, high = low if bit else middle + 1, middle if bit else high
    numbers[LOW], numbers[HIGH] = low, high
    if (low ^ high) >> _TOP_SHIFT == 0:
        _move_words(coder)
    return bit


@inline
def _adapt(contexts: np.ndarray, context: int, bit: int, memory: int) -> None:
    odds, count = i64(contexts[u64(context)]) >> _COUNT_BITS, i64(contexts[u64(context)]) & _COUNT_MASK
    odds += ((bit << _ODDS_BITS) - bit - odds) * _RATES[u64(count)] >> _RATE_BITS
    contexts[u64(context)] = u32(odds << _COUNT_BITS | min(count + 1, memory))


@inline
def _odds(contexts: np.ndarray, context: int) -> int:
    return i64(contexts[u64(context)]) >> _ODDS_BITS + _COUNT_BITS - _CODED_BITS


@inline
def code_bit(coder: Coder, contexts: np.ndarray, context: int, bit: int, memory: int) -> int:
    """Returns the bit, which a reader need not pass. `memory` limits the context's count."""
    bit = _code(coder, _odds(contexts, context) | 1, i64(bit))
    _adapt(contexts, context, bit, memory)
    return bit


@helper
def code_raw(coder: Coder, count: int, value: int) -> int:
    """The value's last `count` bits, at even probabilities."""
    result = 0
    for place in range(count - 1, -1, -1):
        result = 2 * result + _code(coder, 1 << _CODED_BITS - 1, value >> place & 1)
    return result


NUMBER_CONTEXTS = 4 * (_LONGEST_NUMBER + 1)


@helper
def code_number(coder: Coder, contexts: np.ndarray, first: int, value: int, memory: int) -> int:
    """Of 1 + value: its length in unary, two more bits in context, and the rest raw."""
    length = 0
    while length < _LONGEST_NUMBER and code_bit(coder, contexts, first + 4 * length, value + 1 >> length > 1, memory):
        length += 1
    result, raw = 1, max(length - 2, 0)
    for place in range(length - 1, raw - 1, -1):
        result = 2 * result + code_bit(coder, contexts, first + 4 * length + result, value + 1 >> place & 1, memory)
    return (result << raw | code_raw(coder, raw, value + 1)) - 1
