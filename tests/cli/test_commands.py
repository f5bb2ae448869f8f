import json
import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import torch
from PIL import Image, PngImagePlugin

import smvq_torch
from smvq_torch._selftest import answers as selftest
from smvq_torch.options import OPTIONS

from helpers import ALL, photo, pil, python, tensor


@pytest.fixture
def picture(smvq):
    """Writes a.png."""
    pil(photo("astronaut", 40, 56)).save("a.png")


@pytest.fixture
def stream(smvq):
    """What a.smvq holds."""
    [data] = smvq_torch.encode(photo("astronaut", 40, 56), "gmvq", state_size=8)
    Path("a.smvq").write_bytes(data)
    return data


def test_encode(smvq, picture):
    assert "a.png -> a.smvq: 56×40" in smvq("encode", "a.png", "--method", "gmvq", "--state-size", 8).out
    assert [Path("a.smvq").read_bytes()] == smvq_torch.encode(photo("astronaut", 40, 56), "gmvq", state_size=8)


def test_info(smvq, stream):
    facts = json.loads(smvq("info", "a.smvq", "--json").out)
    assert (facts["method"], facts["options"]["state_size"], facts["bpp"]) == ("gmvq", 8, 8 * len(stream) / (56 * 40))
    assert "56×40, rgb" in smvq("info", "a.smvq").out


def test_decode(smvq, stream):
    for name in ("b.png", "sub/b.BMP", "b.webp"):
        assert smvq("decode", "a.smvq", "-o", name).status == 0
        with Image.open(name) as decoded:
            assert torch.equal(tensor(decoded), smvq_torch.decode(stream)[0])


def test_nothing_is_overwritten_without_force(smvq, picture):
    original = Path("a.png").read_bytes()
    assert smvq("encode", "a.png").status == 0
    assert smvq("encode", "a.png").failed_with("a.smvq", "--force")
    assert smvq("decode", "a.smvq").failed_with("a.png", "--force")
    assert smvq("demo", "-o", "a.png").failed_with("a.png", "--force")
    assert smvq("encode", "a.png", "-o", "a.png", "--force").failed_with("its own input")
    assert Path("a.png").read_bytes() == original
    assert smvq("decode", "a.smvq", "--force").status == 0
    assert Path("a.png").read_bytes() != original


@pytest.mark.parametrize(
    ("arguments", "words", "status"),
    [
        (["encode", "absent.png"], ["absent.png", "No such file"], 1),
        (["encode", "line\nbreak\x1b[31m.png"], [r"line\nbreak\x1b[31m.png"], 1),
        (["encode", "text"], ["text", "not an image"], 1),
        (["encode", "cut.smvq", "-o", "x"], ["cut.smvq", "decode it first"], 1),
        (["encode", "a.png", "-o", "text/a.smvq"], ["not a folder"], 1),
        (["encode", "a.png", "--state-size", 4], ["no option 'state_size'"], 1),
        (["encode", "a.png", "--method", "smvq", "--state-size", 300], ["larger than the super codebook"], 1),
        (["encode", "a.png", "--quality", 5, "--bpp", 1], ["contradict"], 1),
        (["encode", "a.png", "--bpp", 0.01], ["a.png", "the least that can"], 1),
        (["encode", "a.png", "--device", "cuda:99"], ["cuda:99"], 1),
        (["encode", "a.png", "--model", "text"], ["text", "not a model"], 1),
        (["encode", "a.png", "--max-pixels", 100], ["a.png", "over the limit"], 1),
        (["decode", "cut.smvq"], ["cut.smvq", "checksum"], 1),
        (["decode", "a.png", "-o", "b.png"], ["a.png", "not an smvq stream"], 1),
        (["decode", "whole.smvq", "-o", "b.xyz"], ["b.xyz", "try .png"], 1),
        (["info", "cut.smvq"], ["cut.smvq", "checksum"], 1),
        (["info", "."], ["cannot read"], 1),
        (["encode", "a.png", "--colour"], ["--colour"], 2),
        (["encode", "a.png", "--method", "jpeg"], ["jpeg", "learned"], 2),
        (["encode"], ["INPUT"], 2),
    ],
    ids=str,
)
def test_a_failure_is_one_line_and_leaves_nothing(smvq, picture, arguments, words, status):
    [stream] = smvq_torch.encode(photo(), "vq")
    Path("whole.smvq").write_bytes(stream)
    Path("cut.smvq").write_bytes(stream[:-9])
    Path("text").write_text("some words")
    before = set(Path().iterdir())
    outcome = smvq(*arguments)
    assert outcome.failed_with(*words, status=status), outcome
    assert set(Path().iterdir()) == before


def test_demo(smvq):
    outcome = smvq("demo")
    assert all(word in outcome.out for word in ("bpp", "PSNR", "smvq-demo.png"))
    with Image.open("smvq-demo.png") as picture:
        left, right = tensor(picture).float().chunk(2, 2)
    assert 0 < (left - right).abs().mean() < 5


def test_demo_without_loss(smvq):
    assert smvq("demo", "--lossless").out.startswith("lossless: ")
    with Image.open("smvq-demo.png") as picture:
        assert tensor(picture).chunk(2, 2)[0].equal(tensor(picture).chunk(2, 2)[1])


def test_methods(smvq):
    listed = json.loads(smvq("methods", "--json").out)
    assert list(listed) == ["learned", "lossless", *ALL[1:], "custom"]
    assert listed["ecgmvq"]["options"]["rate_weight"] == 100
    assert all(word in smvq("methods").out for word in (*ALL, "Yang", "--window-before"))


def test_methods_shows_that_fast_decode_is_on(smvq):
    [line] = [line for line in smvq("methods").out.splitlines() if "--fast-decode" in line]
    tunes = [tune for tune in OPTIONS["tune"].choices if smvq_torch.create_codec(tune=tune).options["fast_decode"]]
    assert f"(on, under the tunes {' and '.join(tunes)})" in line


@pytest.mark.filterwarnings("always")
def test_a_warning_is_told_once_in_each_command(smvq, monkeypatch):
    def warn_twice(**_):
        for _ in range(2):
            warnings.warn("thin overlap", smvq_torch.SmvqWarning, stacklevel=1)

    monkeypatch.setattr("smvq_torch.cli.methods.command.callback", warn_twice)
    assert [smvq("methods").err.count("thin overlap") for _ in range(2)] == [1, 1]


def test_selftest_notices_a_wrong_answer(smvq, monkeypatch):
    case = json.loads(selftest.ANSWERS.read_bytes())[1]
    Path("answers.json").write_text(json.dumps([case | {"pixels": "0"}]))
    monkeypatch.setattr(selftest, "ANSWERS", Path("answers.json"))
    outcome = smvq("selftest", "--backend", "numba")
    assert (outcome.status, "wrong pixels" in outcome.out) == (1, True)


@pytest.mark.parametrize("arguments", ["--help", "--version", "info a.smvq", "methods", "train learned --help"])
def test_light_commands_do_not_import_torch(smvq, picture, arguments):
    smvq("encode", "a.png", "--method", "vq")
    result = python("-X", "importtime", "-m", "smvq_torch", *arguments.split())
    assert result.returncode == 0
    assert {"torch", "numba"}.isdisjoint(line.split("|")[-1].strip() for line in result.stderr.splitlines())


@pytest.mark.slow
def test_a_console_that_cannot_show_every_character(tmp_path):
    pil(photo()).save(tmp_path / "写真.png")
    commands = [["encode", "--help"], ["methods"], ["encode", "写真.png", "--method", "vq"], ["info", "写真.smvq"]]
    commands += [["decode", "写真.smvq", "-o", "絵.png"], ["info", "無.smvq"]]
    program = f"""
from smvq_torch.cli import main
for command in {commands!a}:
    try:
        main(command)
    except SystemExit as end:
        print("status", end.code)
"""
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, cwd=tmp_path, env=environment)
    assert re.findall(rb"status (\d)", result.stdout) == [b"0"] * 5 + [b"1"], result.stderr
    assert rb"\u5199\u771f.smvq -> \u7d75.png" in result.stdout
    assert (tmp_path / "絵.png").exists()


def test_the_help_of_encode_leads_with_the_usual_options_and_lists_all(smvq):
    usual, _, others = " ".join(smvq("encode", "--help").out.split()).partition("Other options:")
    assert all(words in usual for words in ("--quality", "[default: 75]", "[default: visual]", "--lossless"))
    assert "--codebook-size" not in usual
    assert "For --method ecgmvq or prior-vq: --rate-weight" in others
    assert all(f"--{name.replace('_', '-')} " in usual + others for name in OPTIONS)


def test_text_that_tools_add_is_a_minor_notice(smvq):
    for keyword, is_minor in (("Software", True), ("Author", False)):
        text = PngImagePlugin.PngInfo()
        text.add_text(keyword, "some words")
        pil(photo()).save("a.png", pnginfo=text)
        assert (smvq("encode", "a.png", "--force").err == "") == is_minor
        assert "its text" in smvq("encode", "a.png", "--force", "--verbose").err
