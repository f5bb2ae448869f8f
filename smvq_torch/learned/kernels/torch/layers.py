"""Integer matrix products, computed in floats that are wide enough to hold them exactly."""

import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import upload
from smvq_torch.learned.layers import Layer


class ExactLayer:
    """An integer layer in float64, where sums below 2**53 are exact in any order. Ours stay below 2**31.

    Neither autocast nor TF32 touches float64.
    """

    def __init__(self, layer: Layer, device: torch.device) -> None:
        self.weight = upload(layer.weight.T / 2.0**layer.shift, device)
        self.bias = upload(layer.bias / 2.0**layer.shift, device)

    def __call__(self, x: Tensor) -> Tensor:
        """float64 (n, inputs) -> float64 (n, outputs), whole numbers both."""
        return torch.addmm(self.bias, x, self.weight).floor_()

    def convolve(self, x: Tensor) -> Tensor:
        """(h, w, inputs) -> (h, w, outputs), 3×3 with zeros outside. Convolution routines may not be exact."""
        height, width, channels = x.shape
        flat = torch.nn.functional.pad(x, (0, 0, 1, 1, 1, 2)).flatten(0, 1)
        count = height * (width + 2)
        total = self.bias.repeat(count, 1)
        for tap, weight in enumerate(self.weight.split(channels)):
            start = tap // 3 * (width + 2) + tap % 3
            total.addmm_(flat[start : start + count], weight)
        return total.floor_().view(height, width + 2, -1)[:, :width]
