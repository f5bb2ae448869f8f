"""The Linde-Buzo-Gray algorithm."""

import functools
import math
import numbers

import torch
from torch import Tensor

from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.devices.choice import CPU, usable_device, working_device
from smvq_torch.clustering import outliers
from smvq_torch.clustering.assignment import CHUNK, CellSums, Partition, assign_by_differences, choose_assignment
from smvq_torch.errors import TrainingError

_SPLIT_ITERATIONS = 3  # after each split but the last
_NUDGE = 0.01  # a split parts a codeword by about this share of the way to its cell's farthest vector
_OVERSHOOT = 0.8  # as a share of the way to the centroid

# The error falls as N ** (-2 / d). Iterations end when one gains no more than this share of further codewords would.
_LEAST_WORTH = 0.005
_LEAST_DIMENSION = 16  # fewer dimensions count as so many
_USUAL_ITERATIONS = 50
_CONVERGED = 1e-6  # a caller who allows more iterations gets them, until one gains only this share

# The smaller codebooks only seed the last, so a sample of the vectors serves for them.
_LEAST_SAMPLE = 1 << 14
_SAMPLE_FOR_A_WORD = 128
_SAMPLE_PAYS = 2  # with over so many times a sample's vectors, the full codebook also starts on a sample
_SAMPLE_ITERATIONS = 12  # which it then gets


def _over_all_processes(own: CellSums) -> CellSums:
    sums = distributed.total(own.sums)
    far_by_rank = own.far.new_zeros(distributed.world_size(), *own.far.shape)
    far_by_rank[distributed.rank()] = own.far
    distributed.total(far_by_rank)
    farthest_rank = far_by_rank[..., -1].argmax(0)
    cell = torch.arange(len(own.far), device=own.far.device)
    return CellSums(sums, far_by_rank[farthest_rank, cell])


class _Cells:
    """The cells into which a codebook parts the vectors. An empty one has its codeword as centroid and farthest."""

    def __init__(self, codebook: Tensor, cell_sums: CellSums) -> None:
        sums, far = cell_sums
        self.far = torch.where(far[:, -1:] < 0, codebook, far[:, :-1])
        self.error = sums[:, -2]
        self.count = sums[:, -1]
        means = sums[:, :-2] / self.count.clamp_min(1)[:, None]
        self.centroids = torch.where(self.count[:, None] > 0, means, codebook)

    def undo_rounding(self) -> None:
        """Move each centroid onto its cell's farthest vector, in the components where only rounding parts them.

        The mean of equal huge numbers may miss them by a rounding, whose square outweighs all other errors.
        """
        rounding = torch.finfo(torch.float64).eps * self.count[:, None] * self.far.abs()
        is_rounded = (self.centroids - self.far).abs() <= rounding
        self.centroids = torch.where(is_rounded, self.far, self.centroids)

    def repaired(self) -> Tensor:
        """Return the centroids, with each empty cell moved onto the farthest vector of one of the worst cells."""
        empty = (self.count == 0).nonzero()[:, 0]
        worst = self.error.argsort(descending=True, stable=True)[: len(empty)]
        worst = worst[self.error[worst] > 0]
        return self.centroids.index_copy(0, empty[: len(worst)], self.far[worst])

    def split(self, count: int, generator: torch.Generator) -> Tensor:
        """Return the centroids, with those of the `count` worst cells each parted in two."""
        # Distortion alone leaves few codewords for the many flat blocks, where steps between them show most.
        worst = (self.error * self.count).argsort(descending=True, stable=True)[:count]
        outward = self.far[worst] - self.centroids[worst]
        deviation = outward.square().mean(1, keepdim=True).sqrt()
        noise = torch.randn(outward.shape, generator=generator, dtype=torch.float64, device=CPU)
        nudge = _NUDGE * (outward + noise.to(outward.device) * deviation)
        old_words = self.centroids.index_add(0, worst, -nudge)
        new_words = self.centroids[worst] + nudge
        return torch.cat([old_words, new_words])


def _sample_size(words: int) -> int:
    return max(_LEAST_SAMPLE, _SAMPLE_FOR_A_WORD * words)


class _Clustering:
    """One run of LBG on this process's vectors. With `shared`, each cell is summed over all processes."""

    def __init__(
        self, vectors: Tensor, *, distinct: Tensor, largest: float, dtype: torch.dtype, backend: str, shared: bool
    ) -> None:
        self.vectors = vectors
        self.shared = shared
        self.assign_fast = choose_assignment(backend, vectors.device, dtype)
        self.has_outliers = not outliers.squares_fit(largest, dtype)
        self.centre = vectors.new_zeros(1, vectors.shape[1], dtype=dtype)  # until the mean is known
        self.mean = self.cells(self.partition(vectors), self.centre.double()).centroids
        self.centre = self.mean.to(dtype)
        if outliers.mean_is_far_out(self.mean, vectors, distinct, shared):
            self.has_outliers = True

    def partition(self, vectors: Tensor) -> Partition:
        assign = assign_by_differences if self.has_outliers else self.assign_fast
        return assign(vectors, self.centre)

    def cells(self, partition: Partition, codebook: Tensor) -> _Cells:
        cell_sums = partition(codebook)
        if self.shared:
            cell_sums = _over_all_processes(cell_sums)
        cells = _Cells(codebook, cell_sums)
        if self.has_outliers:
            cells.undo_rounding()
        return cells

    def lloyd(self, partition: Partition, codebook: Tensor, budget: int) -> _Cells:
        """Run Lloyd iterations, and return the last cells. They go past the `budget` only to fill empty cells.

        Each codeword steps past its centroid. Up to twice as far the error still falls, and it converges sooner.
        """
        if budget > _USUAL_ITERATIONS:
            least_gain = _CONVERGED
        else:
            least_gain = 2 * _LEAST_WORTH / max(codebook.shape[1], _LEAST_DIMENSION)
        last_error = math.inf
        for iteration in range(budget + len(codebook)):
            cells = self.cells(partition, codebook)
            error = float(cells.error.sum())
            is_last = iteration + 1 >= budget
            gains_little = error > last_error * (1 - least_gain)
            if cells.count.all() and (is_last or gains_little):
                break
            if iteration >= budget and error >= last_error:  # the empty cells cannot be filled
                break
            overshoot = 0 if iteration == 0 or is_last else _OVERSHOOT
            codebook = cells.repaired() + overshoot * (cells.centroids - codebook)
            last_error = error
        return cells

    def train(self, size: int, *, count: int, iterations: int, seed: int) -> Tensor:
        """Grow the codebook from the mean to `size` codewords. `count` is the number of all processes' vectors."""
        generator = torch.Generator(CPU).manual_seed(seed)
        sampler = torch.Generator(CPU).manual_seed(seed)
        drawn = torch.randint(max(len(self.vectors), 1), (_sample_size(size),), generator=sampler, device=CPU)
        drawn = drawn.to(self.vectors.device)

        @functools.lru_cache(maxsize=1)  # the first codebooks all take the least sample
        def partition_of(wanted: int) -> Partition:
            is_all = len(self.vectors) <= wanted
            return self.partition(self.vectors if is_all else self.vectors.index_select(0, drawn[:wanted]))

        def sample_for(codebook: Tensor) -> Partition:
            return partition_of(_sample_size(len(codebook)))

        codebook = self.mean
        cells = self.cells(sample_for(codebook), codebook)
        while len(codebook) < size:
            half = (len(codebook) + 1) // 2
            codebook = cells.split(min(half, size - len(codebook)), generator)
            if len(codebook) < size:
                cells = self.lloyd(sample_for(codebook), codebook, _SPLIT_ITERATIONS)
        if size == 1:
            return codebook
        if count > _SAMPLE_PAYS * _sample_size(size):
            codebook = self.lloyd(sample_for(codebook), codebook, min(_SAMPLE_ITERATIONS, iterations)).repaired()
        partition_of.cache_clear()
        return self.lloyd(self.partition(self.vectors), codebook, iterations).repaired()


def _distinct(vectors: Tensor, enough: int) -> Tensor:
    """Return the distinct vectors, but stop soon after there are more than `enough`."""
    found = vectors[:0]
    vectors_at_once = 4 * enough + 1024  # so that one chunk is usually enough
    for chunk in vectors.split(vectors_at_once):
        found = torch.cat([found, chunk]).unique(dim=0)
        if len(found) > enough:
            break
    return found


def _largest_component(vectors: Tensor, dtype: torch.dtype) -> float:
    """Return the size of the largest component, which is infinity if any is not finite."""
    if not len(vectors):
        return 0.0
    extremes: list[Tensor] = []
    for chunk in vectors.split(CHUNK):
        extremes += chunk.to(dtype).aminmax()
    largest = float(torch.stack(extremes).abs().max())
    return math.inf if math.isnan(largest) else largest


def _check(vectors: Tensor, size: int, seed: int, iterations: int) -> None:
    if not isinstance(vectors, Tensor) or vectors.ndim != 2 or not vectors.shape[1] or vectors.is_complex():
        found = f"shape {tuple(vectors.shape)}" if isinstance(vectors, Tensor) else type(vectors).__name__
        raise TrainingError(f"lbg takes a real tensor of shape (n, d), not {found}")
    for name, value in (("size", size), ("iterations", iterations)):
        if not isinstance(value, int) or isinstance(value, bool) or value < 1:
            raise TrainingError(f"lbg: {name} must be a whole number of at least 1, not {value!r}")
    if not isinstance(seed, numbers.Integral):
        raise TrainingError(f"lbg: seed must be a whole number, not {seed!r}")


@torch.no_grad()
def lbg(
    vectors: Tensor,
    size: int,
    *,
    seed: int = 0,
    iterations: int = _USUAL_ITERATIONS,
    shared: bool | None = None,
    backend: str = "auto",
) -> Tensor:
    """Train a codebook on any vectors, by the Linde-Buzo-Gray algorithm.

    The codebook grows by splitting the cells that are fullest and most distorted, and Lloyd iterations follow each
    split. Beyond the vectors as floats, it holds a few bytes for each, and never their distances to all codewords.
    Data with huge outliers, such as netCDF's fill value, takes a slower search in float64, whatever the backend.

    Args:
        vectors: (n, d), on any device.
        size: How many codewords.
        seed: The seed of every random choice.
        iterations: The most Lloyd iterations after the last split. Up to 50, they end once they gain little. With
            more, they go on until the cells have settled.
        shared: Under `torch.distributed`, each process passes its own part of the vectors, and all get the same
            codebook. With False it trains on this process's vectors alone.
        backend: "auto" takes a fused search: on the CPU numba's, which skips what bounds can prove, and Triton's on a
            GPU.

    Returns:
        float (size, d), on the vectors' device.

    Raises:
        TrainingError: The vectors hold NaN or infinity, or fewer distinct ones than `size`, or their squares do not
            fit float64.
        OptionError: An argument is out of range.

    Example:
        >>> lbg(torch.randn(1000, 8), 32).shape
        torch.Size([32, 8])
    """
    _check(vectors, size, seed, iterations)
    seed = int(seed) % 2**64  # as many as torch has
    if shared is None:
        shared = distributed.active()
    home = usable_device(vectors.device)
    vectors = vectors.to(working_device(home)).to_dense()
    working_dtype = torch.float64 if vectors.dtype == torch.float64 else torch.float32
    result_dtype = vectors.dtype if vectors.is_floating_point() else working_dtype

    largest = _largest_component(vectors, working_dtype)
    if shared:
        largest = max(distributed.gather(largest))
    if math.isinf(largest):
        raise TrainingError("lbg: the vectors hold NaN or infinity")

    distinct = _distinct(vectors, size).cpu()
    count = len(vectors)
    if shared:
        distinct = torch.cat(distributed.gather(distinct)).unique(dim=0)
        count = sum(distributed.gather(count))
    if len(distinct) < size:
        raise TrainingError(
            f"too few vectors for {size} codewords: there are {count}, of which {len(distinct)} distinct"
        )
    if len(distinct) == size:
        return distinct.to(home, result_dtype)
    if not outliers.squares_fit(largest, torch.float64):
        raise TrainingError(
            f"lbg: the vectors' largest component is {largest:.3g}, and float64 cannot hold such squares; "
            "scale the vectors, or leave out those that hold a fill value"
        )

    with torch.autocast(vectors.device.type, enabled=False):
        clustering = _Clustering(
            vectors, distinct=distinct, largest=largest, dtype=working_dtype, backend=backend, shared=shared
        )
        codebook = clustering.train(size, count=count, iterations=iterations, seed=seed)
    return codebook.to(home, result_dtype)
