"""LBG's assignment step: each vector goes to its nearest codeword's cell, and each cell is summed."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from smvq_torch._runtime.backends import resolve_backend
from smvq_torch._runtime.devices.choice import CPU
from smvq_torch._runtime.triton.trial import Trial
from smvq_torch.images.pattern import pattern

CHUNK = 1 << 20  # numbers held at once on a CPU
_GPU_CHUNK = 32 * CHUNK
_LEAST_RESOLVED = 2**-10  # a squared distance, as a share of a squared norm


class CellSums(NamedTuple):
    """A row for each cell, in float64."""

    sums: Tensor  # of its vectors, then of their squared errors, then their count
    far: Tensor  # its farthest vector, then that vector's squared error, or -1 if it has none

    def plus(self, other: "CellSums") -> "CellSums":
        return CellSums(self.sums + other.sums, torch.where(other.far[:, -1:] > self.far[:, -1:], other.far, self.far))


Partition = Callable[[Tensor], CellSums]  # of some vectors, under a float64 codebook (N, d)
Assignment = Callable[[Tensor, Tensor], Partition]  # takes the vectors (n, d) and their centre (1, d)


def _least_product(vectors: Tensor, codebook: Tensor) -> Tensor:
    distances = torch.addmm(codebook.square().sum(1) / 2, vectors, codebook.T, alpha=-1)
    if distances.is_cpu:  # numpy's argmin is vectorised, and several times faster than torch's
        return torch.from_numpy(distances.numpy().argmin(1))
    return distances.argmin(1)


def _by_product(vectors: Tensor, codebook: Tensor) -> Tensor:
    """Where a vector is far nearer to its codeword than to the origin, float32 cannot tell, and float64 decides."""
    cell = _least_product(vectors, codebook)
    if vectors.dtype == torch.float32:
        errors = (vectors - codebook[cell]).square_().sum(1)
        [doubtful] = (errors < _LEAST_RESOLVED * vectors.square().sum(1)).nonzero(as_tuple=True)
        if len(doubtful):
            cell[doubtful] = _least_product(vectors[doubtful].double(), codebook.double())
    return cell


def _by_kernel(vectors: Tensor, codebook: Tensor) -> Tensor:
    from smvq_torch.clustering.assignment_kernel import assign

    return assign(vectors, codebook)


def _on_torch(
    nearest: Callable[[Tensor, Tensor], Tensor], vectors: Tensor, centre: Tensor, codebook: Tensor
) -> CellSums:
    size, dimension = codebook.shape
    cell = nearest(vectors - centre, (codebook - centre).to(centre.dtype))  # centred, the expanded square loses little
    sums = codebook.new_zeros(size, dimension + 2)
    rows = codebook.new_ones(len(vectors), dimension + 2)
    points = rows[:, :-2].copy_(vectors)
    error = rows[:, -2].copy_(torch.linalg.vector_norm(codebook.index_select(0, cell).sub_(points), dim=1).square_())
    if vectors.is_cuda:  # index_add_ would add in a different order each run
        sums.index_put_((cell,), rows, accumulate=True)
    else:
        sums.scatter_add_(0, cell[:, None].expand_as(rows), rows)
    worst = codebook.new_full((size,), -1.0).scatter_reduce(0, cell, error, "amax")
    places = torch.where(error == worst.take(cell), torch.arange(len(cell), device=cell.device), 0)
    place = cell.new_zeros(size).scatter_reduce(0, cell, places, "amax")
    return CellSums(sums, torch.cat([points[place], worst[:, None]], 1))


def _in_chunks(nearest: Callable[[Tensor, Tensor], Tensor], fused: bool, vectors: Tensor, centre: Tensor) -> Partition:
    """Unless its search is `fused`, a chunk holds its distances to all codewords."""

    def partition(codebook: Tensor) -> CellSums:
        size, dimension = codebook.shape
        total = CellSums(codebook.new_zeros(size, dimension + 2), codebook.new_full((size, dimension + 1), -1.0))
        held = 4 * dimension if fused else max(size, 4 * dimension)  # numbers for each vector
        for chunk in vectors.split(max(1, (CHUNK if vectors.is_cpu else _GPU_CHUNK) // held)) if len(vectors) else ():
            total = total.plus(_on_torch(nearest, chunk, centre, codebook))
        return total

    return partition


def _on_numba(vectors: Tensor, centre: Tensor) -> Partition:
    from smvq_torch.clustering.cell_sums import BoundedSearch

    if not len(vectors):
        return _in_chunks(_by_product, False, vectors, centre)
    search = BoundedSearch(*(tensor.detach().float().contiguous().numpy() for tensor in (vectors, centre[0])))
    return lambda codebook: CellSums(*map(torch.from_numpy, search(codebook.contiguous().numpy())))


def _by_differences(vectors: Tensor, codebook: Tensor) -> Tensor:
    return torch.cdist(vectors, codebook, compute_mode="donot_use_mm_for_euclid_dist").argmin(1)


def assign_by_differences(vectors: Tensor, centre: Tensor) -> Partition:
    """The slow `Assignment` for data with outliers. It ignores the centre, and squares each difference in float64."""
    origin = torch.zeros_like(centre, dtype=torch.float64)
    return _in_chunks(_by_differences, False, vectors, origin)


def choose_assignment(backend: str, device: torch.device, dtype: torch.dtype) -> Assignment:
    def answers(nearest: Callable[[Tensor, Tensor], Tensor], place: torch.device) -> list[Tensor]:
        """Whole numbers, so that they are exact. One codebook fills several of the kernel's tiles, each way."""
        cases = ((pattern(100, 7), 7), (pattern(60, 70) // 8, 1))
        vectors = [(pixels.flatten(0, 1).to(place, dtype), step) for pixels, step in cases]
        return [nearest(rows, rows[::step]) for rows, step in vectors]

    def by_doubles(vectors: Tensor, codebook: Tensor) -> Tensor:
        return _by_product(vectors.double(), codebook.double())

    trial = Trial(("lbg", dtype), partial(answers, _by_kernel, device), partial(answers, by_doubles, CPU))
    name = resolve_backend(backend, device, lambda: trial)
    if name == "numba" and dtype == torch.float32:
        return _on_numba
    return partial(_in_chunks, _by_kernel, True) if name == "triton" else partial(_in_chunks, _by_product, False)
