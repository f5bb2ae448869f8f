"""Makes whole planes of blocks by slot, and shrinks luma to guide chroma."""

import numpy as np
from torch import Tensor

from smvq_torch.learned.legacy.kernels.protocol import PlaneSet
from smvq_torch.learned.scales import BLOCK
from smvq_torch.runtime.devices.transfer import upload
from smvq_torch.waves.blocks import from_blocks, to_blocks


def from_slots(samples: Tensor, slot_at: np.ndarray) -> Tensor:
    blocks = samples.index_select(0, upload(slot_at.ravel(), samples.device))
    return from_blocks(blocks, (slot_at.shape[0], slot_at.shape[1]), BLOCK)


def guide_blocks(luma: PlaneSet[Tensor], luma_slots: np.ndarray, shrink: int) -> tuple[Tensor, Tensor]:
    """In raster order: the means of squares of luma's samples, and the first of their entries of greatest gain."""
    side = 1 << shrink
    padded = np.pad(luma_slots, [(0, -count % side) for count in luma_slots.shape], "edge")
    plane = from_slots(luma.samples[0], padded)
    totals = plane.unflatten(1, (-1, side)).unflatten(0, (-1, side)).sum((1, 3))
    samples = to_blocks(((totals + side * side // 2) >> 2 * shrink).short(), BLOCK)
    groups = padded.reshape(len(padded) // side, side, -1, side).swapaxes(1, 2).ravel()
    entries = luma.entries[0].index_select(0, upload(groups, plane.device)).view(-1, side * side, 2)
    best = entries[..., :1].argmax(1, keepdim=True)
    return samples, entries.gather(1, best.expand(-1, -1, 2))[:, 0]
