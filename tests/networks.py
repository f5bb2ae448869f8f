"""Networks as users write them, for the tests of `entropy.exact`."""

import random

import torch
import torch.nn.functional as F
from torch import nn


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


class MaskedConv2d(nn.Conv2d):
    """It reads what comes before a position in raster order, and masks its weights anew in each call."""

    def __init__(self, inputs, outputs, size, centre=False):
        super().__init__(inputs, outputs, size, padding=size // 2)
        self.register_buffer("mask", (torch.arange(size * size) < size * size // 2 + centre).view(size, size))

    def forward(self, x):
        self.weight.data = self.weight.data * self.mask
        return super().forward(x)


class GDN(nn.Module):
    def __init__(self, channels):
        super().__init__()
        self.gamma = nn.Parameter(torch.rand(channels, channels, 1, 1) / channels)
        self.beta = nn.Parameter(torch.rand(channels) + 0.1)

    def forward(self, x):
        return x * F.conv2d(x**2, self.gamma**2, self.beta).rsqrt()


class OnPixels(nn.Module):
    """Runs a layer for sequences over a picture's pixels."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x):
        return self.layer(x.flatten(2).mT).mT.unflatten(2, x.shape[2:])


class Embedded(nn.Embedding):
    def forward(self, x):
        return x + super().forward(torch.arange(x.shape[3]) % self.num_embeddings).T[:, None]


def batch_norm(channels):
    layer = nn.BatchNorm2d(channels)
    for values in (layer.weight.data, layer.bias.data, layer.running_mean, layer.running_var):
        values.uniform_(0.5, 2)
    return layer


ACTIVATIONS = [nn.ReLU, nn.LeakyReLU, nn.PReLU, nn.GELU, nn.SiLU, nn.ELU, nn.Tanh, nn.Sigmoid, nn.Softplus, nn.Mish]


def random_network(seed):
    """A few layers, and a batch for them."""
    torch.manual_seed(seed)
    pick = random.Random(seed).choice
    width = pick([4, 8, 20])
    makers = [
        lambda: nn.Conv2d(width, width, pick([1, 3]), pick([1, 2]), pick([2, 3]), pick([1, 2]), pick([1, 2, width])),
        lambda: nn.Conv2d(width, width, pick([2, 3, (1, 4)]), padding="same", bias=False),
        lambda: nn.ConvTranspose2d(width, width, pick([3, 4]), 2, pick([0, 1]), pick([0, 1]), pick([1, 2])),
        lambda: MaskedConv2d(width, width, 5),
        lambda: GDN(width),
        lambda: batch_norm(width),
        lambda: nn.GroupNorm(2, width, eps=0.01),
        lambda: Embedded(5, width),
        lambda: OnPixels(pick([nn.Linear(width, width), nn.LayerNorm(width, 0.01), nn.RMSNorm(width, 0.01)])),
        lambda: OnPixels(nn.TransformerEncoderLayer(width, 2, 16, batch_first=True)),
        lambda: pick([nn.MaxPool2d(3, 2, 1), nn.AvgPool2d(3, 2, 1), nn.AdaptiveAvgPool2d((4, 3)), nn.Softmax2d()]),
        lambda: pick(ACTIVATIONS)(),
    ]
    layers = nn.Sequential(*(pick(makers)() for _ in range(pick([2, 3, 5]))))
    return layers.eval(), torch.randn(3, width, pick([3, 6]), pick([5, 7]))
