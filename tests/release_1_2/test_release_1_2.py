"""What release 1.2 pickled and documented still works. objects.pickle was written by that release."""

import importlib
import pickle
from pathlib import Path

import pytest
import torch

import smvq_torch
from smvq_torch import registry
from smvq_torch.images.pattern import pattern

from helpers import BACKENDS, photo

IMAGE = pattern(21, 30)


@pytest.fixture(scope="module")
def objects():
    return pickle.loads(Path(__file__).with_name("objects.pickle").read_bytes())


def test_codecs_write_the_same_bytes(objects):
    for codec, streams in objects["codecs"].values():
        assert codec.encode(IMAGE) == streams
        assert codec.decode(streams)[0].shape == IMAGE.shape


def test_modules_and_records(objects):
    layer, x, streams = objects["layer"]
    assert layer.compress(x) == streams
    assert layer(x)[1].shape == (1, 3, 3)
    assert objects["predictor"](torch.zeros(2, 4, 4), torch.zeros(2, 4, 4)).shape == (2,)
    assert objects["round_trip"](IMAGE[None] / 255).shape == (1, *IMAGE.shape)
    assert torch.equal(objects["symbols"].indices, objects["codecs"]["smvq"][0].symbols(IMAGE)[0].indices)
    files, packed = objects["reports"]
    assert (files.skipped, files.worst, packed.bytes_before, packed.written) == (2, [], 5, [])


def test_former_packages_are_attributes():
    assert smvq_torch.packing.report.PackReport is importlib.import_module("smvq_torch.datasets.report").PackReport
    assert not hasattr(smvq_torch.folders, "nothing")


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_subclass_of_adding_a_method(backend, monkeypatch):
    from smvq_torch.published.side_match import SideMatch

    def absolute_match(above, candidates):
        return (above[:, None, :, -1] - candidates[:, :, 0]).abs().sum((2, 3))

    class Absolute(SideMatch):
        distortion = absolute_match

    monkeypatch.setattr("smvq_torch.methods.smvq.Absolute", Absolute, raising=False)
    entry = registry.Method(
        99, "absolute", "published.methods.smvq:Absolute", "you", "Absolute.", registry._waves(256, 16, "raster")
    )
    monkeypatch.setitem(registry.METHODS, "absolute", entry)
    codec = smvq_torch.create_codec("absolute", backend=backend)
    custom = smvq_torch.create_codec("custom", model=smvq_torch.make_model(codec.codebook, absolute_match))
    assert torch.equal(smvq_torch.decode(codec.encode(photo("camera")))[0], custom(photo("camera"))[0])
