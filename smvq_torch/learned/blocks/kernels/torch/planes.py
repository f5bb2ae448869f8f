"""The planes of several pictures that have the same size and the same downscales, and places in them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from smvq_torch._runtime.devices.transfer import upload
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.torch.weights import TorchCodebook
from smvq_torch.learned.blocks.layout import flat_units, superblock_grid, superblock_starts, superblock_steps, unit_grid
from smvq_torch.learned.blocks.model import BlockModel
from smvq_torch.learned.kernels.torch.samples import repeated
from smvq_torch.learned.plan import Plan
from smvq_torch.learned.planning.by_block import NOT_FLAT

Rows = TypeVar("Rows", bound=tuple)
_MOST_SUPERBLOCKS = 256  # that are coded at once. The encoder holds every mode's residual for each.


def rows_of(record: Rows, index: Tensor) -> Rows:
    """Some of the blocks of a named tuple whose fields all have a row for each block."""
    return type(record)(*(rows_of(field, index) if isinstance(field, tuple) else field[index] for field in record))


class BlockPlaces(NamedTuple):
    """Blocks of one size, by their first units."""

    picture: Tensor
    row: Tensor
    column: Tensor

    def quarters(self, size: int) -> list["BlockPlaces"]:
        half = 1 << size - 1
        return [BlockPlaces(self.picture, self.row + half * i, self.column + half * j) for i in (0, 1) for j in (0, 1)]

    def square(self, scale: int, side: int) -> tuple[Tensor, Tensor, Tensor]:
        """An index that takes (n, side, side) from planes that have `scale` elements on a unit's side."""
        run = torch.arange(side, device=self.row.device)
        (picture, row, column) = (field[:, None, None] for field in self)
        return picture, scale * row + run[:, None], scale * column + run


class TorchPlane:
    """The plane that is being coded, in whole superblocks.

    `samples` and `units` list its references, and then itself.
    """

    def __init__(
        self, model: BlockModel, books: Sequence[TorchCodebook], plans: Sequence[Plan], last: "TorchPlane | None"
    ) -> None:
        number: int = last.number + 1 if last else 0
        self.number: int = number
        self.plans = plans
        self.books = books[c.SIZES * (number > 0) :]
        self.device = books[0].device
        self.downscale = plans[0].downscales[number > 0]
        (rows, columns) = superblock_grid(plans[0], number)
        self.height, self.width = (c.UNIT * count for count in unit_grid(plans[0], number))
        self.host_steps = np.stack([superblock_steps(model, plan, number) for plan in plans])
        self.steps = upload(self.host_steps, self.device, torch.int64)
        self.flat = upload(np.stack([flat_units(plan, number) for plan in plans]), self.device, torch.int64)
        self.weighting_strengths = upload(
            np.array([plan.weighting_strengths[number > 0] for plan in plans]), self.device, torch.int64
        )
        samples = self.steps.new_zeros(
            len(plans), c.SUPERBLOCK_SIDE * rows, c.SUPERBLOCK_SIDE * columns, dtype=torch.int16
        )
        bordered = c.TOP_BORDER + c.SUPERBLOCK_UNITS * rows, c.LEFT_BORDER + c.SUPERBLOCK_UNITS * columns
        references, reference_units = last._as_references(self) if last else ([], [])
        self.samples: list[Tensor] = [*references, samples]
        self.units: list[Tensor] = [*reference_units, samples.new_zeros(len(plans), *bordered, c.UNIT_FIELDS)]
        self.residual = None if number else torch.zeros_like(samples)

    def _as_references(self, later: "TorchPlane") -> tuple[list[Tensor], list[Tensor]]:
        downscale = later.downscale - self.downscale
        if not downscale:
            return self.samples, self.units
        side = 1 << downscale
        samples = self.samples[0]
        units = self.own_units
        for dim in (1, 2):
            count = side * later.flat.shape[dim]
            samples = repeated(samples, dim, 0, c.UNIT * count).unflatten(dim, (-1, side)).sum(dim + 1)
            units = repeated(units, dim, 0, count).unflatten(dim, (-1, side)).select(dim + 1, 0)
        means = samples + side**2 // 2 >> 2 * downscale
        return [means.short()], [F.pad(units, (0, 0, c.LEFT_BORDER, 0, c.TOP_BORDER, 0))]

    @property
    def own_units(self) -> Tensor:
        """Without the borders."""
        return self.units[-1][:, c.TOP_BORDER :, c.LEFT_BORDER :]

    def unit(self, number: int, blocks: BlockPlaces, down: int, across: int) -> Tensor:
        """(n, UNIT_FIELDS) of a unit near each block's first, in this plane or a reference."""
        row, column = blocks.row + (c.TOP_BORDER + down), blocks.column + (c.LEFT_BORDER + across)
        return self.units[number][blocks.picture, row, column].long()

    def step(self, blocks: BlockPlaces) -> Tensor:
        return self.steps[blocks.picture, blocks.row // c.SUPERBLOCK_UNITS, blocks.column // c.SUPERBLOCK_UNITS]

    def is_sent(self, blocks: BlockPlaces, size: int) -> Tensor:
        return (self.flat[blocks.square(1, 1 << size)] == NOT_FLAT).flatten(1).any(1)

    def sent_of(self, blocks: BlockPlaces, size: int) -> Tensor:
        """The numbers of the blocks that send symbols. The others are filled."""
        sent = self.is_sent(blocks, size)
        if not sent.all():
            unsent = rows_of(blocks, ~sent)
            flat = self.flat[unsent.square(1, 1 << size)].short()
            fields = flat.new_zeros(*flat.shape, c.UNIT_FIELDS)
            fields[..., c.GAIN_TAG] = fields[..., c.MODE_TAG] = c.FLAT_TAG * (flat != c.OUTSIDE)
            self.own_units[unsent.square(1, 1 << size)] = fields
            samples = flat.repeat_interleave(c.UNIT, 1).repeat_interleave(c.UNIT, 2)
            self.samples[-1][unsent.square(c.UNIT, c.UNIT << size)] = samples
        return sent.nonzero()[:, 0]

    def waves(self, in_lanes: bool) -> Iterator[BlockPlaces]:
        """All superblocks, in groups that depend only on earlier groups. With `in_lanes`, a lane's rows take turns."""
        rows, columns = self.host_steps.shape[1:]
        starts = [superblock_starts(rows, columns, plan.lanes if in_lanes else rows) for plan in self.plans]
        waves = np.stack(starts)[:, :, None] + np.arange(columns)
        order = np.argsort(waves, None, kind="stable")
        places = upload(np.stack(np.unravel_index(order, waves.shape)), self.device, torch.int64)
        for wave in places.split(np.bincount(waves.ravel()).tolist(), 1):
            for picture, row, column in wave.split(_MOST_SUPERBLOCKS, 1):
                yield BlockPlaces(picture, c.SUPERBLOCK_UNITS * row, c.SUPERBLOCK_UNITS * column)

    def repeat_edges(self) -> None:
        current = self.samples[-1]
        current[:, :, self.width :] = current[:, :, self.width - 1, None].clone()
        current[:, self.height :] = current[:, self.height - 1, None].clone()
