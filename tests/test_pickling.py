"""A codec's pickles and copies keep all of it, and name none of the modules that may move."""

import copy
import io
import pickle
import pickletools

import pytest
import torch

import smvq_torch
from smvq_torch.methods.smvq import SMVQ
from smvq_torch.registry import METHODS

from helpers import photo

IMAGE = photo(height=12, width=20)


def through_torch(codec, **options):
    file = io.BytesIO()
    torch.save(codec, file)
    file.seek(0)
    return torch.load(file, weights_only=False, **options)


COPIERS = pytest.mark.parametrize(
    "copy_of",
    [copy.copy, copy.deepcopy, lambda codec: pickle.loads(pickle.dumps(codec)), through_torch],
    ids=["copy", "deepcopy", "pickle", "torch.save"],
)


class Doubling(SMVQ):
    def encode(self, images):
        return 2 * super().encode(images)


def custom_codec():
    codebook = smvq_torch.create_codec("vq").codebook[:32]
    model = smvq_torch.make_model(codebook, lambda above, others: (above[:, None] - others).abs().sum((2, 3, 4)))
    return smvq_torch.create_codec("custom", model=model, state_size=4)


@pytest.mark.parametrize("method", METHODS)
def test_a_pickle_names_only_create_codec_and_the_model(method):
    codec = custom_codec() if method == "custom" else smvq_torch.create_codec(method)
    data = pickle.dumps(codec, 3)  # which names each global in one operation
    names = {name for operation, name, _ in pickletools.genops(data) if operation.name == "GLOBAL"}
    ours = {name for name in names if name.startswith("smvq_torch")}
    assert ours == {"smvq_torch.api create_codec", "smvq_torch.models.store Model"}
    twin = pickle.loads(data)
    assert (type(twin), twin.options, twin.model) == (type(codec), codec.options, codec.model)


@COPIERS
def test_a_copy_keeps_settings_mode_and_attributes(copy_of, own_model):
    settings = {"backend": "torch", "max_pixels": 999, "keep_metadata": True}
    codec = smvq_torch.create_codec("smvq", model=own_model, state_size=4, escape=30, **settings).eval()
    codec.note = "mine"
    codec.register_buffer("count", torch.tensor(3))
    twin = copy_of(codec)
    for name in (*settings, "method", "options", "given_options", "model", "training", "note"):
        assert getattr(twin, name) == getattr(codec, name)
    assert twin.model.name == str(own_model)
    torch.testing.assert_close(twin.state_dict(), codec.state_dict())
    assert twin.encode(IMAGE) == codec.encode(IMAGE)


@COPIERS
@pytest.mark.parametrize("options", [{"bpp": 0.5}, {"fast_decode": False}, {"model": "learned-1", "tune": "psnr"}])
def test_a_copy_of_learned_keeps_what_was_given(copy_of, options):
    codec = smvq_torch.create_codec(**options)
    twin = copy_of(codec)
    assert (twin.options, twin.given_options, twin.model) == (codec.options, codec.given_options, codec.model)


@COPIERS
def test_a_copy_keeps_a_users_distortion_and_predictor(copy_of):
    predicting = smvq_torch.create_codec("nn-smvq")
    predicting.predictor = lambda above, left: above.std((1, 2))
    for codec in (custom_codec(), predicting):
        assert copy_of(codec).encode(IMAGE) == codec.encode(IMAGE)


@COPIERS
def test_a_users_subclass_stays_one(copy_of):
    codec = Doubling(METHODS["smvq"], {"state_size": 4}, None, "auto", None)
    assert copy_of(codec).encode(IMAGE) == 2 * smvq_torch.encode(IMAGE, "smvq", state_size=4)


def test_the_device_is_kept_or_mapped():
    codec = smvq_torch.create_codec("vq")
    assert through_torch(codec, map_location="meta").device.type == "meta"
    codec.anchor = codec.anchor.to("meta")
    assert copy.deepcopy(codec).device.type == "meta"


def test_a_deep_copy_is_apart_and_refers_to_itself():
    codec = smvq_torch.create_codec("vq")
    codec.owners = [codec]
    twin = copy.deepcopy(codec)
    assert twin.owners[0] is twin
    assert twin.options is not codec.options
    assert twin.model is not codec.model
