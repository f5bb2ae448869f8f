"""The layer and the prior under torch's own tools: the meta device, averaging, casts, pruning and tracing."""

import copy
import io
import pickle

import pytest
import torch
from torch.nn.utils import parametrizations, prune
from torch.optim.swa_utils import AveragedModel, get_ema_avg_fn, get_ema_multi_avg_fn

from smvq_torch import ModelError, OptionError, nn
from smvq_torch.nn import functional

GROUPED = 1100  # so many codewords are put in groups, so `symbol_of` is a real shuffle
X = torch.randn(2, 2, 4, 5, generator=torch.Generator().manual_seed(1))
INDICES = torch.randint(GROUPED, (2, 4, 5), generator=torch.Generator().manual_seed(2))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def new_prior():
    return nn.SideMatchPrior(GROUPED, torch.randn(GROUPED, 3), hidden=(16, 16))


def new_layer(size=GROUPED, state_size=None, **settings):
    return nn.SideMatchVQ(2, 1, size, state_size, **{"prior": True, "rate_weight": 0.1} | settings)


def as_if_trained(module):
    if isinstance(module, nn.SideMatchVQ) and module.prior is not None:
        module.prior.start_from(module.codebook)
    for parameter in module.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    if isinstance(module, nn.SideMatchVQ) and module.decay is not None:
        module(X)  # so that the moving averages have seen this codebook
    return module


def assert_same_results(found, expected):
    given = X if isinstance(expected, nn.SideMatchVQ) else INDICES
    streams = expected.compress(given)
    assert found.compress(given) == streams
    assert torch.equal(found.decompress(streams), expected.decompress(streams))
    outputs = []
    for module in (found, expected):
        torch.manual_seed(1)  # moving averages revive codewords onto random blocks
        outputs.append(module(given))
    torch.testing.assert_close(*outputs, rtol=0, atol=0)
    torch.testing.assert_close(found.state_dict(), expected.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("assign", [True, False])
@pytest.mark.parametrize("make", [new_prior, new_layer, lambda: new_layer(24, 5, decay=0.9)])
def test_a_module_that_is_built_on_the_meta_device_loads(make, assign):
    saved = as_if_trained(make())
    with torch.device("meta"):
        loaded = make()
    if not assign:
        loaded.to_empty(device="cpu")
        for buffer in loaded.buffers():
            buffer.fill_(1)  # in place of whatever the memory held
    loaded.load_state_dict(copy.deepcopy(saved.state_dict()), assign=assign)
    assert_same_results(loaded, saved)


def test_a_meta_prior_runs_on_a_state_dict():
    saved = as_if_trained(new_prior())
    with torch.device("meta"):
        empty = new_prior()
    assert torch.equal(torch.func.functional_call(empty, saved.state_dict(), INDICES), saved(INDICES))


def test_a_layer_with_averages_on_the_meta_device_takes_a_codebook_alone():
    codebook = torch.randn(8, 2, 1, 1)
    expected = nn.SideMatchVQ(2, 1, 8, None, decay=0.9)
    expected.load_state_dict({"codebook": codebook}, strict=False)
    with torch.device("meta"):
        loaded = nn.SideMatchVQ(2, 1, 8, None, decay=0.9)
    loaded.load_state_dict({"codebook": codebook}, strict=False, assign=True)
    assert_same_results(loaded, expected)


def test_a_cast_on_the_meta_device_leaves_the_usage_in_float32():
    with torch.device("meta"):
        layer = nn.SideMatchVQ(2, 1, 8, None, decay=0.9).bfloat16()
    assert layer.to_empty(device="cpu").usage.dtype == torch.float32


def test_a_real_prior_cannot_start_from_a_meta_codebook():
    with pytest.raises(OptionError, match="meta device"):
        nn.SideMatchPrior(8, torch.empty(8, 2, device="meta"))


def average_of(source, start, **function):
    average = AveragedModel(start, use_buffers=True, **function)
    for _ in range(20):
        average.update_parameters(source)
    return average.module


@pytest.mark.parametrize("make", [new_prior, new_layer, lambda: new_layer(256, decay=0.9)])
@pytest.mark.parametrize("decay", [0.9, 0.9999])
def test_the_average_of_an_unchanged_model_is_that_model(make, decay):
    """The average is set up before the model gets its order, as when a checkpoint is loaded afterwards."""
    source = as_if_trained(make())
    assert_same_results(average_of(source, make(), multi_avg_fn=get_ema_multi_avg_fn(decay)), source)


def test_an_average_that_rounds_the_weights_keeps_the_order():
    source = as_if_trained(new_prior())
    average = average_of(source, source, avg_fn=get_ema_avg_fn(0.9999))
    assert torch.equal(pickle.loads(pickle.dumps(average)).state_dict()["symbol_of"], source.symbol_of)


def test_a_saved_order_that_is_no_permutation_is_refused():
    prior = new_prior()
    prior.load_state_dict(prior.state_dict() | {"symbol_of": prior.symbol_of // 2})
    with pytest.raises(ModelError, match="no permutation"):
        prior.compress(INDICES)


def test_an_order_that_is_written_straight_into_the_buffer_counts():
    """Some loaders and broadcasts do so, and never call `load_state_dict`."""
    saved = as_if_trained(new_prior())
    loaded = new_prior()
    for name, tensor in loaded.state_dict().items():
        tensor.copy_(saved.state_dict()[name])
    assert_same_results(loaded, saved)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("make", [new_prior, new_layer])
def test_type_casts_as_to_does(make, dtype):
    module = as_if_trained(make())
    assert_same_results(copy.deepcopy(module).type(dtype), module.to(dtype))


def pruned_tensors(layer):
    network = layer.prior.network
    return [
        (layer, "codebook"),
        (network, "embedding"),
        (network.first, "weight"),
        (network.output, "weight"),
        (network.output, "bias"),
        (network.query, "weight"),
    ]


def pruned_layer(size):
    layer = as_if_trained(new_layer(size))
    for module, name in pruned_tensors(layer):
        prune.l1_unstructured(module, name, 0.3)
    return layer


def made_permanent(layer):
    """A copy that is no longer pruned by hooks."""
    twin = pruned_layer(layer.codebook_size)
    twin.load_state_dict(layer.state_dict())
    for module, name in pruned_tensors(twin):
        prune.remove(module, name)
    return twin


@pytest.mark.parametrize("size", [24, GROUPED])
def test_a_pruned_layer_trains_and_codes_with_its_present_weights(size):
    layer = pruned_layer(size)
    optimiser = torch.optim.SGD(layer.parameters(), 0.1)
    for _ in range(2):
        optimiser.zero_grad()
        (layer(X)[2] + layer.rate(X).mean()).backward()
        optimiser.step()
    assert layer.compress(X) == made_permanent(layer).compress(X)


def test_a_pruned_layer_decodes_straight_after_loading():
    sender, receiver = pruned_layer(24), pruned_layer(24)
    receiver.load_state_dict(sender.state_dict())
    assert torch.equal(receiver.decompress(sender.compress(X)), sender(X)[0])


def test_fit_sets_a_pruned_codebook():
    layer = pruned_layer(24).fit(X)
    assert torch.equal(layer.codebook_orig, new_layer(24).fit(X).codebook)


def test_moving_averages_update_a_pruned_codebook():
    layer = nn.SideMatchVQ(2, 1, 8, None, decay=0.5)
    plain = copy.deepcopy(layer)
    prune.identity(layer, "codebook")
    for module in (layer, plain):
        torch.manual_seed(1)  # both revive codewords onto the same blocks
        module(X)
    assert torch.equal(layer(X)[0], plain(X)[0])


def test_a_pruned_prior_is_fitted_under_its_mask():
    prior = nn.SideMatchPrior(8, hidden=(16, 16))
    prune.random_unstructured(prior.network.first, "weight", 0.5)
    indices = torch.arange(8).expand(4, 8, 8)
    before = prior(indices).mean()
    prior.fit(indices, epochs=1, progress=False)
    assert prior(indices).mean() < before
    assert not prior.exact().prior.first.weight[prior.network.first.weight_mask == 0].any()


def test_a_parametrized_prior_codes_with_its_present_weights():
    prior = as_if_trained(new_prior())
    parametrizations.weight_norm(prior.network.second)
    streams = prior.compress(INDICES)
    torch.nn.utils.parametrize.remove_parametrizations(prior.network.second, "weight")
    assert prior.compress(INDICES) == streams


@pytest.mark.slow
def test_a_layer_with_a_prior_exports():
    layer = as_if_trained(new_layer(24, 5)).eval()
    torch.testing.assert_close(torch.export.export(layer, (X,)).module()(X), layer(X))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit")
class TestTracing:
    @pytest.mark.parametrize("state_size", [None, 5])
    @pytest.mark.parametrize("settings", [{"prior": False, "rate_weight": 0}, {"rate_weight": 0}, {"decay": 0.9}])
    def test_a_saved_trace_gives_the_layers_results_on_another_input(self, state_size, settings):
        layer = as_if_trained(new_layer(24, state_size, **settings)).eval()
        file = io.BytesIO()
        torch.jit.save(torch.jit.trace(layer, X), file)
        file.seek(0)
        other = torch.randn(3, 2, 6, 7)
        torch.testing.assert_close(torch.jit.load(file)(other), layer(other))

    def test_a_traced_prior_takes_another_size(self):
        prior = as_if_trained(new_prior())
        other = torch.randint(GROUPED, (1, 65, 65))
        torch.testing.assert_close(torch.jit.trace(prior, INDICES)(other), prior(other))

    def test_a_distortion_of_ones_own_is_refused(self):
        layer = nn.SideMatchVQ(2, 1, 16, 4, lambda above, below: functional.side_match(above, below).sqrt())
        with pytest.raises(OptionError, match=r"torch\.export"):
            torch.jit.trace(layer, X)

    def test_a_traced_round_trip_codes_another_input(self):
        layer = nn.RoundTrip("vq")
        first, second = torch.rand(2, 1, 1, 8, 8)
        assert torch.equal(torch.jit.trace(layer, first)(second), layer(second))
