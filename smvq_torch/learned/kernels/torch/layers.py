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
        """Apply the layer: float64 (n, inputs) -> float64 (n, outputs), both of whole numbers."""
        return torch.addmm(self.bias, x, self.weight).floor_()

    def convolve(self, x: Tensor) -> Tensor:
        """Apply the layer as a 3×3 convolution with zeros outside: (h, w, inputs) -> (h, w, outputs).

        Convolution routines may not be exact, so each tap is a matrix product over the flattened picture.
        """
        height, width, channels = x.shape
        padded_width = width + 2
        # There is a border of one all round, and one more row below, into which the last taps run.
        flat = torch.nn.functional.pad(x, (0, 0, 1, 1, 1, 2)).flatten(0, 1)
        count = height * padded_width
        total = self.bias.repeat(count, 1)
        for tap, weight in enumerate(self.weight.split(channels)):
            down, across = divmod(tap, 3)
            start = down * padded_width + across
            total.addmm_(flat[start : start + count], weight)
        return total.floor_().view(height, padded_width, -1)[:, :width]
