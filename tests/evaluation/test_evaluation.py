import io
import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio

import smvq_torch
from smvq_torch import CurveError
from smvq_torch.evaluation import Curve, bd_rate, evaluate, read_curve
from smvq_torch.evaluation.output import plot_curves

from helpers import photo, pil

RESULTS = {"bpp": [0.25, 0.5, 1, 2], "psnr-rgb": [28, 31, 34, 37]}


def curve(rates, qualities, name="c"):
    return Curve(name, {"bpp": list(rates), "psnr-rgb": list(qualities)})


def test_bd_rate_of_known_curves():
    anchor = Curve("anchor", RESULTS)
    assert bd_rate(curve([0.8, 0.2, 0.4], [34, 28, 31]), anchor) == pytest.approx(-20)
    assert bd_rate(curve([0.25, 1], [31, 37]), anchor) == pytest.approx(-50)  # 3 dB is a doubling
    assert bd_rate(curve([0.25, 0.6, 1], [31, 30, 37]), anchor) == pytest.approx(-50)  # a point that another beats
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


def test_the_command(smvq):
    Path("in").mkdir()
    pil(photo("astronaut", 168, 168)).save("in/large.png")
    pil(photo("camera", 40, 40)).save("in/small.png")
    Path("in/broken.png").write_bytes(b"\x89PNG")
    Path("in/stray.txt").write_text("stray")
    name = "../_<b>$\\frac{$\n写"
    Path("far.json").write_text(json.dumps({"name": name, "results": {"bpp": [5, 6], "psnr-rgb": [70, 80]}}))
    arguments = "eval", "in", "-o", "out", "--method", "learned", "smvq", "--against", "jpeg", "far.json"
    outcome = smvq(*arguments)
    assert outcome.status == 1
    assert "in/broken.png: a damaged image" in outcome.err
    assert "in/small.png: too small for MS-SSIM" in outcome.err
    lines = outcome.out.splitlines()
    assert lines[1].split()[0] == "jpeg"
    assert float(lines[1].split()[1].rstrip("%")) < -30
    assert lines[2].split() == [name.replace("\n", "\\n"), "none", "none"]
    assert "do not overlap" in lines[3]
    written = {path.name for path in Path("out").iterdir()}
    assert written == {"learned.json", "smvq.json", "jpeg.json", "_-b-frac-写.json", "psnr-rgb.png", "ms-ssim-rgb.png"}
    figures = read_curve("out/learned.json").results
    assert list(figures) == ["bpp", "psnr-rgb", "ms-ssim-rgb", "encoding_time", "decoding_time"]
    assert 0.8 < figures["ms-ssim-rgb"][0] < figures["ms-ssim-rgb"][-1] < 1
    assert smvq(*arguments).failed_with("--force")
    assert smvq("eval", "in", "-o", "other", "--against", "png").failed_with("png", "jpeg, webp")


def test_a_name_that_matplotlib_would_hide_is_drawn():
    assert plot_curves([Curve("_a", RESULTS)]) != plot_curves([Curve("_b", RESULTS)])
