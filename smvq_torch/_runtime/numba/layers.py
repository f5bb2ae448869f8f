"""The int16 matrix product, with 32-bit sums."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from smvq_torch._runtime.numba.jit import helper, inline
from smvq_torch._runtime.numba.long_vectors import (
    has_long_registers,
    load_long_ints,
    load_long_pair,
    load_long_words,
    long_pair_products,
)
from smvq_torch._runtime.numba.simd import add, aligned, shift_right, store

Vector = Any
Sums = tuple[Vector, Vector, Vector, Vector]  # 16 outputs of each of four rows


class IntegerLayer(Protocol):
    """y = (weight @ x + bias) >> shift. It has an even number of inputs, and a multiple of 16 outputs."""

    @property
    def weight(self) -> np.ndarray: ...

    @property
    def bias(self) -> np.ndarray: ...

    @property
    def shift(self) -> np.ndarray: ...


class Products(NamedTuple):
    """The plainest `IntegerLayer`: just its three arrays."""

    weight: np.ndarray
    bias: np.ndarray
    shift: np.ndarray


class Stack(NamedTuple):
    """Layers, packed for `multiply`."""

    weights: np.ndarray  # int16: for each layer (outputs / 16, inputs / 2, 16, 2)
    biases: np.ndarray  # int32
    shifts: np.ndarray  # int32, beside the biases
    layout: np.ndarray  # int64 (layers, 4): first weight, first bias, inputs, outputs


def pack(layers: Sequence[IntegerLayer]) -> Stack:
    weights = [np.zeros(0, np.int16)]
    layout = []
    first_weight = 0
    first_bias = 0
    for layer in layers:
        outputs, inputs = layer.weight.shape
        tiles = layer.weight.reshape(outputs // 16, 16, inputs // 2, 2)
        weights.append(tiles.transpose(0, 2, 1, 3).ravel())
        layout.append((first_weight, first_bias, inputs, outputs))
        first_weight += layer.weight.size
        first_bias += outputs
    biases = np.concatenate([np.zeros(0, np.int32), *(layer.bias for layer in layers)])
    shifts = np.concatenate([np.zeros(0, np.int32), *(layer.shift for layer in layers)])
    return Stack(aligned(np.concatenate(weights)), biases, shifts, np.array(layout, np.int64).reshape(-1, 4))


@inline
def _add_pair(sums: Sums, weights: Vector, source: np.ndarray, x: int, stride: int) -> Sums:
    """Add the products of two inputs, those at `x`, to the sums of each of four rows."""
    return (
        add(sums[0], long_pair_products(load_long_pair(source, x), weights)),
        add(sums[1], long_pair_products(load_long_pair(source, x + stride), weights)),
        add(sums[2], long_pair_products(load_long_pair(source, x + 2 * stride), weights)),
        add(sums[3], long_pair_products(load_long_pair(source, x + 3 * stride), weights)),
    )


@inline
def _store_rows(stack: Stack, first_bias: int, sums: Sums, result: np.ndarray, at: int) -> None:
    shift = load_long_ints(stack.shifts, first_bias)
    width = result.shape[1]
    store(result, at, shift_right(sums[0], shift))
    store(result, at + width, shift_right(sums[1], shift))
    store(result, at + 2 * width, shift_right(sums[2], shift))
    store(result, at + 3 * width, shift_right(sums[3], shift))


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
    """Apply a layer to each row r of `source`, and store the outputs in result[r, :outputs].

    A row starts at start + r * stride and is `parts` equal runs, `part_stride` apart: three for a 3×3 convolution.
    Rows go four at a time, so `source` and `result` must have room for `rows` rounded up.
    """
    weights, biases, _, layout = stack
    first_weight = layout[layer, 0]
    first_bias = layout[layer, 1]
    inputs = layout[layer, 2]
    pairs = inputs // parts // 2
    width = result.shape[1]
    column = 0
    while column < outputs:
        twice = has_long_registers() and column + 16 < outputs  # there are registers for 16 more outputs
        bias_at = first_bias + column
        for row in range(0, rows, 4):
            a = load_long_ints(biases, bias_at)
            b = load_long_ints(biases, bias_at + 16 * twice)  # no branch: unless `twice`, this is `a` again
            first = (a, a, a, a)
            second = (b, b, b, b)
            w = first_weight + column * inputs
            for part in range(parts):
                x = start + row * stride + part * part_stride
                for _ in range(pairs):
                    first = _add_pair(first, load_long_words(weights, w), source, x, stride)
                    if twice:
                        second = _add_pair(second, load_long_words(weights, w + 16 * inputs), source, x, stride)
                    w += 32  # 16 outputs of two inputs
                    x += 2
            _store_rows(stack, bias_at, first, result, row * width + column)
            if twice:
                _store_rows(stack, bias_at + 16, second, result, row * width + column + 16)
        column += 32 if twice else 16


@helper
def multiply_row(stack: Stack, layer: int, source: np.ndarray, start: int, result: np.ndarray) -> None:
    """Apply a layer to the one row that starts at `start`, and store the outputs in `result`."""
    weights, biases, shifts, layout = stack
    w = layout[layer, 0]
    first_bias = layout[layer, 1]
    inputs = layout[layer, 2]
    outputs = layout[layer, 3]
    for column in range(0, outputs, 16):
        sums = load_long_ints(biases, first_bias + column)
        for x in range(start, start + inputs, 2):
            sums = add(sums, long_pair_products(load_long_pair(source, x), load_long_words(weights, w)))
            w += 32
        store(result, column, shift_right(sums, load_long_ints(shifts, first_bias + column)))
