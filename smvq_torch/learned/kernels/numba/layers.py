"""The int16 matrix product behind the network, the transforms and the filter of `learned`."""

from typing import NamedTuple

import numpy as np

from smvq_torch.learned.layers import Layer
from smvq_torch.runtime.jit import helper
from smvq_torch.runtime.simd import (
    add,
    aligned,
    load_ints,
    load_pair,
    load_words,
    pair_products,
    shift_right,
    splat,
    store,
)


class Stack(NamedTuple):
    """Layers, packed for `multiply`."""

    weights: np.ndarray  # int16: for each layer (outputs / 16, inputs / 2, 16, 2)
    biases: np.ndarray  # int32
    layout: np.ndarray  # int64 (layers, 5): first weight, first bias, inputs, outputs, shift


def pack(layers: tuple[Layer, ...]) -> Stack:
    weights, layout, first_weight, first_bias = [], [], 0, 0
    for layer in layers:
        outputs, inputs = layer.weight.shape
        weights.append(layer.weight.reshape(outputs // 16, 16, inputs // 2, 2).transpose(0, 2, 1, 3).ravel())
        layout.append((first_weight, first_bias, inputs, outputs, layer.shift))
        first_weight, first_bias = first_weight + layer.weight.size, first_bias + outputs
    biases = np.concatenate([layer.bias for layer in layers])
    return Stack(aligned(np.concatenate(weights)), biases, np.array(layout, np.int64))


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
    weights, biases, layout = stack
    first_weight, first_bias, inputs, shift = layout[layer, 0], layout[layer, 1], layout[layer, 2], layout[layer, 4]
    pairs, width, amount = inputs // parts // 2, result.shape[1], splat(shift)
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
            store(result, at, shift_right(a0, amount))
            store(result, at + 8, shift_right(b0, amount))
            store(result, at + width, shift_right(a1, amount))
            store(result, at + width + 8, shift_right(b1, amount))
            store(result, at + 2 * width, shift_right(a2, amount))
            store(result, at + 2 * width + 8, shift_right(b2, amount))
            store(result, at + 3 * width, shift_right(a3, amount))
            store(result, at + 3 * width + 8, shift_right(b3, amount))
