"""The Linde-Buzo-Gray algorithm."""

import math
import numbers

import torch
from torch import Tensor

from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.devices.choice import CPU, usable_device, working_device
from smvq_torch.clustering import outliers
from smvq_torch.clustering.assignment import CHUNK, Partition, assign_by_differences, choose_assignment
from smvq_torch.errors import TrainingError

_SPLIT_ITERATIONS = 3
_SAMPLE_ITERATIONS, _SAMPLE_PAYS = 12, 2  # at the full size, where there are over so many times a sample's vectors
_OVERSHOOT = 0.8  # as a share of the way to the centroid
# The error falls as N ** (-2 / d). Iterations end when one gains no more than this share of further codewords would.
_LEAST_WORTH, _LEAST_DIMENSION = 0.005, 16
_USUAL_ITERATIONS, _CONVERGED = 50, 1e-6  # a caller who allows more gets them, until one gains only this share
_LEAST_SAMPLE = 1 << 14
_SAMPLE_FOR_A_WORD = 128


class _Cells:
    """The partition of the vectors that a codebook makes."""

    def __init__(self, partition: Partition, codebook: Tensor, shared: bool, has_outliers: bool = False) -> None:
        sums, far = partition(codebook)
        if shared:
            distributed.total(sums)
            by_rank = far.new_zeros(distributed.world_size(), *far.shape)
            by_rank[distributed.rank()] = far
            everyone = distributed.total(by_rank)
            far = everyone[everyone[..., -1].argmax(0), torch.arange(len(far), device=far.device)]
        self.far = torch.where(far[:, -1:] < 0, codebook, far[:, :-1])
        self.error = sums[:, -2]
        self.count = sums[:, -1]
        self.centroids = torch.where(self.count[:, None] > 0, sums[:, :-2] / self.count.clamp_min(1)[:, None], codebook)
        if has_outliers:  # the mean of equal huge numbers may miss them by a rounding, which outweighs all other errors
            rounding = torch.finfo(torch.float64).eps * self.count[:, None] * self.far.abs()
            self.centroids = torch.where((self.centroids - self.far).abs() <= rounding, self.far, self.centroids)

    def repaired(self) -> Tensor:
        """The centroids, with each empty cell moved onto the farthest vector of one of the worst cells."""
        empty = (self.count == 0).nonzero()[:, 0]
        worst = self.error.argsort(descending=True, stable=True)[: len(empty)]
        worst = worst[self.error[worst] > 0]
        return self.centroids.index_copy(0, empty[: len(worst)], self.far[worst])

    def split(self, count: int, generator: torch.Generator) -> Tensor:
        """The centroids, with those of the `count` worst cells each parted in two."""
        # Distortion alone leaves few codewords for the many flat blocks, where steps between them show most.
        worst = (self.error * self.count).argsort(descending=True, stable=True)[:count]
        noise = torch.randn(count, self.far.shape[1], generator=generator, dtype=torch.float64, device=CPU)
        noise = noise.to(self.far.device)
        outward = self.far[worst] - self.centroids[worst]
        nudge = 0.01 * (outward + noise * outward.square().mean(1, keepdim=True).sqrt())
        return torch.cat([self.centroids.index_add(0, worst, -nudge), self.centroids[worst] + nudge])


def _lloyd(partition: Partition, codebook: Tensor, budget: int, shared: bool, has_outliers: bool) -> _Cells:
    """Each codeword steps past its centroid. Up to twice as far the error still falls, and it converges sooner."""
    before = torch.inf
    least_gain = 2 * _LEAST_WORTH / max(codebook.shape[1], _LEAST_DIMENSION)
    if budget > _USUAL_ITERATIONS:
        least_gain = _CONVERGED
    for iteration in range(budget + len(codebook)):  # past the budget only to fill empty cells
        cells = _Cells(partition, codebook, shared, has_outliers)
        error = float(cells.error.sum())
        if cells.count.all() and (iteration + 1 >= budget or error > before * (1 - least_gain)):
            break
        if iteration >= budget and error >= before:
            break
        overshoot = _OVERSHOOT if 0 < iteration < budget - 1 else 0
        codebook = cells.repaired() + overshoot * (cells.centroids - codebook)
        before = error
    return cells


def _distinct(vectors: Tensor, enough: int) -> Tensor:
    """The distinct vectors, stopping soon after there are more than `enough`."""
    found = vectors[:0]
    for chunk in vectors.split(4 * enough + 1024):
        found = torch.cat([found, chunk]).unique(dim=0)
        if len(found) > enough:
            break
    return found


def _sample_size(words: int) -> int:
    return max(_LEAST_SAMPLE, _SAMPLE_FOR_A_WORD * words)


def _largest_component(vectors: Tensor, dtype: torch.dtype) -> float:
    """Return the size of the largest component, which is infinity if any is not finite."""
    if not len(vectors):
        return 0.0
    extremes = [extreme for chunk in vectors.split(CHUNK) for extreme in chunk.to(dtype).aminmax()]
    largest = float(torch.stack(extremes).abs().max())
    return math.inf if math.isnan(largest) else largest


def _check(vectors: Tensor, size: int, seed: int, iterations: int) -> None:
    if not isinstance(seed, numbers.Integral):
        raise TrainingError(f"lbg: seed must be a whole number, not {seed!r}")
    if not isinstance(vectors, Tensor) or vectors.ndim != 2 or not vectors.shape[1] or vectors.is_complex():
        found = f"shape {tuple(vectors.shape)}" if isinstance(vectors, Tensor) else type(vectors).__name__
        raise TrainingError(f"lbg takes a real tensor of shape (n, d), not {found}")
    for name, value in (("size", size), ("iterations", iterations)):
        if not isinstance(value, int) or isinstance(value, bool) or value < 1:
            raise TrainingError(f"lbg: {name} must be a whole number of at least 1, not {value!r}")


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
        seed: Of every random choice.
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
    home = usable_device(vectors.device)
    vectors = vectors.to(working_device(home)).to_dense()
    shared = distributed.active() if shared is None else shared
    working = torch.float64 if vectors.dtype == torch.float64 else torch.float32
    result = vectors.dtype if vectors.is_floating_point() else working
    largest = _largest_component(vectors, working)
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
        return distinct.to(home, result)
    if not outliers.squares_fit(largest, torch.float64):
        raise TrainingError(
            f"lbg: the vectors' largest component is {largest:.3g}, and float64 cannot hold such squares; "
            "scale the vectors, or leave out those that hold a fill value"
        )
    generator, sampler = (torch.Generator(CPU).manual_seed(int(seed) % 2**64) for _ in range(2))
    assign = choose_assignment(backend, vectors.device, working)
    with torch.autocast(vectors.device.type, enabled=False):
        has_outliers = not outliers.squares_fit(largest, working)
        if has_outliers:
            assign = assign_by_differences
        origin = vectors.new_zeros(1, vectors.shape[1], dtype=working)
        codebook = _Cells(assign(vectors, origin), origin.double(), shared).centroids
        centre = codebook.to(working)
        if outliers.mean_is_far_out(codebook, vectors, distinct, shared):
            has_outliers = True
            assign = assign_by_differences
        # The smaller codebooks only seed the last, so a sample serves for them.
        drawn = torch.randint(max(len(vectors), 1), (_sample_size(size),), generator=sampler, device=CPU)

        def sample(words: int) -> Tensor:
            wanted = _sample_size(words)
            return vectors if len(vectors) <= wanted else vectors[drawn[:wanted]]

        cells = _Cells(assign(sample(1), centre), codebook, shared, has_outliers)
        while len(codebook) < size:
            codebook = cells.split(min((len(codebook) + 1) // 2, size - len(codebook)), generator)
            if len(codebook) < size or count > _SAMPLE_PAYS * _sample_size(size):
                budget = _SPLIT_ITERATIONS if len(codebook) < size else min(_SAMPLE_ITERATIONS, iterations)
                cells = _lloyd(assign(sample(len(codebook)), centre), codebook, budget, shared, has_outliers)
                codebook = cells.repaired()
        if size > 1:
            codebook = _lloyd(assign(vectors, centre), codebook, iterations, shared, has_outliers).repaired()
    return codebook.to(home, result)
