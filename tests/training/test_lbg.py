import itertools
from unittest import mock

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from smvq_torch import TrainingError
from smvq_torch.clustering import assignment, cell_sums
from smvq_torch.side_match.blocks import to_blocks
from smvq_torch.training import lbg

from helpers import photo, threads

BLOCKS = to_blocks(photo("camera", 256, 256)[0], 4).float()


def distortion(vectors, codebook):
    return float(torch.cdist(vectors.double(), codebook.double()).amin(1).square().mean())


def test_it_finds_clear_clusters():
    generator = torch.Generator().manual_seed(0)
    centres = 100 * torch.randn(7, 5, generator=generator)
    codebook = lbg(centres.repeat(200, 1) + torch.randn(1400, 5, generator=generator), 7)
    assert torch.cdist(centres, codebook).amin(1).max() < 0.5


@pytest.fixture(scope="module")
def codebook():
    return lbg(BLOCKS, 32, seed=1)


def test_a_seed_gives_the_same_codebook_under_autocast(codebook):
    with torch.autocast("cpu"):
        assert torch.equal(lbg(BLOCKS, 32, seed=1), codebook)


def test_another_seed_gives_another_codebook(codebook):
    assert not torch.equal(lbg(BLOCKS, 32, seed=2), codebook)


def test_codewords_are_the_centroids_of_their_cells():
    codebook = lbg(BLOCKS, 16, iterations=500)
    cell = torch.cdist(BLOCKS, codebook).argmin(1)
    assert (torch.stack([BLOCKS[cell == k].mean(0) for k in range(16)]) - codebook).abs().max() < 0.5


def test_chunks_change_nothing(monkeypatch):
    whole = distortion(BLOCKS, lbg(BLOCKS, 16, backend="torch"))
    monkeypatch.setattr(assignment, "CHUNK", 30_000)
    assert distortion(BLOCKS, lbg(BLOCKS, 16, backend="torch")) == pytest.approx(whole, rel=1e-3)


def test_spans_change_nothing(monkeypatch):
    whole = distortion(BLOCKS, lbg(BLOCKS, 16, backend="numba"))
    monkeypatch.setattr(cell_sums, "_SPAN", 700)
    assert distortion(BLOCKS, lbg(BLOCKS, 16, backend="numba")) == pytest.approx(whole, rel=1e-3)


@pytest.mark.parametrize("near_costs", [[0], [10**6], [0, 10**6, 10**6]], ids=["by the axis", "by bounds", "in turn"])
@given(size=st.integers(1, 150), dimension=st.integers(1, 70) | st.just(16), seed=st.integers(0, 99))
def test_the_bounded_search_equals_a_plain_one_as_the_codewords_move(near_costs, size, dimension, seed):
    generator = torch.Generator().manual_seed(seed)

    def noise(*shape):
        return torch.randn(*shape, generator=generator)

    points = noise(300 + size, dimension) + 5 * noise(300 + size, 1)
    vectors, codebook = points[size:], points[:size]
    partition = assignment.choose_assignment("numba", vectors.device, torch.float32)(vectors, vectors.mean(0)[None])
    for step, near_cost in zip((1, 0.3, 0.01, 0.01, 0, 0.1), itertools.cycle(near_costs)):
        codebook = codebook + step * noise(size, 1) ** 3 * noise(size, dimension)  # a few move far
        with mock.patch.object(cell_sums, "_NEAR_COST", near_cost):
            sums, far = partition(codebook.double())
        errors, cells = (vectors[:, None] - codebook.double()).square().sum(2).min(1)
        rows = torch.cat([vectors, errors[:, None], torch.ones(300, 1)], 1)
        assert torch.allclose(sums, torch.zeros_like(sums).index_add(0, cells, rows), rtol=1e-4, atol=1e-4)
        for cell in cells.unique():
            assert torch.allclose(far[cell], rows[(errors * (cells == cell)).argmax(), :-1], rtol=1e-4, atol=1e-4)


def test_the_count_of_threads_changes_nothing():
    vectors = torch.cat([BLOCKS * scale for scale in (0.3, 0.7, 1, 1.1, 1.3)])
    with threads(1):
        codebook = lbg(vectors, 40, iterations=5)
    with threads(3):
        assert torch.equal(lbg(vectors, 40, iterations=5), codebook)


@given(
    size=st.integers(1, 20),
    spare=st.integers(0, 3),
    copies=st.integers(0, 500),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_duplicates_leave_no_cell_empty(size, spare, copies, dtype):
    distinct = torch.randn(size + spare, 3, generator=torch.Generator().manual_seed(copies), dtype=dtype)
    vectors = torch.cat([distinct[:1].expand(copies, -1), distinct])
    codebook = lbg(vectors, size)
    assert (codebook.shape, codebook.dtype) == ((size, 3), dtype)
    assert len(torch.cdist(vectors, codebook).argmin(1).unique()) == size


@pytest.mark.parametrize(
    ("vectors", "size", "words"),
    [
        (BLOCKS[:5], 8, "too few vectors for 8 codewords: there are 5"),
        (torch.ones(100, 4), 8, "there are 100, of which 1 distinct"),
        (BLOCKS[:0], 8, "there are 0"),
        (BLOCKS[0], 2, r"shape \(n, d\)"),
        (BLOCKS / 0, 2, "NaN or infinity"),
        (BLOCKS, 0, "at least 1"),
    ],
)
def test_bad_input_is_named(vectors, size, words):
    with pytest.raises(TrainingError, match=words):
        lbg(vectors, size)


@pytest.mark.parametrize("dimension", [16, 160])
def test_float32_is_as_good_as_float64_on_groups_that_lie_far_apart(dimension):
    generator = torch.Generator().manual_seed(0)
    centres = torch.randn(16, dimension, generator=generator) + 10_000 * (torch.arange(16) % 2)[:, None]
    vectors = centres.repeat(100, 1) + 0.4 * torch.randn(1600, dimension, generator=generator)

    def error(dtype):
        return torch.cdist(vectors.double(), lbg(vectors.to(dtype), 32).double()).amin(1).square().mean()

    assert error(torch.float32) < 1.05 * error(torch.float64)


NETCDF_FILL = 9.97e36


def gaussian(count, dtype=torch.float32):
    return torch.randn(count, 8, generator=torch.Generator().manual_seed(0), dtype=dtype)


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("fill", [NETCDF_FILL, -3.4e38, 1e15])
@pytest.mark.parametrize("columns", [slice(None), 3])
def test_a_fill_value_gets_a_codeword_and_spoils_no_other(fill, columns, dtype, backend):
    vectors = gaussian(1000, dtype)
    plain = distortion(vectors, lbg(vectors, 16))
    vectors[:7, columns] = fill
    codebook = lbg(vectors, 16, backend=backend)
    assert len(codebook.unique(dim=0)) == 16
    assert distortion(vectors[7:], codebook) < 1.1 * plain
    assert (codebook[:, 3] == vectors[0, 3]).any()


def test_vectors_that_are_mostly_a_fill_value():
    vectors = gaussian(1000)
    plain = distortion(vectors, lbg(vectors, 16))
    codebook = lbg(torch.cat([torch.full((3000, 8), 1e12), vectors]), 16)
    assert distortion(vectors, codebook) < 1.1 * plain


@pytest.mark.parametrize("scale", [2.0**-100, 2.0**100])
def test_vectors_whose_squares_float32_cannot_hold(scale):
    vectors = gaussian(1000)
    plain = distortion(vectors, lbg(vectors, 16))
    assert distortion(vectors, lbg(vectors * scale, 16) / scale) == pytest.approx(plain, rel=0.02)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_vectors_whose_squares_float64_cannot_hold_are_refused(scale):
    with pytest.raises(TrainingError, match="squares"):
        lbg(gaussian(100, torch.float64) * scale, 4)


def test_sparse_vectors_count_as_dense_ones():
    assert torch.equal(lbg(BLOCKS.to_sparse(), 4), lbg(BLOCKS, 4))
