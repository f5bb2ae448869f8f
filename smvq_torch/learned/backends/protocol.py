"""What a backend supplies to `learned`."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import torch
from torch import Tensor

from smvq_torch._runtime.backends import CPU_BATCH_PIXELS, GPU_BATCH_PIXELS
from smvq_torch._runtime.devices.transfer import as_array
from smvq_torch.learned.blocks.model import BlockModel
from smvq_torch.learned.filters.convolutional import Convolutional
from smvq_torch.learned.filters.light import Light
from smvq_torch.learned.planning import screen_content
from smvq_torch.learned.planning.preanalysis import Preanalysis
from smvq_torch.learned.stages import Stages

R = TypeVar("R")


@dataclass(frozen=True)
class LearnedBackend(abc.ABC):
    device: torch.device
    mixes_grey_and_colour: ClassVar[bool] = False  # whether one call takes pictures with 1 and with 3 planes

    @property
    def batch_pixels(self) -> int:
        """The number of pixels that the backend takes on at once."""
        return CPU_BATCH_PIXELS if self.device.type == "cpu" else GPU_BATCH_PIXELS

    def map(self, function: Callable[[Sequence[int]], list[R]], areas: Sequence[int]) -> list[R]:
        """Call `function` on parts of the pictures' numbers, and join its results. A device takes the batch whole."""
        return function(range(len(areas)))

    def count_repeats(self, pictures: Sequence[Tensor]) -> list[screen_content.RepeatCounts]:
        return [screen_content.count_repeats(as_array(pixels)) for pixels in pictures]

    @abc.abstractmethod
    def preanalysis(self, pictures: Sequence[Tensor]) -> list[Preanalysis]: ...

    @abc.abstractmethod
    def stages(self, blocks: BlockModel, light: Light, convolutional: Convolutional | None) -> Stages:
        """Return a third-generation model's block coder and filters. The light filter always runs."""
