import contextlib
import io
import json
import pickle
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio

import smvq_torch
from smvq_torch import CurveError
from smvq_torch.cli import run
from smvq_torch.errors import OptionError
from smvq_torch.evaluation import Curve, bd_rate, evaluate, read_curve
from smvq_torch.evaluation.crops import SIDE, ZOOM
from smvq_torch.evaluation.metrics import psnr, ssimulacra2
from smvq_torch.evaluation.output import plot_curves
from smvq_torch.evaluation.peers import PEERS, Peer, best_keywords

from helpers import native, photo, pil

RESULTS = {"bpp": [0.25, 0.5, 1, 2], "psnr-rgb": [28, 31, 34, 37]}


def curve(rates, qualities, name="c"):
    return Curve(name, {"bpp": list(rates), "psnr-rgb": list(qualities)})


def test_bd_rate_of_known_curves():
    anchor = Curve("anchor", RESULTS)
    assert bd_rate(curve([0.8, 0.2, 0.4], [34, 28, 31]), anchor) == pytest.approx(-20)
    assert bd_rate(curve([0.25, 1], [31, 37]), anchor) == pytest.approx(-50)  # 3 dB is a doubling
    assert bd_rate(curve([0.25, 0.6, 1], [31, 30, 37]), anchor) == pytest.approx(-50)  # a point that another beats


def test_curves_that_have_no_bd_rate():
    anchor = Curve("anchor", RESULTS)
    with pytest.raises(CurveError, match=r"c \(40.0 to 45.0 dB\) and anchor .* do not overlap"):
        bd_rate(curve([1, 2], [40, 45]), anchor)
    with pytest.raises(CurveError, match="fewer than two points"):
        bd_rate(curve([1], [30]), anchor)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_curve_files_as_windows_saves_them(tmp_path, encoding):
    text = json.dumps({"name": "Bjøntegaard", "results": RESULTS}, indent=2, ensure_ascii=False)
    (tmp_path / "c.json").write_text(text + "\n", encoding, newline="\r\n")
    assert read_curve(tmp_path / "c.json") == Curve("Bjøntegaard", RESULTS)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "empty"),
        (b"bpp,psnr", "not JSON.*line 1"),
        (b'{"name": "\xe9"}', "save the file as UTF-8"),
        ([1, 2], '"results" is missing'),
        ({"results": {"bpp": [1]}}, 'missing "psnr-rgb"'),
        ({"results": RESULTS | {"bpp": 1}}, '"bpp" must be a list'),
        ({"results": RESULTS | {"bpp": [1, 2]}}, 'has 4 values, and "bpp" has 2'),
        ({"results": RESULTS | {"bpp": [1, 0, 2, 3]}}, "value 2 .* positive"),
        ({"results": RESULTS | {"psnr-rgb": [1, 2, "3,5", 4]}}, "value 3 .*'3,5'"),
        ({"results": RESULTS | {"psnr-rgb": [1, 2, 3, float("nan")]}}, "value 4 .*nan"),
    ],
)
def test_a_curve_of_the_wrong_shape(tmp_path, content, words):
    (tmp_path / "c.json").write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
    with pytest.raises(CurveError, match=f"c.json: .*{words}"):
        read_curve(tmp_path / "c.json")


def test_points_are_means_over_real_streams():
    images = [photo("astronaut", 48, 64), photo("coffee", 40, 40)]
    result = evaluate(images, methods={"gmvq small": [{"state_size": 4}]}, against=["jpeg", "webp", "avif", "jpeg2000"])
    files = [io.BytesIO() for _ in images]
    for image, file in zip(images, files, strict=True):
        pil(image).save(file, "JPEG", quality=5)
    streams = smvq_torch.encode(images, "gmvq", state_size=4)
    for name, sizes, decoded in [
        ("gmvq small", map(len, streams), map(pil, smvq_torch.decode(streams))),
        ("jpeg", [file.tell() for file in files], map(Image.open, files)),
    ]:
        figures = result.curve(name).results
        assert figures["bpp"][0] == pytest.approx(
            np.mean([8 * n / i[0].numel() for n, i in zip(sizes, images, strict=True)])
        )
        scores = [peak_signal_noise_ratio(np.array(pil(a)), np.array(b)) for a, b in zip(images, decoded, strict=True)]
        assert figures["psnr-rgb"][0] == pytest.approx(np.mean(scores))
    assert all(peer.results["psnr-rgb"][-1] > peer.results["psnr-rgb"][0] for peer in result.against)
    assert [notice.split(":")[0] for notice in result.notices] == ["image 0", "image 1"]  # too small for MS-SSIM


ODD_NAME = "../_<b>$\\frac{$\n写"
EVAL = ["eval", "in", "-o", "out", "--method", "learned", "smvq", "--against", "jpeg", "far.json"]


@pytest.fixture(scope="module")
def evaluated(tmp_path_factory):
    """The folder in which `EVAL` ran, its exit status, and what it printed."""
    root = tmp_path_factory.mktemp("evaluated")
    out, err = io.StringIO(), io.StringIO()
    with contextlib.chdir(root), contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        Path("in").mkdir()
        pil(photo("astronaut", 168, 168)).save("in/large.png")
        pil(photo("camera", 40, 40)).save("in/small.png")
        Path("in/broken.png").write_bytes(b"\x89PNG")
        Path("in/stray.txt").write_text("stray")
        Path("far.json").write_text(json.dumps({"name": ODD_NAME, "results": {"bpp": [5, 6], "psnr-rgb": [70, 80]}}))
        status = run(EVAL)
    return SimpleNamespace(root=root, status=status, out=out.getvalue(), err=err.getvalue())


@pytest.mark.slow
def test_the_command_names_what_it_could_not_measure(evaluated):
    assert evaluated.status == 1
    assert native("in/broken.png: a damaged image") in evaluated.err
    assert native("in/small.png: too small for MS-SSIM") in evaluated.err


def test_the_command_prints_a_row_for_each_anchor(evaluated):
    lines = evaluated.out.splitlines()
    assert lines[1].split()[0] == "jpeg"
    assert float(lines[1].split()[1].rstrip("%")) < -30
    assert lines[2].split() == [ODD_NAME.replace("\n", "\\n"), "none", "none"]
    assert "do not overlap" in lines[3]


def test_the_command_writes_curves_tables_and_plots(evaluated):
    written = {path.name for path in (evaluated.root / "out").iterdir()}
    by_metric = {f"{key}.{suffix}" for key in ("psnr-rgb", "ms-ssim-rgb") for suffix in ("png", "pdf", "md", "tex")}
    curves = {"learned.json", "smvq.json", "jpeg.json", "_-b-frac-写.json"}
    assert written == {*curves, *by_metric, "images.csv", "measurements.jsonl"}


def test_a_curve_file_has_every_figure(evaluated):
    figures = read_curve(evaluated.root / "out/learned.json").results
    assert list(figures) == ["bpp", "psnr-rgb", "ms-ssim-rgb", "encoding_time", "decoding_time"]
    assert 0.8 < figures["ms-ssim-rgb"][0] < figures["ms-ssim-rgb"][-1] < 1


def test_the_same_command_again_needs_force(smvq, evaluated, monkeypatch):
    monkeypatch.chdir(evaluated.root)
    assert smvq(*EVAL).failed_with("--force")


def test_an_unknown_peer_is_told_the_known_ones(smvq, photos):
    assert smvq("eval", photos, "-o", "out", "--against", "png").failed_with("png", "jpeg, webp")


def test_a_name_that_matplotlib_would_hide_is_drawn():
    assert plot_curves([Curve("_a", RESULTS)]) != plot_curves([Curve("_b", RESULTS)])


@pytest.mark.slow
def test_each_codec_runs_at_its_best_for_each_metric(smvq):
    image = photo("astronaut", 64, 72)
    pil(image).save("a$b.png")
    outcome = smvq("eval", "a$b.png", "-o", "out", "--metric", "psnr", "ssimulacra2", "--against", "avif", "jxl")
    assert outcome.status == 0
    in_psnr, by_eye, settings = outcome.out.split("\n\n")
    assert [line.split("  ")[0] for line in in_psnr.splitlines()[1:5]] == ["avif", "avif (psnr)", "jxl", "by picture"]
    assert by_eye.startswith("BD-rate in ssimulacra2 from 30 to 85, against  learned (ssimulacra2)   Of the mean")
    assert re.search(r"avif \(psnr\): AVIF, .*tune=psnr.*\n(.*\n)*jxl: JPEG XL, .*effort=7", settings)
    for name, tune in (("learned-psnr", "psnr"), ("learned-ssimulacra2", "visual")):
        size = read_curve(f"out/{name}.json").results["bpp"][0] * 64 * 72 / 8
        assert size == pytest.approx(len(smvq_torch.encode(image, quality=1, tune=tune)[0]))
    plain, tuned = (read_curve(f"out/{name}.json") for name in ("avif", "avif-psnr"))
    pil(image).save("default.avif", quality=10)
    assert plain.results["bpp"][0] * 64 * 72 / 8 == pytest.approx(Path("default.avif").stat().st_size)
    assert bd_rate(tuned, plain) < 0
    assert {"psnr-rgb.png", "ssimulacra2.png"} < {path.name for path in Path("out").iterdir()}
    assert Image.open("out/crops.png").width // (ZOOM * SIDE) == 5  # the original, ours, two of AVIF and JPEG XL


@pytest.mark.parametrize("name", PEERS)
def test_a_peer_meets_a_size_at_each_of_its_settings(name):
    for image, metric in ((photo("astronaut", 96, 96), "psnr"), (photo("camera", 96, 96), "ssimulacra2")):
        size, pixels = Peer(name, **best_keywords(name, metric)).near(image, 1500)
        assert size == pytest.approx(1500, rel=0.1)
        assert psnr(image, pixels) > 28


@pytest.mark.slow
def test_ssimulacra2_agrees_with_libjxl():
    """The scores are those of libjxl 0.11's program."""
    image = photo("astronaut", 512, 512, 0, 0)
    assert ssimulacra2(image, image) == 100
    for quality, score in [(20, 25.7), (80, 75.97)]:
        [decoded] = smvq_torch.create_codec(model="learned-1", quality=quality)(image)
        assert ssimulacra2(image, decoded) == pytest.approx(score, abs=1)


def test_an_unknown_metric():
    with pytest.raises(OptionError, match="choose from psnr, ms-ssim, ssimulacra2"):
        evaluate([photo()], metrics="vmaf")


def test_a_metric_whose_package_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "ssimulacra2", None)
    with pytest.raises(OptionError, match="pip install ssimulacra2"):
        evaluate([photo()], metrics="ssimulacra2")


def test_bd_rate_within_a_range():
    kinked = curve([0.125, 0.25, 0.5, 1, 1.1], [28, 31, 34, 37, 50])
    assert bd_rate(kinked, Curve("anchor", RESULTS), within=(28, 34)) == pytest.approx(-50)
    assert bd_rate(kinked, Curve("anchor", RESULTS)) > -49.5
    with pytest.raises(CurveError, match="do not overlap from 40 to 50"):
        bd_rate(kinked, Curve("anchor", RESULTS), within=(40, 50))


def test_two_curves_of_one_method_are_told_apart(smvq):
    pil(photo("astronaut", 40, 48)).save("a.png")
    alone = smvq("eval", "a.png", "-o", "old", "--model", "learned-1").out
    assert "BD-rate" not in alone
    assert alone.splitlines()[0].split() == ["learned:", "bpp", "psnr-rgb"]
    assert read_curve("old/learned.json").codec == {"method": "learned", "model": "learned-1", "effort": 3}
    header, row = smvq("eval", "a.png", "-o", "new", "--against", "old/learned.json").out.splitlines()[:2]
    assert header.split("   ")[1] == "learned [model=learned-3, tune=psnr]"
    assert row.startswith("learned (2) [model=learned-1]")


def test_a_curve_that_an_older_release_pickled():
    old = Curve("old", RESULTS)
    del vars(old)["codec"]
    assert pickle.loads(pickle.dumps(old)) == Curve("old", RESULTS)
