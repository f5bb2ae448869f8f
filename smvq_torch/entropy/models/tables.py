"""Code tables. All three codes give each symbol an interval of [0, 2**15); a prefix code's is aligned to its size."""

import heapq
from typing import NamedTuple

import numpy as np

from smvq_torch.entropy.fixed_point import PROBABILITY_BITS, TOTAL, code_lengths, normalise

COARSE_SHIFT = 4


class TableSet(NamedTuple):
    """Tables for one alphabet of A symbols. A run of symbols names the one of the K that suits it best."""

    start: np.ndarray  # int32 (K, A)
    frequency: np.ndarray  # int32 (K, A)
    bits: np.ndarray  # int32 (K, A), in 1/256 bit
    # For reading: the symbols in order of start, their starts (then the end of the last, then TOTAL), and for each
    # slot >> COARSE_SHIFT the first place in that order that could hold the slot.
    order: np.ndarray  # uint16 (K, A)
    bounds: np.ndarray  # int32 (K, A + 2)
    coarse: np.ndarray  # uint16 (K, TOTAL >> COARSE_SHIFT)


def huffman_lengths(frequencies: np.ndarray) -> np.ndarray:
    """Huffman's code lengths. Rare symbols are made less rare until no length is over 15."""
    count = len(frequencies)
    floor = 1
    while True:
        heap = [(max(weight, floor), node) for node, weight in enumerate(frequencies.tolist())]
        heapq.heapify(heap)
        parent = [0] * (2 * count - 1)
        for node in range(count, 2 * count - 1):
            (a, first), (b, second) = heapq.heappop(heap), heapq.heappop(heap)
            parent[first] = parent[second] = node
            heapq.heappush(heap, (a + b, node))
        depth = [0] * len(parent)
        for node in reversed(range(len(parent) - 1)):
            depth[node] = depth[parent[node]] + 1
        if max(depth) <= PROBABILITY_BITS:
            return np.array(depth[:count])
        floor *= 2


def make_table_set(entropy: str, counts: np.ndarray) -> TableSet:
    """counts: (K - 1, A). Table 0 takes all symbols as equally likely, and is all that `fixed` has."""
    size = counts.shape[1]
    if entropy == "fixed":
        frequency = np.full((1, size), TOTAL >> (size - 1).bit_length())
    else:
        frequency = normalise(np.concatenate([np.ones((1, size), np.int64), counts]))
    order = np.broadcast_to(np.arange(size), frequency.shape)
    if entropy == "huffman":
        frequency = TOTAL >> np.stack([huffman_lengths(row) for row in frequency])
        order = np.argsort(-frequency, kind="stable")  # the canonical code: by length, then by symbol
    ends = np.take_along_axis(frequency, order, 1).cumsum(1)
    bounds = np.pad(ends, ((0, 0), (1, 1)), constant_values=(0, TOTAL))
    bounds[:, 0] = 0
    start = np.empty_like(frequency)
    np.put_along_axis(start, order, bounds[:, :size], 1)
    coarse = np.stack([np.searchsorted(row, np.arange(0, TOTAL, 1 << COARSE_SHIFT), side="right") for row in ends])
    start, frequency, bounds = (np.ascontiguousarray(table, np.int32) for table in (start, frequency, bounds))
    return TableSet(
        start,
        frequency,
        code_lengths(frequency),
        np.ascontiguousarray(order, np.uint16),
        bounds,
        coarse.astype(np.uint16),
    )
