"""The caller's settings of torch are its own, and so is the device that it keeps its tensors on."""

import contextlib

import pytest
import torch

import smvq_torch
from smvq_torch.evaluation import evaluate, metrics
from smvq_torch.images.pattern import pattern
from smvq_torch.integrations.compressai import CompressionModel
from smvq_torch.integrations.torchvision import SMVQ
from smvq_torch.training import Architecture, lbg, train_codebook, train_learned, train_predictor

from helpers import ALL, BACKENDS, noise, photo, same, small

IMAGES = [photo("astronaut", 17, 20), photo("camera", 9, 12), noise(4, 5, 5) / 255]
LARGE = photo("coffee", 164, 164)
VECTORS = noise(300, 4).float()


@contextlib.contextmanager
def unusual_defaults(dtype=torch.bfloat16):
    """A tensor that names no device holds no data, and one that names no dtype is coarse."""
    smvq_torch.clear_cache()
    torch.set_default_dtype(dtype)
    try:
        with torch.device("meta"):
            yield
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.slow
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("method", ALL)
def test_coding_under_unusual_defaults(method, backend):
    streams = smvq_torch.encode(IMAGES, method, **small(method))
    expected = smvq_torch.decode(streams)
    with unusual_defaults():
        assert smvq_torch.encode(IMAGES, method, backend=backend, **small(method)) == streams
        assert same(smvq_torch.decode(streams, backend=backend), expected)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_the_rest_under_unusual_defaults(dtype, photos, tmp_path):
    floats = IMAGES[0][None] / 255

    def results(folder):
        torch.manual_seed(0)
        adapter = CompressionModel("smvq")(floats)
        smvq_torch.encode_files(photos, folder, "smvq")
        assert len(smvq_torch.decode_files(folder).written) == 4
        evaluate([LARGE], folder / "curves", methods=["vq"], against=["jpeg"], progress=False)
        codebook = smvq_torch.create_codec("smvq").codebook
        tensors = [SMVQ((10, 90))(floats), adapter["x_hat"], *adapter["likelihoods"].values(), codebook]
        return [*tensors, pattern(9, 9), lbg(VECTORS, 8)], metrics.ms_ssim(LARGE, LARGE // 2)

    expected = results(tmp_path / "a")
    with unusual_defaults(dtype):
        found = results(tmp_path / "b")
    assert same(found[0], expected[0])
    assert found[1] == expected[1]


@pytest.mark.slow
def test_training_under_unusual_defaults(tmp_path):
    images, tiny = [photo(name, 64, 64) for name in ("astronaut", "coffee")], Architecture(16, 1, 16, 16, 1, 16, 16, 2)

    def hashes(folder):
        codebook = train_codebook(images, codebook_size=8, method=["dct-fsvq"], progress=False).model
        predictor = train_predictor(images, model=codebook, epochs=1, progress=False).model
        for rounds in (1, 2):  # the second run resumes the first
            settings = {"crops": 1, "architecture": tiny, "keep_checkpoint": True, "force": True, "progress": False}
            learned = train_learned(images, folder / "learned", rounds=rounds, **settings).model
        return codebook.hash, predictor.hash, learned.hash

    expected = hashes(tmp_path / "a")
    with unusual_defaults():
        assert hashes(tmp_path / "b") == expected


@pytest.fixture(scope="module")
def foreign():
    """A device that we have no path for, which every build of torch has."""
    from torch._lazy import ts_backend

    ts_backend.init()
    return torch.empty(0, device="lazy").device


@pytest.mark.parametrize("backend", ["auto", *BACKENDS])
@pytest.mark.parametrize("method", ["learned", "smvq"])
def test_tensors_on_a_foreign_device_are_coded_on_the_cpu(foreign, method, backend):
    images, streams = [image.to(foreign) for image in IMAGES], smvq_torch.encode(IMAGES, method)
    assert smvq_torch.encode(images, method, backend=backend) == streams
    codec = smvq_torch.create_codec(method, backend=backend).to(foreign)
    for decoded in (smvq_torch.decode(streams, device=foreign, backend=backend), codec(images)):
        assert {image.device for image in decoded} == {foreign}
        assert same([image.cpu() for image in decoded], smvq_torch.decode(streams))


def test_other_results_go_back_to_a_foreign_device(foreign):
    floats = IMAGES[0][None] / 255
    adapter = CompressionModel("smvq")
    pairs = [
        (SMVQ(50)(floats.to(foreign)), SMVQ(50)(floats)),
        (lbg(VECTORS.to(foreign), 8), lbg(VECTORS, 8)),
        (CompressionModel("smvq", device=foreign)(floats.to(foreign))["x_hat"], adapter(floats)["x_hat"]),
    ]
    for found, expected in pairs:
        assert found.device == foreign
        assert torch.equal(found.cpu(), expected)
