"""Wrote objects.pickle, with release 1.3 (commit 5ef52ca) first on the path. Never run it with a later one.

A bundled model takes megabytes, so the file has its name in its place.
"""

import pickle
from pathlib import Path

import torch

import smvq_torch
from smvq_torch import nn, training
from smvq_torch.images.pattern import pattern
from smvq_torch.integrations.compressai import CompressionModel
from smvq_torch.integrations.torchvision import SMVQ
from smvq_torch.models.store import Model, bundled_model, bundled_names
from smvq_torch.registry import LOSSY

IMAGE = pattern(21, 30)


class Pickler(pickle.Pickler):
    def persistent_id(self, item):
        if not isinstance(item, Model):
            return None
        return next((name for name in bundled_names() if bundled_model(name) == item), None)


def with_streams(codec):
    return codec, codec.encode(IMAGE)


def codecs(own_model):
    made = {method: smvq_torch.create_codec(method) for method in [*LOSSY, "lossless"]}
    made["custom"] = smvq_torch.create_codec("custom", model=own_model, state_size=4, keep_metadata=True).eval()
    made["learned-2"] = smvq_torch.create_codec(model="learned-2", quality=40)
    return {name: with_streams(codec) for name, codec in made.items()}


def objects():
    torch.manual_seed(0)
    own_model = smvq_torch.make_model(255 * torch.rand(8, 4, 4), distortion="smooth")
    x = torch.randn(1, 2, 6, 6)
    layer = nn.SideMatchVQ(2, 2, 8, 4, decay=0.9)
    prior = nn.SideMatchPrior(4, hidden=(16, 16))
    indices = torch.randint(4, (1, 5, 5))
    return {
        "codecs": codecs(own_model),
        "layer": (layer, x, layer.compress(x)),
        "prior": (prior, indices, prior.compress(indices)),
        "predictor": nn.VariancePredictor(),
        "wrappers": [nn.RoundTrip("lossless"), CompressionModel("vq"), SMVQ(method="vq")],
        "symbols": smvq_torch.create_codec("smvq").symbols(IMAGE)[0],
        "result": training.TrainingResult(own_model, [{"loss": 1.5}], {"psnr": 30.0}),
        "architectures": [training.Architecture(luma_width=32), training.BlockArchitecture()],
        "training": {name: getattr(training, name) for name in training.__all__},
    }


if __name__ == "__main__":
    with Path(__file__).with_name("objects.pickle").open("wb") as file:
        Pickler(file).dump(objects())
