"""The third generation's block coder on the CPU, a picture at a time. Threads may share a picture's rows."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from torch import Tensor

from smvq_torch._runtime.devices.transfer import contiguous_array
from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.threads.pool import parallel_map, thread_count
from smvq_torch.entropy.coders.paired_rans import check_ends, has_overrun, open_lanes
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.efforts import EFFORTS, Effort
from smvq_torch.learned.blocks.kernels.numba.analysis import Encoding
from smvq_torch.learned.blocks.kernels.numba.buffers import Plane, Superblocks, pack, pack_analysis
from smvq_torch.learned.blocks.kernels.numba.planes import first_plane, for_kernels, next_plane, repeat_edges
from smvq_torch.learned.blocks.kernels.numba.quadtree import search_superblocks
from smvq_torch.learned.blocks.kernels.numba.read import read_superblocks
from smvq_torch.learned.blocks.kernels.numba.write import row_steps
from smvq_torch.learned.blocks.lanes import HostLanes, Steps
from smvq_torch.learned.blocks.model import BlockModel
from smvq_torch.learned.blocks.tables import prices_for
from smvq_torch.learned.kernels.numba.samples import downscaled_plane
from smvq_torch.learned.plan import Plan
from smvq_torch.learned.stages import Decoded, SearchSettings
from smvq_torch.learned.wave_threads import pipeline_waves

_ENCODED_RUN, _DECODED_RUN = 4, 24  # superblocks that are worth a call from a thread
packed_model = cached(pack)
_packed_analysis = cached(pack_analysis)


def _in_pipeline(code: Callable[[Superblocks], None], rows: int, columns: int, run: int) -> None:
    """Code a plane on several threads. Each row of superblocks follows the one above, a run at a time."""

    def code_run(row: int, part: slice) -> None:
        # A row's run ends a superblock short of the run above it.
        left = max(part.start - row, 0)
        right = min(part.stop - row, columns)
        if left < right:
            code(Superblocks(top=row, bottom=row + 1, left=left, right=right))

    parts = [slice(start, start + run) for start in range(0, columns + rows, run)]
    pipeline_waves([partial(code_run, row) for row in range(rows)], parts)


def _over_superblocks(code: Callable[[Superblocks], None], plane: Plane, run: int, threaded: bool) -> None:
    """Code a whole plane, and then repeat its edges."""
    rows, columns = plane.steps.shape
    if threaded and columns >= 2 * run and thread_count() > 1:
        _in_pipeline(code, rows, columns, run)
    else:
        code(Superblocks(top=0, bottom=rows, left=0, right=columns))
    if plane.samples.shape[1:] != (plane.height, plane.width):
        repeat_edges(plane)


def empty_planes(model: BlockModel, plan: Plan, keeps_residual: bool) -> Iterator[Plane]:
    """Yield a picture's empty planes. Each must be coded before the next is taken."""
    tables = packed_model(model)
    plan = for_kernels(plan)
    plane = first_plane(tables, plan, int(keeps_residual))
    yield plane
    for _ in range(plan.planes - 1):
        plane = next_plane(tables, plan, plane)
        yield plane


def encodings(model: BlockModel, plan: Plan, pixels: np.ndarray, effort: Effort, rate_share: int) -> Iterator[Encoding]:
    """Yield an `Encoding` for each plane of uint8 (C, H, W) pixels. Each must be searched before the next is taken."""
    packed = packed_model(model)
    analysis = _packed_analysis(model)
    prices = prices_for(model, rate_share)
    for plane in empty_planes(model, plan, keeps_residual=False):
        source = downscaled_plane(pixels, plane.number, c.SUPERBLOCK_SIDE, plane.downscale)
        levels = np.empty((*plane.steps.shape, c.SUPERBLOCK_SIDE**2), np.int16)
        yield Encoding(packed, analysis, prices, effort, plane, source, levels)


def search_planes(
    model: BlockModel, plan: Plan, pixels: np.ndarray, effort: Effort, rate_share: int
) -> Iterator[Encoding]:
    """Encode each plane of uint8 (C, H, W) pixels."""
    for encoding in encodings(model, plan, pixels, effort, rate_share):
        _over_superblocks(partial(search_superblocks, encoding), encoding.plane, _ENCODED_RUN, threaded=True)
        yield encoding


def threads_would_help(plan: Plan) -> bool:
    """Return whether one picture is wide enough to be decoded faster on several threads, and there are several."""
    return plan.size[1] >= _DECODED_RUN * c.SUPERBLOCK_SIDE and thread_count() > 1


def steps_of(encoding: Encoding) -> list[np.ndarray]:
    """Return the steps of each row of superblocks in a plane that has been searched."""
    return parallel_map(partial(row_steps, encoding), range(len(encoding.plane.steps)))


def read_planes(model: BlockModel, plan: Plan, codes: Sequence[bytes], keeps_residual: bool) -> list[Plane]:
    data, cursors, ends = open_lanes(codes)
    planes: list[Plane] = []
    for plane in empty_planes(model, plan, keeps_residual):
        planes.append(plane)
        # With a lane for each thread, a row's lane is free by the time that a thread takes the row.
        read = partial(read_superblocks, packed_model(model), plane, data, cursors)
        _over_superblocks(read, plane, _DECODED_RUN, threaded=len(codes) >= thread_count())
        if has_overrun(cursors, data):
            break
    check_ends(cursors.tolist(), ends)
    return planes


def decoded_of(planes: Sequence[Plane]) -> Decoded:
    units = [plane.units[plane.number, c.TOP_BORDER :, c.LEFT_BORDER :] for plane in planes]
    return Decoded(
        planes=[plane.samples[plane.number] for plane in planes],
        gains=[unit[..., c.GAIN_FIELD] for unit in units],
        residual=planes[0].residual if len(planes[0].residual) else None,
        sizes=[unit[..., c.SIZE_FIELD] for unit in units],
        modes=[unit[..., c.MODE_TAG] for unit in units],
        steps=[plane.steps for plane in planes],
    )


class NumbaBlocks(HostLanes):
    """A `stages.BlockCoder` on the CPU."""

    def __init__(self, model: BlockModel, keeps_residual: bool) -> None:
        self.model = model
        self.keeps_residual = keeps_residual

    def steps(self, pixels: Sequence[Tensor], plans: Sequence[Plan], search: SearchSettings) -> Iterator[Steps]:
        effort = EFFORTS[search.effort]
        for pixel, plan in zip(pixels, plans, strict=True):
            planes = search_planes(self.model, plan, contiguous_array(pixel), effort, search.rate_share)
            yield [steps_of(encoding) for encoding in planes]

    def decode(self, plans: Sequence[Plan], codes: Sequence[Sequence[bytes]]) -> list[Decoded]:
        pairs = zip(plans, codes, strict=True)
        return [decoded_of(read_planes(self.model, plan, lanes, self.keeps_residual)) for plan, lanes in pairs]
