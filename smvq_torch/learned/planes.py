"""The planes of `learned` on the engine's waves: pictures and steps to rANS codes, and back."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from torch import Tensor

from smvq_torch.learned.block_code import CodedPlane, LatticeReader, write_picture
from smvq_torch.learned.kernels.protocol import A, Chosen, Expected, LatticeCoder
from smvq_torch.learned.lattice import Lattices, LearnedModel
from smvq_torch.learned.slots import BLOCK
from smvq_torch.runtime.threads import parallel_map
from smvq_torch.waves.loop import run_waves
from smvq_torch.waves.schedule import Schedule, Size, grid_of, schedule_for


def lattice_schedule(shapes: Sequence[tuple[int, ...]]) -> Schedule:
    """The upper-right neighbour needs a wavefront of slope 2."""
    return schedule_for("slope2-all", tuple(grid_of(shape, BLOCK) for shape in shapes))


def search_planes(coder: LatticeCoder[A], model: LearnedModel, effort: int) -> list[CodedPlane]:
    """Encode the pictures that the coder has loaded."""
    planes = []
    for plane in range(len(coder.samples)):
        coder.begin(plane, effort)
        run_waves(coder, coder.schedule.waves())
        results = (coder.to_host(array) for array in (coder.logits, coder.entries[plane], coder.levels))
        planes.append(CodedPlane(model.plane(plane).lattices, *results))
    return planes


def write_codes(planes: list[CodedPlane], schedule: Schedule) -> list[bytes]:
    slots = np.arange(schedule.size, dtype=np.int32)
    return parallel_map(lambda own: write_picture(planes, slots[own]), schedule.slots)


def read_codes(
    coder: LatticeCoder[A], model: LearnedModel, codes: Sequence[bytes], sizes: Sequence[Size]
) -> list[Tensor]:
    reader = LatticeReader(codes)

    def exchange(lattices: Lattices, wave: slice, state: Expected[A]) -> Chosen[A]:
        entries, values = reader.read(lattices, coder.to_host(state.logits), coder.schedule.plane[wave])
        return Chosen(coder.from_host(entries), coder.from_host(values))

    for plane in range(len(coder.samples)):
        coder.begin(plane, None)
        run_waves(coder, coder.schedule.waves(), partial(exchange, model.plane(plane).lattices))
    reader.finish()
    return coder.pictures(sizes)
