"""The third generation's block coder on the CPU, a picture at a time. Threads may share a picture's rows."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from torch import Tensor

from smvq_torch.bitstream.fixed_point import code_lengths
from smvq_torch.bitstream.paired import check_ends, open_lanes, write_steps
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.efforts import EFFORTS, Effort, lanes_for
from smvq_torch.learned.blocks.kernels.numba.analysis import Encoding
from smvq_torch.learned.blocks.kernels.numba.memory import Areas, Plane, pack, pack_analysis
from smvq_torch.learned.blocks.kernels.numba.partition import search_areas
from smvq_torch.learned.blocks.kernels.numba.planes import next_plane, repeat_edges
from smvq_torch.learned.blocks.kernels.numba.read import read_areas
from smvq_torch.learned.blocks.kernels.numba.write import row_steps
from smvq_torch.learned.blocks.model import BlockModel
from smvq_torch.learned.blocks.tables import prices
from smvq_torch.learned.kernels.numba.samples import shrunk_plane
from smvq_torch.learned.planning.plan import Plan
from smvq_torch.learned.planning.tunes import share_of
from smvq_torch.learned.scales import LOG_BITS
from smvq_torch.learned.stages import Coded, Decoded, Search
from smvq_torch.runtime.devices.transfer import contiguous_array
from smvq_torch.runtime.memory.kept import kept
from smvq_torch.runtime.threads.pool import parallel_map, thread_count
from smvq_torch.waves.relay import chase_waves

_ENCODED_RUN, _DECODED_RUN = 4, 24  # areas that are worth a call from a thread
_packed, _packed_analysis, _prices = kept(pack), kept(pack_analysis), kept(prices)


def _over_areas(code: Callable[[Areas], None], plane: Plane, run: int, threaded: bool) -> None:
    """Code a whole plane. On several threads, each row of areas follows the one above, a run at a time."""
    rows, columns = plane.steps.shape
    if not threaded or columns < 2 * run or thread_count() == 1:
        code(Areas(0, rows, 0, columns))
    else:

        def code_run(row: int, part: slice) -> None:
            left, right = max(part.start - row, 0), min(part.stop - row, columns)  # it ends an area short of that above
            if left < right:
                code(Areas(row, row + 1, left, right))

        parts = [slice(start, start + run) for start in range(0, columns + rows, run)]
        chase_waves([partial(code_run, row) for row in range(rows)], parts)
    if plane.samples.shape[1:] != (plane.height, plane.width):
        repeat_edges(plane)


def search_planes(
    model: BlockModel, plan: Plan, pixels: np.ndarray, effort: Effort, rate_share: int
) -> Iterator[Encoding]:
    """Encode each plane of uint8 (C, H, W) pixels."""
    rate_weight = max(share_of(model.calibration.rate_weight, rate_share), 1)
    tables = _packed(model), _packed_analysis(model), _prices(model, rate_weight)
    planes: list[Plane] = []
    for _ in range(plan.planes):
        plane = next_plane(model, plan, planes)
        source = shrunk_plane(pixels, plane.number, c.AREA_SIDE, plane.shrink)
        encoding = Encoding(*tables, effort, plane, source, np.empty((*plane.steps.shape, c.AREA_SIDE**2), np.int16))
        _over_areas(partial(search_areas, encoding), plane, _ENCODED_RUN, threaded=True)
        planes.append(plane)
        yield encoding


def steps_of(encoding: Encoding) -> list[np.ndarray]:
    """For each row of areas."""
    return parallel_map(partial(row_steps, encoding), range(len(encoding.plane.steps)))


def in_lanes(plan: Plan, by_plane: Sequence[Sequence[np.ndarray]]) -> tuple[Plan, list[bytes]]:
    """The plan with its lanes, and their codes."""
    length = sum(int(code_lengths(row[:, 1::2]).sum(dtype=np.int64)) for row in itertools.chain(*by_plane))
    lanes = plan.lanes or lanes_for(length >> LOG_BITS + 3, len(by_plane[0]))
    rows = [[row for plane in by_plane for row in plane[lane::lanes]][::-1] for lane in range(lanes)]
    return plan._replace(lanes=lanes), parallel_map(write_steps, rows)


def read_planes(model: BlockModel, plan: Plan, codes: Sequence[bytes], keeps_residual: bool) -> list[Plane]:
    data, cursors, ends = open_lanes(codes)
    planes: list[Plane] = []
    for _ in range(plan.planes):
        planes.append(next_plane(model, plan, planes, keeps_residual))
        # With a lane for each thread, a row's lane is free by the time that a thread takes the row.
        read = partial(read_areas, _packed(model), planes[-1], data, cursors)
        _over_areas(read, planes[-1], _DECODED_RUN, threaded=len(codes) >= thread_count())
    check_ends(cursors.tolist(), ends)
    return planes


def decoded_of(planes: Sequence[Plane]) -> Decoded:
    units = [plane.units[plane.number, c.TOP_BORDER :, c.LEFT_BORDER :] for plane in planes]
    return Decoded(
        planes=[plane.samples[plane.number] for plane in planes],
        gains=[own[..., c.GAIN_FIELD] for own in units],
        residual=planes[0].residual if len(planes[0].residual) else None,
        sizes=[own[..., c.SIZE_FIELD] for own in units],
        modes=[own[..., c.MODE_TAG] for own in units],
        steps=[plane.steps for plane in planes],
    )


class NumbaBlocks:
    """See `stages.BlockCoder`."""

    def __init__(self, model: BlockModel, keeps_residual: bool) -> None:
        self.model, self.keeps_residual = model, keeps_residual

    def _steps(self, pixels: Tensor, plan: Plan, search: Search) -> list[list[np.ndarray]]:
        planes = search_planes(self.model, plan, contiguous_array(pixels), EFFORTS[search.effort], search.rate_share)
        return list(map(steps_of, planes))

    def encode(self, pixels: Sequence[Tensor], plans: Sequence[Plan], search: Search, decode: bool) -> list[Coded]:
        coded = [in_lanes(plan, self._steps(own, plan, search)) for own, plan in zip(pixels, plans, strict=True)]
        return [Coded(plan, codes, self.decode([plan], [codes])[0] if decode else None) for plan, codes in coded]

    def decode(self, plans: Sequence[Plan], codes: Sequence[Sequence[bytes]]) -> list[Decoded]:
        pairs = zip(plans, codes, strict=True)
        return [decoded_of(read_planes(self.model, plan, own, self.keeps_residual)) for plan, own in pairs]

    def frequencies(self, pixels: Tensor, plan: Plan, search: Search) -> np.ndarray:
        by_plane = self._steps(pixels, plan, search)
        rows = [row for lane in range(plan.lanes) for plane in by_plane for row in plane[lane :: plan.lanes]]
        return np.concatenate(rows)[:, 1::2].ravel()
