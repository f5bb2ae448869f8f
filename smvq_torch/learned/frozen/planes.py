"""Runs the wave loop over each plane of a batch, to turn pictures and plans into rANS codes, and back."""

import copy
import itertools
from collections.abc import Callable, Sequence
from functools import partial

from smvq_torch._runtime.threads.pool import parallel_map, thread_count
from smvq_torch.learned.frozen.intervals import write_code
from smvq_torch.learned.frozen.kernels.numba.block_code import CodeReader
from smvq_torch.learned.frozen.kernels.numba.coder import NumbaCoder
from smvq_torch.learned.frozen.kernels.records import Chosen, Expected, Searched
from smvq_torch.learned.frozen.layout import Layout
from smvq_torch.learned.wave_threads import pipeline_waves, run_waves_on_threads
from smvq_torch.side_match.loop import run_waves

_NARROW = 6  # times `least_blocks`: chroma waves under this gain more from a thread for each plane than from a relay


class _Reader:
    """Reads the rANS codes of a batch, a wave at a time."""

    def __init__(self, layout: Layout, codes: Sequence[bytes]) -> None:
        self.codes, self.owners = CodeReader(codes), [layout.owners(plane) for plane in range(layout.planes)]

    def read(self, coder: NumbaCoder, wave: slice, state: Expected) -> Chosen:
        blocks = state.logits, state.hints, coder.settings.weighting_strengths[wave], self.owners[coder.plane][wave]
        return Chosen(*self.codes.read(coder.model.plane(coder.plane), *blocks))


def _run_plane(coder: NumbaCoder, plane: int, read: Callable[[slice, Expected], Chosen] | None = None) -> None:
    run_waves_on_threads(coder, coder.layout.schedule(plane), coder.least_blocks, read)


def search_planes(coder: NumbaCoder, effort: int) -> list[Searched]:
    """Encode the pictures that the coder has loaded."""
    planes = []
    for plane in range(coder.layout.planes):
        coder.begin(plane, effort)
        _run_plane(coder, plane)
        planes.append(Searched(coder.logits, coder.stages[plane > 0].entries[plane], coder.levels, coder.buckets))
    return planes


def write_codes(coder: NumbaCoder, planes: list[Searched]) -> list[list[bytes]]:
    """Each picture's rANS codes."""
    codes = iter(parallel_map(write_code, coder.intervals(planes)))
    return [list(itertools.islice(codes, plan.code_count)) for plan in coder.layout.plans]


def _chroma_at_once(coder: NumbaCoder) -> bool:
    """The two planes can be read side by side only if they have codes of their own."""
    apart = all(plan.lanes > 1 for plan in coder.layout.plans)
    return apart and thread_count() > 1 and coder.layout.schedule(1).widest < _NARROW * coder.least_blocks


def _read_chroma_at_once(first: NumbaCoder, reader: _Reader) -> None:
    second = copy.copy(first)  # it shares the stages
    second.begin(2, None)

    def read_wave(coder: NumbaCoder, wave: slice) -> None:
        run_waves(coder, [wave], partial(reader.read, coder))

    pipeline_waves([partial(read_wave, first), partial(read_wave, second)], first.layout.schedule(1).waves())


def read_codes(coder: NumbaCoder, codes: Sequence[bytes]) -> None:
    """`codes` are those of every picture, in order."""
    reader = _Reader(coder.layout, codes)
    for plane in range(coder.layout.planes):
        coder.begin(plane, None)
        if plane == 1 and _chroma_at_once(coder):
            _read_chroma_at_once(coder, reader)
            break
        _run_plane(coder, plane, partial(reader.read, coder))
    reader.codes.finish()
