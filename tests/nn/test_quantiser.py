"""What `SideMatchVQ` chooses, and how it learns."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import smvq_torch
from smvq_torch import ImageError, OptionError, nn
from smvq_torch.nn import functional as F
from smvq_torch.side_match.distortions import NAMED
from smvq_torch.side_match.torch import ranking, search

from helpers import photo
from reference.side_match_vq import quantise

LEAST_BLOCK = {"side-match": 1, "smooth": 2, "gradient": 2, "smooth-weighted": 4}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def holding(codebook, *settings):
    vq = nn.SideMatchVQ(codebook.shape[1], codebook.shape[2], len(codebook), *settings)
    vq.codebook.data.copy_(torch.as_tensor(codebook))
    return vq


@pytest.mark.parametrize("name", NAMED)
@given(seed=st.integers(0, 10_000), levels=st.sampled_from([2, 3, 200]), state=st.sampled_from([None, 1, 3, 12]))
def test_it_agrees_with_the_reference(name, seed, levels, state):
    """With two or three levels, most costs and distances tie."""
    random = np.random.default_rng(seed)
    side, channels, (rows, columns) = LEAST_BLOCK[name] + seed % 2, 1 + seed % 3, random.integers(1, 5, 2)
    codebook = random.integers(-levels // 2, levels // 2, (12, channels, side, side))
    codebook[7] = codebook[2]
    pictures = random.integers(-levels // 2, levels // 2, (2, channels, rows * side, columns * side))
    vq = holding(codebook, state, name)
    quantized, indices, _ = vq(torch.tensor(pictures).float())
    expected = np.array([quantise(picture, codebook, state, name) for picture in pictures])
    assert indices.tolist() == expected[:, 0].tolist()
    assert vq.ranks(indices).tolist() == expected[:, 1].tolist()
    assert torch.equal(vq.indices(vq.ranks(indices)), indices)
    assert torch.equal(vq.lookup(indices), quantized)


def test_it_makes_the_choices_of_the_published_method():
    codec = smvq_torch.create_codec("smvq", codebook_size=256, state_size=16, escape=None)
    picture = photo("camera")
    [symbols], vq = codec.symbols(picture), holding(codec.codebook[:, None], 16)
    indices = vq(picture[None].float())[1]
    assert torch.equal(indices[0], symbols.indices)
    assert torch.equal(vq.ranks(indices)[0], symbols.ranks)


@pytest.mark.parametrize("distortion", [*NAMED, lambda above, candidates: F.side_match(above, candidates) / 7])
def test_tables_and_parts_change_nothing(distortion, monkeypatch):
    vq, x = nn.SideMatchVQ(2, 4, 40, 5, distortion), torch.randn(3, 2, 16, 20)
    indices = vq(x)[1]
    ranks = vq.ranks(indices)
    assert ranks[:, 1:, 1:].max() == 4
    monkeypatch.setattr(ranking, "_MOST_TABULATED", 0)
    monkeypatch.setattr(search, "_CPU_NUMBERS", 200)
    assert torch.equal(vq(x)[1], indices)
    assert torch.equal(vq.ranks(indices), ranks)
    assert torch.equal(vq.indices(ranks), indices)
    assert torch.equal(vq(x[1:2])[1], indices[1:2])


@pytest.mark.parametrize(("scale", "offset"), [(2.0**-40, 0), (2.0**40, 0), (1, 2.0**16)])
def test_floats_in_any_range(scale, offset):
    codebook, x = torch.randint(64, (30, 2, 2, 2)).float(), torch.randint(64, (2, 2, 8, 8)).float()
    assert torch.equal(holding(codebook * scale + offset, 4)(x * scale + offset)[1], holding(codebook, 4)(x)[1])


def test_no_tensor_grows_with_the_square_of_a_large_codebook():
    vq, x = nn.SideMatchVQ(4, 1, 8192, 16), torch.randn(64, 4, 3, 3)
    with torch.profiler.profile(profile_memory=True) as profile:
        vq.ranks(vq(x)[1])
    assert 0 < max(event.cpu_memory_usage for event in profile.events()) <= 16 << 20


def test_the_outputs_gradient_passes_straight_to_the_input():
    vq, x = nn.SideMatchVQ(3, 2, 20, 4, commitment=0.5), torch.randn(2, 3, 8, 6, requires_grad=True)
    quantized, _, _ = vq(x)
    weights = torch.randn(x.shape)
    passed = torch.autograd.grad((quantized * weights).sum(), [x, vq.codebook], allow_unused=True)
    assert torch.equal(passed[0], weights)
    assert passed[1] is None


def test_the_loss_draws_the_codebook_and_the_input_together():
    vq, x = nn.SideMatchVQ(3, 2, 20, 4, commitment=0.5), torch.randn(2, 3, 8, 6, requires_grad=True)
    _, indices, loss = vq(x)
    error = torch.nn.functional.mse_loss(vq.lookup(indices), x)
    found, plain = (torch.autograd.grad(own, [x, vq.codebook]) for own in (loss, error))
    assert torch.allclose(loss, 1.5 * error)
    assert torch.allclose(found[0], plain[0] / 2)
    assert torch.allclose(found[1], plain[1])


def test_moving_averages_find_the_best_quantiser_with_codewords_that_start_dead():
    vq = nn.SideMatchVQ(1, 1, 4, None, decay=0.8)
    vq.codebook.data += 100
    for _ in range(200):
        x = 8 * torch.rand(8, 1, 32, 32)
        loss = vq(x)[2]
    assert vq.codebook.flatten().sort().values.tolist() == pytest.approx([1, 3, 5, 7], abs=0.05)
    assert not loss.requires_grad


def test_only_a_training_step_with_blocks_moves_the_averages():
    vq = nn.SideMatchVQ(1, 1, 4, None, decay=0.8)
    x = 8 * torch.rand(8, 1, 32, 32)
    vq(x)
    before = vq.codebook.clone()
    vq(x[:0])
    vq.compress(x + 1)
    vq.eval()(x + 1)
    assert torch.equal(vq.codebook, before)


def test_fit_is_lbg():
    x, vq = photo("camera")[None].float(), nn.SideMatchVQ(1, 4, 16)
    blocks = x.view(16, 4, 16, 4).transpose(1, 2).reshape(-1, 16)
    assert torch.equal(vq.fit(x).codebook.flatten(1), smvq_torch.training.lbg(blocks, 16))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"block": 1, "distortion": "smooth"}, "at least 2×2"),
        ({"block": 2, "distortion": "smooth-weighted"}, "at least 4×4"),
        ({"distortion": "sharp"}, "one of side-match"),
        ({"state_size": 257}, "state_size must be a whole number from 1 to 256"),
        ({"block": 0}, "block must"),
        ({"decay": 1}, "decay must"),
    ],
)
def test_wrong_arguments(arguments, words):
    with pytest.raises(OptionError, match=words):
        nn.SideMatchVQ(**arguments)


def test_wrong_inputs():
    vq = nn.SideMatchVQ()
    wrong = {
        "6×8, which block=4 does not divide": torch.zeros(1, 1, 6, 8),
        "3 channels": torch.zeros(1, 3, 8, 8),
        "should be a float tensor": torch.zeros(1, 1, 8, 8, dtype=torch.uint8),
    }
    for words, x in wrong.items():
        with pytest.raises(ImageError, match=words):
            vq(x)


def test_an_index_out_of_range_is_refused():
    with pytest.raises(ImageError, match="within 0 to 255"):
        nn.SideMatchVQ().lookup(torch.full((1, 2, 2), 256))


def test_a_distortion_that_returns_nan_is_refused():
    with pytest.raises(OptionError, match="NaN"):
        nn.SideMatchVQ(distortion=lambda a, b: F.side_match(a, b) * torch.nan)(torch.zeros(1, 1, 8, 8))
