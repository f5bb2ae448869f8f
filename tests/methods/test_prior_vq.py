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


@pytest.mark.parametrize("rate_weight", [0, 0.5, 250, 50000])
def test_both_backends_agree_and_symbols_go_in_and_out(rate_weight):
    images = [*mixed_batch(), noise(1, 80, 150)]
    first, second = (smvq_torch.create_codec("prior-vq", rate_weight=rate_weight, backend=name) for name in BACKENDS)
    streams = first.encode(images)
    assert second.encode(images) == streams == [first.encode(image)[0] for image in images]
    assert same(first.decode(streams), second.decode(streams))
    for codec in (first, second):
        assert codec.read(streams) == first.symbols(images)
        assert codec.write(codec.read(streams)) == streams


def test_any_index_table_can_be_written():
    codec, table = smvq_torch.create_codec("prior-vq", rate_weight=1500), noise(7, 9).long()
    assert torch.equal(codec.read(codec.write(codec.from_indices(table)))[0].indices, table)
    with pytest.raises(smvq_torch.SymbolError, match=r"block \(0, 0\)"):
        codec.write(codec.from_indices(table)._replace(ranks=table + 256))


def test_a_decoder_written_from_the_format_page_and_a_plain_search():
    codec, model = smvq_torch.create_codec("prior-vq", rate_weight=280), bundled_model("prior-256")
    [stream], weights = codec.encode(IMAGE), model.tensors["prior.rate_weights"]
    [(_, code)], nearest = parse(stream)["chunks"], int(np.abs(weights - 280).argmin())
    tensors = {key.removeprefix("luma.prior."): array for key, array in model.tensors.items()}
    [indices] = plain.decode(code, tensors, (1, 12, 18), 256, plain.PICTURE, 1, lambda i, j: nearest)
    np.testing.assert_array_equal(indices, codec.read(stream)[0].indices)
    network = ExactNetwork(read_prior(model, "luma.prior.", design_for(256, len(weights))), torch.device("cpu"))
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


def test_a_prior_for_a_users_codebook(smvq, photos):
    smvq_torch.make_model(blocks_of(photo("camera", 64, 64)[0], 8).flatten(0, 1)[::3]).save("codebook")
    assert smvq("encode", photos / "coffee.png", "--method", "prior-vq", "--model", "codebook").failed_with(
        "train prior"
    )
    assert smvq("train", "prior", photos, "-o", "m", "--model", "codebook", "--rounds", 3, "--crops", 16).status == 0
    first, second = (smvq_torch.create_codec("prior-vq", model="m", rate_weight=400, backend=name) for name in BACKENDS)
    assert first.encode(photo()) == second.encode(photo())
    ours, theirs = (smvq_torch.encode(photo("coffee", 160, 160), method, model="m") for method in ("prior-vq", "vq"))
    assert len(ours[0]) < len(theirs[0])


def test_training_follows_its_seed(photos):
    first, second = (train_prior(photos, rounds=2, crops=2, progress=False).model for _ in range(2))
    assert first == second
