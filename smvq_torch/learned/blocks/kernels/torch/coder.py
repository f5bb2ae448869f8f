"""The third generation's block coder on any torch device. Pictures of one size go through the waves together."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import download, upload
from smvq_torch._runtime.memory.cache import cached
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.efforts import EFFORTS
from smvq_torch.learned.blocks.kernels.torch.analysis import TorchEncoding
from smvq_torch.learned.blocks.kernels.torch.planes import TorchPlane
from smvq_torch.learned.blocks.kernels.torch.read import LaneReader, read_blocks
from smvq_torch.learned.blocks.kernels.torch.search import search_blocks
from smvq_torch.learned.blocks.kernels.torch.weights import codebooks_on
from smvq_torch.learned.blocks.kernels.torch.write import steps_by_row
from smvq_torch.learned.blocks.lanes import HostLanes, Steps
from smvq_torch.learned.blocks.model import BlockModel
from smvq_torch.learned.blocks.tables import prices_for
from smvq_torch.learned.kernels.torch.samples import downscaled_plane
from smvq_torch.learned.plan import Plan
from smvq_torch.learned.stages import Decoded, SearchSettings

R = TypeVar("R")
_codebooks_on = cached(codebooks_on)


def _by_shape(plans: Sequence[Plan], function: Callable[[list[int]], Sequence[R]]) -> list[R]:
    """Call `function` with the numbers of each group of plans whose planes have the same sizes.

    It gives a result for each number, and those are returned in the order of the plans.
    """
    groups = defaultdict(list)
    for number, plan in enumerate(plans):
        groups[plan.size, plan.downscales].append(number)
    results: dict[int, R] = {}
    for group in groups.values():
        results.update(zip(group, function(group), strict=True))
    return [results[number] for number in range(len(plans))]


class TorchBlocks(HostLanes):
    """A `stages.BlockCoder` in plain torch operations."""

    def __init__(self, model: BlockModel, device: torch.device, keeps_residual: bool) -> None:
        self.model = model
        self.device = device
        self.keeps_residual = keeps_residual

    def _planes(self, plans: Sequence[Plan]) -> Iterator[TorchPlane]:
        """Yield the pictures' empty planes. Each must be coded before the next is taken."""
        plane = None
        for _ in range(plans[0].planes):
            plane = TorchPlane(self.model, _codebooks_on(self.model, self.device), plans, plane)
            yield plane
            plane.repeat_edges()

    def _steps_alike(self, pixels: Sequence[Tensor], plans: Sequence[Plan], search: SearchSettings) -> list[Steps]:
        prices = prices_for(self.model, search.rate_share)
        points = upload(prices.points, self.device, torch.int64)
        rates = upload(prices.rates, self.device, torch.int64)
        estimates = upload(prices.estimates, self.device, torch.int64)
        by_plane = []
        for plane in self._planes(plans):
            sources = [
                downscaled_plane(pixel.to(self.device), plane.number, c.SUPERBLOCK_SIDE, plane.downscale)
                for pixel in pixels
            ]
            encoding = TorchEncoding(
                plane=plane,
                effort=EFFORTS[search.effort],
                points=points,
                rates=rates,
                estimates=estimates,
                rate_weight=prices.rate_weight,
                source=torch.stack(sources),
                levels=plane.flat.new_zeros(*plane.flat.shape, c.MAX_COEFFICIENTS, dtype=torch.int16),
            )
            for superblocks in plane.waves(in_lanes=False):
                search_blocks(encoding, superblocks, c.SIZES - 1)
            by_plane.append(steps_by_row(encoding))
        return list(zip(*by_plane, strict=True))

    def steps(self, pixels: Sequence[Tensor], plans: Sequence[Plan], search: SearchSettings) -> list[Steps]:
        def steps_of(group: list[int]) -> list[Steps]:
            return self._steps_alike([pixels[k] for k in group], [plans[k] for k in group], search)

        return _by_shape(plans, steps_of)

    def _decode_alike(self, plans: Sequence[Plan], codes: Sequence[Sequence[bytes]]) -> list[Decoded]:
        reader = LaneReader(codes, self.device)
        planes = []
        for plane in self._planes(plans):
            for superblocks in plane.waves(in_lanes=True):
                read_blocks(plane, superblocks, c.SIZES - 1, reader)
            reader.rows_before += plane.steps.shape[1]
            planes.append(plane)
        reader.check_ends()
        units: list[np.ndarray] = [download(plane.own_units) for plane in planes]
        residual = planes[0].residual if self.keeps_residual else None
        return [
            Decoded(
                planes=[plane.samples[-1][k] for plane in planes],
                gains=[unit[k, :, :, c.GAIN_FIELD] for unit in units],
                residual=None if residual is None else residual[k],
                sizes=[unit[k, :, :, c.SIZE_FIELD] for unit in units],
                modes=[unit[k, :, :, c.MODE_TAG] for unit in units],
                steps=[plane.host_steps[k] for plane in planes],
            )
            for k in range(len(plans))
        ]

    def decode(self, plans: Sequence[Plan], codes: Sequence[Sequence[bytes]]) -> list[Decoded]:
        def decode_group(group: list[int]) -> list[Decoded]:
            return self._decode_alike([plans[k] for k in group], [codes[k] for k in group])

        return _by_shape(plans, decode_group)
