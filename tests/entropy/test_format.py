"""The public coder and `entropy.exact` give, bit for bit, what docs/format.md describes."""

import json
import math
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from release_1_4 import coder, zoo
from release_1_4.inputs import numbers
from release_1_4.record import DIGESTS, DTYPES, stream_path
from torch import nn

from smvq_torch import entropy
from smvq_torch.entropy.networks.operations import NATIVE, REWRITTEN

from reference import exact_functions as functions
from reference import exact_layers as layers
from reference import portable, public_coder

in_each_type = pytest.mark.parametrize("dtype", DTYPES.values(), ids=DTYPES)
at_each_size = pytest.mark.parametrize("size", [1e-4, 1, 1e7, 1e13])  # the last two take slices
EPS = 1e-5


class Call(nn.Module):
    def forward(self, function, *arguments):
        return function(*arguments)


def assert_agree(function, reference, *tensors):
    """The reference takes arrays, and its result is rounded to their type."""
    found = entropy.exact(Call())(function, *tensors).numpy()
    arrays = [tensor.numpy() for tensor in tensors]
    with np.errstate(over="ignore"):
        expected = np.array(reference(*arrays), arrays[0].dtype)
    np.testing.assert_array_equal(found, expected, strict=True)


def by_rows(function):
    return lambda x, *others: [function(row, *others) for row in x]


def by_elements(function):
    return lambda *arrays: list(map(function, *(array.tolist() for array in arrays)))


def test_every_allowed_operation_is_pinned():
    assert {*REWRITTEN, *" ".join(NATIVE.values()).split()} == set(json.loads(DIGESTS.read_bytes())["operations"])


# The coder.


def assert_same_stream(symbols, distribution, references):
    pairs = list(zip(symbols.tolist(), references, strict=True))
    for checksum in (True, False):
        encoder = entropy.Encoder(checksum=checksum)
        encoder.write(symbols, distribution)
        assert encoder.finish() == public_coder.stream(pairs, checksum)


@in_each_type
@pytest.mark.parametrize("alphabet", [1, 2, 11, 700])
def test_categorical(alphabet, dtype):
    logits = numbers(0, 40, alphabet, dtype=dtype) * numbers(1, 40, 1, dtype=dtype) ** 3
    logits[::5, 1::2] = -math.inf
    symbols = numbers(2, 40, alphabet).argmax(1)
    assert_same_stream(symbols, entropy.Categorical(logits), map(public_coder.categorical, logits.tolist()))


@in_each_type
@pytest.mark.parametrize("name", ["Gaussian", "Laplace"])
def test_continuous(name, dtype):
    scales = (numbers(0, 2000, dtype=dtype) * 5).exp()
    scales[::50] = 0
    means = numbers(1, 2000, dtype=dtype) * (numbers(2, 2000, dtype=dtype) * 6).exp()
    symbols = (means.double() + scales * numbers(3, 2000) ** 3 / 3).round().clamp(-(2**31), 2**31 - 1).long()
    symbols[::9] = (numbers(4, 2000)[::9] ** 15).long()
    references = map(getattr(public_coder, name.lower()), scales.tolist(), means.tolist())
    assert_same_stream(symbols, getattr(entropy, name)(scales, means), references)


@pytest.mark.parametrize("name", coder.MASKS)
@pytest.mark.parametrize("shape", [(1, 1), (6, 1), (5, 8)])
def test_wavefronts(name, shape):
    waves = entropy.wavefronts(*shape, torch.tensor(coder.MASKS[name]))
    found = [list(zip(rows.tolist(), columns.tolist(), strict=True)) for rows, columns in waves]
    assert found == public_coder.wavefronts(*shape, coder.MASKS[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", zoo.ARCHITECTURES)
def test_portable(name):
    pytest.importorskip("compressai.models")
    model = zoo.model_of(name)
    y = entropy.exact(model.g_a)(zoo.PICTURE)
    z = None
    if hasattr(model, "h_a"):
        z = entropy.exact(model.h_a)(y.abs() if name == "ScaleHyperprior" else y)[0]
    assert portable.stream(model, y[0], z) == stream_path(name).read_bytes()


# Single steps and functions.

STEPS = {
    "add": (lambda x, y: x.add(y, alpha=0.3), lambda x, y: x + y * x.dtype.type(0.3)),
    "sub": (lambda x, y: x.sub(y, alpha=0.3), lambda x, y: x - y * x.dtype.type(0.3)),
    "div": (lambda x, y: x / 0.3 / (y + 5), lambda x, y: x / x.dtype.type(0.3) / (y + 5)),
    "div by -0": (lambda x, y: (x + 5) / (y * -0.0), lambda x, y: np.full_like(x, math.inf)),
    "addcmul": (lambda x, y: x.addcmul(x, y, value=0.3), lambda x, y: x + x * y * x.dtype.type(0.3)),
    "lerp": (lambda x, y: x.lerp(y, 0.7), lambda x, y: x + (y - x) * x.dtype.type(0.7)),
    "leaky_relu": (lambda x, y: F.leaky_relu(x, 0.3), lambda x, y: np.where(x > 0, x, x * x.dtype.type(0.3))),
    "pow by 4": (lambda x, y: x**4, lambda x, y: x * x * x * x),
    "pow": (torch.pow, by_elements(functions.power)),
    "pow by whole numbers": (lambda x, y: x ** y.round(), by_elements(lambda x, y: functions.power(x, round(y)))),
    "pow by 0.3": (lambda x, y: x**0.3, by_elements(lambda x, y: functions.power(x, 0.3))),
    "glu": (lambda x, y: F.glu(torch.cat([x, y])), by_elements(lambda x, y: x * functions.sigmoid(y))),
    "cast": (lambda x, y: x.int().type_as(y), by_elements(lambda x, y: int(x))),
    "arange": (lambda x, y: torch.arange(0.1, 9, 0.13, dtype=x.dtype), lambda x, y: np.arange(69) * 0.13 + 0.1),
}


@in_each_type
@pytest.mark.parametrize("name", STEPS)
def test_a_step(name, dtype):
    assert_agree(*STEPS[name], numbers(0, 200, dtype=dtype), numbers(1, 200, dtype=dtype))


FUNCTIONS = [
    *((torch, name, {}) for name in ("exp", "expm1", "log", "log1p", "log2", "sqrt", "rsqrt", "sin", "cos", "erf")),
    *((torch, name, {}) for name in ("erfc", "sigmoid", "tanh")),
    *((F, name, {}) for name in ("softplus", "logsigmoid", "mish", "silu", "gelu", "selu", "hardsigmoid", "hardswish")),
    (F, "softplus", {"beta": 0.7, "threshold": 5}),
    (F, "gelu", {"approximate": "tanh"}),
    (F, "elu", {"alpha": 0.7}),
    (F, "celu", {"alpha": 0.7}),
]


@in_each_type
@pytest.mark.parametrize(("owner", "name", "settings"), FUNCTIONS, ids=[name for _, name, _ in FUNCTIONS])
def test_a_function(owner, name, settings, dtype):
    parts = [numbers(size, 100, dtype=dtype) * size for size in (1e-30, 2e-6, 1e-3, 1, 8, 200, 1e20)]
    joints = torch.tensor([1, 2, 2.0**-18], dtype=dtype)
    reference = by_elements(partial(getattr(functions, name), **settings))
    assert_agree(partial(getattr(owner, name), **settings), reference, torch.cat([*parts, joints, -joints]))


# Sums of products.


@in_each_type
@at_each_size
def test_linear(size, dtype):
    weight = numbers(1, 5, 40, dtype=dtype) * torch.tensor([[1], [1e-9], [0], [1e5], [0.3]])
    assert_agree(F.linear, layers.linear, numbers(0, 4, 40, dtype=dtype) * size, weight, numbers(2, 5, dtype=dtype))


def test_a_long_sum_takes_narrower_slices():
    x, weight = (numbers(seed, 2, 2**15 + 1, dtype=torch.float64) for seed in (0, 1))
    assert_agree(F.linear, partial(layers.linear, bias=0), x * 1e4, weight)


@in_each_type
@at_each_size
@pytest.mark.parametrize("multiply", [torch.matmul, partial(torch.einsum, "ij,jk->ik")], ids=["matmul", "einsum"])
def test_a_product_of_two_inputs(multiply, size, dtype):
    assert_agree(multiply, layers.matmul, numbers(0, 4, 40, dtype=dtype) * size, numbers(1, 40, 5, dtype=dtype) * size)


@in_each_type
@pytest.mark.parametrize("is_parameter", [True, False])
def test_addmm(is_parameter, dtype):
    def reference(bias, x, right):
        result = layers.linear(x, right.T, 0) if is_parameter else layers.matmul(x, right)
        return result * x.dtype.type(0.7) + bias * x.dtype.type(0.3)

    right = numbers(2, 40, 5, dtype=dtype)
    right = nn.Parameter(right, requires_grad=False) if is_parameter else right
    function = partial(torch.addmm, alpha=0.7, beta=0.3)
    assert_agree(function, reference, numbers(0, 5, dtype=dtype), numbers(1, 4, 40, dtype=dtype), right)


@in_each_type
@at_each_size
def test_convolutions(size, dtype):
    tensors = numbers(0, 3, 4, 5, dtype=dtype) * size, numbers(1, 3, 3, 3, 3, dtype=dtype), numbers(2, 3, dtype=dtype)
    settings = {"stride": 2, "padding": 1}
    assert_agree(partial(F.conv2d, **settings), partial(layers.convolution, **settings), *tensors)
    settings["output_padding"] = 1
    assert_agree(partial(F.conv_transpose2d, **settings), partial(layers.transposed_convolution, **settings), *tensors)


# Plain sums and layers. Each takes a matrix, and two vectors as long as its rows.

LAYERS = {
    "sum": (lambda x, *_: x.sum(1), by_rows(lambda row, *_: layers.total(row))),
    "mean": (lambda x, *_: x.mean(1), by_rows(lambda row, *_: layers.mean(row))),
    "var": (lambda x, *_: x.var(1), by_rows(lambda row, *_: layers.variance(row))),
    "std": (lambda x, *_: x.std(1, correction=0), by_rows(lambda row, *_: functions.sqrt(layers.variance(row, 0)))),
    "norm": (lambda x, *_: x.norm(dim=1), by_rows(lambda row, *_: layers.norm(row))),
    "softmax": (lambda x, *_: x.softmax(1), by_rows(lambda row, *_: layers.softmax(row))),
    "log_softmax": (lambda x, *_: x.log_softmax(1), by_rows(lambda row, *_: layers.log_softmax(row))),
    "logsumexp": (lambda x, *_: x.logsumexp(1), by_rows(lambda row, *_: layers.logsumexp(row))),
    "layer_norm": (lambda x, w, b: F.layer_norm(x, w.shape, w, b), by_rows(partial(layers.layer_norm, eps=EPS))),
    "group_norm": (lambda x, w, b: F.group_norm(x, 1, w, b), by_rows(partial(layers.layer_norm, eps=EPS))),
    "rms_norm": (lambda x, w, b: F.rms_norm(x, w.shape, w), by_rows(lambda row, w, b: layers.rms_norm(row, w))),
    "batch_norm": (
        lambda x, w, b: F.batch_norm(x, w, b.abs(), w, b),
        by_rows(lambda row, w, b: layers.batch_norm(row, w, abs(b), w, b, EPS)),
    ),
    "weight_norm": (
        lambda x, w, b: torch._weight_norm(x, w[: len(x), None], 0),
        lambda x, w, b: list(map(layers.weight_norm, x, w)),
    ),
    "avg_pool2d": (
        lambda x, *_: F.avg_pool2d(x[None], 3, 2, 1, count_include_pad=False)[0],
        lambda x, *_: layers.average_pool(x, 3, 2, 1),
    ),
    "adaptive_avg_pool2d": (
        lambda x, *_: F.adaptive_avg_pool2d(x[None], (3, 5))[0],
        lambda x, *_: layers.adaptive_average_pool(x, 3, 5),
    ),
}


@in_each_type
@at_each_size
@pytest.mark.parametrize("name", LAYERS)
def test_a_layer(name, size, dtype):
    x = numbers(0, 7, 13, dtype=dtype) * size
    assert_agree(*LAYERS[name], x, numbers(1, 13, dtype=dtype), numbers(2, 13, dtype=dtype))


@in_each_type
def test_attention(dtype):
    query, key, value, mask = (numbers(seed, 7, 7, dtype=dtype) for seed in range(4))
    assert_agree(F.scaled_dot_product_attention, layers.attention, query, key, value, mask)
    is_seen = mask > 0
    is_seen[0] = False

    def with_flags(query, key, value, is_seen):
        return layers.attention(query, key, value, np.where(is_seen, 0, -math.inf))

    assert_agree(F.scaled_dot_product_attention, with_flags, query, key, value, is_seen)
