"""Runs the convolutional filter over a picture on the CPU, in tiles that the threads share."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import as_array
from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.threads.pool import parallel_map
from smvq_torch.learned.filters.channels import BLOCK_QUADS
from smvq_torch.learned.filters.convolutional import Convolutional, block_features
from smvq_torch.learned.filters.kernels.numba.convolutional import Unfiltered, filter_tile
from smvq_torch.learned.filters.kernels.numba.winograd import Convolutions, pack_convolutions
from smvq_torch.learned.kernels.numba.samples import enlarge, paint_flat
from smvq_torch.learned.plan import Plan
from smvq_torch.learned.planning.by_block import block_steps
from smvq_torch.learned.scales import BLOCK
from smvq_torch.learned.stages import Decoded

_TILE_ROWS, _TILE_COLUMNS = 128, 384  # in quads. The columns are whole blocks.


@cached
def _packed(network: Convolutional) -> Convolutions:
    return pack_convolutions(network.layers)


def _unfiltered(plan: Plan, picture: Decoded) -> Unfiltered:
    steps = block_steps(plan, plane=0, downscale=0)
    shape = [BLOCK * count for count in steps.shape]
    planes = np.empty((plan.planes, *shape), np.int16)
    residual = np.empty((0, 0), np.int16)
    for plane, samples in enumerate(picture.planes):
        enlarge(as_array(samples), plan.downscales[plane > 0], planes[plane])
    if picture.residual is not None:
        residual = np.empty(shape, np.int16)
        enlarge(as_array(picture.residual), plan.downscales[0], residual)
    return Unfiltered(planes, residual, block_features(plan, picture), steps)


def _filtered(network: Convolutions, plan: Plan, source: Unfiltered) -> Tensor:
    pixels = np.empty((plan.planes, *plan.size), np.uint8)
    rows, columns = source.steps.shape
    bottom, right = BLOCK_QUADS * rows, BLOCK_QUADS * columns
    tiles = [
        (top, min(top + _TILE_ROWS, bottom), left, min(left + _TILE_COLUMNS, right))
        for top in range(0, bottom, _TILE_ROWS)
        for left in range(0, right, _TILE_COLUMNS)
    ]
    parallel_map(lambda tile: filter_tile(network, source, tile, pixels), tiles, spread=True)
    if plan.flat is not None:
        paint_flat(*plan.flat, pixels)
    return torch.from_numpy(pixels)


def filter_on_numba(network: Convolutional, plans: Sequence[Plan], pictures: Sequence[Decoded]) -> list[Tensor]:
    """Run the convolutional filter, and return the pixels, as a `stages.Filter` does."""
    return [
        _filtered(_packed(network), plan, _unfiltered(plan, picture))
        for plan, picture in zip(plans, pictures, strict=True)
    ]
