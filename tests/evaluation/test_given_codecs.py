"""`evaluate` with a user's own codecs, each picture's figures, and the tables."""

import csv
import json
import shutil
import sys
import types
from pathlib import Path

import numba
import numpy as np
import pytest
import torch
from PIL import Image

import smvq_torch
from smvq_torch import CurveError, OptionError, SmvqWarning
from smvq_torch.evaluation import Curve, bd_rate, evaluate, ms_ssim, psnr, read_curve

from helpers import Steps, needs_unix, noise, photo

SMVQ = {"smvq": [{"state_size": size} for size in (2, 8, 64)]}
IMAGES = [photo(height=40, width=70), photo("camera", 33, 50), photo("coffee", 64, 64)]


class Halving(torch.nn.Module):
    """As CompressAI's models are: two strings, and a multiple of 64."""

    def compress(self, x):
        assert not self.training and x.shape[1] == 3 and x.shape[2] % 64 == x.shape[3] % 64 == 0
        return {"strings": [[(255 * x[0]).round().byte().numpy().tobytes()], [b"z"]], "shape": x.shape[2:]}

    def decompress(self, strings, shape):
        return {"x_hat": torch.tensor(np.frombuffer(strings[0][0], np.uint8)).view(1, 3, *shape) / 255 + 2 / 255}


def steps():
    return [Steps(step) for step in (8, 32, 80)]


def test_rates_are_the_bytes_returned_over_the_true_size():
    model, before = Halving(), [image.clone() for image in IMAGES]
    result = evaluate(IMAGES, methods={"mine": steps(), "model": [model], **SMVQ}, ms_ssim=False)
    rows = {(row["curve"], row["point"], row["image"]): row for row in result.rows()}
    assert len(rows) == 7 * 3
    assert model.training and all(map(torch.equal, IMAGES, before))
    for number, image in enumerate(IMAGES):
        [stream], row = Steps(32).encode([image.clone()]), rows["mine", 1, f"image {number}"]
        assert (row["bytes"], row["bpp"]) == (len(stream), 8 * len(stream) / image[0].numel())
        assert row["psnr-rgb"] == psnr(image, Steps(32).decode([stream])[0])
        row = rows["model", 0, f"image {number}"]
        assert row["bytes"] == 3 * 64 * (128 if number == 0 else 64) + 1
        assert row["psnr-rgb"] == psnr(image, (image.int() + 2).clamp(0, 255).byte())
    assert result.curve("mine").results["bpp"][1] == pytest.approx(
        np.mean([rows["mine", 1, f"image {k}"]["bpp"] for k in range(3)])
    )


@pytest.mark.parametrize(
    "methods", [{"mine": [object()]}, {"mine": [Steps]}, {"mine": ["text"]}, {"mine": torch.nn.ReLU()}]
)
def test_what_is_no_codec_is_told_what_is_wanted(methods):
    with pytest.raises(OptionError, match=r"mine: point 0 .* `compress` .* `encode`"):
        evaluate(IMAGES, methods=methods)


@pytest.mark.parametrize("fault", ["raises", "no bytes", "another shape"])
def test_a_failure_names_the_picture_which_no_curve_then_has(photos, fault):
    class Faulty(Steps):
        def encode(self, images):
            if fault == "raises" and any(len(image) == 1 for image in images):
                raise KeyError("grey")
            return [7 if fault == "no bytes" and stream[0] == 1 else stream for stream in super().encode(images)]

        def decode(self, streams):
            return [image.expand(3, -1, -1) for image in super().decode(streams)]

    result = evaluate(photos, methods={**SMVQ, "mine": [Faulty(8)]}, ms_ssim=False)
    [failure] = result.failed
    assert "camera.png: mine" in failure
    assert {row["image"] for row in result.rows()} == {"astronaut.png", "chelsea.png", "coffee.png"}


def test_bd_rates_by_picture(photos):
    result = evaluate(photos, methods=SMVQ | {"gmvq": [{"state_size": size} for size in (2, 8, 64)]}, ms_ssim=False)
    found = result.compare("gmvq", "smvq")
    alone = evaluate(photos / "coffee.png", methods=SMVQ | {"gmvq": result.curve("gmvq").settings}, ms_ssim=False)
    assert found.by_image["coffee.png"] == pytest.approx(bd_rate(alone.curve("gmvq"), alone.curve("smvq")))
    rates = list(found.by_image.values())
    assert rates == sorted(rates)
    assert rates[0] <= found.interval[0] < found.mean == pytest.approx(np.mean(rates))
    assert found.mean < found.interval[1] <= rates[-1]
    text = result.bd_table()
    assert "column's files are smaller than the row's" in text.splitlines()[0]
    assert f"{found.mean:+.1f}%" in text and next(iter(found.by_image)) in text


@needs_unix
def test_names_stay_text_in_every_file(photos, tmp_path):
    names = ["=1+1.png", "@x|<b>_%$&.png", "2024", "ü\n.png"]
    (tmp_path / "in").mkdir()
    for name, source in zip(names, sorted(photos.glob("*.png")), strict=True):
        shutil.copy(source, tmp_path / "in" / name)
    evaluate(tmp_path / "in", tmp_path, methods=SMVQ | {r"smvq \input{x}|<i>": SMVQ["smvq"][1:]}, ms_ssim=False)
    with open(tmp_path / "images.csv", newline="", encoding="utf-8") as file:
        assert {row["image"] for row in csv.DictReader(file)} == {"'=1+1.png", "'@x|<b>_%$&.png", "'2024", "ü\\n.png"}
    assert r"\textbackslash{}input\{x\}\textbar{}\textless{}i" in (tmp_path / "psnr-rgb.tex").read_text("utf-8")
    assert r"\\input{x}\|&lt;i&gt;" in (tmp_path / "psnr-rgb.md").read_text("utf-8")
    assert (tmp_path / "psnr-rgb.pdf").read_bytes().startswith(b"%PDF")


def test_a_run_in_which_a_kernel_compiles_is_timed_again():
    kernel = numba.njit(lambda: 0)

    class Compiling(Steps):
        def decode(self, streams):
            if len(streams) > 1:  # which the warm-up does not reach
                kernel()
            return super().decode(streams)

    cold, warm = Compiling(8), Compiling(8)
    evaluate(IMAGES, methods={"mine": [cold, warm]}, ms_ssim=False)
    assert (cold.encoded, warm.encoded) == (6, 3)


def test_the_command_takes_a_function(smvq, photos, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    Path("my_codecs.py").write_text(
        "import smvq_torch\ndef points():\n    return [smvq_torch.create_codec('gmvq', state_size=m) for m in (4, 32)]"
    )
    arguments = "eval", photos, "-o", "out", "--no-ms-ssim", "--method", "smvq", "--codec"
    assert smvq(*arguments, "my_codecs:nothing").failed_with("my_codecs:nothing", "AttributeError")
    assert smvq(*arguments, "my_codecs").failed_with("package.module:function")
    assert "points" in smvq(*arguments, "my_codecs:points").out
    assert len(read_curve("out/points.json").points()) == 2


def test_a_plain_frame_is_named(photos, tmp_path):
    shutil.copy(photos / "coffee.png", tmp_path)
    Image.new("RGB", (64, 64), "blue").save(tmp_path / "blue.png")
    [notice] = evaluate(tmp_path, methods={"learned": [{"quality": 40}], "lossless": None}, ms_ssim=False).notices
    assert notice.startswith("blue.png: learned gave it back exactly")


IN_DECIBELS = {"bpp": [0.2, 0.9], "psnr-rgb": [30, 35], "ms-ssim-rgb": [12.5, 21]}


def test_ms_ssim_in_decibels_is_converted(tmp_path):
    (tmp_path / "a.json").write_text(json.dumps({"results": IN_DECIBELS}))
    with pytest.warns(SmvqWarning, match="decibels"):
        assert [value for _, value in read_curve(tmp_path / "a.json").points("ms-ssim-rgb")] == pytest.approx(
            [12.5, 21]
        )
    result = evaluate(IMAGES, methods=SMVQ, against=[tmp_path / "a.json", Curve("b", IN_DECIBELS)], ms_ssim=False)
    assert [notice[:2] for notice in result.notices] == ["a:", "b:"]


@pytest.mark.parametrize("values", [[0.9, 21], [95.1, 99.2]])
def test_ms_ssim_in_mixed_units_or_in_per_cent_is_refused(tmp_path, values):
    (tmp_path / "a.json").write_text(json.dumps({"results": IN_DECIBELS | {"ms-ssim-rgb": values}}))
    with pytest.raises(CurveError, match=r"a\.json: .* runs from"):
        read_curve(tmp_path / "a.json")


def test_a_model_among_the_options_is_named_by_its_hash(tmp_path):
    model = smvq_torch.make_model(noise(8, 4, 4), "gradient")
    evaluate(IMAGES, tmp_path, methods={name: [{"model": model}] for name in ("custom", "smvq")}, ms_ssim=False)
    for name in ("custom", "smvq"):
        assert model.hash.hex() in json.loads((tmp_path / f"{name}.json").read_text())["settings"][0]["model"]


def test_ms_ssim_ignores_autocast_and_rounded_convolutions():
    original = photo(height=170, width=170)
    decoded = smvq_torch.create_codec("smvq")(original)[0]
    expected = ms_ssim(original, decoded)
    convolutions = getattr(torch.backends.mkldnn, "conv", None) or types.SimpleNamespace(fp32_precision="none")
    before, convolutions.fp32_precision = convolutions.fp32_precision, "bf16"
    try:
        with torch.autocast("cpu"):
            assert ms_ssim(original, decoded) == pytest.approx(expected, abs=1e-5)
    finally:
        convolutions.fp32_precision = before
