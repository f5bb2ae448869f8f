"""The searches that skip codewords must choose what the plain ones do, above all at ties and at the ends of ranges."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from smvq_torch.methods.common.super_codebook import exhaustive_search
from smvq_torch.side_match import dct
from smvq_torch.side_match.loop import run_waves
from smvq_torch.side_match.numba import dct as numba_dct
from smvq_torch.side_match.numba.cost_groups import groups_of
from smvq_torch.side_match.numba.single_wave import code_surrounded, search_all
from smvq_torch.side_match.numba.state_coder import NumbaStateCoder
from smvq_torch.side_match.schedule import schedule_for
from smvq_torch.side_match.states import FORBIDDEN, NEAREST, NO_ESCAPE, Search, StateFunction

SEEDS = st.integers(0, 1 << 20)
KINDS = st.sampled_from(["flat", "textured", "black and white", "noise"])


def pixels(random, kind, count, area=16):
    """Blocks of this kind. Flat ones meet the bound on their sums exactly, and often tie."""
    if kind == "flat":
        return random.integers(0, 256, (count, 1)).repeat(area, 1)
    if kind == "textured":
        return (random.integers(0, 256, (count, 1)) + random.integers(-3, 4, (count, area))).clip(0, 255)
    if kind == "black and white":
        return 255 * (random.random((count, area)) < random.choice([0, 0.1, 0.9, 1], (count, 1)))
    return random.integers(0, 256, (count, area))


def distances(blocks, codebook):
    blocks, codebook = blocks.astype(np.int64), codebook.astype(np.int64)
    return np.square(blocks).sum(1)[:, None] - 2 * blocks @ codebook.T + np.square(codebook).sum(1)


@given(
    seed=SEEDS,
    area=st.sampled_from([4, 16, 64, 256]),
    count=st.sampled_from([1, 7, 32, 33, 250, 4096]),
    of_words=KINDS,
    of_blocks=KINDS,
)
def test_the_nearest_codeword_is_the_first_of_least_distance(seed, area, count, of_words, of_blocks):
    random = np.random.default_rng(seed)
    codebook = pixels(random, of_words, count, area).astype(np.int16)
    blocks = pixels(random, of_blocks, 70, area).astype(np.uint8)
    assert np.array_equal(search_all(exhaustive_search(codebook), blocks), distances(blocks, codebook).argmin(1))


def test_a_tie_at_the_very_bound_goes_to_the_lower_index():
    near_in_sum = np.tile([200, 0], (60, 8))  # these fill the groups that are tried first
    for levels in ([90, 110], [110, 90]):
        codebook = np.concatenate([np.array(levels)[:, None].repeat(16, 1), near_in_sum, near_in_sum + 9])
        block = np.full((1, 16), 100, np.uint8)
        assert search_all(exhaustive_search(codebook.astype(np.int16)), block).tolist() == [0]


def test_the_longest_dct_codewords_do_not_overflow():
    longest = dct.AC_NORM_LIMIT * np.eye(16, dtype=np.int16)[1:]
    codebook = np.concatenate([longest[:1].repeat(4090, 0), longest[:6]])
    blocks = np.concatenate([longest, -longest]) // dct.AC_NORM_LIMIT * 510
    assert np.array_equal(search_all(exhaustive_search(codebook), blocks), distances(blocks, codebook).argmin(1))


@given(seed=SEEDS, kind=KINDS)
def test_the_dct_equals_the_one_in_doubles(seed, kind):
    blocks = pixels(np.random.default_rng(seed), kind, 200).astype(np.uint8)
    coefficients, sums = numba_dct.transform(blocks)
    assert np.array_equal(coefficients, dct.ac_coefficients(torch.from_numpy(blocks)))
    assert np.array_equal(sums, blocks.sum(1))


@given(
    seed=SEEDS,
    kind=KINDS,
    size=st.sampled_from([16, 128, 129, 130]),
    penalties=st.sampled_from(["none", "rising", "any", "reserved"]),
    limit=st.sampled_from([NO_ESCAPE, 50, 30000]),
)
def test_a_search_that_ends_early_takes_the_least_cost(seed, kind, size, penalties, limit):
    random = np.random.default_rng(seed)
    codebook = pixels(random, kind, 130)
    blocks = pixels(random, kind, 150).astype(np.uint8)
    costs = random.permutation(130)
    penalty = {
        "none": np.zeros(size, int),
        "rising": 16 * np.arange(size),
        "any": 16 * random.integers(0, 9, size),
        "reserved": FORBIDDEN * np.isin(np.arange(size), [0, size - 1]),
    }[penalties]
    reserved = int(penalties == "reserved")
    state_function = StateFunction(codebook.astype(np.int16), np.tile(costs, (4, 131, 1)).astype(np.int32), size)
    search = Search(penalty.astype(np.int32), limit, reserved)

    to_all = distances(blocks[1:], codebook)
    to_ranks = to_all[:, costs.argsort()[:size]]
    ranks = (to_ranks + penalty).argmin(1)
    escapes = to_ranks[np.arange(len(ranks)), ranks] > limit
    escaped = size + reserved + to_all[:, reserved : 130 - reserved].argmin(1)
    for _ in range(2):  # the first time, the table's rows are empty
        coder = NumbaStateCoder(state_function, search, schedule_for("diagonal", ((1, 150),)), blocks, None)
        run_waves(coder, coder.waves())
        assert np.array_equal(coder.results().symbols[1:], np.where(escapes, escaped, ranks))


def cost_tables(random, kind, tables, count):
    shape = tables, 6, count
    if kind == "smooth":  # so that the bounds rule most groups out
        return np.abs(random.integers(0, 999, (tables, 6, 1)) - random.integers(0, 999, count)) + 5
    if kind == "ties":
        return random.integers(0, 3, shape)
    if kind == "saturated":  # about as many exact keys as a state codebook takes
        return np.where(
            random.random(count) < 8 / count, random.integers(0, 9, shape), random.integers(0, 1 << 26, shape)
        )
    return random.integers(0, 1 << 16, shape)


@given(
    seed=SEEDS,
    kind=st.sampled_from(["smooth", "ties", "saturated", "noise"]),
    side=st.sampled_from([1, 2, 4]),
    count=st.sampled_from([256, 300, 1024, 1100]),
    size=st.sampled_from([1, 2, 8, 11, 16]),
    has_previous=st.booleans(),
)
def test_groups_give_the_plain_state_codebook(seed, kind, side, count, size, has_previous):
    random = np.random.default_rng(seed)
    costs = cost_tables(random, kind, 4 * side, count).astype(np.int32)
    codebook = pixels(random, "noise", count, 16 * side**2).astype(np.int16)
    state_function = StateFunction(codebook, costs, size)
    assert len(groups_of(state_function).keys)
    around = random.integers(0, 6, (70, 4 * side)).astype(np.uint16)
    totals = costs[np.arange(4 * side), around].sum(1)
    previous = None
    if has_previous and side == 1:
        previous = totals.argsort(1, kind="stable")[np.arange(70), random.integers(0, 2 * size, 70)].astype(np.uint16)
        totals[np.arange(70), previous] = -1
    state_codebooks = totals.argsort(1, kind="stable")[:, :size]

    ranks = random.integers(0, size, 70).astype(np.uint16)
    decoded = code_surrounded(state_function, NEAREST, around, previous, blocks=None, symbols=ranks)
    assert np.array_equal(decoded.codewords, state_codebooks[np.arange(70), ranks])

    blocks = codebook[decoded.codewords].astype(np.uint8)
    encoded = code_surrounded(state_function, NEAREST, around, previous, blocks=blocks, symbols=None)
    assert np.array_equal(encoded.symbols, ranks)
    assert np.array_equal(encoded.codewords, decoded.codewords)


@pytest.mark.parametrize(("count", "size"), [(255, 8), (256, 17)])
def test_other_sizes_are_ranked_among_all_costs(count, size):
    costs = cost_tables(np.random.default_rng(0), "noise", 4, count).astype(np.int32)
    state_function = StateFunction(np.zeros((count, 16), np.int16), costs, size)
    around = np.full((size, 4), 3, np.uint16)
    decoded = code_surrounded(state_function, NEAREST, around, None, None, symbols=np.arange(size, dtype=np.uint16))
    assert not len(groups_of(state_function).keys)
    assert np.array_equal(decoded.codewords, costs[:, 3].sum(0).argsort(kind="stable")[:size])
