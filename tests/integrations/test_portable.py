"""`portable`, on CompressAI's own models. `.ci/run` installs CompressAI."""

import copy

import pytest
import torch

from smvq_torch import ImageError, LimitError, ModelError, StreamError, entropy
from smvq_torch.evaluation import evaluate
from smvq_torch.integrations.compressai import portable
from smvq_torch.integrations.portable import HASH_BYTES

from helpers import OTHER_MACHINES, capped, photo, python, threads
from marked import CUDA, MPS, is_real, marking

pytestmark = pytest.mark.slow

ARCHITECTURES = {
    "FactorizedPrior": (8, 12),
    "ScaleHyperprior": (8, 12),
    "MeanScaleHyperprior": (8, 12),
    "JointAutoregressiveHierarchicalPriors": (8, 12),
    "Cheng2020Anchor": (12,),
    "Cheng2020Attention": (12,),
}
X = torch.stack([photo("astronaut", 64, 128), photo("coffee", 64, 128)]) / 255


def made(name, latent_size=3.0, seed=0):
    """Untrained, but with latents that are not all zero, and with scales that suit them."""
    models = pytest.importorskip("compressai.models")
    torch.manual_seed(seed)
    model = getattr(models, name)(*ARCHITECTURES[name]).eval()
    last = [layer for layer in model.g_a if isinstance(layer, torch.nn.Conv2d)][-1]
    with torch.no_grad():
        gain = latent_size / model.g_a(X).std()
        last.weight *= gain
        last.bias *= gain
        for network in ("entropy_parameters", "h_s"):
            if hasattr(model, network):
                [layer for layer in getattr(model, network) if hasattr(layer, "bias")][-1].bias[:12] += latent_size
                break
    return model


@pytest.mark.parametrize("name", ARCHITECTURES)
def test_it_gives_compressais_pictures_in_no_more_bytes(name):
    model = made(name)
    ours = portable(model)
    model.update()
    with torch.no_grad():
        theirs = model.compress(X)
        expected = model.decompress(**theirs)["x_hat"]
    compressed = ours.compress(X)
    assert compressed["shape"] == theirs["shape"]
    assert (ours.decompress(**compressed)["x_hat"] - expected).abs().mean() < 1e-4
    sizes = [sum(len(stream) for part in output["strings"] for stream in part) for output in (compressed, theirs)]
    without_hashes = sizes[0] - HASH_BYTES * len(X)  # which are over 1% of such short streams
    assert 0.9 < without_hashes / sizes[1] < 1.005


@pytest.mark.parametrize("name", ARCHITECTURES)
def test_a_picture_of_a_batch_decodes_alone(name):
    model = portable(made(name))
    compressed = model.compress(X)
    with threads(1):
        alone = model.decompress([compressed["strings"][0][1:]], compressed["shape"])
    assert torch.equal(alone["y_hat"], model.decompress(**compressed)["y_hat"][1:])


@pytest.mark.parametrize("name", ["FactorizedPrior", "JointAutoregressiveHierarchicalPriors"])
def test_latents_in_the_thousands_beside_dead_channels(name):
    model = made(name, latent_size=3000.0)
    model.g_a[-1].weight.data[::2] *= 1e-9
    model.g_a[-1].bias.data[::2] = 0
    model.entropy_bottleneck.quantiles.data[::2] *= 1e-3
    ours = portable(model)
    assert (ours.decompress(**ours.compress(X))["y_hat"] - model.g_a(X)).abs().max() < 0.51


@pytest.mark.parametrize("settings", OTHER_MACHINES.values(), ids=OTHER_MACHINES)
def test_another_machine_decodes_the_same_latents(settings, tmp_path):
    models = [made(name) for name in ARCHITECTURES]
    cases = [(model, portable(model).compress(X)) for model in models]
    torch.save([(type(model), model.state_dict(), compressed) for model, compressed in cases], tmp_path / "cases.pt")
    program = """
import torch
from smvq_torch.integrations.compressai import portable
latents = []
for architecture, state, compressed in torch.load("cases.pt", weights_only=False):
    model = architecture.from_state_dict(state)
    model.update(force=True)
    latents.append(portable(model).decompress(**compressed)["y_hat"])
torch.save(latents, "latents.pt")
"""
    done = python("-c", program, cwd=tmp_path, **settings)
    assert done.returncode == 0, done.stderr
    for (model, compressed), there in zip(cases, torch.load(tmp_path / "latents.pt"), strict=True):
        assert torch.equal(portable(model).decompress(**compressed)["y_hat"], there)


@pytest.mark.parametrize("name", ARCHITECTURES)
@pytest.mark.parametrize("device", [CUDA, MPS], ids=["cuda", "mps"])
def test_no_tensor_stays_on_the_wrong_device(name, device):
    original = made(name)
    model = portable(original)
    compressed = model.compress(X)
    expected = model.decompress(**compressed)["y_hat"]
    with marking(device):
        moved = copy.deepcopy(model).to(device)
        for there in (moved, portable(original.to(device))):
            written = there.compress(X.to(device))
            assert is_real(device) or written == compressed  # a GPU rounds the analysis in its own way
            assert torch.equal(there.decompress_latents(**written).cpu(), model.decompress_latents(**written))
            decoded = there.decompress(**compressed)
            assert decoded["x_hat"].device == decoded["y_hat"].device == device
            assert torch.equal(decoded["y_hat"].cpu(), expected)


def test_a_stream_of_another_model_is_refused():
    model = made("MeanScaleHyperprior")
    compressed = portable(model).compress(X)
    model.g_s[0].bias.data[0] += 1
    with pytest.raises(StreamError, match="another wrote them"):
        portable(model).decompress(**compressed)


def test_a_model_that_has_masked_its_weights_is_the_same_model():
    model = made("JointAutoregressiveHierarchicalPriors")
    before = portable(model).compress(X)
    model(X)
    assert portable(model).compress(X) == before


@pytest.mark.parametrize("loaded", [lambda model: model, lambda model: model.model], ids=["whole", "inner"])
def test_it_follows_the_weights_that_it_is_loaded_with(loaded):
    first, second = (copy.deepcopy(portable(made("Cheng2020Anchor", seed=seed))) for seed in (0, 1))
    first.compress(X)
    loaded(first).load_state_dict(loaded(second).state_dict())
    assert first.compress(X) == second.compress(X)


def test_damage_or_another_shape_is_an_error():
    model = portable(made("JointAutoregressiveHierarchicalPriors"))
    [[stream]] = model.compress(X[:1])["strings"]
    for damaged, shape in ((stream[:-1], (1, 2)), (stream[:9] + b"?" + stream[10:], (1, 2)), (stream, (2, 1))):
        with pytest.raises(StreamError):
            model.decompress([[damaged]], shape)


@pytest.mark.parametrize("name", ["FactorizedPrior", "JointAutoregressiveHierarchicalPriors"])
def test_a_shape_that_claims_too_much_is_refused_before_it_is_allocated(name):
    model = portable(made(name))
    compressed = model.compress(X[:1])
    with pytest.raises(StreamError, match="too short"):  # so that compiling is not counted
        model.decompress(compressed["strings"], (200, 200))
    with capped(), pytest.raises(StreamError, match="too short"):
        model.decompress(compressed["strings"], (2000, 2000), max_pixels=1 << 34)
    with capped(), pytest.raises(LimitError, match="max_pixels"):
        model.decompress(compressed["strings"], (2000, 2000))
    with pytest.raises(LimitError, match="max_pixels"):
        model.decompress(**compressed, max_pixels=X[0, 0].numel() - 1)
    assert model.decompress(**compressed, max_pixels=X[0, 0].numel())["x_hat"].shape == X[:1].shape


@pytest.mark.parametrize("shape", [None, (), (1,), (1, 2, 3), (0, 2), (-1, -2), (1.0, 2.0)])
def test_a_shape_that_is_none_is_told_so(shape):
    model = portable(made("ScaleHyperprior"))
    with pytest.raises(StreamError, match="shape must"):
        model.decompress(model.compress(X[:1])["strings"], shape)


@pytest.mark.parametrize("strings", [None, b"s", [b"stream"], [[]], [["text"]], [[b"y"], [b"z"]]])
def test_strings_in_another_form_are_told_so(strings):
    with pytest.raises(StreamError, match="strings must"):
        portable(made("ScaleHyperprior")).decompress(strings, (1, 2))


def test_a_picture_that_is_not_padded_is_told_so():
    with pytest.raises(ImageError, match="multiple of 64"):
        portable(made("ScaleHyperprior")).compress(X[..., :100])


def test_another_architecture_is_told_how_to_go_on():
    models = pytest.importorskip("compressai.models")
    with pytest.raises(ModelError, match=r"Cheng2020AnchorCheckerboard is none .*entropy\.exact"):
        portable(models.Cheng2020AnchorCheckerboard(12))


def test_evaluate_takes_it():
    model, images = made("JointAutoregressiveHierarchicalPriors"), [photo(height=70, width=50)]
    theirs, ours = evaluate(images, methods={"theirs": [model], "ours": [portable(model)]}, ms_ssim=False).rows()
    assert ours["psnr-rgb"] == pytest.approx(theirs["psnr-rgb"], abs=0.01)
    assert ours["bytes"] == pytest.approx(theirs["bytes"], rel=0.05)


@pytest.mark.parametrize("name", ARCHITECTURES)
def test_the_whole_of_a_model_can_be_made_exact(name):
    model = made(name)
    torch.testing.assert_close(entropy.exact(model.g_a)(X), model.g_a(X), rtol=0, atol=1e-3)
    assert entropy.exact(model)(X)["x_hat"].shape == X.shape
