"""What `learned` needs of a backend whatever the model: sharing out a batch, and analysing its pictures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from smvq_torch.learned.planning import screen_content
from smvq_torch.learned.planning.preanalysis import Preanalysis
from smvq_torch.runtime.devices.backends import CPU_BATCH_PIXELS, GPU_BATCH_PIXELS
from smvq_torch.runtime.devices.batching import even_parts
from smvq_torch.runtime.devices.transfer import as_array, contiguous_array
from smvq_torch.runtime.threads.pool import parallel_map, thread_count

R = TypeVar("R")


@dataclass(frozen=True)
class LearnedBackend:
    name: str  # numba, torch or triton
    device: torch.device

    @property
    def batch_pixels(self) -> int:
        """How many pixels it takes on at once. Triton's pre-analysis holds about 30 bytes for each."""
        if self.name == "triton":
            return GPU_BATCH_PIXELS // 2
        return CPU_BATCH_PIXELS if self.device.type == "cpu" else GPU_BATCH_PIXELS

    def map(self, function: Callable[[Sequence[int]], list[R]], areas: Sequence[int]) -> list[R]:
        """Apply a function of some pictures' numbers. Only threads share a batch out: a device takes it whole."""
        if self.name != "numba" or len(areas) == 1:
            return function(range(len(areas)))
        parts = even_parts(areas, thread_count())
        return [result for results in parallel_map(function, parts, spread=True) for result in results]

    def preanalysis(self, pictures: Sequence[Tensor]) -> list[Preanalysis]:
        if self.name == "triton":
            from smvq_torch.learned.planning.kernels.triton.preanalysis import preanalysis_batch

            return preanalysis_batch(self.device, pictures)
        if self.name == "torch":
            from smvq_torch.learned.planning.kernels.torch.preanalysis import preanalysis as in_torch

            return [in_torch(pixels.to(self.device)) for pixels in pictures]
        from smvq_torch.learned.planning.kernels.numba.preanalysis import preanalysis

        return parallel_map(preanalysis, [contiguous_array(pixels) for pixels in pictures])

    def count_repeats(self, pictures: Sequence[Tensor]) -> list[screen_content.RepeatCounts]:
        if self.name == "triton":
            from smvq_torch.learned.planning.kernels.triton.screen_content import count_repeats_batch

            return count_repeats_batch(self.device, pictures)
        return [screen_content.count_repeats(as_array(pixels)) for pixels in pictures]
