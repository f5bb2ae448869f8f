"""Side match on a batch of equal grids and a codebook of floats: from blocks to indices, and to and from ranks.

Each wave runs over the whole batch on its tensors' device, and none waits for the host.
"""

import torch
from torch import Tensor

from smvq_torch.side_match.loop import run_waves
from smvq_torch.side_match.schedule import Schedule, schedule_for
from smvq_torch.side_match.states import NEAREST
from smvq_torch.side_match.torch.ranking import DistortionRanker
from smvq_torch.side_match.torch.search import Chooser, Codewords, rows_at_once
from smvq_torch.side_match.torch.state_coder import TorchStateCoder, raster_slots

_TIE = 1e-12  # as a share of their size, two distances that are nearer than this may be equal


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


def _has_host_data(tensor: Tensor) -> bool:
    """Not so a GPU's tensor, or one that torch is tracing or transforming."""
    try:
        return tensor.is_cpu and type(tensor) is Tensor and bool(tensor.data_ptr())
    except RuntimeError:
        return False


def _on_numba(blocks: Tensor, codewords: Codewords, ranker: DistortionRanker) -> Tensor | None:
    """The CPU's fast case: tables of keys, and a small state codebook."""
    if ranker.tables is None or not ranker.keys_differ:
        return None
    from smvq_torch.side_match.numba import grids as kernels

    if ranker.size > kernels.MOST_STATE_SIZE:
        return None
    indices = blocks.new_empty(blocks.shape[:3], dtype=torch.int64)
    indices[:, 0] = codewords.nearest(blocks[:, 0].flatten(0, 1)).view(len(blocks), -1)
    indices[:, :, 0] = codewords.nearest(blocks[:, :, 0].flatten(0, 1)).view(len(blocks), -1)
    words, wide = (tensor.double().contiguous().numpy() for tensor in (codewords.words, blocks))
    kernels.fill_grids(
        [table.contiguous().numpy() for table in ranker.tables], words, ranker.size, wide, indices.numpy()
    )
    return indices


def _nearest_without_ties(blocks: Tensor, codewords: Codewords) -> Tensor | None:
    """Where a state codebook holds every codeword, its order only breaks ties. So without any, no wave is needed."""
    found = []
    for part in blocks.flatten(0, 2).split(rows_at_once(len(codewords.words), blocks.device)):
        least = codewords.distances(part).topk(2, largest=False)
        if not (least.values.diff()[:, 0] > _TIE * (codewords.norms.max() + least.values[:, 0].abs())).all():
            return None
        found.append(least.indices[:, 0])
    return torch.cat(found).view(blocks.shape[:3])


@torch.no_grad()
def find_indices(blocks: Tensor, codebook: Tensor, ranker: DistortionRanker | None) -> Tensor:
    """(n, rows, columns, C b b) and (N, C, b, b) -> int64 (n, rows, columns). Without a ranker it is plain VQ."""
    shape = blocks.shape[:3]
    codewords = Codewords(codebook.flatten(1))
    if not shape.numel():
        return blocks.new_empty(shape, dtype=torch.int64)
    if ranker is None:
        return codewords.nearest(blocks.flatten(0, 2)).view(shape)
    if _has_host_data(blocks) and _has_host_data(codewords.words):
        found = _on_numba(blocks, codewords, ranker)
        if found is None and ranker.size == ranker.count > 1:
            found = _nearest_without_ties(blocks, codewords)
        if found is not None:
            return found
    schedule = _schedule(blocks)
    chooser = Chooser(codewords, ranker.size, NEAREST, _by_slot(blocks, schedule), schedule.widest)
    return _run(TorchStateCoder(ranker, schedule, chooser), max(ranker.count, ranker.size * blocks.shape[3])).view(
        shape
    )


@torch.no_grad()
def to_ranks(indices: Tensor, ranker: DistortionRanker) -> Tensor:
    """The top row and the left column keep their index. All neighbours are known, so this takes one wave."""
    ranks = indices.clone()
    inner = indices[:, 1:, 1:]
    if inner.numel():
        states = indices[:, :-1, 1:] * ranker.span + indices[:, 1:, :-1]
        ranks[:, 1:, 1:] = ranker.ranks_of(states.flatten(), inner.flatten()).view(inner.shape)
    return ranks


@torch.no_grad()
def from_ranks(ranks: Tensor, ranker: DistortionRanker) -> Tensor:
    """The inverse of `to_ranks`. No rank may reach the ranker's size."""
    schedule = _schedule(ranks)
    symbols = _by_slot(ranks, schedule)
    symbols[: schedule.basic] += ranker.size
    return _run(TorchStateCoder(ranker, schedule, symbols), ranker.count).view(ranks.shape)
