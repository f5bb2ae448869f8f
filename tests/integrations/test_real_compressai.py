"""Against CompressAI itself, which `.ci/run` installs."""

import json

import pytest
import torch

from smvq_torch.evaluation import evaluate
from smvq_torch.integrations.compressai import CompressionModel, register
from smvq_torch.integrations.compressai_zoo import run_command

from helpers import ALL, photo, pil

pytestmark = pytest.mark.slow


@pytest.fixture
def command(capsys):
    pytest.importorskip("compressai")

    def run(*arguments):
        capsys.readouterr()
        run_command(CompressionModel, [str(argument) for argument in arguments])
        return json.loads(capsys.readouterr().out)["results"]

    return run


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    for name in ("astronaut", "coffee"):
        pil(photo(name, 192, 192)).save(tmp_path / "in" / f"{name}.png")
    return tmp_path / "in"


def test_a_models_figures_are_those_of_its_own_eval_model(command, photos, tmp_path):
    from compressai.models import ScaleHyperprior

    torch.manual_seed(0)
    model = ScaleHyperprior(16, 24)
    model.update()
    torch.save(model.state_dict(), tmp_path / "model.pth.tar")
    (tmp_path / "in").mkdir()
    for name in ("astronaut.png", "coffee.png"):  # their sides are no multiples of 64
        (tmp_path / "in" / name).write_bytes((photos / name).read_bytes())
    theirs = command(
        "eval_model",
        "checkpoint",
        tmp_path / "in",
        "-a",
        "bmshj2018-hyperprior",
        "-p",
        tmp_path / "model.pth.tar",
        "-d",
        tmp_path / "out",
    )
    ours = evaluate(tmp_path / "in", methods={"hyperprior": [model]}).curve("hyperprior").results
    for key in ("bpp", "psnr-rgb", "ms-ssim-rgb"):
        assert ours[key] == pytest.approx(theirs[key], rel=1e-4)


def test_a_model_that_is_trained_further_gets_its_true_rate(command, folder):
    from compressai.models import FactorizedPrior

    def rate(model):
        return evaluate(folder, methods={"model": [model]}, ms_ssim=False).curve("model").results["bpp"]

    torch.manual_seed(0)
    model, twin = FactorizedPrior(16, 24), FactorizedPrior(16, 24)
    first = rate(model)
    assert model.entropy_bottleneck.quantized_cdf.numel() == 0
    model.update()
    with torch.no_grad():
        for own, other in zip(model.parameters(), twin.parameters(), strict=True):
            other.copy_(own.add_(0.3 * (own.ndim == 3)))
    assert rate(model) == rate(twin) != first


@pytest.mark.parametrize(("metric", "tune"), [("mse", "psnr"), ("ms-ssim", "ms-ssim")])
def test_eval_model_and_bench_run_ours_tuned_for_their_metric(command, folder, tmp_path, metric, tune):
    points = [{"quality": quality, "tune": tune} for quality in (20, 91)]
    ours = evaluate(folder, methods={"learned": points}).curve("learned").results
    zoo = command(
        "eval_model", "pretrained", folder, "-a", "smvq-learned", "-m", metric, "-q", "1,8", "-d", tmp_path / "out"
    )
    bench = command("bench", "smvq-learned", folder, "--tune-for", metric, "-q", "1,8")
    for key in ("bpp", "psnr-rgb", "ms-ssim-rgb"):
        assert zoo[key] == pytest.approx(ours[key], rel=1e-4)
        assert bench[key] == pytest.approx(ours[key], rel=1e-4)


def test_every_method_is_in_the_zoo_and_grows_with_its_quality(command):
    from compressai.zoo import image_models

    register()
    x = photo()[None] / 255
    for method in ALL:
        low, high = (len(image_models[f"smvq-{method}"](quality=q).compress(x)["strings"][0][0]) for q in (1, 8))
        assert low < high
    with pytest.raises(ValueError, match="from 1 to 8"):
        image_models["smvq-learned"](quality=9)
