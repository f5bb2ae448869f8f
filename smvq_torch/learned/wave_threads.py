"""Runs one schedule's waves on several threads, each of which waits only for its blocks' neighbours.

Each wave is cut into segments, which the threads take in order. A segment waits only for those that hold its
neighbours, so the top of a wave starts while the bottom of the last is still under way, and a thread seldom sleeps.
"""

import itertools
import threading
from collections.abc import Callable, Sequence

import numpy as np

from smvq_torch._runtime.threads.pool import parallel_map, thread_count
from smvq_torch.side_match.loop import State, WaveCoder, WaveSymbols, run_waves
from smvq_torch.side_match.schedule import Schedule


def _segments(schedule: Schedule, least: int, most_parts: int) -> list[slice]:
    """Cut each wave into at most `most_parts` even segments, of at least `least` slots if it has so many."""
    segments: list[slice] = []
    for wave in schedule.waves():
        count = wave.stop - wave.start
        parts = min(max(count // least, 1), most_parts)
        edges = [wave.start + count * k // parts for k in range(parts + 1)]
        segments += [slice(start, stop) for start, stop in itertools.pairwise(edges)]
    return segments


def _needs(schedule: Schedule, segments: list[slice]) -> list[range]:
    """Return the segments that each one waits for: from the first that holds a neighbour of its own to the last."""
    starts = np.array([segment.start for segment in segments])
    slots = schedule.neighbours.ravel()
    places = starts * schedule.neighbours.shape[1]
    first = np.minimum.reduceat(slots, places)  # a missing neighbour is the greatest slot
    last = np.maximum.reduceat(np.where(slots < schedule.size, slots, -1), places)
    lows = starts.searchsorted(first, "right").tolist()
    highs = starts.searchsorted(last, "right").tolist()
    return [range(max(low - 1, 0), high) for low, high in zip(lows, highs, strict=True)]


def run_waves_on_threads(
    coder: WaveCoder[State, WaveSymbols],
    schedule: Schedule,
    least: int,
    read: Callable[[slice, State], WaveSymbols] | None = None,
) -> None:
    """Do as `run_waves` does, for a coder whose steps may run at once on different slots.

    `read` sees the slots in order. Fewer than `least` blocks are not worth a thread.
    """
    if thread_count() == 1 or schedule.widest < 2 * least:
        run_waves(coder, schedule.waves(), read)
        return
    segments = _segments(schedule, least, thread_count() + 1)
    needs = _needs(schedule, segments)
    taken = [_Gate() for _ in segments]  # each opens when its segment's symbols have been read
    done = [_Gate() for _ in segments]

    def run(number: int) -> None:
        def read_in_turn(segment: slice, state: State) -> WaveSymbols:
            assert read is not None
            if number:
                taken[number - 1].wait()
            symbols = read(segment, state)
            taken[number].open()
            return symbols

        try:
            for earlier in needs[number]:
                done[earlier].wait()
            run_waves(coder, [segments[number]], None if read is None else read_in_turn)
        finally:  # after an error too, so that no thread waits for ever
            taken[number].open()
            done[number].open()

    parallel_map(run, range(len(segments)), spread=True)


def pipeline_waves(steps: Sequence[Callable[[slice], None]], waves: Sequence[slice]) -> None:
    """Take each step through all the waves, on a thread of its own, and never ahead of the step before."""
    done = [[_Gate() for _ in waves] for _ in steps]

    def run(number: int) -> None:
        try:
            for place, wave in enumerate(waves):
                if number:
                    done[number - 1][place].wait()
                steps[number](wave)
                done[number][place].open()
        finally:
            for gate in done[number]:
                gate.open()

    parallel_map(run, range(len(steps)), spread=True)


class _Gate:
    """A `threading.Event` that is far cheaper to make and to set. One thread opens it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._is_open = False
        self._lock.acquire()

    def open(self) -> None:
        if not self._is_open:
            self._is_open = True
            self._lock.release()

    def wait(self) -> None:
        if not self._is_open:
            with self._lock:
                pass
