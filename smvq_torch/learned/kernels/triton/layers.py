"""Exact integer layers, as int8 products on the tensor cores.

x = 128 high + low        An input of 15 bits is two bytes. A weight is one byte, or in a wide matrix two:
w = 256 high + low + 128  each product has a sum of its own, since the hardware's sums saturate.
"""

import numpy as np
import triton.language as tl

from smvq_torch.learned.layers import Layer
from smvq_torch.runtime.triton.jit import Pointer, Tile, gpu_helper

DEPTH = tl.constexpr(32)  # the fewest inputs of an int8 product
_LOW_BITS, _LOW_MASK, _BYTE_BITS = tl.constexpr(7), tl.constexpr(127), tl.constexpr(8)


def padded(array: np.ndarray, *shape: int) -> np.ndarray:
    """With zeros, in its last dimensions."""
    sizes = (*array.shape[: array.ndim - len(shape)], *shape)
    return np.pad(array, [(0, size - own) for size, own in zip(sizes, array.shape, strict=True)])


def as_bytes(weight: np.ndarray) -> np.ndarray:
    """(..., outputs, inputs) -> int8 (..., outputs, 1 or 2, inputs)"""
    if weight.dtype == np.int8:
        return weight[..., None, :]
    return np.stack([weight >> 8, (weight & 255) - 128], -2).astype(np.int8)


def terms_of(layer: Layer, outputs: int) -> np.ndarray:
    """int32 (outputs, 2): bias and shift."""
    return padded(np.stack([layer.bias, layer.shift], 1), outputs, 2).astype(np.int32)


@gpu_helper
def product(x: Tile, matrix: Pointer, outputs: Tile, WIDE: tl.constexpr) -> Tile:
    """int32 (rows, inputs), and the numbers (n,) of some outputs -> their sums, int32 (rows, n)."""
    inputs: tl.constexpr = x.shape[1]
    high, low = (x >> _LOW_BITS).to(tl.int8), (x & _LOW_MASK).to(tl.int8)
    first = matrix + outputs[None, :] * (2 * inputs if WIDE else inputs) + tl.arange(0, inputs)[:, None]
    total = _byte_product(high, low, tl.load(first))
    if WIDE:
        total = (total << _BYTE_BITS) + _byte_product(high, low, tl.load(first + inputs))
        total += tl.sum(x, 1)[:, None] << _LOW_BITS
    return total


@gpu_helper
def _byte_product(high: Tile, low: Tile, weight: Tile) -> Tile:
    return (tl.dot(high, weight, out_dtype=tl.int32) << _LOW_BITS) + tl.dot(low, weight, out_dtype=tl.int32)


@gpu_helper
def finished(total: Tile, terms: Pointer, outputs: Tile) -> Tile:
    own = terms + 2 * outputs[None, :]
    return (total + tl.load(own)) >> tl.load(own + 1)
