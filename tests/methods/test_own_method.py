"""A user's own codebook, distortion and predictor, and the symbols of the published methods."""

import pytest
import torch
from PIL import Image

import smvq_torch
from smvq_torch import ModelError, OptionError, make_model, nn
from smvq_torch.evaluation import psnr
from smvq_torch.nn import functional as F

from helpers import BACKENDS, PUBLISHED, mixed_batch, noise, photo, pil, python, same, tensor

PICTURE = photo("camera", 96, 96)


@pytest.fixture(scope="module")
def codebook():
    return smvq_torch.create_codec("smvq", codebook_size=256).codebook


def decoded(pictures, method, model, **options):
    return smvq_torch.decode(smvq_torch.encode(pictures, method, model=model, **options), model=model)


@pytest.mark.parametrize("backend", BACKENDS)
def test_side_match_as_ones_own_distortion_is_smvq(codebook, backend):
    model = make_model(codebook, F.side_match)
    assert same(decoded(mixed_batch(), "custom", model, backend=backend), decoded(mixed_batch(), "smvq", model))
    bundled = smvq_torch.create_codec("smvq", codebook_size=256)
    assert same(decoded(PICTURE, "custom", model, backend=backend), bundled(PICTURE))


@pytest.mark.parametrize(
    "change",
    [
        lambda c: c / 1000,
        lambda c: c * 1e6,
        lambda c: c.double() * 1e-200,
        lambda c: c - 1e6,
        lambda c: c + (c > 4e4) * 1e30,
    ],
)
def test_costs_of_any_scale(codebook, change):
    models = [make_model(codebook, own) for own in (F.side_match, lambda a, b: change(F.side_match(a, b)))]
    usual, scaled = (psnr(PICTURE, decoded(PICTURE, "custom", model)[0]) for model in models)
    assert scaled == pytest.approx(usual, abs=0.05)


def test_the_left_side_is_the_function_on_transposed_blocks(codebook):
    def lopsided(above, candidates):
        return (above[:, 0, -1, :1] - candidates[:, 0, 1, 2]).abs()

    codec = smvq_torch.create_codec("custom", model=make_model(codebook, lopsided), state_size=8, escape=None)
    [(indices, ranks, _, _)], words = codec.symbols(PICTURE[:, :8, :8]), codebook[:, None].float()
    costs = lopsided(words[indices[:1, 1]], words) + lopsided(words[indices[1, :1]].mT, words.mT)
    assert costs[0].argsort(stable=True)[ranks[1, 1]] == indices[1, 1]


@pytest.mark.parametrize("method", [name for name in PUBLISHED if name not in ("ssmwvq3", "dct-fsvq", "nn-smvq")])
def test_a_codebook_alone_suits_the_methods_that_need_no_more(method):
    model = make_model(smvq_torch.training.lbg(PICTURE.view(24, 4, 24, 4).transpose(1, 2).reshape(-1, 16), 40))
    assert psnr(PICTURE, decoded(PICTURE, method, model)[0]) > 21


@pytest.mark.slow
def test_another_process_needs_the_model_and_not_the_function(codebook, tmp_path):
    model = make_model(codebook, lambda a, b: F.side_match(a, b).sqrt())
    model.save(tmp_path / "own.safetensors")
    [stream] = smvq_torch.encode(pil(PICTURE), "custom", model=model)
    (tmp_path / "a.smvq").write_bytes(stream)
    assert python("-m", "smvq_torch", "decode", "a.smvq", "--model", "own.safetensors", cwd=tmp_path).returncode == 0
    assert torch.equal(tensor(Image.open(tmp_path / "a.png")), smvq_torch.decode(stream, model=model)[0])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda c: c * torch.nan, "returned NaN"),
        (lambda c: 1 / c, "returned infinity"),
        (lambda c: c[0], r"returned shape \(256,\)"),
        (lambda c: c.tolist(), "returned a list"),
        (torch.zeros_like, "same cost"),
    ],
)
def test_a_wrong_distortion(codebook, change, words):
    with pytest.raises(OptionError, match=words):
        make_model(codebook, lambda a, b: change(F.side_match(a, b)))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda c: c * 2.0, "within 0 to 255"),
        (lambda c: c - 128.0, "within 0 to 255"),
        (lambda c: c / 255, "multiply it by 255"),
        (lambda c: c * torch.nan, "NaN"),
        (lambda c: c[:, :2], r"should be \(N, 4, 4\)"),
        (lambda c: c[:1], "from 2 to"),
    ],
)
def test_a_wrong_codebook(codebook, change, words):
    with pytest.raises(ModelError, match=words):
        make_model(change(codebook))


def test_custom_needs_costs(codebook):
    for model in (None, make_model(codebook)):
        with pytest.raises(ModelError, match="make_model"):
            smvq_torch.create_codec("custom", model=model)


@pytest.fixture(scope="module", params=PUBLISHED)
def coded(request):
    """A published method's codec, and its symbols of a grey and of a colour picture."""
    codec = smvq_torch.create_codec(request.param, codebook_size=256, backend="numba")
    grey, colour = codec.symbols([PICTURE, photo("coffee", 20, 30)])
    return codec, grey, colour


def test_symbols_have_an_element_for_each_block(coded):
    _, grey, colour = coded
    assert [own.indices.shape for own in (grey, colour, *colour.chroma)] == [(24, 24), (5, 8), (3, 4), (3, 4)]


def test_symbols_are_the_same_on_torch(coded):
    codec, grey, _ = coded
    other = smvq_torch.create_codec(codec.method.name, codebook_size=256, backend="torch")
    assert same(grey[:3], other.symbols(PICTURE)[0][:3])


def test_a_rank_is_an_index_or_a_place_in_the_state_codebook(coded):
    codec, grey, _ = coded
    is_index = grey.searched & (grey.indices >= 0)
    assert torch.equal(grey.ranks[is_index], grey.indices[is_index])
    assert (grey.ranks[~grey.searched] < codec.options.get("state_size", 0)).all()


def test_symbols_paint_the_decoded_picture(coded):
    codec, grey, _ = coded
    whole = grey.indices >= 0
    assert whole.all() == (codec.method.name != "ssmwvq3")
    if codec.method.name != "dct-fsvq":  # whose codewords have no mean
        blocks = codec(PICTURE)[0].view(24, 4, 24, 4).transpose(1, 2)
        assert torch.equal(codec.codebook[grey.indices[whole]], blocks[whole])


@pytest.mark.parametrize("method", ["learned", "lossless"])
def test_other_methods_have_no_symbols(method):
    with pytest.raises(OptionError, match="published"):
        smvq_torch.create_codec(method).symbols(PICTURE)


def test_a_predictor_goes_out_and_back_unchanged():
    codec = smvq_torch.create_codec("nn-smvq", codebook_size=256)
    before = codec.encode(PICTURE)
    codec.predictor = codec.predictor
    assert codec.encode(PICTURE) == before


@pytest.fixture(scope="module")
def own_loop():
    """A `VariancePredictor` from a user's own training loop, and the loss at each step."""
    torch.manual_seed(0)
    predictor = nn.VariancePredictor(8)
    blocks = PICTURE.view(24, 4, 24, 4).transpose(1, 2).float()
    above, left, own = (part.flatten(0, 1) for part in (blocks[:-1, 1:], blocks[1:, :-1], blocks[1:, 1:]))
    optimiser = torch.optim.Adam(predictor.parameters(), 0.02)
    losses = []
    for _ in range(60):
        losses.append((predictor(above, left) - own.std((1, 2), correction=0)).square().mean())
        optimiser.zero_grad()
        losses[-1].backward()
        optimiser.step()
    return predictor, losses


def test_a_predictor_learns_in_ones_own_loop(own_loop):
    _, losses = own_loop
    assert losses[-1] < losses[0] / 2


def test_an_assigned_predictor_comes_back_with_its_predictions(own_loop):
    predictor, _ = own_loop
    codec = smvq_torch.create_codec("nn-smvq", codebook_size=256)
    codec.predictor = predictor
    above, left = noise(2, 50, 4, 4)
    assert torch.allclose(codec.predictor(above, left), predictor(above, left), atol=0.05)


def test_an_assigned_predictor_changes_the_streams_and_is_saved_with_the_model(own_loop, tmp_path):
    predictor, _ = own_loop
    codec = smvq_torch.create_codec("nn-smvq", codebook_size=256)
    before = codec.encode(PICTURE)
    codec.predictor = predictor
    codec.model.save(tmp_path / "own.safetensors")
    streams = codec.encode(PICTURE)
    assert streams != before
    assert psnr(PICTURE, smvq_torch.decode(streams, model=tmp_path / "own.safetensors")[0]) > 21
