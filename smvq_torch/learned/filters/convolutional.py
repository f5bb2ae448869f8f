"""The convolutional filter: a few layers of 3×3 over quads of samples, which see all planes at full size."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from smvq_torch.bitstream.fixed_point import log2_table
from smvq_torch.learned.backends import Backend
from smvq_torch.learned.filters import channels
from smvq_torch.learned.layers import Layer, read_layer, read_stack
from smvq_torch.learned.planning.by_block import block_steps, by_block
from smvq_torch.learned.planning.plan import Plan
from smvq_torch.learned.scales import BLOCK, LEVEL_ACTIVATION, ONE, REFERENCE_STEP
from smvq_torch.learned.stages import Decoded, Filter
from smvq_torch.models.store import Model
from smvq_torch.runtime.devices.transfer import as_array
from smvq_torch.waves.schedule import grid_of

TAPS = 9


@dataclass(frozen=True, eq=False)
class Convolutional:
    layers: tuple[Layer, ...]  # a layer's inputs are ordered by row, column and channel


def read_convolutional(model: Model, name: str) -> Convolutional:
    hidden = read_stack(model, f"{name}.hidden", channels.FILTER_INPUTS[model.version], TAPS)
    output = read_layer(model, f"{name}.output", TAPS * len(hidden[0].weight), channels.FILTER_OUTPUTS)
    return Convolutional((*hidden, output))


def convolutional_filter(network: Convolutional, backend: Backend) -> Filter:
    if backend.name == "torch":
        from smvq_torch.learned.filters.kernels.torch.convolutional import filter_on_torch

        return partial(filter_on_torch, network, backend.device)
    from smvq_torch.learned.filters.kernels.numba.tiles import filter_on_numba

    return partial(filter_on_numba, network)


def _mark_edges(plan: Plan, sizes: np.ndarray | None, facts: np.ndarray) -> None:
    """Mark the sides of each 8×8 that are sides of a luma block. Where blocks have one size, all are marked."""
    grid, shrink = (facts.shape[0], facts.shape[1]), plan.shrinks[0]
    last = 0 if sizes is None else (1 << by_block(sizes, BLOCK << shrink, grid, BLOCK) + shrink) - 1
    row, column = np.arange(grid[0])[:, None] & last, np.arange(grid[1]) & last
    facts[..., channels.LEFT_CHANNEL], facts[..., channels.RIGHT_CHANNEL] = ONE * (column == 0), ONE * (column == last)
    facts[..., channels.TOP_CHANNEL], facts[..., channels.BOTTOM_CHANNEL] = ONE * (row == 0), ONE * (row == last)


def filter_facts(plan: Plan, picture: Decoded) -> np.ndarray:
    """int16 (rows, columns, channels): those of the filter's inputs that hold for a whole 8×8 block of pixels."""
    grid, log2 = grid_of(plan.size, BLOCK), log2_table()
    facts = np.zeros((*grid, channels.FILTER_INPUTS[1 if picture.residual is None else 2]), np.int16)
    for plane, gains in enumerate(picture.gains):
        gain = by_block(as_array(gains), BLOCK << plan.shrinks[plane > 0], grid, BLOCK).astype(np.int16)
        facts[..., channels.GAIN_CHANNEL + plane] = channels.GAIN_ACTIVATION * gain
        facts[..., channels.CODED_CHANNEL + plane] = ONE * (gain > 0)
    facts[..., channels.STEP_CHANNEL] = log2[block_steps(plan, 0, 0)] - log2[REFERENCE_STEP]
    facts[..., channels.INSIDE_CHANNEL] = ONE
    _mark_edges(plan, picture.sizes[0] if picture.sizes else None, facts)
    if picture.residual is None:  # the first generation's filter has no more inputs
        return facts
    facts[..., channels.SHRINK_CHANNEL] = LEVEL_ACTIVATION * plan.shrinks[0]
    facts[..., channels.EMPHASIS_CHANNEL] = LEVEL_ACTIVATION * plan.emphases[0]
    if plan.planes > 1:
        facts[..., channels.SHRINK_CHANNEL + 1] = LEVEL_ACTIVATION * plan.shrinks[1]
        facts[..., channels.CHROMA_STEP_CHANNEL] = log2[plan.plane_step(1)] - log2[plan.step]
    return facts
