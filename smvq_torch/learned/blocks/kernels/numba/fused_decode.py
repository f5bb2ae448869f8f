"""Decodes a picture with the light filter in one compiled call.

Between shorter calls, the interpreter would have to refill the caches each time, at a sixth of a photograph's time.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.memory.pages import empty_pixels
from smvq_torch._runtime.numba.jit import allocating, i64, kernel
from smvq_torch.entropy.coders.paired_rans import check_ends, has_overrun, open_lanes
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.numba.buffers import Packed, Plane, Superblocks
from smvq_torch.learned.blocks.kernels.numba.coder import packed_model
from smvq_torch.learned.blocks.kernels.numba.planes import first_plane, for_kernels, next_plane, repeat_edges
from smvq_torch.learned.blocks.kernels.numba.read import read_superblocks
from smvq_torch.learned.blocks.model import BlockModel
from smvq_torch.learned.filters.kernels.numba.light import PackedWeights, UnfilteredPlane, filter_rows, packed_light
from smvq_torch.learned.filters.light import Light
from smvq_torch.learned.kernels.numba.samples import paint_flat, to_pixels
from smvq_torch.learned.plan import Plan


@allocating
def _finished(model: Packed, light: PackedWeights, plane: Plane, data: np.ndarray, cursors: np.ndarray) -> np.ndarray:
    """Read a plane, and return it filtered. The result is empty if a code has been read past its end."""
    whole_plane = Superblocks(top=i64(0), bottom=len(plane.steps), left=i64(0), right=plane.steps.shape[1])
    read_superblocks(model, plane, data, cursors, whole_plane)
    if has_overrun(cursors, data):
        return np.empty((0, 0), np.int16)
    repeat_edges(plane)
    units = plane.units[plane.number, c.TOP_BORDER :, c.LEFT_BORDER :]
    gains = units[:, :, c.GAIN_FIELD]
    sizes = units[:, :, c.SIZE_FIELD]
    modes = units[:, :, c.MODE_TAG]
    unfiltered = UnfilteredPlane(plane.samples[plane.number], plane.steps, gains, sizes, modes, plane.weighting)
    filtered = np.empty((plane.height, plane.width), np.int16)
    filter_rows(light, unfiltered, filtered, i64(0), plane.height // c.UNIT)
    return filtered


@kernel
def _decode(
    model: Packed,
    light: tuple[PackedWeights, PackedWeights],
    plan: Plan,
    data: np.ndarray,
    cursors: np.ndarray,
    pixels: np.ndarray,
) -> None:
    plane = first_plane(model, plan, keeps_residual=i64(0))
    # A grey picture's one plane stands in for the other two. Each chroma plane enters as `third`, and moves up.
    first = second = third = _finished(model, light[0], plane, data, cursors)
    for _ in range(plan.planes - 1):
        if has_overrun(cursors, data):
            return
        plane = next_plane(model, plan, plane)
        second = third
        third = _finished(model, light[1], plane, data, cursors)
    if not has_overrun(cursors, data):
        to_pixels((first, second, third), plan.downscales, pixels)


def decode_fused(model: BlockModel, light: Light, plan: Plan, codes: Sequence[bytes]) -> Tensor:
    data, cursors, ends = open_lanes(codes)
    pixels = empty_pixels((plan.planes, *plan.size))
    _decode(packed_model(model), packed_light(light), for_kernels(plan), data, cursors, pixels)
    check_ends(cursors.tolist(), ends)
    if plan.flat is not None:
        paint_flat(*plan.flat, pixels)
    return torch.from_numpy(pixels)
