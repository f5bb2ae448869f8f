"""The planes of `learned` on the engine's waves: pictures and plans to rANS codes, and back."""

import itertools
from collections.abc import Callable, Sequence

from torch import Tensor

from smvq_torch.learned.block_code import write_code
from smvq_torch.learned.kernels.protocol import A, Chosen, Expected, LatticeCoder, Searched
from smvq_torch.runtime.threads import parallel_map
from smvq_torch.waves.loop import run_waves
from smvq_torch.waves.relay import relay_waves


def _run_plane(
    coder: LatticeCoder[A], plane: int, read: Callable[[slice, Expected[A]], Chosen[A]] | None = None
) -> None:
    schedule = coder.layout.schedule(plane)
    if coder.least_blocks:
        relay_waves(coder, schedule, coder.least_blocks, read)
    else:
        run_waves(coder, schedule.waves(), read)


def search_planes(coder: LatticeCoder[A], effort: int) -> list[Searched[A]]:
    """Encode the pictures that the coder has loaded."""
    planes = []
    for plane in range(coder.layout.planes):
        coder.begin(plane, effort)
        _run_plane(coder, plane)
        planes.append(Searched(coder.logits, coder.stages[plane > 0].entries[plane], coder.levels, coder.buckets))
    return planes


def write_codes(coder: LatticeCoder[A], planes: list[Searched[A]]) -> list[list[bytes]]:
    """Each picture's rANS codes."""
    codes = iter(parallel_map(write_code, coder.intervals(planes)))
    return [list(itertools.islice(codes, plan.code_count)) for plan in coder.layout.plans]


def read_codes(coder: LatticeCoder[A], codes: Sequence[bytes]) -> list[Tensor]:
    """`codes` are those of every picture, in order."""
    reader = coder.reader(codes)
    for plane in range(coder.layout.planes):
        coder.begin(plane, None)
        _run_plane(coder, plane, reader.read)
    reader.finish()
    return coder.pictures()
