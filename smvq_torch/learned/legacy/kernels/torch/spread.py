"""Finds each coefficient's code table, given its block's entry."""

import torch
from torch import Tensor

from smvq_torch.bitstream.fixed_point import log2_table
from smvq_torch.learned.legacy.entry_tables import BUCKETS, GAINS, PlaneModel
from smvq_torch.learned.legacy.shifts import (
    BASIS_BITS,
    LIKENESS_BITS,
    LIKENESS_FLOOR,
    LIKENESS_LIMIT,
    SPREAD_BITS,
    SPREAD_SHIFT,
)
from smvq_torch.learned.legacy.wiring import AREA, FEATURE_HINT, LIKELY
from smvq_torch.learned.scales import LOG_BITS, rounded
from smvq_torch.runtime.devices.transfer import upload


def rows_at(table: Tensor, index: Tensor) -> Tensor:
    return table.index_select(0, index.flatten()).view(*index.shape, *table.shape[1:])


class Spread:
    """See `entry_tables.Refinements`. Products ride in float64, with sums below 2**31."""

    def __init__(self, plane: PlaneModel, device: torch.device) -> None:
        own = plane.refinements
        self.buckets = upload(plane.codebook.buckets.reshape(-1, AREA), device, torch.int32)
        self.bases, self.features = (
            upload(table, device, torch.float64) for table in (plane.codebook.bases, own.spreads)
        )
        self.table, self.tilt = upload(own.table.reshape(-1, AREA), device), upload(own.tilt, device)
        self.likeness, self.slope = upload(own.likeness[:, None], device), upload(own.slope, device)
        self.log2 = upload(log2_table(), device, torch.int64)

    def usual(self, basis: Tensor, gain: Tensor) -> Tensor:
        return rows_at(self.buckets, basis * GAINS + gain)

    def _products(self, matrices: Tensor, vectors: Tensor, basis: Tensor, shift: int) -> Tensor:
        """(B, 64, d) and (k, v, d) -> (k, m, v, 64), for the bases (k, m)."""
        every = (vectors.double() @ matrices.flatten(0, 1).T).unflatten(2, (-1, AREA)).transpose(1, 2)
        return rounded(every.gather(1, basis[..., None, None].expand(-1, -1, *every.shape[2:])).long(), shift)

    def find(self, basis: Tensor, gain: Tensor, emphasis: Tensor, hints: Tensor) -> Tensor:
        """Entries (k, m) -> int32 (k, m, 64)."""
        if not hints.shape[1]:
            return self.usual(basis, gain)
        blocks = hints[:, :FEATURE_HINT].unflatten(1, (LIKELY, AREA))
        features = hints[:, None, FEATURE_HINT : FEATURE_HINT + self.features.shape[2]]
        total = (self._products(self.bases, blocks, basis, BASIS_BITS).abs() * self.likeness).sum(2)
        likely = (LIKENESS_FLOOR + (total >> LIKENESS_BITS)).clamp_max_(LIKENESS_LIMIT)
        doublings = self.log2.take(likely) - self.log2[LIKENESS_FLOOR]
        place = rows_at(self.table, basis * GAINS + gain) + emphasis[..., None] * rows_at(self.tilt, basis)
        place += self._products(self.features, features, basis, SPREAD_SHIFT)[:, :, 0]
        place += rows_at(self.slope, gain) * doublings >> LOG_BITS
        return rounded(place, SPREAD_BITS).clamp_(0, BUCKETS - 1).int()
