"""Whole modules of torch, which another version may break into other operations."""

import math

import torch
import torch.nn.functional as F
from release_1_4.inputs import filled, numbers
from torch import nn
from torch.nn.utils.parametrizations import weight_norm

from smvq_torch import entropy

SHAPE = 2, 8, 6, 12  # of a batch of pictures. Its first is also a batch of 8 sequences, each of 6 places.
WIDTH = SHAPE[-1]
HEADS = 2
HIDDEN = 20


class Called(nn.Module):
    def __init__(self, module, call):
        super().__init__()
        self.module = module
        self.call = call

    def forward(self, x):
        return self.call(self.module, x)


def on_sequences(module):
    return Called(module, lambda module, x: module(x[0]))


def on_lines(module):
    return Called(module, lambda module, x: module(x.flatten(2)))


def on_volumes(module):
    return Called(module, lambda module, x: module(x.unflatten(3, (3, 4))))


def is_later(x):
    return torch.ones(6, 6, dtype=torch.bool, device=x.device).triu(1)


def causal_mask(x):
    return nn.Transformer.generate_square_subsequent_mask(6, device=x.device, dtype=x.dtype)


def is_padding(x):
    return torch.arange(6, device=x.device) > torch.arange(8, device=x.device)[:, None]


def attention(call, **settings):
    return Called(nn.MultiheadAttention(WIDTH, HEADS, batch_first=True, **settings), call)


def self_attention(**arguments):
    def call(module, x):
        given = {name: value(x) if callable(value) else value for name, value in arguments.items()}
        sequences = x[0]
        return module(sequences, sequences, sequences, **given)

    return attention(call)


def encoder_layer(**settings):
    return nn.TransformerEncoderLayer(WIDTH, HEADS, HIDDEN, **settings)


ACTIVATIONS = [
    *("CELU", "ELU", "GELU", "GLU", "Hardsigmoid", "Hardswish", "Hardtanh", "LeakyReLU", "LogSigmoid", "Mish", "PReLU"),
    *("ReLU", "ReLU6", "SELU", "SiLU", "Sigmoid", "Softmax2d", "Softplus", "Softsign", "Tanh", "Tanhshrink"),
]

MODULES = {
    **{name: getattr(nn, name) for name in ACTIVATIONS},
    "in place": lambda: nn.Sequential(nn.Linear(WIDTH, 5), nn.SiLU(True), nn.ELU(0.5, True), nn.LeakyReLU(0.2, True)),
    "LogSoftmax": lambda: nn.LogSoftmax(1),
    "Softmax": lambda: nn.Softmax(1),
    "Softmin": lambda: nn.Softmin(1),
    "Dropout": lambda: nn.Sequential(nn.Dropout(), nn.Dropout2d()),
    # Attention.
    "MultiheadAttention": self_attention,
    "MultiheadAttention, each head's weights": lambda: self_attention(average_attn_weights=False),
    "MultiheadAttention, masked": lambda: self_attention(attn_mask=is_later, key_padding_mask=is_padding),
    "MultiheadAttention, no weights": lambda: self_attention(need_weights=False),
    "MultiheadAttention, no weights, masked": lambda: self_attention(need_weights=False, attn_mask=causal_mask),
    "MultiheadAttention, across": lambda: attention(lambda module, x: module(x[0], *[x[1]] * 2)),
    "MultiheadAttention, unbatched": lambda: attention(lambda module, x: module(x[0, 0], x[0, 1], x[0, 2])),
    "MultiheadAttention, other widths": lambda: attention(
        lambda module, x: module(x[0], x[1, ..., :5], x[1, ..., 5:]),
        kdim=5,
        vdim=7,
        add_bias_kv=True,
        add_zero_attn=True,
    ),
    "TransformerEncoderLayer": lambda: on_sequences(encoder_layer()),
    "TransformerEncoderLayer, norm first": lambda: on_sequences(
        encoder_layer(activation="gelu", batch_first=True, norm_first=True)
    ),
    "TransformerEncoder, causal": lambda: Called(
        nn.TransformerEncoder(encoder_layer(batch_first=True), 2), lambda module, x: module(x[0], causal_mask(x))
    ),
    "TransformerEncoder, padded": lambda: Called(
        nn.TransformerEncoder(encoder_layer(batch_first=True), 2),
        lambda module, x: module(x[0], src_key_padding_mask=is_padding(x)),
    ),
    "TransformerDecoderLayer": lambda: Called(
        nn.TransformerDecoderLayer(WIDTH, HEADS, HIDDEN, batch_first=True),
        lambda module, x: module(x[0], x[1], causal_mask(x), tgt_is_causal=True),
    ),
    # Products.
    "Linear": lambda: nn.Linear(WIDTH, 5),
    "Linear, by addmm": lambda: Called(
        nn.Linear(WIDTH, WIDTH), lambda module, x: torch.addmm(module.bias, x.flatten(0, 2), module.weight)
    ),
    "Linear, by addmm with a view": lambda: Called(
        nn.Linear(WIDTH, 5), lambda module, x: torch.addmm(module.bias, x.flatten(0, 2), module.weight.t())
    ),
    "Conv1d": lambda: on_lines(nn.Conv1d(8, 4, 3, dilation=2)),
    "Conv2d, depthwise": lambda: nn.Conv2d(8, 8, 3, padding="same", groups=8),
    "Conv2d, pointwise": lambda: nn.Conv2d(8, 4, 1),
    **{
        f"Conv2d, {mode}": lambda mode=mode: nn.Conv2d(8, 4, 5, 2, 2, padding_mode=mode)
        for mode in ("zeros", "reflect", "replicate", "circular")
    },
    "Conv3d": lambda: on_volumes(nn.Conv3d(8, 4, 2, padding=1)),
    "ConvTranspose1d": lambda: on_lines(nn.ConvTranspose1d(8, 4, 4, 2, 1)),
    "ConvTranspose2d": lambda: nn.ConvTranspose2d(8, 4, 5, 2, 2, 1),
    "ConvTranspose3d": lambda: on_volumes(nn.ConvTranspose3d(8, 2, 2, 2)),
    "Embedding": lambda: Called(nn.Embedding(8, 5, padding_idx=0), lambda module, x: module(x.argmax(1))),
    # Norms.
    "BatchNorm1d": lambda: on_lines(nn.BatchNorm1d(8, affine=False)),
    "BatchNorm2d": lambda: nn.BatchNorm2d(8),
    "BatchNorm3d": lambda: on_volumes(nn.BatchNorm3d(8)),
    "GroupNorm": lambda: nn.GroupNorm(2, 8),
    "LayerNorm": lambda: nn.LayerNorm(WIDTH),
    "LayerNorm, not affine": lambda: nn.LayerNorm(SHAPE[1:], elementwise_affine=False),
    "RMSNorm": lambda: nn.RMSNorm(WIDTH),
    "normalize": lambda: Called(None, lambda _, x: [F.normalize(x), F.normalize(x * 1e-14, dim=3)]),
    "weight_norm": lambda: weight_norm(nn.Conv2d(8, 4, 3)),
    "weight_norm, of the whole": lambda: weight_norm(nn.Linear(WIDTH, 5), dim=None),
    # Pooling and sizes.
    "AdaptiveAvgPool1d": lambda: on_lines(nn.AdaptiveAvgPool1d(5)),
    "AdaptiveAvgPool2d": lambda: nn.AdaptiveAvgPool2d((4, None)),
    "AdaptiveAvgPool2d, global": lambda: nn.AdaptiveAvgPool2d(1),
    "AdaptiveMaxPool2d": lambda: nn.AdaptiveMaxPool2d((4, 5)),
    "AvgPool1d": lambda: on_lines(nn.AvgPool1d(3, 2, 1)),
    "AvgPool2d": lambda: nn.AvgPool2d(3, 2, 1, ceil_mode=True),
    "AvgPool2d, with a divisor": lambda: nn.AvgPool2d(2, divisor_override=3),
    "MaxPool1d": lambda: on_lines(nn.MaxPool1d(3)),
    "MaxPool2d": lambda: nn.MaxPool2d(3, 2, 1),
    "MaxPool3d": lambda: on_volumes(nn.MaxPool3d(2)),
    "PixelShuffle": lambda: nn.PixelShuffle(2),
    "PixelUnshuffle": lambda: nn.PixelUnshuffle(2),
    "Unfold": lambda: nn.Unfold(3, padding=1),
    "Upsample": lambda: nn.Upsample(scale_factor=2),
    "Upsample, to a size": lambda: nn.Upsample((18, 24)),
    "CircularPad2d": lambda: nn.CircularPad2d(2),
    "ConstantPad2d": lambda: nn.ConstantPad2d((1, 2, -1, 0), math.pi),
    "ReflectionPad2d": lambda: nn.ReflectionPad2d(2),
    "ReplicationPad2d": lambda: nn.ReplicationPad2d(2),
    "ZeroPad2d": lambda: nn.ZeroPad2d(1),
}


def module_outputs(name, dtype, device="cpu"):
    with torch.random.fork_rng(devices=[]):
        module = filled(MODULES[name]().to(dtype))
    return entropy.exact(module).to(device)(numbers("x", *SHAPE, dtype=dtype).to(device))
