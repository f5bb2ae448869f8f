"""The planes of `learned` on the engine's waves: pictures and steps to rANS codes, and back."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from torch import Tensor

from smvq_torch.bitstream.lattice_code import LatticeReader, write_picture
from smvq_torch.core.engine import run_waves
from smvq_torch.core.lattice import BLOCK, Lattices, LearnedModel
from smvq_torch.core.schedule import Schedule, grid_of, schedule_for
from smvq_torch.core.threads import parallel_map

if TYPE_CHECKING:
    from smvq_torch.backends.base import LatticeCoder


class CodedPlane(NamedTuple):
    lattices: Lattices
    logits: np.ndarray
    entries: np.ndarray
    levels: np.ndarray  # meaningless for a block whose gain is 0


def lattice_schedule(shapes: Sequence[tuple[int, ...]]) -> Schedule:
    """The upper-right neighbour needs a wavefront of slope 2."""
    return schedule_for("slope2-all", tuple(grid_of(shape, BLOCK) for shape in shapes))


def search_planes(coder: "LatticeCoder", model: LearnedModel, effort: int) -> list[CodedPlane]:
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
    coder: "LatticeCoder", model: LearnedModel, codes: Sequence[bytes], sizes: list[tuple[int, int]]
) -> list[Tensor]:
    reader = LatticeReader(codes)

    def exchange(lattices: Lattices, wave: slice, state: Any) -> tuple[Any, Any]:
        entries, values = reader.read(lattices, coder.to_host(state[1]), coder.schedule.plane[wave])
        return coder.from_host(entries), coder.from_host(values)

    for plane in range(len(coder.samples)):
        coder.begin(plane, None)
        run_waves(coder, coder.schedule.waves(), partial(exchange, model.plane(plane).lattices))
    reader.finish()
    return coder.pictures(sizes)
