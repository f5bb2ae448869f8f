import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smvq_torch.side_match.numba.backend import NumbaBackend
from smvq_torch.side_match.schedule import schedule_for

from helpers import threads

LAYOUTS = st.sampled_from(["raster", "diagonal", "slope2", "slope2-all"])
GRIDS = st.lists(st.tuples(st.integers(1, 9), st.integers(1, 9)), min_size=1, max_size=4).map(tuple)


@given(layout=LAYOUTS, grids=GRIDS)
def test_each_block_comes_once(layout, grids):
    schedule = schedule_for(layout, grids)
    assert sorted(np.concatenate([slots.ravel() for slots in schedule.slot_at])) == list(range(schedule.size))
    assert schedule.basic + sum(wave.stop - wave.start for wave in schedule.waves()) == schedule.size


@given(layout=LAYOUTS, grids=GRIDS)
def test_a_blocks_neighbours_are_earlier_blocks_of_its_plane(layout, grids):
    schedule = schedule_for(layout, grids)
    for wave in schedule.waves():
        neighbours = schedule.neighbours[wave]
        present = neighbours < schedule.size
        assert (neighbours[present] < wave.start).all()
        assert (np.append(schedule.plane, -1)[neighbours] == schedule.plane[wave, None])[present].all()


def test_waves_are_anti_diagonals_across_the_batch():
    schedule = schedule_for("raster", ((3, 4), (3, 3)))
    assert [schedule.plane[wave].tolist() for wave in schedule.waves()] == [[0, 1], [0, 0, 1, 1], [0, 0, 1], [0]]


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("few", [False, True])
def test_numbas_parts_cover_a_batch_and_keep_its_order(count, few):
    shapes = [(4, 4), (8, 4), (4, 4), (4, 4), (9, 9)] * 5
    parts = []

    def doubled(part):
        parts.append(part)
        return [2 * number for number in part]

    with threads(count):
        assert NumbaBackend().map(doubled, range(25), few=few, shapes=shapes) == list(range(0, 50, 2))
    if few:
        assert len(parts) == count
    else:
        assert all(len({shapes[number] for number in part}) == 1 for part in parts)
        assert {len(part) for part in parts} <= {1, 2, 4, 8}
        assert max(map(len, parts)) >= 4
