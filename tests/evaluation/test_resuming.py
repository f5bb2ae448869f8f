"""A later run reports an earlier figure only where it is still true, and an evaluation harms nothing of the user's."""

import copy
import json
import os
import shutil
import threading
import time
import types
from pathlib import Path

import numba
import pytest
import torch
from PIL import features

import smvq_torch
from smvq_torch import FileError, OptionError, SmvqWarning
from smvq_torch._runtime import sources
from smvq_torch._runtime.files import write_file
from smvq_torch.evaluation import Curve, bd_rate, evaluate, record

from helpers import Steps, needs_unix, noise, photo, threads

IMAGES = [photo(height=40, width=70), photo("camera", 33, 50), photo("coffee", 64, 64)]
VQ = {"vq": [{"codebook_size": 256}]}


class Keyed(Steps):
    @property
    def cache_key(self):
        return f"steps of {self.step}"


def keyed(*steps):
    return [Keyed(step) for step in steps]


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing takes most of a small run's time."""
    monkeypatch.setattr("smvq_torch.evaluation.output.plot_curves", lambda *_, **__: b"a plot")


@pytest.fixture
def run(tmp_path, no_plots):
    def evaluated(methods, images=IMAGES, **settings):
        return evaluate(images, tmp_path / "out", methods=methods, ms_ssim=False, **settings)

    return evaluated


def test_a_run_that_adds_a_codec_measures_only_that(run):
    rows = run({"a": keyed(8, 32)}).rows()
    codecs = {"a": keyed(8, 32), "b": keyed(5)}
    result = run(codecs)
    assert [codec.encoded for points in codecs.values() for codec in points] == [0, 0, 3]
    assert (result.reused, result.rows()[:6]) == (6, rows)


@pytest.mark.parametrize(
    ("steps", "settings", "reused"),
    [((8, 33), {}, 3), ((8, 32), {"images": [*IMAGES[:2], noise(3, 20, 20)]}, 4), ((8, 32), {"resume": False}, 0)],
)
def test_what_is_new_is_measured(run, steps, settings, reused):
    run({"a": keyed(8, 32)})
    codecs = keyed(*steps)
    assert run({"a": codecs}, force=True, **settings).reused == reused
    assert sum(codec.encoded for codec in codecs) == 6 - reused


def test_an_interrupted_run_resumes(run):
    class Interrupted(Steps):
        def encode(self, images):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run({"a": keyed(8), "b": [Interrupted(1)]})
    assert run({"a": keyed(8)}).reused == 3


def test_a_codec_without_a_key_is_measured_again(run):
    class Traced(Steps):
        def decode(self, streams):
            return [self.network(image[..., None].float())[..., 0].byte() for image in super().decode(streams)]

    figures = []
    for weight in (0.5, 1.0):
        codec, layer = Traced(8), torch.nn.Linear(1, 1, bias=False)
        layer.weight.data.fill_(weight)
        codec.network = torch.jit.trace(layer, torch.ones(1))
        result = run({"a": [codec]}, force=True)
        figures.append(result.curve("a").results["psnr-rgb"][0])
    assert figures[0] < 20 and figures[1] > 40
    assert result.reused == 0


def test_a_key_must_be_a_string(run):
    codec = Steps(8)
    codec.cache_key = object()
    with pytest.raises(OptionError, match="a: the cache_key of point 0"):
        run({"a": [codec]})


@pytest.fixture
def source_file(tmp_path, monkeypatch):
    """A file that stands for the package's source. Call it to edit that, before a process starts or while it runs."""

    def edit(text, moment):
        path.write_text(text)
        os.utime(path, (moment, moment))
        if moment < sources.LOADED_AT:
            start_again()

    def start_again():
        sources.package_digest.cache_clear()
        sources._source.cache_clear()

    path = tmp_path / "package/method.py"
    path.parent.mkdir()
    with monkeypatch.context() as patch:
        patch.setattr(sources, "PACKAGE", path.parent)
        edit("first", 0)
        yield edit
    start_again()


@pytest.mark.parametrize(("moment", "reused"), [(0, 3 * 19), (time.time() + 3600, 0)], ids=["before", "meanwhile"])
def test_our_methods_are_measured_again_after_an_edit(run, source_file, moment, reused):
    run(VQ, against="jpeg")
    assert run(VQ, against="jpeg", force=True).reused == 3 * 20
    source_file("second", moment)
    assert run(VQ, against="jpeg", force=True).reused == reused


@pytest.mark.parametrize("library", ["jpg", "libjpeg_turbo"])
def test_a_peer_is_measured_again_under_another_library(run, monkeypatch, library):
    run(VQ, against="jpeg")
    version = features.version
    monkeypatch.setattr(features, "version", lambda feature: "another" if feature == library else version(feature))
    assert run(VQ, against="jpeg", force=True).reused == 3


def test_avif_is_measured_again_under_another_encoder(run, monkeypatch):
    run(VQ, against="avif", images=IMAGES[:1])
    monkeypatch.setattr("PIL.AvifImagePlugin.get_codec_version", lambda name: "another")
    assert run(VQ, against="avif", images=IMAGES[:1], force=True).reused == 1


def test_times_on_another_number_of_threads_are_not_reused(run):
    for count in (1, 2):
        with threads(count):
            assert run({"a": keyed(8)}, force=True).reused == 0


def test_the_summary_says_how_many_were_reused(smvq, photos, no_plots):
    arguments = "eval", photos, "-o", "out", "--method", "vq", "--no-ms-ssim", "--force"
    assert "0 of 12 figures were reused" in smvq(*arguments).out
    assert "12 of 12 figures were reused" in smvq(*arguments).out


@pytest.mark.parametrize(
    "make",
    [lambda: numba.njit(lambda: 0), lambda: torch.nn.LazyLinear(1), lambda: torch.empty(3, device="meta")],
    ids=["numba", "lazy", "meta"],
)
def test_a_codec_may_hold_anything(run, make):
    codec = Steps(8)
    codec.part = make()
    assert run({"a": [codec]}).images == 3


class WithTables(torch.nn.Module):
    """As CompressAI's models are: `update` builds the code tables, but only once unless it is forced."""

    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.tensor(100.0))
        self.register_buffer("table", torch.tensor(0.0))
        self.activation = self.weight * 2  # of the last step of training

    def update(self, force=False):
        if force or not self.table:
            self.table = self.weight.detach().clone()

    def compress(self, x):
        return {"strings": [[bytes(int(self.table))]], "shape": x.shape}

    def decompress(self, strings, shape):
        return {"x_hat": torch.zeros(shape)}


@pytest.mark.parametrize("is_updated", [False, True])
def test_a_model_is_not_changed_and_gets_the_rate_of_its_present_weights(run, is_updated):
    model = WithTables()
    if is_updated:
        model.update()
    for size in (100, 40):
        model.weight.data.fill_(size)
        before = copy.deepcopy(model.state_dict())
        assert {row["bytes"] for row in run({"a": [model]}, force=True).rows()} == {size}
        assert model.state_dict() == before


def test_a_model_may_hold_what_cannot_be_copied(run):
    model = WithTables()
    model.coder = types.SimpleNamespace(lock=threading.Lock(), owner=model)  # as a range coder in C++ cannot
    model.register_buffer("average", model.weight * 2)  # which has a graph
    assert {row["bytes"] for row in run({"a": [model]}).rows()} == {100}
    assert model.table == 0


@pytest.mark.parametrize("damage", ['"bytes": ' + "9" * 400, '"bytes": "9"', '"bytes": NaN', '"by'])
def test_a_damaged_line_is_measured_again(run, tmp_path, damage):
    rates = run({"a": keyed(8)}).curve("a").results["bpp"]
    path = tmp_path / "out/measurements.jsonl"
    lines = path.read_text().split("\n")
    lines[1] = lines[1].replace(f'"bytes": {json.loads(lines[1])["figures"]["bytes"]}', damage)
    path.write_text("\n".join(lines))
    result = run({"a": keyed(8)}, force=True)
    assert (result.reused, result.curve("a").results["bpp"]) == (2, rates)


@pytest.mark.parametrize("kind", [Steps, Keyed])
def test_without_force_an_earlier_curve_is_not_replaced_by_another(run, kind):
    run({"a": [kind(8)]})
    run({"a": [kind(8)], "b": [kind(5)]})
    with pytest.raises(FileError, match=r"a\.json: exists"):
        run({"a": [kind(9)], "c": [kind(5)]})


def test_without_force_an_edited_output_is_not_replaced(run, tmp_path):
    run({"a": keyed(8)})
    (tmp_path / "out/psnr-rgb.md").write_text("my notes")
    with pytest.raises(FileError, match="force"):
        run({"a": keyed(8), "b": keyed(5)})


@pytest.mark.slow
@pytest.mark.parametrize("outputs", [("in/results",) * 2, ("in",) * 2, ("in/first", "in/second"), ("in/first", None)])
def test_no_plot_joins_the_pictures(smvq, photos, outputs):
    shutil.copytree(photos, "in")
    for output in outputs:
        result = evaluate("in", output, methods=VQ, ms_ssim=False, force=True)
        assert (result.images, result.skipped) == (4, 1)


def test_nor_does_the_plot_at_which_a_run_was_interrupted(smvq, photos, monkeypatch):
    def write_and_stop(path, data, force):
        write_file(path, data, force=force)
        if path.suffix == ".png":
            raise KeyboardInterrupt

    shutil.copytree(photos, "in")
    monkeypatch.setattr(record, "write_file", write_and_stop)
    with pytest.raises(KeyboardInterrupt):
        evaluate("in", "in/results", methods=VQ, ms_ssim=False)
    assert evaluate("in", methods=VQ, ms_ssim=False).images == 4


@needs_unix
def test_a_record_that_is_no_file_is_refused(run, tmp_path):
    """A pipe there would make the run wait for ever."""
    (tmp_path / "out").mkdir()
    (tmp_path / "out/measurements.jsonl").symlink_to(os.devnull)
    with pytest.raises(FileError, match=r"measurements\.jsonl: is no file"):
        run(VQ)


def test_a_picture_with_an_outputs_name_is_not_replaced(smvq, photos):
    shutil.copytree(photos, "in")
    shutil.copy("in/camera.png", "in/psnr-rgb.png")
    with pytest.raises(FileError, match=r"psnr-rgb\.png: .* its own input"):
        evaluate("in", "in", methods=VQ, ms_ssim=False, force=True)
    assert Path("in/psnr-rgb.png").read_bytes() == Path("in/camera.png").read_bytes()


def test_a_curve_file_in_the_output_is_not_replaced(run, tmp_path):
    text = json.dumps({"results": {"bpp": [1, 2], "psnr-rgb": [30, 33]}, "note": "mine"})
    (tmp_path / "out").mkdir()
    for name in ("theirs.json", "vq.json"):
        (tmp_path / "out" / name).write_text(text)
    with pytest.raises(FileError, match=r"vq\.json: .* its own input"):
        run(VQ, against=[tmp_path / "out/vq.json"], force=True)
    run({"a": keyed(8)}, against=[tmp_path / "out/theirs.json"], force=True)
    assert {(tmp_path / "out" / name).read_text() for name in ("theirs.json", "vq.json")} == {text}


def test_a_second_run_at_once_is_refused(run):
    class Nested(Steps):
        def encode(self, images):
            with pytest.raises(FileError, match="another run"):
                run(VQ)
            return super().encode(images)

    assert run({"a": [Nested(8)]}).images == 3


def test_a_thin_overlap_is_stated():
    low = Curve("low", {"bpp": [0.1, 0.2, 0.4, 0.8], "psnr-rgb": [26, 28.5, 31, 34.02]})
    high = Curve("high", {"bpp": [0.5, 1, 2, 4], "psnr-rgb": [34, 37, 40, 43]})
    with pytest.warns(SmvqWarning, match=r"low .* and high .* overlap by only 0\.02 dB in psnr-rgb"):
        assert bd_rate(low, high) == pytest.approx(59, abs=1)
    for form in ("text", "markdown", "latex"):
        with pytest.warns(SmvqWarning):
            assert "only 0.02 dB" in smvq_torch.evaluation.Evaluation([low], [high]).bd_table(form=form)


def test_a_thin_overlap_on_one_picture_is_stated():
    result = evaluate(IMAGES, methods={"coarse": keyed(64, 15), "fine": keyed(16, 2)}, ms_ssim=False)
    with pytest.warns(SmvqWarning, match="on 3 of the pictures, such as image 0"):
        result.compare("coarse", "fine")
    with pytest.warns(SmvqWarning):
        assert "on 3 of the pictures" in result.bd_table()
