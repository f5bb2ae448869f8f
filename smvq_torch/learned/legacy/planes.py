"""Runs the wave loop over each plane of a batch, to turn pictures and plans into rANS codes, and back."""

import copy
import itertools
from collections.abc import Callable, Sequence
from functools import partial

from smvq_torch.bitstream.intervals import write_code
from smvq_torch.learned.legacy.kernels.protocol import A, Chosen, Expected, PlaneCoder, Reader, Searched
from smvq_torch.runtime.threads.pool import parallel_map, thread_count
from smvq_torch.waves.loop import run_waves
from smvq_torch.waves.relay import chase_waves, relay_waves

_NARROW = 6  # times `least_blocks`: chroma waves under this gain more from a thread for each plane than from a relay


def _run_plane(coder: PlaneCoder[A], plane: int, read: Callable[[slice, Expected[A]], Chosen[A]] | None = None) -> None:
    schedule = coder.layout.schedule(plane)
    if coder.least_blocks:
        relay_waves(coder, schedule, coder.least_blocks, read)
    else:
        run_waves(coder, schedule.waves(), read)


def search_planes(coder: PlaneCoder[A], effort: int) -> list[Searched[A]]:
    """Encode the pictures that the coder has loaded."""
    planes = []
    for plane in range(coder.layout.planes):
        coder.begin(plane, effort)
        _run_plane(coder, plane)
        planes.append(Searched(coder.logits, coder.stages[plane > 0].entries[plane], coder.levels, coder.buckets))
    return planes


def write_codes(coder: PlaneCoder[A], planes: list[Searched[A]]) -> list[list[bytes]]:
    """Each picture's rANS codes."""
    codes = iter(parallel_map(write_code, coder.intervals(planes)))
    return [list(itertools.islice(codes, plan.code_count)) for plan in coder.layout.plans]


def _chroma_at_once(coder: PlaneCoder[A]) -> bool:
    """The two planes can be read side by side only if they have codes of their own."""
    apart = all(plan.lanes > 1 for plan in coder.layout.plans)
    return apart and thread_count() > 1 and coder.layout.schedule(1).widest < _NARROW * coder.least_blocks


def _read_chroma_at_once(first: PlaneCoder[A], reader: Reader[A]) -> None:
    second = copy.copy(first)  # it shares the stages
    second.begin(2, None)

    def read_wave(coder: PlaneCoder[A], wave: slice) -> None:
        run_waves(coder, [wave], partial(reader.read, coder))

    chase_waves([partial(read_wave, first), partial(read_wave, second)], first.layout.schedule(1).waves())


def read_codes(coder: PlaneCoder[A], codes: Sequence[bytes]) -> None:
    """`codes` are those of every picture, in order."""
    reader = coder.reader(codes)
    for plane in range(coder.layout.planes):
        coder.begin(plane, None)
        if plane == 1 and _chroma_at_once(coder):
            _read_chroma_at_once(coder, reader)
            break
        _run_plane(coder, plane, partial(reader.read, coder))
    reader.finish()
