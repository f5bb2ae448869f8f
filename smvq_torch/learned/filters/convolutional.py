"""The convolutional filter: a few layers of 3×3 over quads of samples, which see all planes at full size."""

from dataclasses import dataclass

import numpy as np

from smvq_torch._runtime.devices.transfer import as_array
from smvq_torch.entropy.fixed_point import log2_table
from smvq_torch.learned.filters import channels
from smvq_torch.learned.layers import Layer, read_layer, read_stack
from smvq_torch.learned.plan import Plan
from smvq_torch.learned.planning.by_block import block_steps, by_block
from smvq_torch.learned.scales import BLOCK, LEVEL_ACTIVATION, ONE, REFERENCE_STEP
from smvq_torch.learned.stages import Decoded
from smvq_torch.models.store import Model
from smvq_torch.side_match.schedule import grid_of

TAPS = 9


@dataclass(frozen=True, eq=False)
class Convolutional:
    layers: tuple[Layer, ...]  # a layer's inputs are ordered by row, column and channel


def read_convolutional(model: Model, name: str) -> Convolutional:
    hidden = read_stack(model, f"{name}.hidden", channels.FILTER_INPUTS[model.version], TAPS)
    output = read_layer(model, f"{name}.output", TAPS * len(hidden[0].weight), channels.FILTER_OUTPUTS)
    return Convolutional((*hidden, output))


def _mark_edges(plan: Plan, sizes: np.ndarray | None, side_features: np.ndarray) -> None:
    """Mark the sides of each 8×8 that are sides of a luma block. Where blocks have one size, all are marked."""
    grid = (side_features.shape[0], side_features.shape[1])
    downscale = plan.downscales[0]
    last: np.ndarray | int = 0  # the number of the last 8×8 along a side of its block, which is also a mask
    if sizes is not None:
        size = by_block(sizes, BLOCK << downscale, grid, BLOCK)
        last = (1 << (size + downscale)) - 1
    row = np.arange(grid[0])[:, None] & last
    column = np.arange(grid[1]) & last
    side_features[..., channels.LEFT_CHANNEL] = ONE * (column == 0)
    side_features[..., channels.RIGHT_CHANNEL] = ONE * (column == last)
    side_features[..., channels.TOP_CHANNEL] = ONE * (row == 0)
    side_features[..., channels.BOTTOM_CHANNEL] = ONE * (row == last)


def block_features(plan: Plan, picture: Decoded) -> np.ndarray:
    """Return the filter's inputs that hold for a whole 8×8 block of pixels, as int16 (rows, columns, channels)."""
    grid = grid_of(plan.size, BLOCK)
    log2 = log2_table()
    inputs = channels.FILTER_INPUTS[1 if picture.residual is None else 2]
    side_features = np.zeros((*grid, inputs), np.int16)
    for plane, gains in enumerate(picture.gains):
        unit = BLOCK << plan.downscales[plane > 0]  # in pixels
        gain = by_block(as_array(gains), unit, grid, BLOCK).astype(np.int16)
        side_features[..., channels.GAIN_CHANNEL + plane] = channels.GAIN_ACTIVATION * gain
        side_features[..., channels.CODED_CHANNEL + plane] = ONE * (gain > 0)
    side_features[..., channels.STEP_CHANNEL] = log2[block_steps(plan, 0, 0)] - log2[REFERENCE_STEP]
    side_features[..., channels.INSIDE_CHANNEL] = ONE
    luma_sizes = picture.sizes[0] if picture.sizes else None
    _mark_edges(plan, luma_sizes, side_features)
    if picture.residual is None:  # the first generation's filter has no more inputs
        return side_features
    side_features[..., channels.DOWNSCALE_CHANNEL] = LEVEL_ACTIVATION * plan.downscales[0]
    side_features[..., channels.WEIGHTING_CHANNEL] = LEVEL_ACTIVATION * plan.weighting_strengths[0]
    if plan.planes > 1:
        side_features[..., channels.DOWNSCALE_CHANNEL + 1] = LEVEL_ACTIVATION * plan.downscales[1]
        side_features[..., channels.CHROMA_STEP_CHANNEL] = log2[plan.plane_step(1)] - log2[plan.step]
    return side_features
