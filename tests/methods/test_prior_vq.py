"""`prior-vq`, beside `vq`, a plain decoder, and a plain search."""

import numpy as np
import pytest
import torch

import smvq_torch
from smvq_torch.methods.prior_vq import design_for
from smvq_torch.models.store import bundled_model
from smvq_torch.prior.integer import read_prior
from smvq_torch.prior.on_torch import ExactNetwork
from smvq_torch.training import train_prior

from helpers import BACKENDS, ROOT, altered, mixed_batch, noise, photo, same
from plain_planes import blocks_of
from reference import prior as plain
from reference.stream import parse

IMAGE = photo("camera", 45, 70, top=60, left=150)


@pytest.mark.parametrize("size", [256, 512, 1024])
def test_it_gives_vqs_pixels_in_far_fewer_bytes(size):
    images = [photo("camera", 256, 256), photo("coffee", 200, 200)]
    ours, theirs = (smvq_torch.encode(images, method, codebook_size=size) for method in ("prior-vq", "vq"))
    assert same(smvq_torch.decode(ours), smvq_torch.decode(theirs))
    assert all(len(a) < 0.7 * len(b) for a, b in zip(ours, theirs, strict=True))


def test_the_bundled_priors_are_small():
    assert sum(path.stat().st_size for path in (ROOT / "smvq_torch/models/bundled").glob("prior-*")) < 3e6


@pytest.fixture(scope="module", params=[0, 0.5, 250, 50000])
def coded(request):
    """A codec on each backend for one `rate_weight`, a batch, and the first codec's streams of it."""
    images = [*mixed_batch(), noise(1, 80, 150)]
    codecs = [smvq_torch.create_codec("prior-vq", rate_weight=request.param, backend=name) for name in BACKENDS]
    return codecs, images, codecs[0].encode(images)


def test_neither_the_backend_nor_the_batch_changes_bytes_or_pixels(coded):
    (first, second), images, streams = coded
    assert second.encode(images) == streams == [first.encode(image)[0] for image in images]
    assert same(first.decode(streams), second.decode(streams))


def test_symbols_go_in_and_out(coded):
    codecs, images, streams = coded
    for codec in codecs:
        assert codec.read(streams) == codecs[0].symbols(images)
        assert codec.write(codec.read(streams)) == streams


def test_any_index_table_can_be_written():
    codec, table = smvq_torch.create_codec("prior-vq", rate_weight=1500), noise(7, 9).long()
    assert torch.equal(codec.read(codec.write(codec.from_indices(table)))[0].indices, table)


def test_an_index_outside_the_codebook_is_refused():
    codec, table = smvq_torch.create_codec("prior-vq", rate_weight=1500), noise(7, 9).long()
    with pytest.raises(smvq_torch.SymbolError, match=r"block \(0, 0\)"):
        codec.write(codec.from_indices(table)._replace(ranks=table + 256))


@pytest.fixture(scope="module")
def at_280():
    """The codec for λ = 280, its stream of IMAGE, and the prior's class for that λ."""
    codec = smvq_torch.create_codec("prior-vq", rate_weight=280)
    [stream] = codec.encode(IMAGE)
    weights = bundled_model("prior-256").tensors["prior.rate_weights"]
    return codec, stream, int(np.abs(weights - 280).argmin())


def test_a_decoder_written_from_the_format_page(at_280):
    codec, stream, nearest = at_280
    [(_, code)] = parse(stream)["chunks"]
    tensors = {key.removeprefix("luma.prior."): array for key, array in bundled_model("prior-256").tensors.items()}
    [indices] = plain.decode(code, tensors, (1, 12, 18), 256, plain.PICTURE, 1, lambda i, j: nearest)
    np.testing.assert_array_equal(indices, codec.read(stream)[0].indices)


def test_the_encoder_chooses_what_a_plain_search_does(at_280):
    codec, stream, nearest = at_280
    indices = codec.read(stream)[0].indices.numpy()
    model = bundled_model("prior-256")
    design = design_for(256, len(model.tensors["prior.rate_weights"]))
    network = ExactNetwork(read_prior(model, "luma.prior.", design), torch.device("cpu"))
    padded, blocks = np.pad(indices, 2, constant_values=256), blocks_of(IMAGE[0], 4).long()
    for i, j in np.ndindex(indices.shape):
        neighbours = torch.tensor([[padded[2 + i + down, 2 + j + across] for _, down, across in plain.PICTURE]])
        bits = -network.logits(neighbours, torch.tensor([nearest]))[0].double() / 256
        assert ((codec.codebook - blocks[i, j]).square().sum((1, 2)) + 280 * bits).argmin() == indices[i, j]


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_code_must_end_with_its_picture(backend):
    [stream] = smvq_torch.encode(IMAGE, "prior-vq")
    [(_, code)] = parse(stream)["chunks"]
    for changes in ({"codes": (code[:-9],)}, {"codes": (code + b"0",)}, {"codes": (b"",)}, {"height": 900}):
        with pytest.raises(smvq_torch.StreamError):
            smvq_torch.decode(altered(stream, **changes), backend=backend)


@pytest.mark.parametrize(("name", "value"), [("first.weight", 32767), ("heads.shift", 0), ("embedding", 5000)])
def test_a_model_whose_sums_could_overflow_is_refused(name, value):
    tensors = bundled_model("prior-256").tensors
    changed = {f"chroma.prior.{name}": np.full_like(tensors[f"chroma.prior.{name}"], value)}
    with pytest.raises(smvq_torch.ModelError, match=name.split(".")[0]):
        smvq_torch.create_codec("prior-vq", model=smvq_torch.Model(tensors | changed))


def test_a_codebook_without_a_prior_names_the_trainer(smvq, photos):
    smvq_torch.make_model(noise(8, 8, 8)).save("codebook")
    outcome = smvq("encode", photos / "coffee.png", "--method", "prior-vq", "--model", "codebook")
    assert outcome.failed_with("train prior")


def test_a_prior_for_a_users_codebook(smvq, photos):
    smvq_torch.make_model(blocks_of(photo("camera", 64, 64)[0], 8).flatten(0, 1)[::3]).save("codebook")
    assert smvq("train", "prior", photos, "-o", "m", "--model", "codebook", "--rounds", 3, "--crops", 16).status == 0
    first, second = (smvq_torch.create_codec("prior-vq", model="m", rate_weight=400, backend=name) for name in BACKENDS)
    assert first.encode(photo()) == second.encode(photo())
    ours, theirs = (smvq_torch.encode(photo("coffee", 160, 160), method, model="m") for method in ("prior-vq", "vq"))
    assert len(ours[0]) < len(theirs[0])


def test_training_follows_its_seed(photos):
    first, second = (train_prior(photos, rounds=2, crops=2, progress=False).model for _ in range(2))
    assert first == second
