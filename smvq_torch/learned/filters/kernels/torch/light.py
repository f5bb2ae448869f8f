"""The light filter on any torch device. Its trainer takes the same taps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import as_array, as_tensor, upload
from smvq_torch.learned.filters import light
from smvq_torch.learned.filters.light import Light, LightWeights
from smvq_torch.learned.kernels.torch.samples import enlarged, paint_flat, repeated, to_pixels
from smvq_torch.learned.plan import Plan
from smvq_torch.learned.scales import BLOCK, SAMPLE_LIMIT, rounded
from smvq_torch.learned.stages import Decoded
from smvq_torch.side_match.blocks import from_blocks
from smvq_torch.side_match.schedule import grid_of

_PART = 4096  # units that are filtered at once


class Units(NamedTuple):
    """A plane's squares of 8×8 samples, in raster order."""

    patches: Tensor  # int16 (n, 12, 12): each with the samples around it
    steps: Tensor  # (n,): times the factor for the plane's frequency weighting
    classes: Tensor  # (n,): its row of `by_place`
    modes: Tensor  # (n,)

    def some(self, index: Tensor | slice) -> "Units":
        return Units(*(field[index] for field in self))

    @property
    def samples(self) -> Tensor:
        return self.patches[:, light.REACH : -light.REACH, light.REACH : -light.REACH]


def units_of(plan: Plan, picture: Decoded, plane: int, device: torch.device) -> Units:
    kind = min(plane, 1)
    rows, columns = grid_of(plan.size, BLOCK << plan.downscales[kind])
    samples = as_tensor(picture.planes[plane]).to(device)[: BLOCK * rows, : BLOCK * columns]
    for dim in (0, 1):
        samples = repeated(samples, dim, -light.REACH, samples.shape[dim] + light.REACH)
    side = BLOCK + 2 * light.REACH
    patches = samples.unfold(0, side, BLOCK).unfold(1, side, BLOCK).flatten(0, 1)

    superblock_row, row_within = np.divmod(np.arange(rows)[:, None], 1 << light.SUPERBLOCK_SHIFT)
    superblock_column, column_within = np.divmod(np.arange(columns), 1 << light.SUPERBLOCK_SHIFT)
    clip_factor = light.CLIP_FACTORS[plan.weighting_strengths[kind]]
    steps = picture.steps[plane][superblock_row, superblock_column] * clip_factor
    gains = as_array(picture.gains[plane])[:rows, :columns]
    sizes = as_array(picture.sizes[plane])[:rows, :columns]
    modes = as_array(picture.modes[plane])[:rows, :columns]
    positions = light.POSITION[sizes, row_within, column_within]
    classes = light.GAIN_CLASSES * positions + light.GAIN_CLASS[gains]
    return Units(
        patches,
        steps=upload(steps.ravel(), device, torch.int64),
        classes=upload(classes.ravel(), device, torch.int64),
        modes=upload(modes.ravel(), device, torch.int64),
    )


def taps_of(units: Units, count: int) -> Tensor:
    """Return the first `count` clipped differences of each sample, as int32 (n, count, 8, 8)."""
    limits = [(units.steps >> shift).clamp_max(light.CLIP_LIMIT).int()[:, None, None] for shift in light.CLIP_SHIFTS]
    taps = []
    neighbours = light.NEIGHBOURS[: count // len(limits)]
    for top, left in (light.REACH + neighbours).tolist():
        difference = units.patches[:, top : top + BLOCK, left : left + BLOCK].int() - units.samples
        taps += [difference.clamp(-limit, limit) for limit in limits]
    return torch.stack(taps, 1)


def _filtered(weights: LightWeights, weighting: int, units: Units) -> Tensor:
    device = units.steps.device
    by_place = upload(weights.by_place, device, torch.int32)
    by_mode = upload(weights.by_mode, device, torch.int32)
    by_emphasis = upload(weights.by_emphasis, device, torch.int32)
    results = []
    for start in range(0, len(units.steps), _PART):
        part = units.some(slice(start, start + _PART))
        of_unit = by_mode[part.modes] + by_emphasis[weighting]
        summed = by_place[part.classes] + of_unit[:, :, None, None]
        change = rounded(summed * taps_of(part, summed.shape[1]), light.WEIGHT_BITS).sum(1)
        results.append((part.samples + change).clamp(-SAMPLE_LIMIT, SAMPLE_LIMIT).short())
    return torch.cat(results)


def smoothed(weights: Light, device: torch.device, plan: Plan, picture: Decoded) -> Decoded:
    planes = []
    for plane in range(plan.planes):
        kind = min(plane, 1)
        of_plane = weights.chroma if kind else weights.luma
        units = units_of(plan, picture, plane, device)
        filtered = _filtered(of_plane, plan.weighting_strengths[kind], units)
        grid = grid_of(plan.size, BLOCK << plan.downscales[kind])
        planes.append(from_blocks(filtered.flatten(1), grid, BLOCK))
    return picture._replace(planes=planes)


def _pixels(plan: Plan, picture: Decoded) -> Tensor:
    planes = [enlarged(as_tensor(plane), plan.downscales[k > 0], plan.size) for k, plane in enumerate(picture.planes)]
    pixels = to_pixels(torch.stack(planes).int())
    return pixels if plan.flat is None else paint_flat(plan.flat, pixels)


def filter_on_torch(
    weights: Light, device: torch.device, plans: Sequence[Plan], pictures: Sequence[Decoded]
) -> list[Tensor]:
    """Run the light filter, and return the pixels, as a `stages.Filter` does."""
    pairs = zip(plans, pictures, strict=True)
    return [_pixels(plan, smoothed(weights, device, plan, picture)) for plan, picture in pairs]
