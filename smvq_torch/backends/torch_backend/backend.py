"""The torch backend. See `backends.base.Backend`."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from smvq_torch.backends.base import Array, Size
from smvq_torch.backends.torch_backend import exact, state_coder
from smvq_torch.backends.torch_backend.blocks import from_blocks, pad_to
from smvq_torch.backends.torch_backend.exact import upload
from smvq_torch.backends.torch_backend.lattice_coder import DeviceModel, LatticeCoder
from smvq_torch.backends.torch_backend.state_coder import StateCoder, device_rule
from smvq_torch.core.cache import kept
from smvq_torch.core.lattice import LearnedModel
from smvq_torch.core.schedule import Schedule
from smvq_torch.core.states import StateRule
from smvq_torch.images import colour

T = TypeVar("T")
R = TypeVar("R")
_device_model = kept(DeviceModel)


@kept
def _raster_slots(schedule: Schedule, device: torch.device) -> Tensor:
    """The slot of each block in raster order, plane after plane."""
    return upload(np.concatenate([slot_at.ravel() for slot_at in schedule.slot_at]), device)


@kept
def _line_places(schedule: Schedule, device: torch.device) -> Tensor:
    """Where each slot's four lines lie among the padded planes, taken as words of four pixels."""
    places, start = np.empty((schedule.size, 4), np.int32 if schedule.size < 1 << 29 else np.int64), 0
    for slot_at in schedule.slot_at:
        places[slot_at] = np.arange(start, start + 4 * slot_at.size).reshape(len(slot_at), 4, -1).swapaxes(1, 2)
        start += 4 * slot_at.size
    return upload(places.ravel(), device)


class TorchBackend:
    name = "torch"
    lattice_coder = staticmethod(LatticeCoder)
    to_rgb = staticmethod(colour.to_rgb)

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.batch_pixels = (12 if device.type == "cpu" else 64) << 20

    def map(self, function: Callable[[Sequence[T]], list[R]], items: Sequence[T], *, few: bool = False) -> list[R]:
        with torch.autocast(self.device.type, enabled=False):
            return function(items)

    def to_host(self, tensor: Tensor) -> np.ndarray:
        return exact.download(tensor)

    def adopt(self, pixels: Array) -> Tensor:
        return torch.as_tensor(pixels).to(self.device)

    def to_ycbcr(self, rgb: Array) -> list[Array]:
        return [*colour.to_ycbcr(self.adopt(rgb))]

    def split(self, planes: Sequence[Array], schedule: Schedule) -> Tensor:
        words = torch.cat([pad_to(self.adopt(plane), 4).flatten() for plane in planes]).view(torch.int32)
        return words.index_select(0, _line_places(schedule, self.device)).view(torch.uint8).view(-1, 16)

    def paint(
        self,
        words: np.ndarray,
        index: np.ndarray,
        schedule: Schedule,
        sizes: Sequence[Size],
        offsets: np.ndarray | None = None,
    ) -> list[Tensor]:
        slots = _raster_slots(schedule, self.device)
        chosen = upload(index.astype(np.int32), self.device).index_select(0, slots)
        blocks = upload(words, self.device, torch.uint8 if offsets is None else None).index_select(0, chosen)
        if offsets is not None:
            blocks += upload(offsets, self.device).index_select(0, slots)[:, None]
            blocks = (blocks >> 4).clamp_(0, 255).to(torch.uint8)
        parts = zip(
            blocks.split([rows * columns for rows, columns in schedule.grids]), schedule.grids, sizes, strict=True
        )
        return [from_blocks(part, grid, 4)[:height, :width].contiguous() for part, grid, (height, width) in parts]

    def search_all(self, rule: StateRule, blocks: Array) -> np.ndarray:
        return exact.download(device_rule(rule, self.device).nearest(self.adopt(blocks)).short()).view(np.uint16)

    def state_coder(self, rule: StateRule, *arguments: Any) -> StateCoder:
        return StateCoder(device_rule(rule, self.device), *arguments)

    def code_surrounded(self, rule: StateRule, *arguments: Any) -> tuple[np.ndarray, np.ndarray]:
        return state_coder.code_surrounded(device_rule(rule, self.device), *arguments)

    def lattice_weights(self, model: LearnedModel) -> DeviceModel:
        return _device_model(model, self.device)
