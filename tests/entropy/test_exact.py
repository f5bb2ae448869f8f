"""`entropy.exact`: it agrees with float, gives the same bits anywhere, and refuses what it does not know."""

import copy
import pickle
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils._pytree import tree_leaves

from smvq_torch import DeviceError, ModelError, entropy
from smvq_torch._selftest.exact_operations import SHAPE, USES, exact_outputs, numbers
from smvq_torch.entropy.networks import convolutions, operations, sums
from smvq_torch.entropy.networks import exact as exact_module
from smvq_torch.entropy.networks.operations import NATIVE, REWRITTEN

from helpers import OTHER_MACHINES, ROOT, python, threads
from networks import GDN, Function, MaskedConv2d, random_network

CPU = torch.device("cpu")


def same_bits(first, second):
    return first.shape == second.shape and first.numpy().tobytes() == second.numpy().tobytes()


@pytest.mark.parametrize("kind", USES)
def test_each_operation_agrees_with_torch(kind):
    expected = tree_leaves(USES[kind](numbers(*SHAPE), numbers(*SHAPE, seed=7)))
    for number, (found, known) in enumerate(zip(exact_outputs(kind, CPU), expected, strict=True)):
        tolerance = 5e-4 if kind in ("products", "convolutions") else 1e-5  # the weights' 20 bits, under large inputs
        torch.testing.assert_close(
            found, known, rtol=1e-5, atol=tolerance, equal_nan=True, msg=f"{number}: {{}}".format
        )


def test_every_allowed_operation_has_a_use_that_selftest_runs(monkeypatch):
    def noting(operation):
        used.add(operation.overloadpacket.__name__)
        return exact_form(operation)

    used, exact_form = set(), exact_module._exact_form
    monkeypatch.setattr(exact_module, "_exact_form", noting)
    for kind in USES:
        exact_outputs(kind, CPU)
    allowed = {*REWRITTEN, *" ".join(NATIVE.values()).split()}
    assert {name for name in allowed if used.isdisjoint([name, f"{name}_"])} == set()


@pytest.mark.slow
@pytest.mark.parametrize("settings", OTHER_MACHINES.values(), ids=OTHER_MACHINES)
def test_operations_and_random_networks_give_the_same_bits_under_other_instructions(settings, tmp_path):
    cases = [random_network(seed) for seed in range(25)]
    torch.save(cases, tmp_path / "cases.pt")
    program = """
import sys, torch
from smvq_torch import entropy
from smvq_torch._selftest.exact_operations import USES, exact_outputs
outputs = [entropy.exact(network)(x) for network, x in torch.load("cases.pt", weights_only=False)]
torch.save(outputs + [found for kind in USES for found in exact_outputs(kind, torch.device("cpu"))], "outputs.pt")
"""
    done = python("-c", program, cwd=tmp_path, PYTHONPATH=f"{ROOT}:{ROOT / 'tests'}", **settings)
    assert done.returncode == 0, done.stderr
    here = [entropy.exact(network)(x) for network, x in cases]
    here += [found for kind in USES for found in exact_outputs(kind, CPU)]
    pairs = zip(here, torch.load(tmp_path / "outputs.pt"), strict=True)
    assert [number for number, pair in enumerate(pairs) if not same_bits(*pair)] == []


@pytest.mark.slow
@given(st.integers(0, 10**6))
def test_a_random_network_agrees_with_float(seed):
    network, x = random_network(seed)
    expected = copy.deepcopy(network).double()(x.double()).float()
    torch.testing.assert_close(entropy.exact(network)(x), expected, rtol=1e-3, atol=1e-3)


@given(st.integers(0, 10**6))
def test_a_random_network_gives_the_same_bits_alone_and_in_any_batch(seed):
    network, x = random_network(seed)
    network = entropy.exact(network)
    x[1] *= 3000
    together = network(x)
    with threads(1), torch.autocast("cpu"):
        alone = network(x[:1].contiguous(memory_format=torch.channels_last))
    assert same_bits(alone, together[:1])


@given(st.integers(0, 10**6), st.sampled_from([1.0, 1e4, 1e12]))
def test_an_input_under_a_weight_of_zero_changes_nothing(seed, size):
    torch.manual_seed(seed)
    layer, x = nn.Linear(40, 7), torch.randn(3, 40)
    layer.weight.data *= torch.rand(7, 40) < 0.5
    network = entropy.exact(layer)
    for output, weights in enumerate(layer.weight):
        changed = torch.where(weights == 0, size * torch.randn(3, 40), x)
        assert same_bits(network(changed)[:, output], network(x)[:, output])


@pytest.mark.parametrize(
    "make", [lambda: nn.Conv2d(4, 6, 3, groups=2), lambda: nn.Conv2d(4, 6, 1), lambda: nn.ConvTranspose2d(4, 6, 3, 2)]
)
def test_a_convolution_gives_the_same_bits_in_pieces(monkeypatch, make):
    network, x = entropy.exact(make()), torch.randn(3, 4, 7, 5)
    whole = network(x)
    monkeypatch.setitem(convolutions._MOST_UNFOLDED, "cpu", 1)
    assert same_bits(network(x), whole)
    monkeypatch.setitem(convolutions._MOST_INPUTS, "cpu", 1)
    assert same_bits(network(x), whole)


@settings(max_examples=150)
@given(st.booleans(), st.integers(1, 4), st.integers(1, 4), st.integers(1, 2), st.integers(0, 2), st.integers(1, 5))
def test_a_convolution_gives_the_same_bits_in_strips(transposed, size, stride, dilation, padding, rows):
    torch.manual_seed(rows)
    extra = {"output_padding": stride - 1} if transposed else {}
    layer = (nn.ConvTranspose2d if transposed else nn.Conv2d)(4, 6, size, stride, padding, dilation=dilation, **extra)
    network, x = entropy.exact(layer), torch.randn(2, 4, 20, 9)
    x[:, :, 11] *= 1e9  # so that only some strips go in slices
    whole = network(x)
    with mock.patch.multiple(convolutions, _MOST_IN_STRIP={"cpu": 1}, _LEAST_STRIP_ROWS=rows):
        assert same_bits(network(x), whole)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.int64])
@pytest.mark.parametrize("function", [torch.nn.functional.gelu, torch.tanh, torch.exp])
def test_a_function_gives_the_same_bits_and_strides_in_parts(monkeypatch, function, dtype):
    network, x = entropy.exact(Function(function)), (3 * torch.randn(3, 11, 5)).to(dtype).mT
    whole = network(x)
    monkeypatch.setitem(operations._MOST_ELEMENTS, "cpu", 20)
    assert same_bits(network(x), whole)
    assert network(x).stride() == whole.stride()


def test_a_masked_network_gives_a_wave_what_it_gives_the_whole_grid():
    torch.manual_seed(0)
    layers = nn.Sequential(MaskedConv2d(3, 8, 5), nn.GELU(), MaskedConv2d(8, 4, 5, centre=True))
    network, x, known = entropy.exact(layers), torch.randn(1, 3, 6, 7), 1e6 * torch.randn(1, 3, 6, 7)
    whole = network(x)
    for rows, columns in entropy.wavefronts(6, 7, layers[0].mask):
        assert same_bits(network(known)[..., rows, columns], whole[..., rows, columns])
        known[..., rows, columns] = x[..., rows, columns]


@pytest.mark.parametrize("multiply", [torch.matmul, lambda weights, x: torch.addmm(torch.zeros(3), weights, x)])
def test_data_on_the_right_of_a_product_changes_nothing_under_a_weight_of_zero(multiply):
    weights, x = torch.rand(4, 4).tril(), torch.randn(4, 3)
    network = entropy.exact(Function(lambda x: multiply(weights, x)))
    assert same_bits(network(torch.cat([x[:3], 1000 * x[3:]]))[:3], network(x)[:3])


@pytest.mark.parametrize(("name", "dimension"), [("weight", 0), ("weight", -2), ("weight", None), ("bias", 0)])
def test_weight_norm_along_any_dimension(name, dimension):
    layer, x = nn.utils.parametrizations.weight_norm(nn.Conv2d(4, 3, 3), name, dimension), torch.randn(1, 4, 5, 5)
    torch.testing.assert_close(entropy.exact(layer)(x), layer(x), rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: (x > 0).sum(1, dtype=torch.float32),
        lambda x: x[:, :0].softmax(1),
        lambda x: F.group_norm(x[:0], 2),
        lambda x: F.scaled_dot_product_attention(x[None], x[None, :0], x[None, :0]),
        lambda x: x.new_tensor(x.tolist()),
    ],
)
def test_flags_and_empty_tensors(function):
    assert torch.equal(entropy.exact(Function(function))(numbers(3, 4)), function(numbers(3, 4)))


def test_a_network_may_hold_an_output_from_training():
    layer, x = nn.Linear(2, 2), torch.randn(2)
    layer._last = layer(x)
    torch.testing.assert_close(entropy.exact(layer)(x), layer(x))


def test_a_linear_layer_on_a_positions_neighbours_gives_the_convolutions_bits():
    convolution, x = MaskedConv2d(3, 8, 5), torch.randn(1, 3, 5, 5)
    linear = nn.Linear(3 * 12, 8)
    linear.load_state_dict({"weight": convolution.weight[:, :, convolution.mask].flatten(1), "bias": convolution.bias})
    neighbours = x[:, :, convolution.mask].flatten(1)
    assert same_bits(entropy.exact(linear)(neighbours), entropy.exact(convolution)(x)[:, :, 2, 2])


@pytest.mark.parametrize("batch_first", [True, False])
def test_a_causal_transformer_gives_a_prefix_what_it_gives_the_whole_sequence(batch_first):
    torch.manual_seed(0)
    layer = nn.TransformerEncoderLayer(16, 2, 32, activation="gelu", batch_first=batch_first)
    layers = nn.TransformerEncoder(layer, 2, enable_nested_tensor=batch_first).eval()
    network, x = entropy.exact(layers), torch.randn(2, 40, 16)
    x[:, 20:] *= 1000

    def run(module, length):
        mask = nn.Transformer.generate_square_subsequent_mask(length)
        return (
            module(x[:, :length], mask) if batch_first else module(x[:, :length].transpose(0, 1), mask).transpose(0, 1)
        )

    whole = run(network, 40)
    torch.testing.assert_close(whole[:, :20], run(layers, 20), rtol=0, atol=1e-4)
    assert all(same_bits(run(network, length), whole[:, :length]) for length in (1, 2, 17, 33))


def test_activations_in_the_thousands_beside_channels_that_are_nearly_dead():
    torch.manual_seed(0)
    layers = nn.Sequential(nn.Conv2d(32, 32, 5, 2, 2), nn.LeakyReLU(), nn.ConvTranspose2d(32, 32, 5, 2, 2, 1), GDN(32))
    sizes = torch.tensor([1.0, 1e-7, 1e-3, 1e-30]).repeat(8)
    layers[0].weight.data *= sizes[:, None, None, None]
    layers[0].bias.data *= sizes
    x = torch.randn(1, 32, 12, 12) * torch.tensor([5000, 1, 1e-6, 0]).repeat(8)[:, None, None]
    for depth in (1, 3, 4):
        expected = copy.deepcopy(layers[:depth]).double()(x.double())
        errors = (entropy.exact(layers[:depth])(x) - expected).abs().amax((0, 2, 3))
        assert (errors < 1e-4 * expected.abs().amax((0, 2, 3))).all()


@given(st.integers(0, 10**6), st.sampled_from([1.0, 1e3, 1e9]))
def test_a_product_is_the_exact_sum_of_its_rounded_factors(seed, size):
    torch.manual_seed(seed)
    left, right = size * torch.randn(3, 50).double(), torch.randn(50, 2).double()
    rows, columns = ([[round(value * 2**22) for value in line] for line in x.tolist()] for x in (left, right.T))
    expected = [[sum(map(int.__mul__, row, column)) / 2**44 for column in columns] for row in rows]
    torch.testing.assert_close(sums.matmul(left, right), left.new_tensor(expected), rtol=(size > 1) * 1e-15, atol=0)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x: torch.fft.rfft(x).real, "fft_rfft"),
        (lambda x: x + torch.randn_like(x), "randn_like"),
        (lambda x: x.cumsum(1), "cumsum.*integers"),
        (lambda x: x.sort().indices, "sort"),
        (lambda x: x.view(torch.int32), "view.dtype"),
        (lambda x: x.half() * 3, "float16"),
        (lambda x: torch.einsum("ij,kj->ik", x.int(), x.int()), "einsum.*int32"),
        (lambda x: F.linear(x.int(), x.int()), "linear.*int32"),
        (lambda x: (x * 1e20).int(), "does not fit"),
        (lambda x: x // 0.1, "floor_divide"),
        (lambda x: torch.add(x, x, alpha=0.3, out=x), "add.out"),
        (lambda x: F.dropout(x), "dropout.*eval"),
        (lambda x: F.interpolate(x[None, None], scale_factor=2, mode="bilinear"), "upsample_bilinear2d"),
        (lambda x: F.interpolate(x[None], scale_factor=1.5), "whole factors"),
        (lambda x: x.index_put((torch.tensor([0, 0]),), x[:2]), "two values to one place"),
        (lambda x: F.linear(x / 0, x), "linear.*NaN or infinity"),
        (lambda x: torch.distributions.Normal(x, 1.0).icdf(x.sigmoid()), "cannot be made exact"),
    ],
)
def test_what_is_not_known_to_be_exact_is_refused_by_name(function, words):
    with pytest.raises(ModelError, match=words):
        entropy.exact(Function(function))(numbers(3, 4))


def test_a_custom_operation_is_refused_whatever_its_name():
    @torch.library.custom_op("test_exact::relu", mutates_args=())
    def relu(x: torch.Tensor) -> torch.Tensor:
        return x.exp()

    with pytest.raises(ModelError, match=r"test_exact\.relu"):
        entropy.exact(Function(lambda x: relu(x)))(numbers(3))


@pytest.mark.parametrize("make", [torch.compile, entropy.exact, lambda layer: torch.jit.trace(layer, torch.ones(2))])
def test_a_network_that_may_fuse_is_refused(make):
    with pytest.raises(ModelError, match="plain one"):
        entropy.exact(nn.Sequential(make(nn.Linear(2, 2))))


def test_a_process_that_flushes_denormals_is_refused():
    network = entropy.exact(nn.ReLU())
    if not torch.set_flush_denormal(True):
        pytest.skip("this processor cannot flush them")
    try:
        with pytest.raises(DeviceError, match="set_flush_denormal"):
            network(numbers(3))
    finally:
        torch.set_flush_denormal(False)


def test_the_module_is_not_changed():
    layers = nn.Sequential(MaskedConv2d(2, 2, 3), nn.BatchNorm2d(2), nn.Dropout())
    before = copy.deepcopy(layers.state_dict())
    entropy.exact(layers)(torch.randn(1, 2, 4, 4))
    assert layers.training and layers[0].weight.requires_grad
    assert all(map(torch.equal, before.values(), layers.state_dict().values()))


def test_it_follows_the_weights_that_it_is_loaded_with_and_pickles():
    first, second = (entropy.exact(nn.Sequential(MaskedConv2d(2, 2, 3), nn.Linear(4, 4))) for _ in range(2))
    x = torch.randn(2, 3, 4)
    assert not torch.equal(first(x), second(x))
    first.load_state_dict(second.state_dict())
    assert same_bits(first(x), second(x))
    assert same_bits(pickle.loads(pickle.dumps(first))(x), second(x))


def test_its_outputs_are_ordinary_tensors_under_any_mode():
    with torch.inference_mode():
        network = entropy.exact(nn.Linear(4, 4))
    output = network(torch.randn(2, 4, requires_grad=True))
    assert not output.requires_grad
    nn.Linear(4, 1)(output.add_(1)).sum().backward()
