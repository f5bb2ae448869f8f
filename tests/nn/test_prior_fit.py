"""`SideMatchPrior` on real tokenizers' data: grids of any sizes, a `fit` that can be trusted, `logits` and `sample`."""

import copy
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from smvq_torch import StreamError, SymbolError
from smvq_torch.nn import SideMatchPrior
from smvq_torch.prior import on_torch
from smvq_torch.prior.context import IN_VIDEO, Grids
from smvq_torch.prior.held_out import held_out_flags
from smvq_torch.prior.mixed_grids import MixedGrids

from helpers import BACKENDS, same

SHAPES = st.lists(st.tuples(st.integers(1, 3), st.integers(1, 6), st.integers(1, 9)), min_size=1, max_size=5)


def small(size=16, frames=False, noise=0.0):
    torch.manual_seed(size)
    prior = SideMatchPrior(size, torch.randn(size, 3), frames, hidden=(16, 16))
    for parameter in prior.parameters():
        parameter.data += noise * torch.randn_like(parameter)
    return prior


def skewed(size, *shape):
    """Indices that have uneven counts, and no context."""
    return (torch.rand(shape) ** 3 * size).long()


def stripes(count, rows, columns):
    return (torch.arange(columns) + torch.randint(16, (count, 1, 1))).expand(-1, rows, -1) % 16


@given(SHAPES, st.sampled_from([16, 1100]), st.booleans())
def test_grids_of_any_sizes_get_the_streams_that_they_get_alone(shapes, size, frames):
    prior = small(size, frames, noise=0.2)
    grids = [torch.randint(size, shape if frames else shape[1:]) for shape in shapes]
    for backend in BACKENDS:
        streams = prior.compress(grids, backend=backend)
        assert streams == [prior.compress(grid[None])[0] for grid in grids]
        assert same(prior.decompress(streams, stack=False, backend=backend), grids)


def test_grids_of_any_sizes_share_their_waves(monkeypatch):
    prior, exchanges, download = small(), [], on_torch.transfer.download
    streams = prior.compress([skewed(16, 3, columns) for columns in (9, 4, 7)])
    monkeypatch.setattr(on_torch.transfer, "download", lambda tensor: exchanges.append(1) or download(tensor))
    prior.decompress(streams, stack=False, backend="torch")
    assert len(exchanges) == 2 * 3 + 9 - 2


@given(SHAPES)
def test_mixed_grids_give_the_network_what_each_gives_alone(shapes):
    batches = [torch.randint(9, (1 + k % 2, *shape)) for k, shape in enumerate(shapes)]
    mixed = MixedGrids(batches, IN_VIDEO, missing=9, side=4)
    alone = [Grids(batch, IN_VIDEO, missing=9, side=4) for batch in batches]
    expected = [grids.inputs(grids.places(torch.arange(grids.shape.numel()))) for grids in alone]
    assert same(mixed.inputs(mixed.places(torch.arange(mixed.count))), [*map(torch.cat, zip(*expected, strict=True))])


def test_fit_takes_a_list():
    prior = small()
    prior.fit([stripes(1, 2 + k % 5, 5 + k)[0].numpy() for k in range(30)], epochs=8, progress=False)
    assert prior.history[-1]["held-out"] < 1.5 < 3.9 < prior.history[-1]["counts"]


def test_a_wrong_grid_of_a_list_is_named():
    with pytest.raises(SymbolError, match=r"validation\[1\]\[0, 1\] is 16"):
        small().fit(stripes(2, 2, 2), validation=[torch.tensor([[0]]), torch.tensor([[0, 16]])])


def test_no_error_about_tokens_speaks_of_images():
    prior = small()
    [stream] = prior.compress(stripes(1, 4, 4))
    coder = prior._coder(prior.exact().prior, "numba")
    calls = [
        lambda: prior(torch.ones(3)),
        lambda: coder.decode([stream * 9], [(1, 4, 4)]),
        lambda: prior.decompress(b""),
    ]
    for call in [*calls, lambda: coder.decode([b"a"], [(1, 9, 9)])]:
        with pytest.raises((SymbolError, StreamError)) as caught:
            call()
        assert not any(word in repr(caught.value).lower() for word in ("image", "picture", "pixel"))


@pytest.mark.slow
def test_with_nothing_held_out_all_epochs_run_and_the_last_is_kept():
    priors = [small(), small()]
    indices = stripes(4, 8, 8)
    changed = indices.clone()
    changed[-1, -1, -1] += 5 - 16 * (changed[-1, -1, -1] > 10)
    for prior, grids in zip(priors, (indices, changed), strict=True):
        prior.fit(grids, epochs=12, held_out=0, progress=False)
    assert [[*epoch] for epoch in priors[1].history] == [["training", "counts"]] * 12
    assert priors[1](indices).mean().item() == pytest.approx(priors[0](indices).mean().item(), abs=0.1)


def flags(*shapes):
    grids = MixedGrids([torch.zeros(1, *shape, dtype=torch.long) for shape in shapes], IN_VIDEO, 1, 1)
    parts = torch.from_numpy(held_out_flags(grids, 0.1, seed=0)).split(grids.sizes.tolist())
    return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]


def test_of_one_grid_the_end_of_its_longest_axis_is_held_out():
    [levels] = flags((8, 1, 200))
    assert torch.equal(levels, (torch.arange(200) >= 180).expand(8, 1, -1))
    [video] = flags((50, 4, 8))
    assert torch.equal(video, (torch.arange(50) >= 45)[:, None, None].expand(-1, 4, 8))


def test_of_many_grids_whole_ones_are_held_out_from_all_over():
    shares = [part.float().mean().item() for part in flags(*[(8, 1, 5 + k % 7) for k in range(100)], (8, 1, 500))]
    assert (set(shares), shares[-1], sum(shares[:50]) > 3, sum(shares[50:]) > 3) == ({0, 1}, 0, True, True)


@pytest.mark.slow
@pytest.mark.parametrize("size", [200, 1100])
def test_where_context_tells_nothing_it_is_no_worse_than_counts(size):
    prior = small(size)
    training, testing = skewed(size, 30, 1, 100), skewed(size, 30, 1, 100)
    counts = training.flatten().bincount(minlength=size) + 1
    prior.fit(training, progress=False)
    assert prior(testing).mean() < -(counts / counts.sum()).log2()[testing].mean() + 0.03


def test_validation_decides_when_to_stop_and_is_not_trained_on():
    prior, validation = small(), stripes(3, 8, 8).flip(2)
    prior.fit(stripes(20, 8, 8), validation=validation, progress=False)
    best = min(min(epoch["held-out"], epoch["counts"]) for epoch in prior.history)
    assert len(prior.history) < 40
    assert prior(validation).mean().item() == pytest.approx(best, abs=0.02)


@pytest.fixture(scope="module")
def trained():
    return small().fit(stripes(40, 6, 8), epochs=12, progress=False)


@pytest.mark.slow
def test_a_second_fit_goes_on_from_the_first(trained):
    again = copy.deepcopy(trained).fit(stripes(20, 6, 8), epochs=1, progress=False)
    assert again.history[0]["training"] < 2


@pytest.mark.parametrize(("size", "frames"), [(16, False), (16, True), (1100, False), (1100, True)])
def test_logits_are_normalised_and_give_the_bits_of_forward(size, frames):
    prior = small(size, frames, noise=0.2)
    indices = size - 1 - skewed(5, 2, *[3] * frames, 4, 5) * 3
    logits = prior.logits(indices)
    assert logits.shape == (*indices.shape, size)
    torch.testing.assert_close(logits.exp().sum(-1), torch.ones(indices.shape))
    torch.testing.assert_close(logits.gather(-1, indices[..., None])[..., 0] / -math.log(2), prior(indices))


@pytest.mark.parametrize(("size", "frames"), [(16, False), (1100, True)])
def test_at_temperature_0_each_gap_gets_its_likeliest_index_and_the_rest_stay(size, frames):
    prior = small(size, frames, noise=0.2)
    indices = torch.randint(size, (2, *[3] * frames, 4, 5))
    is_lost = torch.rand(indices.shape) < 0.5
    filled = prior.sample(indices.masked_fill(is_lost, -1), temperature=0)
    assert torch.equal(filled, torch.where(is_lost, prior.logits(filled).argmax(-1), indices))


@pytest.mark.parametrize("temperature", [0.5, 1])
def test_samples_follow_the_logits_and_the_generator(temperature):
    prior, gaps = small(noise=0.3), torch.full((20_000, 1, 1), -1)
    first, second = (prior.sample(gaps, temperature, torch.Generator().manual_seed(1)) for _ in range(2))
    expected = (prior.logits(first[:1]).flatten() / temperature).softmax(0)
    torch.testing.assert_close(first.flatten().bincount(minlength=16) / len(gaps), expected, rtol=0, atol=0.015)
    assert torch.equal(first, second)
