"""Fuzz the streams and shapes of `portable` models, with their hashes and checksums repaired. It needs CompressAI.

    python fuzz/portable.py WORK/portable -max_total_time=1200

Any error but SmvqError is a finding. An input's first byte picks the model, and the next two give the shape.
"""

import harness  # isort: skip

import contextlib
from unittest import mock

import torch
from compressai import models

from smvq_torch import SmvqError
from smvq_torch.entropy import Decoder
from smvq_torch.entropy.streams import CHECKSUM_BYTES
from smvq_torch.images.pattern import pattern
from smvq_torch.integrations.portable import HASH_BYTES, PortableModel, portable

MOST_PIXELS = 128 * 128
_HEAD = 3
_GAIN = 100  # so that an untrained model's latents are not all zero


def untrained(architecture: type, *channels: int) -> PortableModel:
    torch.manual_seed(0)
    model = architecture(*channels)
    last = [layer for layer in model.g_a if isinstance(layer, torch.nn.Conv2d)][-1]
    last.weight.data *= _GAIN
    return portable(model)


MODELS = [
    untrained(models.FactorizedPrior, 4, 6),
    untrained(models.ScaleHyperprior, 4, 6),
    untrained(models.MeanScaleHyperprior, 4, 6),
    untrained(models.JointAutoregressiveHierarchicalPriors, 4, 6),
    untrained(models.Cheng2020Anchor, 6),
    untrained(models.Cheng2020Attention, 6),
]


def decompress(data: bytes) -> None:
    if len(data) < _HEAD:
        return
    model = MODELS[data[0] % len(MODELS)]
    stream = model.hash + data[_HEAD:] + bytes(CHECKSUM_BYTES)
    with contextlib.suppress(SmvqError), mock.patch.object(Decoder, "finish"):  # so any checksum and any end will do
        pixels = model.decompress([[stream]], data[1:_HEAD], max_pixels=MOST_PIXELS)["x_hat"]
        assert pixels[0, 0].numel() <= MOST_PIXELS


def seed(number: int, height: int, width: int) -> bytes:
    compressed = MODELS[number].compress(pattern(height, width)[None] / 255)
    return bytes([number, *compressed["shape"]]) + compressed["strings"][0][0][HASH_BYTES:-CHECKSUM_BYTES]


if __name__ == "__main__":
    torch.set_num_threads(1)
    harness.fuzz(decompress, [seed(number, 64, width) for number in range(len(MODELS)) for width in (64, 128)])
