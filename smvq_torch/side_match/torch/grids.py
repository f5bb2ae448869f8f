"""Side match on a batch of equal grids and a codebook of floats: from blocks to indices, and to and from ranks.

Each wave runs over the whole batch on its tensors' device, and none waits for the host.
"""

import torch
from torch import Tensor

from smvq_torch.side_match.distortions import Distortion, find_distortion
from smvq_torch.side_match.loop import run_waves
from smvq_torch.side_match.schedule import Schedule, schedule_for
from smvq_torch.side_match.states import NEAREST
from smvq_torch.side_match.torch.ranking import DistortionRanker
from smvq_torch.side_match.torch.search import Chooser, Codewords, rows_at_once
from smvq_torch.side_match.torch.state_coder import TorchStateCoder, raster_slots


def _schedule(grids: Tensor) -> Schedule:
    count, rows, columns = grids.shape[:3]
    return schedule_for("raster", ((rows, columns),) * count)


def _by_slot(grids: Tensor, schedule: Schedule) -> Tensor:
    rows = grids.flatten(0, 2)
    return rows.new_empty(rows.shape).index_copy_(0, raster_slots(schedule, grids.device).long(), rows)


def _run(coder: TorchStateCoder, width: int) -> Tensor:
    """The indices in raster order. A step holds `width` numbers for each block, so a long wave is cut into parts."""
    device = coder.ranker.device
    step = rows_at_once(width, device)
    for wave in coder.waves():
        run_waves(coder, (slice(start, min(start + step, wave.stop)) for start in range(wave.start, wave.stop, step)))
    return coder.index.index_select(0, raster_slots(coder.schedule, device))


@torch.no_grad()
def find_indices(blocks: Tensor, codebook: Tensor, state_size: int | None, distortion: str | Distortion) -> Tensor:
    """(n, rows, columns, C b b) and (N, C, b, b) -> int64 (n, rows, columns)."""
    shape, codewords = blocks.shape[:3], Codewords(codebook.flatten(1))
    if not shape.numel():
        return blocks.new_empty(shape, dtype=torch.int64)
    if state_size is None:
        return codewords.nearest(blocks.flatten(0, 2)).view(shape)
    schedule = _schedule(blocks)
    chooser = Chooser(codewords, state_size, NEAREST, _by_slot(blocks, schedule), schedule.widest)
    coder = TorchStateCoder(DistortionRanker(codebook, find_distortion(distortion), state_size), schedule, chooser)
    return _run(coder, max(len(codebook), state_size * blocks.shape[3])).view(shape)


@torch.no_grad()
def to_ranks(indices: Tensor, codebook: Tensor, distortion: Distortion) -> Tensor:
    """The top row and the left column keep their index. All neighbours are known, so this takes one wave."""
    ranks, inner = indices.clone(), indices[:, 1:, 1:]
    if inner.numel():
        ranker = DistortionRanker(codebook, distortion, len(codebook))
        states = indices[:, :-1, 1:] * ranker.span + indices[:, 1:, :-1]
        ranks[:, 1:, 1:] = ranker.ranks_of(states.flatten(), inner.flatten()).view(inner.shape)
    return ranks


@torch.no_grad()
def from_ranks(ranks: Tensor, codebook: Tensor, distortion: Distortion, state_size: int) -> Tensor:
    """The inverse of `to_ranks`. No rank may reach `state_size`."""
    schedule = _schedule(ranks)
    symbols = _by_slot(ranks, schedule)
    symbols[: schedule.basic] += state_size
    coder = TorchStateCoder(DistortionRanker(codebook, distortion, state_size), schedule, symbols)
    return _run(coder, len(codebook)).view(ranks.shape)
