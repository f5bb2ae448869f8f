"""Code tables. All three codes give each symbol an interval of [0, 2**15); a prefix code's is aligned to its size."""

import heapq
from typing import NamedTuple

import numpy as np

from smvq_torch.entropy.fixed_point import PROBABILITY_BITS, TOTAL, code_lengths, normalise

COARSE_SHIFT = 4  # a reader looks a slot up without its last bits, and searches on from there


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


def _huffman_depths(weights: list[int]) -> list[int]:
    """Returns each symbol's depth in Huffman's tree. Symbols are the first nodes, and the lower node wins a tie."""
    count = len(weights)
    heap = [(weight, node) for node, weight in enumerate(weights)]
    heapq.heapify(heap)
    parent = [0] * (2 * count - 1)
    for node in range(count, len(parent)):
        first_weight, first = heapq.heappop(heap)
        second_weight, second = heapq.heappop(heap)
        parent[first] = parent[second] = node
        heapq.heappush(heap, (first_weight + second_weight, node))
    depth = [0] * len(parent)
    for node in reversed(range(len(parent) - 1)):  # the last node is the root
        depth[node] = depth[parent[node]] + 1
    return depth[:count]


def huffman_lengths(frequencies: np.ndarray) -> np.ndarray:
    """Returns Huffman's code lengths. Rare symbols are made less rare until no length is over 15."""
    floor = 1
    while True:
        lengths = _huffman_depths(np.maximum(frequencies, floor).tolist())
        if max(lengths) <= PROBABILITY_BITS:
            return np.array(lengths)
        floor *= 2


def _frequencies(entropy: str, counts: np.ndarray) -> np.ndarray:
    """Returns the sizes of the symbols' intervals, (K, A)."""
    size = counts.shape[1]
    if entropy == "fixed":
        length = (size - 1).bit_length()
        return np.full((1, size), TOTAL >> length)
    even_counts = np.ones((1, size), np.int64)
    frequency = normalise(np.concatenate([even_counts, counts]))
    if entropy == "huffman":
        return TOTAL >> np.stack([huffman_lengths(row) for row in frequency])
    return frequency


def make_table_set(entropy: str, counts: np.ndarray) -> TableSet:
    """Returns the K tables for counts (K - 1, A). Table 0 takes all symbols as equally likely; `fixed` has no other."""
    size = counts.shape[1]
    frequency = _frequencies(entropy, counts).astype(np.int32, order="C")
    if entropy == "huffman":
        order = np.argsort(-frequency, kind="stable")  # the canonical code: by length, then by symbol
    else:
        order = np.broadcast_to(np.arange(size), frequency.shape)
    ends = np.take_along_axis(frequency, order, axis=1).cumsum(1)
    bounds = np.zeros((len(frequency), size + 2), np.int32)
    bounds[:, 1:-1] = ends
    bounds[:, -1] = TOTAL
    start = np.empty_like(frequency)
    np.put_along_axis(start, order, bounds[:, :size], axis=1)
    coarse_slots = np.arange(0, TOTAL, 1 << COARSE_SHIFT)
    coarse = np.stack([np.searchsorted(row, coarse_slots, side="right") for row in ends])
    return TableSet(
        start=start,
        frequency=frequency,
        bits=code_lengths(frequency),
        order=np.ascontiguousarray(order, np.uint16),
        bounds=bounds,
        coarse=coarse.astype(np.uint16),
    )
