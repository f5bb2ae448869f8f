import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from smvq_torch import OptionError
from smvq_torch.nn import functional as F
from smvq_torch.side_match.distortions import NAMED

from helpers import noise
from reference.side_match_vq import COSTS


@pytest.mark.parametrize("name", NAMED)
def test_a_distortion_is_its_formula(name):
    above, candidates = noise(5, 3, 4, 4).long(), noise(7, 3, 4, 4, seed=1).long()
    above[0] = 9  # flat, so that the floor counts
    expected = [[float(COSTS[name](n, y, 32)) for y in candidates.numpy()] for n in above.numpy()]
    assert NAMED[name](above, candidates).tolist() == expected
    assert NAMED[name](above.byte(), candidates.byte()).tolist() == expected


@pytest.fixture
def batches():
    """Two batches of blocks above, and of candidates."""
    torch.manual_seed(0)
    return [50 * torch.randn(2, count, 2, 4, 4, dtype=torch.float64) for count in (2, 3)]


@pytest.mark.parametrize("function", NAMED.values())
def test_a_distortion_is_differentiable(function, batches):
    above, candidates = batches
    assert torch.autograd.gradcheck(function, (above.requires_grad_(), candidates.requires_grad_()), eps=1e-4)


@pytest.mark.parametrize("function", NAMED.values())
def test_a_distortion_takes_batches(function, batches):
    above, candidates = batches
    assert torch.allclose(function(above, candidates)[1], function(above[1], candidates[1]))


@pytest.mark.parametrize("function", NAMED.values())
def test_a_distortion_does_not_overflow_float16(function, batches):
    above, candidates = batches
    assert function(above.half(), candidates.half()).isfinite().all()


def test_side_match_far_from_the_origin():
    words = 10_000 + torch.arange(4.0).view(4, 1, 1, 1)
    assert F.side_match(words, words)[0].tolist() == [0, 1, 4, 9]


@pytest.mark.parametrize(
    ("function", "shapes", "words"),
    [
        (F.gradient_match, [(1, 1, 1, 1)] * 2, "at least 2×2"),
        (F.weighted_side_match, [(1, 1, 2, 2)] * 2, "at least 4×4"),
        (F.side_match, [(1, 4, 4)] * 2, r"\(n, C, b, b\)"),
        (F.side_match, [(1, 1, 4, 4), (1, 2, 4, 4)], "same channels"),
    ],
)
def test_wrong_shapes(function, shapes, words):
    with pytest.raises(OptionError, match=words):
        function(*map(torch.zeros, shapes))


@given(st.integers(0, 9), st.integers(0, 9))
def test_each_block_is_on_its_own_anti_diagonal_once(rows, columns):
    found = [(number, *place) for number, wave in enumerate(F.wavefronts(rows, columns)) for place in wave.tolist()]
    assert found == sorted((row + column, row, column) for row in range(rows) for column in range(columns))
