"""Adaptive probabilities for the binary arithmetic coder. Each context learns from the bits that are coded in it."""

import numpy as np

from smvq_torch._runtime.numba.jit import helper, i64, inline, u32, u64
from smvq_torch.entropy.coders.binary import CODED_BITS, Coder, code_decision, code_raw

# A context holds the probability of a 1 above a count of its uses. It adapts by 1 / (count + 1.5).
_PROBABILITY_BITS = 22
_COUNT_BITS = 10
_COUNT_MASK = (1 << _COUNT_BITS) - 1
_RATE_BITS = 16
_RATES = (2 << _RATE_BITS) // (2 * np.arange(1 << _COUNT_BITS) + 3)
EVEN = 1 << (_PROBABILITY_BITS - 1 + _COUNT_BITS)  # a fresh context

_LONGEST_NUMBER = 20  # bits
_MODELLED_BITS = 2  # of a number, after its leading 1
_CONTEXTS_A_LENGTH = 1 << _MODELLED_BITS  # one for the unary bit, and three for the tree of the modelled bits
NUMBER_CONTEXTS = _CONTEXTS_A_LENGTH * (_LONGEST_NUMBER + 1)


@inline
def _adapt(contexts: np.ndarray, context: int, bit: int, memory: int) -> None:
    probability = i64(contexts[u64(context)]) >> _COUNT_BITS
    count = i64(contexts[u64(context)]) & _COUNT_MASK
    target = (bit << _PROBABILITY_BITS) - bit  # 0, or the greatest probability
    probability += ((target - probability) * _RATES[u64(count)]) >> _RATE_BITS
    contexts[u64(context)] = u32(probability << _COUNT_BITS | min(count + 1, memory))


@inline
def _probability(contexts: np.ndarray, context: int) -> int:
    return i64(contexts[u64(context)]) >> (_PROBABILITY_BITS + _COUNT_BITS - CODED_BITS)


@inline
def code_bit(coder: Coder, contexts: np.ndarray, context: int, bit: int, memory: int) -> int:
    """Write or read a bit in a context, and return it. A reader need not pass it. `memory` limits the count."""
    probability = _probability(contexts, context) | 1  # never 0
    bit = code_decision(coder, probability, i64(bit))
    _adapt(contexts, context, bit, memory)
    return bit


@helper
def code_number(coder: Coder, contexts: np.ndarray, first: int, value: int, memory: int) -> int:
    """Write or read a number that is not negative, in the NUMBER_CONTEXTS contexts from `first` on, and return it.

    Of 1 + value, it codes how many bits follow the leading 1, in unary; then two of them in context, and the rest raw.
    """
    length = 0
    while length < _LONGEST_NUMBER:
        is_longer = (value + 1) >> length > 1
        if not code_bit(coder, contexts, first + _CONTEXTS_A_LENGTH * length, is_longer, memory):
            break
        length += 1
    result = 1
    raw = max(length - _MODELLED_BITS, 0)
    for place in range(length - 1, raw - 1, -1):
        context = first + _CONTEXTS_A_LENGTH * length + result
        result = 2 * result + code_bit(coder, contexts, context, ((value + 1) >> place) & 1, memory)
    return (result << raw | code_raw(coder, raw, value + 1)) - 1


@inline
def fold(error: int) -> int:
    """Returns the number that stands for a signed error: 0, 1, -1, 2, -2 and so on count from 0."""
    return 2 * abs(error) - (error > 0)


@inline
def unfold(folded: int) -> int:
    """Returns the error that `fold` gave this number, without a branch."""
    sign = 2 * (folded & 1) - 1
    return sign * ((folded + 1) >> 1)
