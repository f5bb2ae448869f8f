"""The Linde-Buzo-Gray algorithm."""

import torch
from torch import Tensor

from smvq_torch.errors import TrainingError
from smvq_torch.runtime import distributed
from smvq_torch.runtime.devices import CPU, usable_device, working_device
from smvq_torch.training.assignment import Assignment, choose_assignment

_CHUNK = 1 << 20  # numbers held at once on a CPU; a GPU takes 32 times as many
_SPLIT_ITERATIONS, _LEAST_SAMPLE = 8, 1 << 16


class _Cells:
    """The partition of the vectors that a codebook makes."""

    def __init__(self, vectors: Tensor, centre: Tensor, codebook: Tensor, assign: Assignment, shared: bool) -> None:
        size, dimension = codebook.shape
        words = (codebook - centre).to(centre.dtype)  # centred, so that the expanded square loses little
        sums = codebook.new_zeros(size, dimension + 2)
        self.far_error, self.far = codebook.new_full((size,), -1.0), codebook.clone()
        held = 4 * dimension if assign.fused else max(size, 4 * dimension)  # numbers for each vector
        for chunk in vectors.split(max(1, _CHUNK * (32 if vectors.is_cuda else 1) // held)):
            if not len(chunk):
                continue
            cell = assign.cells(chunk - centre, words)
            rows = sums.new_ones(len(chunk), dimension + 2)
            points = rows[:, :-2].copy_(chunk)
            error = rows[:, -2].copy_(
                torch.linalg.vector_norm(codebook.index_select(0, cell).sub_(points), dim=1).square_()
            )
            if vectors.is_cuda:  # index_add_ would add in a different order each run
                sums.index_put_((cell,), rows, accumulate=True)
            else:
                sums.scatter_add_(0, cell[:, None].expand_as(rows), rows)
            worst = self.far_error.scatter_reduce(0, cell, error, "amax")
            places = torch.where(error == worst.take(cell), torch.arange(len(cell), device=cell.device), 0)
            place = cell.new_zeros(size).scatter_reduce(0, cell, places, "amax")
            self.far = torch.where((worst > self.far_error)[:, None], points[place], self.far)
            self.far_error = worst
        if shared:
            distributed.total(sums)
            own = sums.new_zeros(distributed.world_size(), size, dimension + 1)
            own[distributed.rank()] = torch.cat([self.far, self.far_error[:, None]], 1)
            everyone = distributed.total(own)
            self.far_error, owner = everyone[..., -1].max(0)
            self.far = everyone[owner, torch.arange(size, device=owner.device), :-1]
        self.error, self.count = sums[:, -2], sums[:, -1]
        self.centroids = torch.where(self.count[:, None] > 0, sums[:, :-2] / self.count.clamp_min(1)[:, None], codebook)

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


def _distinct(vectors: Tensor, enough: int) -> Tensor:
    """The distinct vectors, stopping soon after there are more than `enough`."""
    found = vectors[:0]
    for chunk in vectors.split(4 * enough + 1024):
        found = torch.cat([found, chunk]).unique(dim=0)
        if len(found) > enough:
            break
    return found


def _check(vectors: Tensor, size: int, iterations: int) -> None:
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
    iterations: int = 50,
    shared: bool | None = None,
    backend: str = "auto",
) -> Tensor:
    """Train a codebook: float (n, d) -> float (size, d), on the vectors' device.

    The codebook grows by splitting the cells that are fullest and most distorted. Lloyd iterations follow each split,
    and up to `iterations` of them the last. Memory beyond the vectors themselves does not grow with n.

    Under `torch.distributed` each process passes its own part of the vectors, and all get the same codebook.
    `shared=False` trains on this process's vectors alone. On a GPU, `auto` takes the triton backend's fused search.
    """
    _check(vectors, size, iterations)
    home = usable_device(vectors.device)
    vectors = vectors.to(working_device(home))
    if not all(chunk.isfinite().all() for chunk in vectors.split(_CHUNK)):
        raise TrainingError("lbg: the vectors hold NaN or infinity")
    shared = distributed.active() if shared is None else shared
    working = torch.float64 if vectors.dtype == torch.float64 else torch.float32
    result = vectors.dtype if vectors.is_floating_point() else working
    distinct, count = _distinct(vectors, size).cpu(), len(vectors)
    if shared:
        distinct, count = torch.cat(distributed.gather(distinct)).unique(dim=0), sum(distributed.gather(count))
    if len(distinct) < size:
        raise TrainingError(
            f"too few vectors for {size} codewords: there are {count}, of which {len(distinct)} distinct"
        )
    if len(distinct) == size:
        return distinct.to(home, result)
    generator = torch.Generator(CPU).manual_seed(seed)
    assign = choose_assignment(backend, vectors.device, working)
    with torch.autocast(vectors.device.type, enabled=False):
        origin = vectors.new_zeros(1, vectors.shape[1], dtype=working)
        codebook = _Cells(vectors, origin, origin.double(), assign, shared).centroids
        centre = codebook.to(working)
        # The smaller codebooks only seed the last, so a sample serves for them.
        sample, enough = vectors, max(_LEAST_SAMPLE, 128 * size)
        if len(vectors) > enough:
            sampler = torch.Generator(CPU).manual_seed(seed)
            sample = vectors[torch.randint(len(vectors), (enough,), generator=sampler, device=CPU)]
        cells = _Cells(sample, centre, codebook, assign, shared)
        while len(codebook) < size:
            codebook = cells.split(min((len(codebook) + 1) // 2, size - len(codebook)), generator)
            budget, before = iterations if len(codebook) == size else _SPLIT_ITERATIONS, torch.inf
            for iteration in range(budget + size):  # past the budget only to fill empty cells
                cells = _Cells(vectors if len(codebook) == size else sample, centre, codebook, assign, shared)
                codebook, error = cells.repaired(), float(cells.error.sum())
                if cells.count.all() and (iteration + 1 >= budget or error > before * (1 - 1e-5)):
                    break
                if iteration >= budget and error >= before:
                    break
                before = error
    return codebook.to(home, result)
