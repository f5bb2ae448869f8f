"""The int16 matrix product behind the network, the transforms and the filter of `learned`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smvq_torch.learned.layers import Layer
from smvq_torch.runtime.numba.jit import helper
from smvq_torch.runtime.numba.simd import (
    add,
    aligned,
    load_ints,
    load_pair,
    load_words,
    pair_products,
    shift_right,
    store,
)


class Stack(NamedTuple):
    """Layers, packed for `multiply`."""

    weights: np.ndarray  # int16: for each layer (outputs / 16, inputs / 2, 16, 2)
    biases: np.ndarray  # int32
    shifts: np.ndarray  # int32, beside the biases
    layout: np.ndarray  # int64 (layers, 4): first weight, first bias, inputs, outputs


def pack(layers: Sequence[Layer]) -> Stack:
    weights, layout, first_weight, first_bias = [np.zeros(0, np.int16)], [], 0, 0
    for layer in layers:
        outputs, inputs = layer.weight.shape
        weights.append(layer.weight.reshape(outputs // 16, 16, inputs // 2, 2).transpose(0, 2, 1, 3).ravel())
        layout.append((first_weight, first_bias, inputs, outputs))
        first_weight, first_bias = first_weight + layer.weight.size, first_bias + outputs
    biases = np.concatenate([np.zeros(0, np.int32), *(layer.bias for layer in layers)])
    shifts = np.concatenate([np.zeros(0, np.int32), *(layer.shift for layer in layers)])
    return Stack(aligned(np.concatenate(weights)), biases, shifts, np.array(layout, np.int64).reshape(-1, 4))


@helper
def multiply(
    stack: Stack,
    layer: int,
    outputs: int,
    source: np.ndarray,
    start: int,
    stride: int,
    rows: int,
    parts: int,
    part_stride: int,
    result: np.ndarray,
) -> None:
    """result[r, :outputs] = the layer applied to row r of `source`.

    A row starts at start + r * stride and is `parts` equal runs, `part_stride` apart: three for a 3×3 convolution.
    Rows go four at a time, so `source` and `result` must have room for `rows` rounded up.
    """
    weights, biases, shifts, layout = stack
    first_weight, first_bias, inputs = layout[layer, 0], layout[layer, 1], layout[layer, 2]
    pairs, width = inputs // parts // 2, result.shape[1]
    for column in range(0, outputs, 16):
        for row in range(0, rows, 4):
            a0 = a1 = a2 = a3 = load_ints(biases, first_bias + column)
            b0 = b1 = b2 = b3 = load_ints(biases, first_bias + column + 8)
            w = first_weight + column * inputs
            for part in range(parts):
                x = start + row * stride + part * part_stride
                for _ in range(pairs):
                    low, high = load_words(weights, w), load_words(weights, w + 16)
                    value = load_pair(source, x)
                    a0, b0 = add(a0, pair_products(value, low)), add(b0, pair_products(value, high))
                    value = load_pair(source, x + stride)
                    a1, b1 = add(a1, pair_products(value, low)), add(b1, pair_products(value, high))
                    value = load_pair(source, x + 2 * stride)
                    a2, b2 = add(a2, pair_products(value, low)), add(b2, pair_products(value, high))
                    value = load_pair(source, x + 3 * stride)
                    a3, b3 = add(a3, pair_products(value, low)), add(b3, pair_products(value, high))
                    w, x = w + 32, x + 2
            at = row * width + column
            a_shift, b_shift = load_ints(shifts, first_bias + column), load_ints(shifts, first_bias + column + 8)
            store(result, at, shift_right(a0, a_shift))
            store(result, at + 8, shift_right(b0, b_shift))
            store(result, at + width, shift_right(a1, a_shift))
            store(result, at + width + 8, shift_right(b1, b_shift))
            store(result, at + 2 * width, shift_right(a2, a_shift))
            store(result, at + 2 * width + 8, shift_right(b2, b_shift))
            store(result, at + 3 * width, shift_right(a3, a_shift))
            store(result, at + 3 * width + 8, shift_right(b3, b_shift))


@helper
def multiply_row(stack: Stack, layer: int, source: np.ndarray, start: int, result: np.ndarray) -> None:
    """result = the layer applied to the one row that starts at `start`."""
    weights, biases, shifts, layout = stack
    w, first_bias, inputs, outputs = layout[layer, 0], layout[layer, 1], layout[layer, 2], layout[layer, 3]
    for column in range(0, outputs, 16):
        a, b = load_ints(biases, first_bias + column), load_ints(biases, first_bias + column + 8)
        for x in range(start, start + inputs, 2):
            value = load_pair(source, x)
            a = add(a, pair_products(value, load_words(weights, w)))
            b = add(b, pair_products(value, load_words(weights, w + 16)))
            w += 32
        store(result, column, shift_right(a, load_ints(shifts, first_bias + column)))
        store(result, column + 8, shift_right(b, load_ints(shifts, first_bias + column + 8)))
