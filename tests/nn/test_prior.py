"""`SideMatchPrior`: exact on any grid and every backend, true to its own `bits`, and an ordinary module."""

import copy
import functools
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import smvq_torch
from smvq_torch import ImageError, LimitError, ModelError, OptionError, StreamError, TrainingError
from smvq_torch.nn import SideMatchPrior, prior_streams

from helpers import BACKENDS, photo, python, threads
from reference import prior as plain


@functools.cache
def untrained(size, frames=False, scale=0.15):
    """With weights that are far from the uniform prior's."""
    torch.manual_seed(size)
    prior = SideMatchPrior(size, torch.randn(size, 3) if size % 2 else None, frames, hidden=(32, 16))
    for parameter in prior.parameters():
        parameter.data += scale * torch.randn_like(parameter)
    return prior


def grids(size, *shape, seed=0):
    """Half of the indices are one of the last three, so neighbours are often equal."""
    generator = torch.Generator().manual_seed(seed)
    indices = torch.randint(size, shape, generator=generator)
    return torch.where(torch.rand(shape, generator=generator) < 0.5, indices, size - 1 - indices % min(size, 3))


@pytest.fixture(scope="module")
def tokens():
    crops = [photo("camera", 128, 128, top, left) for top in range(0, 384, 96) for left in range(0, 384, 96)]
    return torch.stack([symbols.indices for symbols in smvq_torch.create_codec("vq").symbols(crops)])


@pytest.fixture(scope="module")
def trained(tokens):
    torch.manual_seed(0)
    return SideMatchPrior(256, smvq_torch.create_codec("vq").codebook).fit(tokens[1:], epochs=6, progress=False)


@given(
    size=st.sampled_from([1, 2, 65, 300, 1024, 1025, 4099]),
    frames=st.booleans(),
    shape=st.tuples(st.integers(1, 3), st.integers(1, 4), st.integers(1, 19), st.integers(1, 36)),
    scale=st.sampled_from([0.15, 3]),
)
def test_any_grid_comes_back_from_the_same_bytes_on_both_backends(size, frames, shape, scale):
    prior, indices = untrained(size, frames, scale), grids(size, *shape)
    indices = indices if frames else indices[:, 0]
    streams = prior.compress(indices)
    assert prior.compress(indices, backend="torch") == streams
    assert [prior.compress(grid[None])[0] for grid in indices] == streams
    for backend in BACKENDS:
        assert torch.equal(prior.decompress(streams, backend=backend), indices)


@pytest.mark.parametrize(
    ("size", "frames", "members"), [(300, False, 1), (9, True, 1), (1101, False, 64), (1100, True, 64)]
)
def test_a_decoder_written_from_the_format_page(size, frames, members):
    prior, indices = untrained(size, frames), grids(size, 1, 10 if frames else 1, 4, 5 if frames else 35)
    [stream] = prior.compress(indices if frames else indices[0])
    assert (stream[0], *stream[3 : 5 + frames]) == (0xA4, *indices.shape[2 - frames :])
    arguments = indices.shape[1:], size, plain.VIDEO if frames else plain.PICTURE, members
    found = plain.decode(
        stream[5 + frames : -3], prior.exact().prior.tensors(), *arguments, lambda i, j: 32 * min(i, 31) + min(j, 31)
    )
    np.testing.assert_array_equal(found, prior.symbol_of[indices[0]])


def test_the_largest_codebook():
    prior, indices = SideMatchPrior(2**18), grids(2**18, 1, 5, 6)
    streams = prior.compress(indices)
    assert torch.equal(prior.decompress(streams), indices)
    assert len(streams[0]) <= prior(indices).sum() / 8 * 1.01 + 12


def test_fit_learns(trained, tokens):
    bits = trained(tokens)
    assert (bits.shape, len(trained.history)) == (tokens.shape, 6)
    assert bits.mean() < 0.5 * len(smvq_torch.encode(photo("camera", 384, 384, 0, 0), "vq")[0]) * 8 / 96**2


def test_real_bytes_match_the_bits(trained, tokens):
    streams = trained.compress(tokens)
    assert 8 * sum(len(stream) - 8.5 for stream in streams) == pytest.approx(trained(tokens).sum().item(), rel=0.01)
    assert len(trained.compress(tokens[:1, :1, :1])[0]) <= 12


NOISE = torch.randint(64, (4, 16, 16), generator=torch.Generator().manual_seed(0))


@pytest.fixture(scope="module")
def unfitted():
    torch.manual_seed(0)
    return SideMatchPrior(64, hidden=(16, 16))


@pytest.fixture(scope="module")
def fitted_to_noise(unfitted):
    return copy.deepcopy(unfitted).fit(NOISE, progress=False)


def test_fit_stops_early_on_noise(fitted_to_noise):
    assert len(fitted_to_noise.history) < 20


def test_fit_follows_its_own_seed_and_leaves_torchs_alone(unfitted, fitted_to_noise):
    state = torch.get_rng_state()
    again = copy.deepcopy(unfitted).fit(NOISE, progress=False)
    assert again.compress(NOISE) == fitted_to_noise.compress(NOISE)
    assert torch.equal(torch.get_rng_state(), state)


def test_fit_takes_a_single_index(unfitted):
    assert len(copy.deepcopy(unfitted).fit(NOISE[:1, :1, :1], epochs=1, progress=False).history) == 1


def test_video_learns_from_the_last_frame():
    still = torch.randint(64, (6, 1, 8, 8), generator=torch.Generator().manual_seed(0)).expand(6, 12, 8, 8)
    prior = SideMatchPrior(64, frames=True, hidden=(32, 16)).fit(still[1:], epochs=4, progress=False)
    assert prior(still[:1])[0, 1:].mean() < 0.5


def test_threads_and_autocast_change_no_byte(trained, tokens):
    streams = trained.compress(tokens[:3])
    with threads(1), torch.autocast("cpu"):
        assert all(trained.compress(tokens[:3], backend=backend) == streams for backend in BACKENDS)


def test_autocast_changes_the_bits_little(trained, tokens):
    with torch.autocast("cpu"):
        rounded = trained(tokens).mean().item()
    assert rounded == pytest.approx(trained(tokens).mean().item(), rel=0.01)


@pytest.mark.slow
def test_numbas_generic_target(tmp_path):
    cases = [(untrained(size), grids(size, 2, 9, 40)) for size in (300, 4099)]
    torch.save([(prior, indices, prior.compress(indices)) for prior, indices in cases], tmp_path / "cases")
    program = """
import sys, torch
for prior, indices, streams in torch.load(sys.argv[1], weights_only=False):
    print(prior.compress(indices) == streams, torch.equal(prior.decompress(streams), indices))
"""
    result = python("-c", program, tmp_path / "cases", NUMBA_CPU_NAME="generic", SMVQ_CACHE_DIR=str(tmp_path))
    assert result.stdout.split() == ["True"] * 4, result.stderr


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint16", "int32", "uint32", "uint64", ">u2"])
def test_integers_of_any_width(dtype):
    prior, indices = untrained(65), grids(65, 2, 3, 4)
    array = indices.numpy().astype(dtype)
    assert prior.compress(array[:, ::-1]) == prior.compress(indices.flip(1))
    if array.dtype.isnative:
        assert prior.compress(torch.from_numpy(array)) == prior.compress(indices)


def test_wrong_indices_are_refused():
    prior, indices = untrained(65), grids(65, 2, 3, 4)
    indices[1, 2, 0] = 65
    for call in (prior, prior.compress, prior.fit):
        with pytest.raises(ImageError, match=r"indices\[1, 2, 0\] is 65, and must be from 0 to 64"):
            call(indices)
        for wrong in (indices.float(), indices[0], indices[:, :0], [[[1]]], np.full((1, 1, 1), 2**63, np.uint64)):
            with pytest.raises(ImageError, match="indices"):
                call(wrong)


def test_fit_needs_a_grid():
    with pytest.raises(TrainingError, match="no grids"):
        untrained(65).fit(grids(65, 0, 3, 4))


def test_an_empty_batch():
    prior, indices = untrained(65), grids(65, 2, 3, 4)
    assert (prior.compress(indices[:0]), len(prior.decompress([])), prior(indices[:0]).shape) == ([], 0, (0, 3, 4))


def test_wrong_arguments_are_refused():
    for arguments in ({"codebook_size": 2**18 + 1}, {"codebook": torch.zeros(3, 2)}, {"frames": 1}, {"hidden": (8, 8)}):
        with pytest.raises(OptionError, match=next(iter(arguments))):
            SideMatchPrior(**arguments)


def test_damage_is_refused():
    prior = untrained(65)
    [stream] = prior.compress(grids(65, 1, 4, 5))
    flipped = [stream[:at] + bytes([stream[at] ^ 1 << at % 8]) + stream[at + 1 :] for at in range(len(stream))]
    for damaged in (*flipped, *(stream[:length] for length in range(len(stream))), stream + b"\0", "text"):
        with pytest.raises(StreamError, match="stream 1: "):
            prior.decompress([stream, damaged])


def test_another_prior_is_told_apart_from_damage():
    [stream] = untrained(65).compress(grids(65, 1, 4, 5))
    with pytest.raises(ModelError, match="another prior"):
        untrained(65, False, 3).decompress(stream)


def test_streams_of_two_shapes_are_refused():
    prior = untrained(65)
    [stream] = prior.compress(grids(65, 1, 4, 5))
    with pytest.raises(StreamError, match="shape differs"):
        prior.decompress([stream, *prior.compress(grids(65, 1, 5, 4))])


@pytest.mark.parametrize("size", [65, 1025])
@given(code=st.binary(min_size=1, max_size=24) | st.just(b"\xff" * 30), rows=st.integers(1, 5))
def test_any_code_with_a_sound_checksum_is_refused_or_is_that_grids_own(size, code, rows):
    prior, found = untrained(size), []
    stream = prior_streams.pack((rows, 2), code, prior.exact().fingerprint)
    for backend in BACKENDS:
        try:
            found.append(prior.compress(prior.decompress(stream, backend=backend)))
        except StreamError:
            found.append(None)
    assert found in ([None, None], [[stream], [stream]])


def test_a_claim_of_a_huge_grid_is_refused():
    prior = untrained(65)
    with pytest.raises(LimitError, match="over the limit"):
        prior.decompress(prior_streams.pack((2**20, 2**20), b"abc", prior.exact().fingerprint))
    with pytest.raises(StreamError, match="too short"):
        prior.decompress(prior_streams.pack((2**14, 2**14), b"abc", prior.exact().fingerprint))


@pytest.mark.parametrize("size", [65, 1025])
@pytest.mark.parametrize("factor", [30, 1e4, 1e30, float("inf"), float("nan")])
def test_huge_weights_are_scaled_or_refused(size, factor):
    indices, outcomes = grids(size, 1, 6, 7), set()
    for name, _ in untrained(size).named_parameters():
        prior = copy.deepcopy(untrained(size))
        prior.get_parameter(name).data.mul_(factor)
        try:
            streams = prior.compress(indices)
        except ModelError as error:
            outcomes.add("too large" if "too large" in str(error) else "NaN")
            continue
        assert streams == prior.compress(indices, backend="torch")  # whose sums are of 53 bits, and cannot overflow
        assert torch.equal(prior.decompress(streams), indices)
        outcomes.add("exact")
    assert {30: "exact", 1e4: "too large", 1e30: "too large"}.get(factor, "NaN") in outcomes


def test_it_travels_in_its_state_dict():
    prior, indices = copy.deepcopy(untrained(1025)), grids(1025, 1, 5, 5)
    streams, loaded = prior.compress(indices), SideMatchPrior(1025, hidden=(32, 16))
    loaded.load_state_dict(prior.state_dict())
    for twin in (loaded, pickle.loads(pickle.dumps(prior)), copy.deepcopy(prior).double()):
        assert twin.compress(indices) == streams


def test_it_follows_a_change_of_its_weights():
    prior = copy.deepcopy(untrained(1025))
    streams = prior.compress(grids(1025, 1, 5, 5))
    prior.network.output.bias.data[0] += 1
    with pytest.raises(ModelError, match="another prior"):
        prior.decompress(streams)


@pytest.mark.slow
@pytest.mark.parametrize("size", [65, 1025])
def test_every_parameter_has_a_gradient_also_when_compiled(size):
    prior, indices = copy.deepcopy(untrained(size)), grids(size, 2, 5, 5)
    compiled = torch.compile(prior, backend="aot_eager", fullgraph=True)
    found, expected = (
        torch.autograd.grad(model(indices).mean(), list(prior.parameters())) for model in (compiled, prior)
    )
    assert all(gradient.abs().sum() > 0 for gradient in expected)
    assert all(map(functools.partial(torch.allclose, atol=1e-6), found, expected))
