import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from smvq_torch.entropy.fixed_point import TOTAL, exp2_table, log2_table, normalise
from smvq_torch.side_match.schedule import schedule_for

GRIDS = st.lists(st.tuples(st.integers(1, 9), st.integers(1, 9)), min_size=1, max_size=4).map(tuple)


@given(layout=st.sampled_from(["raster", "diagonal", "slope2", "slope2-all"]), grids=GRIDS)
def test_each_block_comes_once_and_after_its_neighbours(layout, grids):
    schedule = schedule_for(layout, grids)
    assert sorted(np.concatenate([slots.ravel() for slots in schedule.slot_at])) == list(range(schedule.size))
    assert schedule.basic + sum(wave.stop - wave.start for wave in schedule.waves()) == schedule.size
    for wave in schedule.waves():
        neighbours = schedule.neighbours[wave]
        present = neighbours < schedule.size
        assert (neighbours[present] < wave.start).all()
        assert (np.append(schedule.plane, -1)[neighbours] == schedule.plane[wave, None])[present].all()


def test_waves_are_anti_diagonals_across_the_batch():
    schedule = schedule_for("raster", ((3, 4), (3, 3)))
    assert [schedule.plane[wave].tolist() for wave in schedule.waves()] == [[0, 1], [0, 0, 1, 1], [0, 0, 1], [0]]


def test_the_integer_tables_are_the_true_functions_rounded_down():
    np.testing.assert_array_equal(log2_table()[1:], np.floor(256 * np.log2(np.arange(1, 65537))))
    np.testing.assert_array_equal(exp2_table(), np.floor(2 ** (15 - np.arange(513) / 32)))


@given(st.lists(st.integers(0, 10**9), min_size=1, max_size=300))
def test_frequencies_fill_the_table_and_leave_no_symbol_out(counts):
    frequencies = normalise(np.array(counts))
    assert frequencies.sum() == TOTAL
    assert frequencies.min() >= 1
