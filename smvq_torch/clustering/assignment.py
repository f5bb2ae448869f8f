"""LBG's assignment step: each vector goes to its nearest codeword's cell, and each cell is summed."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.backends import resolve_backend
from smvq_torch._runtime.devices.choice import CPU
from smvq_torch._runtime.triton.trial import Trial
from smvq_torch.images.pattern import pattern

CHUNK = 1 << 20  # numbers held at once on a CPU
_GPU_CHUNK = 32 * CHUNK
_LEAST_RESOLVED = 2**-10  # the least squared distance that float32 resolves, as a share of a squared norm
_ROWS_HELD = 4  # copies of each vector that a chunk holds while it is summed
_EMPTY = -1.0  # stands for the farthest vector's squared error in an empty cell


class CellSums(NamedTuple):
    """What LBG needs to know of each cell. Both have a row for each cell, in float64."""

    sums: Tensor  # of its vectors, then of their squared errors, then their count
    far: Tensor  # its farthest vector, and then that vector's squared error

    def plus(self, other: "CellSums") -> "CellSums":
        other_is_farther = other.far[:, -1:] > self.far[:, -1:]
        return CellSums(self.sums + other.sums, torch.where(other_is_farther, other.far, self.far))


Search = Callable[[Tensor, Tensor], Tensor]  # takes vectors and a codebook, and returns each vector's cell
Partition = Callable[[Tensor], CellSums]  # sums the cells of its own vectors, under a float64 codebook (N, d)
Assignment = Callable[[Tensor, Tensor], Partition]  # takes the vectors (n, d) and their centre (1, d)


def _least_product(vectors: Tensor, codebook: Tensor) -> Tensor:
    half_norms = codebook.square().sum(1) / 2
    distances = torch.addmm(half_norms, vectors, codebook.T, alpha=-1)  # halved, and less a constant for each vector
    if distances.is_cpu:  # numpy's argmin is vectorised, and several times faster than torch's
        return torch.from_numpy(distances.numpy().argmin(1))
    return distances.argmin(1)


def _by_product(vectors: Tensor, codebook: Tensor) -> Tensor:
    """Search by a matrix product.

    Where a vector is far nearer to its codeword than to the origin, float32 cannot tell, and float64 decides.
    """
    cell = _least_product(vectors, codebook)
    if vectors.dtype == torch.float32:
        errors = (vectors - codebook[cell]).square_().sum(1)
        norms = vectors.square().sum(1)
        [doubtful] = (errors < _LEAST_RESOLVED * norms).nonzero(as_tuple=True)
        if len(doubtful):
            cell[doubtful] = _least_product(vectors[doubtful].double(), codebook.double())
    return cell


def _by_doubles(vectors: Tensor, codebook: Tensor) -> Tensor:
    return _least_product(vectors.double(), codebook.double())


def _by_differences(vectors: Tensor, codebook: Tensor) -> Tensor:
    return torch.cdist(vectors, codebook, compute_mode="donot_use_mm_for_euclid_dist").argmin(1)


def _by_kernel(vectors: Tensor, codebook: Tensor) -> Tensor:
    from smvq_torch.clustering.assignment_kernel import assign

    return assign(vectors, codebook)


def _sum_cells(vectors: Tensor, cell: Tensor, codebook: Tensor) -> CellSums:
    """Sum the cells, given each vector's."""
    size, dimension = codebook.shape
    rows = codebook.new_ones(len(vectors), dimension + 2)  # each vector, its squared error, and a 1 that counts it
    points = rows[:, :-2].copy_(vectors)
    differences = codebook.index_select(0, cell).sub_(points)
    errors = rows[:, -2].copy_(torch.linalg.vector_norm(differences, dim=1).square_())

    sums = codebook.new_zeros(size, dimension + 2)
    if vectors.is_cuda:  # index_add_ would add in a different order each run
        sums.index_put_((cell,), rows, accumulate=True)
    else:
        sums.scatter_add_(0, cell[:, None].expand_as(rows), rows)

    worst_errors = codebook.new_full((size,), _EMPTY).scatter_reduce(0, cell, errors, "amax")
    is_farthest = errors == worst_errors.take(cell)
    numbers = torch.where(is_farthest, torch.arange(len(cell), device=cell.device), 0)
    farthest = cell.new_zeros(size).scatter_reduce(0, cell, numbers, "amax")  # of several, the last
    return CellSums(sums, torch.cat([points[farthest], worst_errors[:, None]], 1))


def _in_chunks(search: Search, vectors: Tensor, centre: Tensor, *, is_fused: bool = False) -> Partition:
    """Return a partition that works on torch, a chunk of vectors at a time.

    Unless the search is fused, a chunk holds its distances to all codewords.
    """

    def partition(codebook: Tensor) -> CellSums:
        size, dimension = codebook.shape
        total = CellSums(codebook.new_zeros(size, dimension + 2), codebook.new_full((size, dimension + 1), _EMPTY))
        if not len(vectors):
            return total
        numbers_for_a_vector = _ROWS_HELD * dimension
        if not is_fused:
            numbers_for_a_vector = max(size, numbers_for_a_vector)
        numbers_at_once = CHUNK if vectors.is_cpu else _GPU_CHUNK
        centred_codebook = (codebook - centre).to(centre.dtype)  # centred, the expanded square loses little
        for chunk in vectors.split(max(1, numbers_at_once // numbers_for_a_vector)):
            cell = search(chunk - centre, centred_codebook)
            total = total.plus(_sum_cells(chunk, cell, codebook))
        return total

    return partition


def _on_numba(vectors: Tensor, centre: Tensor) -> Partition:
    from smvq_torch.clustering.cell_sums import BoundedSearch

    def as_floats(tensor: Tensor) -> np.ndarray:
        return tensor.detach().float().contiguous().numpy()

    if not len(vectors):
        return _in_chunks(_by_product, vectors, centre)
    search = BoundedSearch(as_floats(vectors), as_floats(centre[0]))

    def partition(codebook: Tensor) -> CellSums:
        sums, far = search(codebook.contiguous().numpy())
        return CellSums(torch.from_numpy(sums), torch.from_numpy(far))

    return partition


def assign_by_differences(vectors: Tensor, centre: Tensor) -> Partition:
    """Assign data with outliers, slowly. This ignores the centre, and squares each difference in float64."""
    origin = torch.zeros_like(centre, dtype=torch.float64)
    return _in_chunks(_by_differences, vectors, origin)


def _trial_answers(search: Search, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    """Return a search's cells for whole numbers, which are exact. One codebook fills several of the kernel's tiles."""
    short = pattern(100, 7).flatten(0, 1).to(device, dtype)
    long = (pattern(60, 70) // 8).flatten(0, 1).to(device, dtype)
    return [search(short, short[::7]), search(long, long)]


def choose_assignment(backend: str, device: torch.device, dtype: torch.dtype) -> Assignment:
    """Return the backend's fast assignment, for vectors that are searched in this type."""
    on_device = partial(_trial_answers, _by_kernel, device, dtype)
    on_host = partial(_trial_answers, _by_doubles, CPU, dtype)
    trial = Trial(("lbg", dtype), on_device, on_host)
    name = resolve_backend(backend, device, lambda: trial)
    if name == "numba" and dtype == torch.float32:
        return _on_numba
    if name == "triton":
        return partial(_in_chunks, _by_kernel, is_fused=True)
    return partial(_in_chunks, _by_product)
