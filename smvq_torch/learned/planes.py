"""The planes of `learned` on the engine's waves: pictures and plans to rANS codes, and back."""

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np
from torch import Tensor

from smvq_torch.learned.block_code import CodedPlane, LatticeReader, write_code
from smvq_torch.learned.kernels.protocol import A, Chosen, Expected, LatticeCoder
from smvq_torch.learned.lattice import LearnedModel, PlaneModel
from smvq_torch.learned.layout import Layout
from smvq_torch.runtime.threads import parallel_map
from smvq_torch.waves.loop import run_waves


def search_planes(coder: LatticeCoder[A], model: LearnedModel, effort: int) -> list[CodedPlane]:
    """Encode the pictures that the coder has loaded."""
    planes = []
    for plane in range(coder.layout.planes):
        coder.begin(plane, effort)
        run_waves(coder, coder.layout.schedule(plane).waves())
        results = coder.logits, coder.stages[plane > 0].entries[plane], coder.levels, coder.buckets
        planes.append(CodedPlane(model.plane(plane).lattices, *map(coder.to_host, results)))
    return planes


def write_codes(planes: list[CodedPlane], layout: Layout) -> list[list[bytes]]:
    """Each picture's rANS codes."""
    codes = iter(parallel_map(partial(write_code, planes), layout.code_slots()))
    return [list(itertools.islice(codes, plan.code_count)) for plan in layout.plans]


def read_codes(coder: LatticeCoder[A], model: LearnedModel, codes: Sequence[bytes]) -> list[Tensor]:
    """`codes` are those of every picture, in order."""
    reader = LatticeReader(codes)

    def exchange(plane: PlaneModel, owners: np.ndarray, wave: slice, state: Expected[A]) -> Chosen[A]:
        logits, hints = coder.for_reader(state)
        entries, values = reader.read(plane, logits, hints, coder.settings.emphases[wave], owners[wave])
        return Chosen(coder.from_host(entries), coder.from_host(values))

    for plane in range(coder.layout.planes):
        coder.begin(plane, None)
        read = partial(exchange, model.plane(plane), coder.layout.owners(plane))
        run_waves(coder, coder.layout.schedule(plane).waves(), read)
    reader.finish()
    return coder.pictures()
