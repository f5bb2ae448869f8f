"""`SideMatchVQ` with a prior: the choice of least D + λR, real bytes, and a rate with gradients."""

import copy

import numpy as np
import pytest
import torch

from smvq_torch import ModelError, OptionError, nn


def layer(size=24, **settings):
    torch.manual_seed(0)
    vq = nn.SideMatchVQ(2, 1, size, **{"state_size": None, "prior": True} | settings)
    if size > 1024:
        vq.prior.start_from(vq.codebook)
    for parameter in vq.prior.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return vq


@pytest.fixture
def x():
    return torch.randn(2, 2, 4, 5, generator=torch.Generator().manual_seed(1))


@pytest.mark.parametrize(("size", "state_size"), [(24, None), (24, 5), (1100, None)])
@torch.no_grad()
def test_each_block_takes_the_least_cost_given_those_before_it(x, size, state_size):
    weight = 0.3
    vq = layer(size, state_size=state_size, rate_weight=weight)
    quantized, indices, _ = vq(x)
    assert torch.equal(vq.decompress(vq.compress(x)), quantized)
    assert not torch.equal(indices, layer(size, state_size=state_size)(x)[1])
    for i, j in list(np.ndindex(4, 5))[:: 1 if size < 100 else 7]:
        tried = indices[:1].repeat(size, 1, 1)
        tried[:, i, j] = torch.arange(size)
        costs = (vq.codebook.flatten(1) - x[0, :, i, j]).square().sum(1) + weight * vq.prior(tried)[:, i, j]
        if state_size and i and j:
            costs[vq.ranks(tried)[:, i, j] >= state_size] = torch.inf
        assert costs[indices[0, i, j]] <= costs.min() + 0.05 * weight  # the integer copy rounds


@pytest.fixture(scope="module")
def training():
    """A layer whose prior was trained by its loss, the input, and that input's streams from before."""
    vq, smooth = layer(), torch.randn(8, 2, 3, 3).repeat_interleave(6, 2).repeat_interleave(6, 3)
    before, optimiser = vq.compress(smooth), torch.optim.Adam(vq.prior.parameters(), 0.01)
    for _ in range(25):
        optimiser.zero_grad()
        vq(smooth)[2].backward()
        optimiser.step()
    return vq, smooth, before


def test_the_loss_trains_the_prior(training):
    vq, smooth, before = training
    assert sum(map(len, vq.compress(smooth))) < sum(map(len, before)) / 3


def test_the_rate_is_what_the_streams_take(training):
    vq, smooth, _ = training
    sizes = torch.tensor([len(stream) for stream in vq.compress(smooth)])
    assert (vq.rate(smooth) / 8 + 8.5 - sizes).abs().max() < 1.5


def test_a_stream_needs_its_prior(training):
    vq, _, before = training
    with pytest.raises(ModelError, match="another prior"):
        vq.decompress(before)


def test_a_stream_needs_its_codebook(x):
    vq = layer()
    streams = vq.compress(x)
    vq.codebook.data[0] += 1
    with pytest.raises(ModelError, match="codebook"):
        vq.decompress(streams)


def test_descending_the_rates_gradient_lowers_the_true_rate():
    vq, x = layer(), torch.randn(8, 2, 8, 8, generator=torch.Generator().manual_seed(2)).requires_grad_()
    start = vq.rate(x)
    assert torch.equal(start, vq.rate(x, vq(x)[1]))
    assert all(gradient.abs().sum() > 0 for gradient in torch.autograd.grad(start.sum(), [x, vq.codebook]))
    optimiser = torch.optim.Adam([x], 0.03)
    for _ in range(20):
        optimiser.zero_grad()
        vq.rate(x).sum().backward()
        optimiser.step()
    assert vq.rate(x).sum() < 0.93 * start.sum()


@pytest.mark.slow
@pytest.mark.parametrize("rate_weight", [0, 0.3])
def test_it_compiles_as_one_graph(x, rate_weight):
    vq = layer(rate_weight=rate_weight)
    expected = copy.deepcopy(vq)(x)
    found = torch.compile(vq, backend="aot_eager", fullgraph=True)(x)
    assert torch.equal(found[1], expected[1])
    assert torch.allclose(found[2], expected[2])


@pytest.mark.parametrize("rate_weight", [0, 0.3])
def test_it_runs_under_autocast(x, rate_weight):
    vq = layer(rate_weight=rate_weight)
    expected = vq(x)
    with torch.autocast("cpu"):
        assert torch.equal(vq(x)[1], expected[1])
        assert vq.rate(x).isfinite().all()


def test_an_empty_batch(x):
    vq = layer(rate_weight=0.1)
    assert (vq(x[:0])[2].item(), vq.rate(x[:0]).shape, vq.compress(x[:0])) == (0, (0,), [])


def test_a_rate_needs_a_prior(x):
    with pytest.raises(OptionError, match="prior=True"):
        nn.SideMatchVQ(rate_weight=0.1)
    with pytest.raises(OptionError, match="prior=True"):
        nn.SideMatchVQ(2, 1).rate(x)
