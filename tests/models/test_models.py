import pickle

import numpy as np
import pytest
import safetensors.numpy
import safetensors.torch
import torch

import smvq_torch
from smvq_torch import FileError, ModelError
from smvq_torch.models.store import Model, bundled_model, bundled_names, load_model

from helpers import photo


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "not a model file"),
        (pickle.dumps({}), "not a model file"),
        (bundled_model("codebook-256").to_bytes()[:-1], "damaged"),
        (safetensors.torch.save({"format": torch.zeros(1, dtype=torch.bfloat16)}), "not a model file"),
        (safetensors.numpy.save({"weight": np.zeros(3)}), "not an smvq model"),
        (safetensors.numpy.save({"format": np.array([5], np.int32)}), "upgrade"),
    ],
    ids=range(6),
)
def test_a_file_that_is_no_model(tmp_path, content, words):
    (tmp_path / "m").write_bytes(content)
    with pytest.raises(ModelError, match=f"m: .*{words}"):
        smvq_torch.create_codec("smvq", model=tmp_path / "m")


def test_a_missing_model(tmp_path):
    with pytest.raises(FileError, match="absent: cannot read"):
        smvq_torch.decode([], model=tmp_path / "absent")


def test_a_model_that_lacks_a_part_names_its_trainer(own_model):
    bare = Model({key: value for key, value in load_model(own_model).tensors.items() if key.endswith("a.codebook")})
    for method, command in [
        ("nn-smvq", "predictor"),
        ("dct-fsvq", "--method dct-fsvq"),
        ("ssmwvq3", "ssmwvq3"),
        ("learned", "learned"),
    ]:
        with pytest.raises(ModelError, match=f"smvq train .*{command}"):
            smvq_torch.create_codec(method, model=bare)


def test_a_model_for_another_method():
    with pytest.raises(ModelError, match="another method"):
        smvq_torch.create_codec("smvq", model=bundled_model("learned-1"))


def test_a_model_of_another_size(own_model):
    with pytest.raises(ModelError, match="has 22 codewords, but codebook_size is 256"):
        smvq_torch.create_codec("smvq", model=own_model, codebook_size=256)


@pytest.mark.parametrize(
    "key", ["luma.hidden.1.weight", "chroma.output.weight", "filter.hidden.0.weight", "luma.bases", "luma.output.bias"]
)
def test_weights_that_could_overflow_are_refused(key):
    tensors = bundled_model("learned-1").tensors
    with pytest.raises(ModelError, match="could overflow"):
        smvq_torch.create_codec(
            model=Model(tensors | {key: np.full_like(tensors[key], np.iinfo(tensors[key].dtype).min)})
        )


@pytest.mark.parametrize(
    "method",
    ["learned-1", pytest.param("learned-2", marks=pytest.mark.slow), "ssmwvq3", "nn-smvq", "dct-fsvq", "ecgmvq"],
)
def test_each_tensor_is_checked_or_harmless(own_model, method):
    """A model with one tensor spoiled is refused, or it decodes what it encodes."""
    tensors = load_model(method if method.startswith("learned") else own_model).tensors
    tensors = {name: tensor for name, tensor in tensors.items() if not name.startswith("fast.")}
    method = "learned" if method.startswith("learned") else method
    image, refused = photo("camera", 16, 16), 0
    for key, tensor in [item for item in tensors.items() if not item[0].startswith(("chroma.", "filter.hidden.3"))]:
        for spoiled in (tensor[..., :-1], np.full_like(tensor, np.iinfo(tensor.dtype).max)):
            try:
                codec = smvq_torch.create_codec(method, model=Model(tensors | {key: spoiled}))
                streams = codec.encode(image)
            except ModelError:
                refused += 1
            else:
                assert codec.decode(streams)[0].shape == image.shape
    assert refused >= 4


def test_the_bundled_models_are_small():
    for model in map(bundled_model, bundled_names()):
        assert len(model.to_bytes()) <= (10_000_000 if model.version > 1 else 3_000_000)


def test_the_bundled_models_hold_only_integers():
    for model in map(bundled_model, bundled_names()):
        assert {tensor.dtype.kind for tensor in model.tensors.values()} <= {"i", "u"}


@pytest.mark.parametrize("key", ["luma.means", "weightings", "chroma.output.bias"])
def test_second_generation_weights_that_could_overflow_are_refused(key):
    tensors = bundled_model("learned-2").tensors
    with pytest.raises(ModelError, match="could overflow"):
        smvq_torch.create_codec(
            model=Model(tensors | {key: np.full_like(tensors[key], np.iinfo(tensors[key].dtype).min)})
        )
