import itertools
import json
import os
import sys
from pathlib import Path

import pytest

import smvq_torch
from smvq_torch.codec import Codec
from smvq_torch.datasets import output_files, transcoders

from helpers import altered, native, photo, pil

FAST = "--method", "smvq"


def make(*names, side=24):
    for number, name in enumerate(names):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        pil(photo("astronaut", side, side + number)).save(name, "JPEG" if name.endswith("jpg") else "PNG")


def listing(folder):
    return {path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_tree_is_mirrored(smvq):
    odd = ["with space", "żółć 写真", "$x_1$ & {0}"]
    if sys.platform == "linux":  # Windows refuses both, and macOS the second
        odd += ["<b>", os.fsdecode(b"latin-\xe9")]
    make("in/a.png", "in/deep/er/b.PNG", "in/wrong.gif", "in/bare", *(f"in/{name}.png" for name in odd))
    for stray in ("in/a.txt", "in/.DS_Store", "in/._a.png"):
        Path(stray).write_text("stray")
    pipes = [] if os.name == "nt" else ["in/pipe"]
    for pipe in pipes:
        os.mkfifo(pipe)
    outcome = smvq("encode", "in", "-o", "out", *FAST)
    assert (outcome.status, outcome.err) == (0, "")
    assert f"{4 + len(odd)} encoded" in outcome.out
    assert f"{3 + len(pipes)} skipped" in outcome.out
    stems = ["a", "deep/er/b", "wrong", "bare", *odd]
    assert listing("out") == {f"{stem}.smvq" for stem in stems}
    report = json.loads(smvq("decode", "out", "-o", "back", "--json").out)
    assert {Path(entry["output"]) for entry in report["written"]} == {Path("back", name) for name in listing("back")}
    assert listing("back") == {f"{stem}.png" for stem in stems}


def test_names_do_not_collide(smvq):
    make("in/a.png", "in/a.jpg", "in/a.png.jpg", "in/b.png", "in/B.jpg")
    assert smvq("encode", "in", "-o", "out", *FAST).status == smvq("decode", "out", "-o", "back").status == 0
    assert listing("out") == {f"{name}.smvq" for name in listing("in")}
    assert len({Path("back", name).read_bytes() for name in listing("back")}) == 5


def test_several_inputs(smvq):
    make("one/a.png", "two/a.png", "c.png")
    assert smvq("encode", "one", "two", "c.png", "-o", "out", *FAST).status == 0
    assert listing("out") == {"one/a.smvq", "two/a.smvq", "c.smvq"}


def test_two_named_files_do_not_share_an_output(smvq):
    make("one/a.png", "two/a.png")
    outcome = smvq("encode", "one/a.png", "two/a.png", "-o", "flat", "--force", *FAST)
    assert outcome.failed_with(native("two/a.png"), native("one/a.png"))


def test_a_bad_file_does_not_stop_the_others(smvq):
    make("in/a.png", "in/b.png", "in/c.png")
    Path("in/b.png").write_bytes(Path("in/b.png").read_bytes()[:200])
    assert smvq("encode", "in", "-o", "out", *FAST).failed_with(native("in/b.png"), "damaged")
    assert listing("out") == {"a.smvq", "c.smvq"}
    Path("out/b.smvq").write_bytes(altered(Path("out/a.smvq").read_bytes(), width=400))  # fails inside its batch
    assert smvq("decode", "out", "-o", "back").failed_with(native("out/b.smvq"), "damaged")
    assert listing("back") == {"a.png", "c.png"}


def test_a_second_run_picks_up(smvq, monkeypatch):
    make(*(f"in/{number}.png" for number in range(6)), side=100)
    encode, batches = Codec.encode, []

    def interrupted(self, images):
        batches.append(len(images))
        if len(batches) == 3:
            raise KeyboardInterrupt
        return encode(self, images)

    monkeypatch.setattr(Codec, "encode", interrupted)
    assert smvq("encode", "in", "-o", "out", "--memory", 1, *FAST).status == 130
    assert listing("out") == {"0.smvq", "1.smvq"}
    report = json.loads(smvq("encode", "in", "-o", "out", "--json", *FAST).out)
    assert (len(report["written"]), report["already_done"], batches) == (4, 2, [1, 1, 1, 4])


def test_a_second_run_of_decode_finds_all_done(smvq):
    make("in/a.png", "in/b.png")
    smvq("encode", "in", "-o", "out", *FAST)
    assert len(smvq_torch.decode_files("out", "back").written) == 2
    assert smvq_torch.decode_files("out", "back").already_done == 2


@pytest.mark.parametrize(
    ("first", "second"),
    [({"quality": 50}, {"quality": 60}), ({"method": "vq"}, {}), ({"bpp": 2}, {"bpp": 1}), ({"bpp": 1}, {"bpp": 2})],
)
def test_a_stream_with_other_settings_is_not_taken_for_done(smvq, first, second):
    make("in/a.png", side=64)
    smvq_torch.encode_files("in", "out", **first)
    assert smvq_torch.encode_files("in", "out", **first).already_done == 1
    assert "--force" in smvq_torch.encode_files("in", "out", **second).failed[0]["error"]


def test_nor_is_the_stream_of_another_picture_of_that_name_and_size(smvq):
    make("one/a.png")
    Path("two").mkdir()
    pil(photo("coffee", 24, 24)).save("two/a.png")
    assert smvq("encode", "one", "-o", "out", *FAST).status == 0
    assert smvq("encode", "two", "-o", "out", *FAST).failed_with(native("out/a.smvq"), "--force")


@pytest.mark.parametrize("has_cache", [True, False])
def test_an_output_is_done_by_its_contents_whatever_its_time(smvq, has_cache, monkeypatch, tmp_path):
    make("in/a.png")
    smvq("encode", "in", *FAST)
    os.utime("in/a.smvq", (0, 0))
    if has_cache:
        monkeypatch.setattr(Codec, "encode", None)
    else:
        monkeypatch.setattr(output_files, "cache_folder", lambda: tmp_path / "another cache")
    assert smvq_torch.encode_files("in", method="smvq").already_done == 1


def test_originals_are_not_taken_for_decoded_files(smvq):
    make("in/a.png")
    smvq("encode", "in", *FAST)
    os.utime("in/a.png", (0, 0))
    assert smvq("decode", "in").failed_with(native("in/a.png"), "--force")


def test_reading_keeps_only_a_batch_ahead(smvq, monkeypatch):
    make(*(f"in/{number}.png" for number in range(30)), side=100)
    read, write, held = transcoders.read_open_file, output_files.write_file, [0]
    monkeypatch.setattr("smvq_torch._runtime.threads.read_ahead.thread_count", lambda: 2)
    monkeypatch.setattr(transcoders, "read_open_file", lambda *a: held.append(1) or read(*a))
    monkeypatch.setattr(output_files, "write_file", lambda *a, **k: held.append(-1) or write(*a, **k))
    assert len(smvq_torch.encode_files("in", "out", "vq", memory=1).written) == 30
    assert max(itertools.accumulate(held)) <= 7


def test_an_empty_folder(smvq):
    Path("in").mkdir()
    assert smvq("encode", "in").failed_with("nothing to be encoded")


def test_what_version_1_2_wrote_by_default_is_done(smvq):
    make("in/a.png")
    smvq_torch.encode_files("in", "out", fast_decode=False)
    assert smvq_torch.encode_files("in", "out").already_done == 1
    assert len(smvq_torch.encode_files("in", "out", fast_decode=True).failed) == 1
