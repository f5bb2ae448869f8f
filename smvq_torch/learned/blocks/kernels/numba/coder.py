"""Encoding and decoding one picture's planes on the CPU."""

from collections.abc import Iterator, Sequence

import numpy as np

from smvq_torch.bitstream.rans import LOW, unseal
from smvq_torch.errors import StreamError
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.efforts import Effort
from smvq_torch.learned.blocks.kernels.numba.analysis import Encoding
from smvq_torch.learned.blocks.kernels.numba.memory import Plane, pack, pack_analysis
from smvq_torch.learned.blocks.kernels.numba.partition import search_areas
from smvq_torch.learned.blocks.kernels.numba.planes import next_plane, repeat_edges
from smvq_torch.learned.blocks.kernels.numba.read import read_plane
from smvq_torch.learned.blocks.model import BlockModel
from smvq_torch.learned.blocks.tables import prices
from smvq_torch.learned.kernels.numba.planes import halved, to_samples
from smvq_torch.learned.plan import Plan
from smvq_torch.runtime.memory.kept import kept

_packed, _packed_analysis, _prices = kept(pack), kept(pack_analysis), kept(prices)


def _source(pixels: np.ndarray, plane: Plane) -> np.ndarray:
    samples = to_samples(pixels, plane.number, c.AREA_SIDE << plane.shrink)
    for _ in range(plane.shrink):
        samples = halved(samples)
    return samples


def search_planes(
    model: BlockModel, plan: Plan, pixels: np.ndarray, effort: Effort, rate_weight: int
) -> Iterator[Encoding]:
    """Encode each plane of uint8 (C, H, W) pixels."""
    planes: list[Plane] = []
    for _ in range(plan.planes):
        plane = next_plane(model, plan, planes)
        levels = np.empty((*plane.steps.shape, c.AREA_SIDE**2), np.int16)
        tables = _packed(model), _packed_analysis(model), _prices(model, rate_weight)
        encoding = Encoding(*tables, effort, plane, _source(pixels, plane), levels)
        search_areas(encoding, *np.indices(plane.steps.shape).reshape(2, -1))
        repeat_edges(plane)
        planes.append(plane)
        yield encoding


def read_planes(model: BlockModel, plan: Plan, codes: Sequence[bytes]) -> list[Plane]:
    states, parts = zip(*map(unseal, codes), strict=True)
    ends = np.cumsum([len(part) for part in parts])
    cursors, words = np.stack([states, np.append(0, ends[:-1])], 1), np.concatenate(parts)
    planes: list[Plane] = []
    for _ in range(plan.planes):
        planes.append(next_plane(model, plan, planes))
        read_plane(_packed(model), planes[-1], words, cursors)
        repeat_edges(planes[-1])
    if (cursors[:, 0] != LOW).any() or (cursors[:, 1] != ends - 1).any():
        raise StreamError("damaged stream: its code does not end where the picture does")
    return planes
