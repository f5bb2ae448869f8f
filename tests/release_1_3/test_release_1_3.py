"""What release 1.3 pickled still works. That release wrote objects.pickle, with record.py."""

import copy
import pickle
from pathlib import Path

import pytest
import torch

from smvq_torch import training
from smvq_torch.images.pattern import pattern
from smvq_torch.models.store import bundled_model
from smvq_torch.registry import METHODS

IMAGE = pattern(21, 30)


class Unpickler(pickle.Unpickler):
    def persistent_load(self, name):
        return bundled_model(name)


@pytest.fixture(scope="module")
def objects():
    with Path(__file__).with_name("objects.pickle").open("rb") as file:
        return Unpickler(file).load()


@pytest.mark.parametrize("name", [*(name for name in METHODS if METHODS[name].number <= 15), "learned-2"])
def test_a_codec_and_its_copy_write_the_same_bytes(objects, name):
    codec, streams = objects["codecs"][name]
    assert codec.encode(IMAGE) == streams
    assert copy.deepcopy(codec).encode(IMAGE) == streams
    assert codec.decode(streams)[0].shape == IMAGE.shape


def test_a_codec_keeps_its_settings(objects):
    codec, _ = objects["codecs"]["custom"]
    assert (codec.training, codec.keep_metadata, codec.given_options) == (False, True, {"state_size": 4})


def test_layers_write_and_read_the_same_bytes(objects):
    layer, x, streams = objects["layer"]
    assert layer.compress(x) == streams
    assert torch.equal(layer.decompress(streams), layer.eval()(x)[0])
    prior, indices, streams = objects["prior"]
    assert prior.compress(indices) == streams
    assert torch.equal(prior.decompress(streams), indices)


def test_other_modules_and_symbols(objects):
    assert objects["predictor"](torch.zeros(2, 4, 4), torch.zeros(2, 4, 4)).shape == (2,)
    round_trip, compression_model, transform = objects["wrappers"]
    vq, vq_streams = objects["codecs"]["vq"]
    assert torch.equal(round_trip(IMAGE[None] / 255), IMAGE[None] / 255)
    assert compression_model.codec.encode(IMAGE) == vq_streams
    assert torch.equal(transform(IMAGE), vq(IMAGE)[0])
    smvq, smvq_streams = objects["codecs"]["smvq"]
    assert smvq.write(objects["symbols"]) == smvq_streams


def test_what_training_takes_and_gives(objects):
    own_model = objects["codecs"]["custom"][0].model
    assert objects["result"] == training.TrainingResult(own_model, [{"loss": 1.5}], {"psnr": 30.0})
    assert objects["architectures"] == [training.Architecture(luma_width=32), training.BlockArchitecture()]
    assert objects["training"] == {name: getattr(training, name) for name in objects["training"]}
