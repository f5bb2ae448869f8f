"""Unusual keys, seeds and tensors either work or get one of our errors."""

import copy

import pytest
import torch

from smvq_torch import ImageError, ModelError, OptionError, TrainingError, nn

X = torch.randn(2, 2, 4, 5, generator=torch.Generator().manual_seed(1))
INDICES = torch.randint(8, (2, 4, 5), generator=torch.Generator().manual_seed(2))


@pytest.fixture
def prior():
    return nn.SideMatchPrior(8, hidden=(16, 16))


@pytest.fixture
def layer():
    return nn.SideMatchVQ(2, 1, 8, 4, prior=True)


def test_a_key_of_text_is_its_utf8(prior):
    streams = prior.compress(INDICES, key="clé")
    assert streams == prior.compress(INDICES, key="clé".encode())
    assert torch.equal(prior.decompress(streams, key="clé"), INDICES)
    with pytest.raises(ModelError, match="another prior"):
        prior.decompress(streams, key="cle")


@pytest.mark.parametrize("key", [7, [1], torch.ones(2)])
def test_any_other_key_is_refused(prior, key):
    with pytest.raises(OptionError, match="key must be bytes or a string"):
        prior.compress(INDICES, key=key)
    with pytest.raises(OptionError, match="key must be bytes or a string"):
        prior.decompress(prior.compress(INDICES), key=key)


def test_the_priors_seed_wraps_around_at_64_bits(prior):
    large = copy.deepcopy(prior).fit(INDICES, epochs=1, seed=2**64 + 3, progress=False)
    assert large.history == prior.fit(INDICES, epochs=1, seed=3, progress=False).history


def test_the_layers_seed_wraps_around_at_64_bits(layer):
    assert torch.equal(copy.deepcopy(layer).fit(X, seed=2**64 + 3).codebook, layer.fit(X, seed=3).codebook)


@pytest.mark.parametrize("seed", [1.5, "1", None])
def test_a_seed_that_is_no_whole_number_is_refused(layer, seed):
    with pytest.raises(TrainingError, match="seed must be a whole number"):
        layer.fit(X, seed=seed)


def test_sparse_indices_count_as_dense_ones(prior, layer):
    assert prior.compress(INDICES.to_sparse()) == prior.compress(INDICES)
    for call in (prior, layer.lookup, layer.ranks, layer.indices, lambda indices: layer.rate(X, indices)):
        assert torch.equal(call(INDICES.to_sparse()), call(INDICES))


def test_a_sparse_input_counts_as_a_dense_one(layer):
    assert layer.compress(X.to_sparse()) == layer.compress(X)
    torch.testing.assert_close(layer(X.to_sparse()), layer(X))
    round_trip = nn.RoundTrip("vq")
    pixels = torch.rand(1, 1, 8, 8)
    assert torch.equal(round_trip(pixels.to_sparse()), round_trip(pixels))


def test_a_sparse_codebook_counts_as_a_dense_one(prior):
    codebook = torch.randn(8, 3)
    twin = copy.deepcopy(prior)
    twin.start_from(codebook.to_sparse())
    prior.start_from(codebook)
    assert torch.equal(twin.network.embedding, prior.network.embedding)


def test_nested_tensors_are_refused(prior, layer):
    for call, batch in ((prior, INDICES), (layer.lookup, INDICES), (layer, X)):
        with pytest.raises(ImageError, match="a nested tensor"):
            call(torch.nested.nested_tensor(list(batch), layout=torch.jagged))
