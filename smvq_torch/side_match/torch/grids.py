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
    in_raster = grids.flatten(0, 2)
    slots = raster_slots(schedule, grids.device).long()
    return in_raster.new_empty(in_raster.shape).index_copy_(0, slots, in_raster)


def _run(coder: TorchStateCoder, width: int) -> Tensor:
    """Run the coder's waves, and return the indices in raster order.

    A step holds `width` numbers for each block, so a long wave is cut into parts.
    """
    device = coder.ranker.device
    step = rows_at_once(width, device)
    for wave in coder.waves():
        parts = [slice(start, min(start + step, wave.stop)) for start in range(wave.start, wave.stop, step)]
        run_waves(coder, parts)
    return coder.index.index_select(0, raster_slots(coder.schedule, device))


def _has_host_data(tensor: Tensor) -> bool:
    """Whether numpy can read the tensor. It cannot on a GPU, or while torch is tracing or transforming it."""
    try:
        return tensor.is_cpu and type(tensor) is Tensor and bool(tensor.data_ptr())
    except RuntimeError:
        return False


def _on_numba(blocks: Tensor, codewords: Codewords, ranker: DistortionRanker) -> Tensor | None:
    """Find the indices in a numba kernel. Returns None unless keys are tabulated and the state codebook is small."""
    if ranker.tables is None or not ranker.keys_differ:
        return None
    from smvq_torch.side_match.numba import grids as kernels

    if ranker.size > kernels.MOST_STATE_SIZE:
        return None
    indices = blocks.new_empty(blocks.shape[:3], dtype=torch.int64)
    top_rows = blocks[:, 0].flatten(0, 1)
    left_columns = blocks[:, :, 0].flatten(0, 1)
    indices[:, 0] = codewords.nearest(top_rows).view(len(blocks), -1)
    indices[:, :, 0] = codewords.nearest(left_columns).view(len(blocks), -1)
    kernels.fill_grids(
        tables=[table.contiguous().numpy() for table in ranker.tables],
        codebook=codewords.words.double().contiguous().numpy(),
        size=ranker.size,
        blocks=blocks.double().contiguous().numpy(),
        indices=indices.numpy(),
    )
    return indices


def _nearest_without_ties(blocks: Tensor, codewords: Codewords) -> Tensor | None:
    """Returns each block's nearest codeword, or None if some block may have two.

    Where a state codebook holds every codeword, its order only breaks ties. So without any, no wave is needed.
    """
    found = []
    for part in blocks.flatten(0, 2).split(rows_at_once(len(codewords.words), blocks.device)):
        least = codewords.distances(part).topk(2, largest=False)
        margin = least.values.diff()[:, 0]
        magnitude = codewords.norms.max() + least.values[:, 0].abs()
        if not (margin > _TIE * magnitude).all():
            return None
        found.append(least.indices[:, 0])
    return torch.cat(found).view(blocks.shape[:3])


@torch.no_grad()
def find_indices(blocks: Tensor, codebook: Tensor, ranker: DistortionRanker | None) -> Tensor:
    """Returns the int64 indices (n, rows, columns) of blocks (n, rows, columns, C b b) in a codebook (N, C, b, b).

    Without a ranker it is plain VQ.
    """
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
    coder = TorchStateCoder(ranker, schedule, chooser)
    width = max(ranker.count, ranker.size * blocks.shape[3])  # a block's keys, or the samples of its candidates
    return _run(coder, width).view(shape)


@torch.no_grad()
def to_ranks(indices: Tensor, ranker: DistortionRanker) -> Tensor:
    """Replace each index by its rank, but for those of the top row and the left column.

    All neighbours are known, so this takes one wave.
    """
    ranks = indices.clone()
    inner = indices[:, 1:, 1:]
    if inner.numel():
        upper, left = indices[:, :-1, 1:], indices[:, 1:, :-1]
        states = upper * ranker.span + left
        ranks[:, 1:, 1:] = ranker.ranks_of(states.flatten(), inner.flatten()).view(inner.shape)
    return ranks


@torch.no_grad()
def from_ranks(ranks: Tensor, ranker: DistortionRanker) -> Tensor:
    """Returns the indices that `to_ranks` made these ranks from. No rank may reach the ranker's size."""
    schedule = _schedule(ranks)
    symbols = _by_slot(ranks, schedule)
    symbols[: schedule.basic] += ranker.size
    coder = TorchStateCoder(ranker, schedule, symbols)
    return _run(coder, width=ranker.count).view(ranks.shape)
