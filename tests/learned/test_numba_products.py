"""The matrix products on numba against NumPy's, in each form that this processor can run."""

import llvmlite.binding
import numba
import numpy as np
import pytest

from smvq_torch._runtime.numba.layers import multiply, multiply_row, pack
from smvq_torch._runtime.numba.long_vectors import load_long_ints
from smvq_torch._runtime.numba.simd import store
from smvq_torch.learned.blocks.kernels.numba.products import sparse_product, tile_product, wide_product
from smvq_torch.learned.layers import Layer

from helpers import python

INPUTS, ROWS = 24, 8


@numba.njit
def _layer(stack, source, parts, result, first_row):
    multiply(stack, 0, result.shape[1], source, 0, INPUTS, ROWS - 1, parts, INPUTS // parts, result)
    multiply_row(stack, 0, source, 0, first_row)


@numba.njit
def _tiles(weights, source, result):
    """Multiply by one tile twice: alone, and as the last of a wide tile whose sums start from `result`."""
    low, high = tile_product(weights[0], 0, source, 0, INPUTS)
    sums = load_long_ints(result, 16)
    early = wide_product(weights[1], 0, source, 0, INPUTS - 4, (sums, sums, sums, sums))
    _, _, _, last = wide_product(weights[1], 0, source, INPUTS - 4, 4, early)
    store(result, 0, low)
    store(result, 8, high)
    store(result, 16, last)


@numba.njit
def _sparse(weights, source, pairs, result):
    zeros = load_long_ints(result, 0)
    for k, sums in enumerate(sparse_product(weights, 0, source, pairs, (zeros, zeros, zeros, zeros))):
        store(result, 16 * k, sums)


@pytest.fixture(scope="module", params=[(outputs, parts) for outputs in (16, 32, 48, 64) for parts in (1, 3)], ids=str)
def layer_results(request):
    """What `multiply` gives, what `multiply_row` gives and NumPy's result, for some outputs and parts."""
    outputs, parts = request.param
    random = np.random.default_rng(outputs)
    weight = random.integers(-4000, 4000, (outputs, INPUTS), np.int16)
    source = random.integers(-4000, 4000, (ROWS, INPUTS), np.int16)
    bias = random.integers(-9999, 9999, outputs, np.int32)
    shift = random.integers(1, 16, outputs, np.int32)
    result = np.zeros((ROWS, outputs), np.int32)
    first_row = np.zeros(outputs, np.int32)
    _layer(pack([Layer(weight, bias, shift)]), source, parts, result, first_row)
    return result, first_row, (source.astype(np.int64) @ weight.T + bias) >> shift


def test_a_layer_on_many_rows(layer_results):
    result, _, expected = layer_results
    assert np.array_equal(result[:-1], expected[:-1])


def test_a_layer_on_one_row(layer_results):
    _, first_row, expected = layer_results
    assert np.array_equal(first_row, expected[0])


def test_tiles():
    random = np.random.default_rng(0)
    weight = random.integers(-128, 128, (64, INPUTS), np.int8)
    source = random.integers(-32768, 32768, INPUTS, np.int16)
    by_pair = weight.reshape(64, -1, 2).transpose(1, 0, 2)
    result = np.arange(32, dtype=np.int32)
    _tiles((by_pair[:, -16:].flatten(), by_pair.flatten()), source, result)
    expected = weight[-16:].astype(np.int64) @ source
    assert np.array_equal(result, np.concatenate([expected, expected + np.arange(16, 32)]))


@pytest.mark.parametrize("pairs", [[], [0], [63], [1, 2, 40, 63], list(range(64))], ids=len)
def test_a_sparse_product_takes_only_its_pairs(pairs):
    random = np.random.default_rng(0)
    weight = random.integers(-128, 128, (64, 64, 2), np.int8)  # by pair, output and input
    source = random.integers(-32768, 32768, (64, 2), np.int16)
    bits = np.uint64(sum(1 << pair for pair in pairs)).astype(np.int64)
    result = np.zeros(64, np.int32)
    _sparse(weight, source, bits, result)
    assert np.array_equal(result, np.einsum("poi,pi->o", weight[pairs].astype(np.int64), source[pairs]))


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["", "avx2"])
def test_a_processor_with_fewer_instructions(feature, tmp_path):
    if feature and not llvmlite.binding.get_host_cpu_features().get(feature):
        pytest.skip(f"this processor has no {feature}")
    target = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": f"+{feature}" if feature else ""}
    result = python("-m", "pytest", "-n0", "-p", "no:cacheprovider", __file__, SMVQ_CACHE_DIR=str(tmp_path), **target)
    assert result.returncode == 0, result.stdout
