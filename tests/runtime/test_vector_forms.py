"""Each vector operation that has a form for NEON or for VNNI, against NumPy. `tools/emulate.py` runs these on Arm."""

from unittest import mock

import llvmlite.binding
import numba
import numpy as np
import pytest

from smvq_torch._runtime.numba import long_vectors, narrow, neon, simd
from smvq_torch._runtime.numba.jit import inline

CASES = 400


def numbers(dtype, *shape, seed=0):
    """Numbers of the type's whole range, of which a third are its ends or near zero."""
    random = np.random.default_rng(seed)
    limits = np.iinfo(dtype)
    anywhere = random.integers(limits.min, limits.max, (CASES, *shape), dtype, endpoint=True)
    edges = np.array([limits.min, limits.min + 1, 0, 1, limits.max - 1, limits.max], dtype)
    return np.where(random.random(anywhere.shape) < 1 / 3, random.choice(edges, anywhere.shape), anywhere)


def applied(operation, load_a, a, load_b, b, result):
    """Fill each row of `result` with what an operation gives for the same rows of `a` and `b`."""

    @numba.njit
    def run(a, b, result):
        for k in range(CASES):
            vector = operation(load_a(a, k * a.shape[1]), load_b(b, k * b.shape[1]))
            simd.store(result, k * result.shape[1], vector)

    run(a, b, result)
    return result


def sums_of_products(a, b, terms):
    """The sums of so many neighbouring products, wrapped to 32 bits."""
    products = a.astype(np.int64) * b
    return products.reshape(CASES, -1, terms).sum(2).astype(np.int32)


PAIR_OPERATIONS = {
    16: (simd.pair_products, simd.load_words, simd.load_pair),
    32: (long_vectors.long_pair_products, long_vectors.load_long_words, long_vectors.load_long_pair),
}


@pytest.mark.parametrize("dtype", [np.int16, np.int8, np.uint8])
@pytest.mark.parametrize("length", PAIR_OPERATIONS)
def test_pair_products(length, dtype):
    multiply, load, _ = PAIR_OPERATIONS[length]
    a = numbers(np.int16, length)
    b = numbers(dtype, length, seed=1)
    result = applied(multiply, load, a, load, b, np.zeros((CASES, length // 2), np.int32))
    assert np.array_equal(result, sums_of_products(a, b, terms=2))


@pytest.mark.parametrize("length", PAIR_OPERATIONS)
def test_products_with_a_repeated_pair(length):
    multiply, load, load_pair = PAIR_OPERATIONS[length]
    pairs = numbers(np.int16, 2)
    b = numbers(np.int16, length, seed=1)
    result = applied(multiply, load_pair, pairs, load, b, np.zeros((CASES, length // 2), np.int32))
    assert np.array_equal(result, sums_of_products(np.tile(pairs, length // 2), b, terms=2))


def test_quad_products():
    unsigned = numbers(np.uint8, 32)
    signed = numbers(np.int8, 32, seed=1)
    result = np.zeros((CASES, 8), np.int32)
    applied(narrow.quad_products, narrow.load_bytes, unsigned, narrow.load_bytes, signed, result)
    assert np.array_equal(result, sums_of_products(unsigned, signed, terms=4))


@inline
def long_quad_products_and_seven(unsigned, signed):
    return long_vectors.add_long_quad_products(long_vectors.long_splat(7), unsigned, signed)


def test_long_quad_products_with_four_repeated_bytes():
    fours = numbers(np.uint8, 4)
    signed = numbers(np.int8, 64, seed=1)
    result = np.zeros((CASES, 16), np.int32)
    load_four, load = long_vectors.load_long_four, long_vectors.load_long_bytes
    applied(long_quad_products_and_seven, load_four, fours, load, signed, result)
    assert np.array_equal(result, sums_of_products(np.tile(fours, 16), signed, terms=4) + 7)


def test_scaled_product():
    a = numbers(np.int16, 16)
    b = numbers(np.int16, 16, seed=1)
    b[(a == -(1 << 15)) & (b == a)] += 1  # the one pair that the operation does not take
    result = applied(simd.scaled_product, simd.load_words, a, simd.load_words, b, np.zeros_like(a))
    assert np.array_equal(result, (a.astype(np.int64) * b + (1 << 14)) >> 15)


@pytest.mark.parametrize(("dtype", "length", "load"), [(np.int16, 16, simd.load_words), (np.int32, 8, simd.load_ints)])
def test_count_above(dtype, length, load):
    @numba.njit
    def counts(a, b):
        return [simd.count_above(load(a, length * k), load(b, length * k)) for k in range(CASES)]

    a = numbers(dtype, length)
    b = numbers(dtype, length, seed=1)
    a[:2] = [[1], [0]]  # all are above, and none is
    b[:2] = 0
    assert counts(a, b) == (a > b).sum(1).tolist()


@pytest.mark.parametrize(
    ("reduce", "plain"),
    [(simd.least_element, np.minimum), (simd.greatest_element, np.maximum), (simd.element_sum, np.add)],
    ids=["least", "greatest", "sum"],
)
def test_reductions(reduce, plain):
    @numba.njit
    def reduced(values):
        return [reduce(simd.load_ints(values, 8 * k)) for k in range(CASES)]

    values = numbers(np.int32, 8)
    assert reduced(values) == plain.reduce(values, 1, np.int32).tolist()


@pytest.mark.parametrize(
    ("singles", "pairs", "halves", "plain"),
    [
        (simd.fold_singles, simd.fold_pairs, simd.fold_halves, np.add),
        (simd.least_singles, simd.least_pairs, simd.least_halves, np.minimum),
    ],
    ids=["sums", "minima"],
)
def test_three_rounds_of_folds(singles, pairs, halves, plain):
    @inline
    def four(values, at):
        low = singles(simd.load_ints(values, at), simd.load_ints(values, at + 8))
        high = singles(simd.load_ints(values, at + 16), simd.load_ints(values, at + 24))
        return pairs(low, high)

    @numba.njit
    def fold(values, result):
        for k in range(CASES):
            simd.store(result, 8 * k, halves(four(values, 64 * k), four(values, 64 * k + 32)))

    values = numbers(np.int32, 8, 8)
    result = np.zeros((CASES, 8), np.int32)
    fold(values, result)
    assert np.array_equal(result, plain.reduce(values, 2, np.int32))


@pytest.mark.parametrize(
    ("triple", "processor", "has_dot", "has_mixed_dot"),
    [
        ("aarch64-unknown-linux-gnu", "generic", False, False),
        ("aarch64-unknown-linux-gnu", "cortex-a72", False, False),
        ("aarch64-unknown-linux-gnu", "neoverse-n1", True, False),
        ("aarch64-unknown-linux-gnu", "neoverse-v2", True, True),
        ("arm64-apple-darwin23.0.0", "apple-m1", True, False),
        ("arm64-apple-darwin23.0.0", "apple-m2", True, True),
    ],
)
def test_a_processors_name_tells_its_dot_products(triple, processor, has_dot, has_mixed_dot):
    llvmlite.binding.initialize_all_targets()
    llvmlite.binding.initialize_all_asmprinters()
    context = mock.Mock(**{"codegen.return_value.magic_tuple.return_value": (triple, processor, "")})
    assert neon.has_dot_products(context) == has_dot
    assert neon.has_mixed_dot_products(context) == has_mixed_dot
