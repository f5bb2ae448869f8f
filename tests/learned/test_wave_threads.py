import threading
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smvq_torch.learned import wave_threads
from smvq_torch.side_match.schedule import schedule_for

WAVES = [slice(k, k + 1) for k in range(20)]


class Watcher:
    """Fails if a block starts before a neighbour has ended."""

    def __init__(self, schedule, failing=None):
        self.schedule, self.failing, self.order, self.threads = schedule, failing, [], set()
        self.ended = np.arange(schedule.size + 1) == schedule.size

    def state(self, leg):
        assert self.failing or self.ended[self.schedule.neighbours[leg]].all()
        self.threads.add(threading.get_ident())

    def read(self, leg, state):
        if self.failing and leg.stop > self.failing:
            raise ValueError("damage")
        self.order += range(leg.start, leg.stop)

    def reconstruct(self, leg, state, symbols):
        time.sleep(1e-4 * (leg.start % 3))
        self.ended[leg] = True


@pytest.fixture(autouse=True)
def four_threads(monkeypatch):
    monkeypatch.setattr("torch.get_num_threads", lambda: 4)


@given(
    grids=st.lists(st.tuples(st.integers(1, 9), st.integers(1, 12)), min_size=1, max_size=3), least=st.integers(1, 3)
)
def test_no_block_overtakes_a_neighbour_and_codes_are_read_in_order(grids, least):
    schedule = schedule_for("slope2-all", tuple(grids))
    watcher = Watcher(schedule)
    wave_threads.run_waves_on_threads(watcher, schedule, least, watcher.read)
    assert watcher.order == list(range(schedule.size)) and watcher.ended.all()


def test_an_error_ends_every_thread():
    schedule = schedule_for("slope2-all", ((12, 20),))
    watcher = Watcher(schedule, failing=150)
    with pytest.raises(ValueError, match="damage"):
        wave_threads.run_waves_on_threads(watcher, schedule, 1, watcher.read)
    assert len(watcher.threads) > 1


def test_a_chasing_step_never_overtakes():
    led = []
    followed = []

    def lead(wave):
        time.sleep(1e-3)
        led.append(wave)

    wave_threads.pipeline_waves([lead, lambda wave: followed.append(wave in led)], WAVES)
    assert led == WAVES
    assert followed == [True] * len(WAVES)


def test_an_error_in_the_leading_step_ends_both():
    def lead(wave):
        time.sleep(1e-3)
        if wave.start == 5:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        wave_threads.pipeline_waves([lead, lambda wave: None], WAVES)
