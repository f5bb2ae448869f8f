"""Moving averages beside overflows, low precision, codebooks from outside, and activation checkpointing."""

import copy

import pytest
import torch
from torch.utils.checkpoint import checkpoint

from smvq_torch import nn
from smvq_torch.nn import functional


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("value", [float("inf"), float("nan"), 3e38])
@pytest.mark.parametrize("state_size", [None, 4])
def test_an_overflow_shows_in_the_loss_and_spoils_nothing(value, state_size):
    x = torch.randn(4, 2, 8, 8)
    vq = nn.SideMatchVQ(2, 1, 16, state_size, decay=0.99).fit(x)
    before, spoilt = vq(x)[2], x.clone()
    spoilt[1, 0, 2, 3] = value
    assert not vq(spoilt)[2].isfinite()
    assert all(tensor.isfinite().all() for tensor in (vq.codebook, vq.usage, vq.averages))
    assert vq(x)[2] < 1.1 * before


def test_the_averages_follow_a_drift_in_bfloat16():
    centres, errors = 3 * torch.randn(8, 2), {}

    def batch(offset):
        return (centres.repeat(8, 1) + 0.05 * torch.randn(64, 2) + offset).T.reshape(1, 2, 8, 8)

    for dtype in (torch.float32, torch.bfloat16):
        vq = nn.SideMatchVQ(2, 1, 8, None, decay=0.99)
        vq.codebook.data.copy_(centres[..., None, None])
        vq.to(dtype)
        for _ in range(500):
            x = batch(0.3).to(dtype)
            errors[dtype] = (vq(x)[0] - x).float().square().mean()
    assert errors[torch.bfloat16] < 1.5 * errors[torch.float32] < 0.006


@pytest.mark.parametrize("way", ["load", "copy", "data", "into a used layer"])
def test_a_trained_codebook_moves_little(way):
    trained = nn.SideMatchVQ(4, 1, 512, None).fit(torch.randn(8, 4, 32, 32), iterations=3)
    vq = nn.SideMatchVQ(4, 1, 512, None, decay=0.99)
    if way == "into a used layer":
        vq(torch.randn(1, 4, 4, 4))
    if way == "load":
        vq.load_state_dict(trained.state_dict(), strict=False)
    elif way == "data":
        vq.codebook.data = trained.codebook.detach().clone()
    else:
        vq.codebook.copy_(trained.codebook.detach())
    vq(torch.randn(2, 4, 8, 8))
    assert 0 < (vq.codebook - trained.codebook).norm() < 0.01 * trained.codebook.norm()
    assert len(vq.codebook.unique(dim=0)) == 512


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_gives_the_same_gradient_and_one_update(reentrant):
    layers = torch.nn.Conv2d(2, 2, 1), nn.SideMatchVQ(2, 1, 16, 4, decay=0.5), torch.nn.Dropout(0.3)
    inputs, results = torch.randn(2, 3, 2, 6, 6), []
    for is_checkpointed in (False, True):
        convolution, vq, dropout = copy.deepcopy(layers)

        def block(x, convolution=convolution, vq=vq, dropout=dropout):
            quantized, _, loss = vq(convolution(x))
            return dropout(quantized).square().mean() + loss

        torch.manual_seed(1)
        batches = [x.clone().requires_grad_() for x in inputs]  # the layer runs twice before the backward pass
        sum(checkpoint(block, x, use_reentrant=reentrant) if is_checkpointed else block(x) for x in batches).backward()
        results.append((convolution.weight.grad, vq.codebook, vq.usage))
    assert all(map(torch.allclose, *results))


def test_a_layer_exports():
    x = torch.randn(1, 2, 4, 4)
    vq = nn.SideMatchVQ(2, 2, 16, 4).eval()
    assert torch.equal(torch.export.export(vq, (x,)).module()(x)[1], vq(x)[1])


def test_export_refuses_a_distortion_of_ones_own():
    x = torch.randn(1, 2, 4, 4)
    own = nn.SideMatchVQ(2, 2, 16, 4, lambda above, below: functional.side_match(above, below).sqrt()).eval()
    with pytest.raises(Exception, match="cannot be exported with a distortion of your own"):
        torch.export.export(own, (x,))
