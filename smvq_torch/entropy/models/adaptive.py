"""Adaptive probabilities for the binary arithmetic coder. Each context learns from the bits that are coded in it."""

import numpy as np

from smvq_torch._runtime.numba.jit import helper, i64, inline, u32, u64
from smvq_torch.entropy.coders.binary import CODED_BITS, Coder, code_decision, code_raw

# A context holds the probability of a 1 above a count of its uses. It adapts by 1 / (count + 1.5).
_PROBABILITY_BITS, _COUNT_BITS, _RATE_BITS = 22, 10, 16
_COUNT_MASK = (1 << _COUNT_BITS) - 1
_RATES = (2 << _RATE_BITS) // (2 * np.arange(1 << _COUNT_BITS) + 3)
EVEN = 1 << _PROBABILITY_BITS - 1 + _COUNT_BITS  # a fresh context
_LONGEST_NUMBER = 20  # bits


@inline
def _adapt(contexts: np.ndarray, context: int, bit: int, memory: int) -> None:
    probability = i64(contexts[u64(context)]) >> _COUNT_BITS
    count = i64(contexts[u64(context)]) & _COUNT_MASK
    probability += ((bit << _PROBABILITY_BITS) - bit - probability) * _RATES[u64(count)] >> _RATE_BITS
    contexts[u64(context)] = u32(probability << _COUNT_BITS | min(count + 1, memory))


@inline
def _probability(contexts: np.ndarray, context: int) -> int:
    return i64(contexts[u64(context)]) >> _PROBABILITY_BITS + _COUNT_BITS - CODED_BITS


@inline
def code_bit(coder: Coder, contexts: np.ndarray, context: int, bit: int, memory: int) -> int:
    """Returns the bit, which a reader need not pass. `memory` limits the context's count."""
    bit = code_decision(coder, _probability(contexts, context) | 1, i64(bit))
    _adapt(contexts, context, bit, memory)
    return bit


NUMBER_CONTEXTS = 4 * (_LONGEST_NUMBER + 1)


@helper
def code_number(coder: Coder, contexts: np.ndarray, first: int, value: int, memory: int) -> int:
    """Of 1 + value: its length in unary, two more bits in context, and the rest raw."""
    length = 0
    while length < _LONGEST_NUMBER and code_bit(coder, contexts, first + 4 * length, value + 1 >> length > 1, memory):
        length += 1
    result = 1
    raw = max(length - 2, 0)
    for place in range(length - 1, raw - 1, -1):
        result = 2 * result + code_bit(coder, contexts, first + 4 * length + result, value + 1 >> place & 1, memory)
    return (result << raw | code_raw(coder, raw, value + 1)) - 1
