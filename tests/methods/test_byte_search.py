"""The saturating search must choose what the plain one does, above all where it saturates."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smvq_torch
from smvq_torch.side_match.loop import run_waves
from smvq_torch.side_match.numba.byte_search import FAR
from smvq_torch.side_match.numba.state_coder import NumbaStateCoder
from smvq_torch.side_match.schedule import schedule_for
from smvq_torch.side_match.states import NO_ESCAPE, Search, StateFunction

from helpers import photo, python


def chosen(codebook, blocks, search):
    """The symbols of `blocks`, when every state codebook is the whole codebook in order."""
    size, schedule = len(codebook), schedule_for("diagonal", ((1, len(blocks) + 1),))
    state_function = StateFunction(codebook.astype(np.int16), np.zeros((4, size + 1, size), np.int32), size)
    for _ in range(2):  # the first time, rows of the table are empty and blocks go to the plain search
        coder = NumbaStateCoder(
            state_function, search, schedule, np.pad(blocks, ((1, 0), (0, 0))).astype(np.uint8), None
        )
        run_waves(coder, coder.waves())
    return coder.results()[0][1:]


def expected(codebook, blocks, search):
    distances = np.square(blocks[:, None] - codebook).sum(2)
    ranks = (distances + (0 if search.penalties is None else search.penalties)).argmin(1)
    escapes = distances[np.arange(len(blocks)), ranks] > search.limit
    return np.where(escapes, len(codebook) + distances.argmin(1), ranks)


@given(
    seed=st.integers(0, 1 << 20),
    size=st.sampled_from([1, 5, 8, 16, 17, 40]),
    limit=st.sampled_from([NO_ESCAPE, 0, 2, FAR - 1, FAR, 128**2, 40000]),
    penalty=st.sampled_from([0, 3, 20000]),
)
def test_a_few_pixels_far_apart(seed, size, limit, penalty):
    random = np.random.default_rng(seed)
    levels = [0, 1, 90, 126, 127, 128, 129, 254, 255]
    base = random.choice(levels, 16)
    codebook, blocks = (
        np.where(random.random((n, 16)) < 0.08, random.choice(levels, (n, 16)), base) for n in (size, 300)
    )
    search = Search(random.integers(penalty + 1, size=size).astype(np.int32), limit)
    assert np.array_equal(chosen(codebook, blocks, search), expected(codebook, blocks, search))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("far", [(127, 1), (128, 0), (128, 127), (128, 128), (255, 0), (255, 255)])
def test_a_saturated_difference_does_not_beat_a_nearer_codeword(far, sign):
    block = np.full((1, 16), 0 if sign > 0 else 255)
    codebook = block + sign * np.array([[*far, *[0] * 14], [127, *[0] * 15], [126, 15, 5, 1, 1, *[0] * 11]])
    assert chosen(codebook, block, Search()).tolist() == [2]  # 16128, the last distance below FAR
    assert chosen(codebook[:2], block, Search()).tolist() == [1]


@pytest.mark.slow
def test_the_portable_forms_of_the_vector_operations(tmp_path):
    """What a processor without AVX2 runs."""
    image = photo("camera", 96, 96, top=150, left=200)
    np.save(tmp_path / "image.npy", image.numpy())
    program = (
        "import sys, numpy, torch, smvq_torch\n"
        "print(smvq_torch.encode([torch.from_numpy(numpy.load(sys.argv[1]))] * 2, 'smvq')[1].hex())"
    )
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path), "OMP_NUM_THREADS": "1"}
    result = python("-c", program, str(tmp_path / "image.npy"), **generic)
    assert result.stdout.strip() == smvq_torch.encode(image, "smvq", backend="torch")[0].hex(), result.stderr
