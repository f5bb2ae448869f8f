"""Fits each basis, each entry's variances and the code tables to their blocks. All are in units of the step."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.devices.choice import CPU, HOST_FLOATS
from smvq_torch.clustering.linde_buzo_gray import lbg
from smvq_torch.entropy.fixed_point import normalise
from smvq_torch.learned.frozen import entry_tables
from smvq_torch.learned.frozen.entry_tables import BUCKETS, GAINS, TOKENS, EntryTables
from smvq_torch.learned.frozen.shifts import BASIS_BITS
from smvq_torch.learned.frozen.wiring import AREA
from smvq_torch.learned.scales import BLOCK, HALF_STEP, STEP
from smvq_torch.learned.training.frozen.weighting import dct_rows
from smvq_torch.learned.trellis import NEXT_STATE

FLOOR = 0.05  # the variance under which a coefficient is not worth coding
LEAST_LOG_VARIANCE, MOST_LOG_VARIANCE = math.log(0.002), math.log(2000)
BUCKET_WIDTH = (MOST_LOG_VARIANCE - LEAST_LOG_VARIANCE) / (BUCKETS - 1)
_LOG_VARIANCE = torch.linspace(LEAST_LOG_VARIANCE, MOST_LOG_VARIANCE, BUCKETS, **HOST_FLOATS)
_TURN_DAMPING, _LARGEST_TURN = 100.0, 0.02
_GAIN_VARIANCE = (
    1280 * 2.0 ** (torch.arange(GAINS, **HOST_FLOATS) - 0.5) / STEP**2 / AREA
)  # of a coefficient, on average


def _dct() -> Tensor:
    """The 8×8 DCT, highest frequencies first."""
    k = torch.arange(BLOCK, **HOST_FLOATS)
    return dct_rows().float()[(k[:, None] + 1.01 * k).flatten().argsort(descending=True)]


def _prior_counts() -> Tensor:
    """A Laplacian of each bucket's variance, worth a few samples."""
    decay = (2 / _LOG_VARIANCE.exp()).sqrt().repeat_interleave(2)[:, None]
    odd = torch.arange(2 * BUCKETS, **HOST_FLOATS)[:, None] % 2
    level = (torch.from_numpy(entry_tables.TOKEN_BASE) - odd / 2).clamp_min(0)
    levels_in_token = torch.from_numpy(1 << entry_tables.TOKEN_RAW_BITS)
    weight = torch.exp(-decay * level) * levels_in_token * (1 + (level > 0).float() / 2)
    return (30 * weight / weight.sum(1, keepdim=True)).double()


def first_entries(residual: Tensor, bases: int, seed: int) -> Tensor:
    """Start from clusters of direction and of where the energy lies, split by energy. Returns (n, 2)."""
    energy = residual.square().sum(1)
    gain = (energy * STEP**2 / 1280 + 1e-6).log2().floor().add(1).clamp(0, GAINS - 1).long()
    blocks = F.normalize(residual, dim=1).view(-1, 8, 8)
    lags = [(y, x) for y in range(3) for x in range(-2, 3) if y or x > 0]
    padded = F.pad(blocks, (2, 2, 0, 2))
    shape = torch.stack([(blocks * padded[:, y : y + 8, 2 + x : 10 + x]).sum((1, 2)) for y, x in lags], 1)
    shape = torch.cat([shape, 12 * F.avg_pool2d(blocks[:, None].square(), 4).flatten(1)], 1)
    jitter = 1e-3 * torch.randn(bases, shape.shape[1], generator=torch.Generator(CPU).manual_seed(seed), **HOST_FLOATS)
    centres = lbg(torch.cat([shape[gain > 1], jitter.to(shape.device)]), bases, seed=seed, iterations=15)
    return torch.stack([gain, torch.cdist(shape, centres).argmin(1) * (gain > 0)], 1)


def odd_states(levels: Tensor) -> Tensor:
    """(n, 64): whether each level was coded in an odd state of the trellis."""
    next_state = torch.from_numpy(NEXT_STATE).to(levels.device)
    states = [levels.new_zeros(len(levels), dtype=torch.int64)]
    for parity in (levels[:, :-1] & 1).T.contiguous():
        states.append(next_state.take(2 * states[-1] + parity))
    return torch.stack(states, 1) & 1


class EntryStatistics(nn.Module):
    """Running sums over recent rounds, and the bases and variances that fit them."""

    bases: Tensor
    variance: Tensor
    scatter: Tensor
    members: Tensor
    tokens: Tensor
    offsets: Tensor
    usual: Tensor

    def __init__(self, bases: int) -> None:
        super().__init__()
        self.register_buffer("bases", _dct().repeat(bases, 1, 1))
        self.register_buffer("variance", _GAIN_VARIANCE[:, None].repeat(bases, 1, AREA))
        self.register_buffer("scatter", torch.zeros(bases, GAINS, AREA, AREA, **HOST_FLOATS))
        self.register_buffer("members", torch.zeros(bases, GAINS, **HOST_FLOATS))
        self.register_buffer("tokens", torch.zeros(2 * BUCKETS, TOKENS, dtype=torch.float64, device=CPU))
        self.register_buffer(
            "offsets", torch.zeros(2 * BUCKETS, 3, dtype=torch.float64, device=CPU)
        )  # summed over `tokens`
        # For the second generation: sums of the deviations that entries were refined to.
        self.register_buffer("usual", torch.zeros(bases, GAINS, AREA + 1, **HOST_FLOATS))

    def log_variance(self) -> Tensor:
        return self.variance.clamp_min(1e-9).log()

    def buckets(self) -> Tensor:
        """Under refinement, an entry with few blocks is taken to move as its gain's others do."""
        deviation, sums, counts = self.variance.clamp_min(1e-9).sqrt(), self.usual[..., :-1], self.usual[..., -1:]
        moved = (sums.sum(0) + 1e-3) / ((counts * deviation).sum(0) + 1e-3)
        usual = (sums + 3 * moved * deviation) / (counts + 3)
        return ((2 * usual.log() - LEAST_LOG_VARIANCE) / BUCKET_WIDTH).round().clamp(0, BUCKETS - 1).long()

    def count_buckets(self, entries: Tensor, buckets: Tensor, memory: float) -> None:
        """Follow the buckets that refinement gives each entry, for the encoder's shortlist. Takes coded blocks only."""
        deviations = F.pad((_LOG_VARIANCE / 2).exp().to(buckets.device).take(buckets.long()), (0, 1), value=1)
        sums = torch.zeros_like(self.usual).flatten(0, 1)
        sums.index_put_((entries[:, 1] * GAINS + entries[:, 0],), deviations, accumulate=True)
        self.usual.mul_(memory).add_(distributed.total(sums).view_as(self.usual))
        self.members.copy_(self.usual[..., -1])

    def count_levels(self, coefficients: Tensor, levels: Tensor, buckets: Tensor, memory: float) -> None:
        """Gather what the code tables and the reconstruction points are made from. Takes coded blocks only."""
        odd, levels = odd_states(levels), levels.long().abs()
        table = 2 * buckets.long() + odd
        cells = table * TOKENS + torch.from_numpy(entry_tables.TOKEN_OF).to(levels.device).take(levels)
        tokens = cells.flatten().bincount(minlength=self.tokens.numel()).double()
        error = (coefficients.abs() - levels + odd.float() / 2) * (levels > 0)
        cells = (3 * table + (levels - 1).clamp(0, 2)).flatten()
        offsets = cells.bincount(error.flatten().double(), self.offsets.numel()).double()
        self.tokens.mul_(memory).add_(distributed.total(tokens).view_as(self.tokens))
        self.offsets.mul_(memory).add_(distributed.total(offsets).view_as(self.offsets))

    def turn(self, coefficients: Tensor, weights: Tensor, basis: Tensor, memory: float) -> Tensor:
        """Turn each pair of a basis's vectors by part of a Newton step on Σ weight × coefficient². Returns the turns.

        Unlike `refit`, this keeps each coefficient's identity, which refinements rely on. Takes coded blocks only.
        """
        order, counts = basis.argsort(), basis.bincount(minlength=len(self.bases)).tolist()
        pairs = list(zip(coefficients[order].split(counts), weights[order].split(counts), strict=True))
        pulls = distributed.total(torch.stack([(c * w).T @ c for c, w in pairs]))
        energies = distributed.total(torch.stack([w.T @ c.square() for c, w in pairs]))
        diagonal = energies.diagonal(dim1=1, dim2=2)
        curvature = (energies + energies.mT - diagonal[:, None] - diagonal[..., None]).clamp_min(0) + _TURN_DAMPING
        angles = ((1 - memory) * (pulls.mT - pulls) / curvature).clamp(-_LARGEST_TURN, _LARGEST_TURN)
        rotations = torch.linalg.matrix_exp(angles)
        turned = rotations @ self.bases
        self.bases.copy_(1.5 * turned - 0.5 * turned @ turned.mT @ turned)  # so that rounding errors do not build up
        return rotations

    def refit(self, residual: Tensor, entries: Tensor, memory: float) -> None:
        """Each basis from its blocks' covariance, and each entry's variances. Takes coded blocks only."""
        entry = entries[:, 1] * GAINS + entries[:, 0]
        members = entry.bincount(minlength=self.members.numel())
        scatter = torch.stack([part.T @ part for part in residual[entry.argsort()].split(members.tolist())])
        self.scatter.mul_(memory).add_(distributed.total(scatter).view_as(self.scatter))
        self.members.mul_(memory).add_(distributed.total(members.float()).view_as(self.members))
        expected = _GAIN_VARIANCE.to(residual.device)
        covariance = (self.scatter / (expected + FLOOR)[:, None, None]).sum(1)
        # A little of the present basis keeps one that few blocks chose as it is.
        order = torch.linspace(1, 2, AREA, dtype=torch.float32, device=residual.device)
        covariance += self.bases.mT @ (order[:, None] * self.bases)
        self.bases.copy_(torch.linalg.eigh(covariance.double()).eigenvectors.mT)
        energy = ((self.bases[:, None] @ self.scatter) * self.bases[:, None]).sum(3).clamp_min(0)
        # An entry with few blocks leans on its basis's other gains, the nearest most.
        gains = torch.arange(GAINS, dtype=torch.float32, device=residual.device)
        pooled = 0.2 ** (gains[:, None] - gains).abs() @ (energy / expected[:, None]) + 1e-6 * order
        prior = pooled / pooled.mean(2, keepdim=True) * expected[:, None]
        self.variance.copy_((energy + 12 * prior) / (self.members[..., None] + 12))
        self.variance[:, 0] = 0

    def popularity(self) -> Tensor:
        """The bases, most used first."""
        return self.members.sum(1).argsort(descending=True, stable=True)

    def export(self, name: str) -> dict[str, np.ndarray]:
        tokens = self.tokens.cpu() + _prior_counts()
        samples = torch.cat([tokens[:, 1:3], tokens[:, 3:].sum(1, keepdim=True)], 1)
        use = tokens.sum(1).view(BUCKETS, 2)
        tensors = {
            "bases": (self.bases * 2**BASIS_BITS).round().short(),
            "buckets": self.buckets().to(torch.uint8),
            "frequencies": torch.from_numpy(normalise((tokens / tokens.sum(1, keepdim=True) * 2**30).numpy())),
            "centroids": (STEP * self.offsets.cpu() / (samples + 50)).round().clamp(-24, 24).short(),
            "odd_share": (256 * use[:, 1] / use.sum(1)).round().short(),
        }
        return {f"{name}.{key}": value.cpu().numpy() for key, value in tensors.items()}

    def restore(self, codebook: EntryTables, odd_share: np.ndarray) -> None:
        """Take up a finished model, as if each entry and table had already seen some blocks. It may have more bases."""
        count = len(self.bases)
        self.bases.copy_(torch.from_numpy(codebook.bases[:count] / 2**BASIS_BITS))
        self.variance.copy_(_LOG_VARIANCE.exp()[torch.from_numpy(codebook.buckets[:count]).long()])
        self.variance[:, 0] = 0
        self.members.fill_(200)
        self.scatter.copy_(self.bases.mT[:, None] @ (200 * self.variance[..., None] * self.bases[:, None]))
        shares = np.stack([256 - odd_share, odd_share], 1).reshape(-1, 1) / 256
        self.tokens.copy_(torch.from_numpy(np.diff(codebook.starts) * shares))
        nominal = STEP * np.arange(1, 4) - HALF_STEP * (np.arange(2 * BUCKETS)[:, None] & 1)
        samples = torch.cat([self.tokens[:, 1:3], self.tokens[:, 3:].sum(1, keepdim=True)], 1)
        self.offsets.copy_(torch.from_numpy((codebook.points[:, 1:4] - nominal) / STEP).to(samples) * (samples + 50))
