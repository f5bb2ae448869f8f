"""No file is lost or changed unseen: twin names, our own suffix, links, and second runs after changes."""

import io
import os
import shutil
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import smvq_torch
from smvq_torch import FileError, data

from helpers import native, needs_unix
from trees import PHOTO, PICTURES, read_tree, saved, write_tar, write_tree


def is_back(old, new):
    """A photograph is near, and all else is the same."""
    if old == new or old not in PICTURES:
        return old == new
    first, second = (np.array(Image.open(io.BytesIO(content)), int) for content in (old, new))
    return first.shape == second.shape and np.abs(first - second).mean() <= (9 if first.ndim == 3 else 0)


NAMES = [
    "a.jpg",
    "a.jpg.png",
    "a.jpg.smvq",
    "a.jpg.png.smvq",
    "a.jpg.smvq.smvq",
    "b",
    "b.smvq",
    ".smvq",
    ".smvq-record",
]


@pytest.fixture(scope="module")
def packed_stream(tmp_path_factory):
    root = tmp_path_factory.mktemp("stream")
    write_tree(root / "set", {"a.png": PICTURES[0]})
    smvq_torch.pack(root / "set", root / "packed")
    return (root / "packed/a.png.smvq").read_bytes()


def trees(stream):
    names = st.builds("{}{}".format, st.sampled_from(["", "", "d/"]), st.sampled_from(NAMES))
    files = st.sampled_from([*PICTURES, *PICTURES, b"", b"cat", b"dog", stream, stream[:-3]])
    return st.dictionaries(names, st.one_of(files, files, st.sampled_from([*NAMES, "d/a.jpg", "d"])), max_size=7)


@pytest.mark.slow
@needs_unix
@settings(max_examples=120)
@given(st.data(), st.sampled_from(["folder", "tar", "tar to folder", "folder in a tar"]), st.booleans(), st.booleans())
def test_each_file_comes_back_or_the_run_names_it(packed_stream, draw, route, force, png):
    first, changes = draw.draw(trees(packed_stream)), draw.draw(trees(packed_stream))
    second = {name: content for name, content in first.items() if draw.draw(st.booleans())} | changes
    with tempfile.TemporaryDirectory() as work:
        is_tar = route.startswith("tar")
        source, packed = (Path(work, name + ".tar" * is_tar) for name in ("set", "packed"))
        for turn, files in enumerate([first, second]):
            if is_tar:
                write_tar(source, files)
            else:
                shutil.rmtree(source, ignore_errors=True)
                source.mkdir()
                write_tree(source, files)
            try:
                failed = smvq_torch.pack(source, packed, force=force, prune=True).failed
            except FileError as error:
                assert turn == 1
                assert (not force and f"{packed}: exists already" in str(error)) or (
                    not files and "empty" in str(error)
                )
                return
            assert all("needs another" in entry["error"] or (turn and not force) for entry in failed)
            if failed:
                return
            back, whole = Path(work, f"back{turn}" + ".tar" * (route == "tar")), packed
            if route == "folder in a tar":
                with tarfile.open(whole := Path(work, "whole.tar"), "w") as archive:
                    archive.add(packed, ".")
            assert smvq_torch.unpack(whole, back, png=png).failed == []
            found = read_tree(back)
            assert len(found) == len(files)
            for name, content in files.items():
                new = found[name] if name in found or not png else found[f"{name}.png"]
                assert is_back(content, new) or (png and isinstance(content, str)), name
                if isinstance(content, str) and route != "tar" and not is_tar and (source / name).is_file():
                    restored = back / name if name in found else back / f"{name}.png"
                    assert is_back((source / name).read_bytes(), restored.read_bytes())


def test_a_file_is_exact_if_any_of_its_names_asks(smvq):
    pool = {f"pool/{number}.png": PICTURES[0] for number in range(3)} | {"more/0.png": PICTURES[0]}
    write_tree("set", pool | {"scans/0.png": "../pool/0.png", "masks/1.png": "../pool/1.png", "depth": "more"})
    report = smvq_torch.pack("set", "packed", exact="scans")
    assert (report.exact, report.masks, report.photographs) == (3, 2, 1)
    assert [notice["input"] for notice in report.notices] == ["set/more/0.png", "set/pool/1.png"]
    assert smvq_torch.info(Path("packed/pool/2.png.smvq").read_bytes())["method"] == "learned"


@pytest.mark.parametrize(
    ("source", "exact"), [("set/depth", ()), ("set/depth/train", ()), ("set/scans", "scans"), (".", ())]
)
def test_the_sources_own_name_counts(smvq, monkeypatch, source, exact):
    write_tree("set", {"depth/train/0.png": PICTURES[0], "scans/0.png": PICTURES[0]})
    output = Path("packed").absolute()
    monkeypatch.chdir("set/depth" if source == "." else ".")
    assert smvq_torch.pack(source, output, exact=exact).exact == 1


@pytest.mark.parametrize(
    ("above", "exact"), [("ann", 0), ("stuff", 0), ("instances", 0), ("Masks", 1), ("ground_truth", 1)]
)
def test_a_folder_above_the_source_counts_only_if_it_is_plainly_about_masks(smvq, above, exact):
    write_tree(f"{above}/set", {"0.png": PICTURES[0]})
    assert smvq_torch.pack(f"{above}/set", "packed").exact == exact


@pytest.mark.parametrize("folder", ["disparities", "semseg"])
def test_a_whole_word_that_release_1_3_knew_still_makes_a_mask(smvq, folder):
    write_tree("set", {f"{folder}/0.png": PICTURES[0]})
    assert smvq_torch.pack("set", "packed").exact == 1


def test_done_means_the_same_contents(smvq):
    for name, text in (("first", b"cat"), ("second", b"dog")):
        write_tar(f"{name}.tar", {"0.txt": text})
    assert smvq("unpack", "first.tar", "-o", "out").status == 0
    assert smvq_torch.unpack("first.tar", "out").already_done == 1
    assert smvq("unpack", "second.tar", "-o", "out").failed_with("0.txt: exists already")
    assert smvq("unpack", "second.tar", "-o", "out", "--force").status == 0
    assert read_tree("out") == {"0.txt": b"dog"}


@pytest.mark.parametrize("command", ["pack", "encode"])
def test_a_source_that_changed_and_kept_its_time_and_size(smvq, command):
    same, changed = (saved(image, "BMP") for image in (PHOTO, PHOTO.transpose(Image.Transpose.FLIP_LEFT_RIGHT)))
    write_tree("set", {"a.bmp": same, "b.bmp": same})
    assert smvq(command, "set", "-o", "out").status == 0
    write_tree("set", {"a.bmp": changed, "b.bmp": same})
    outcome = smvq(command, "set", "-o", "out")
    assert outcome.failed_with(native("out/a."), "exists already")
    assert "already done" in outcome.out


def test_a_second_run_codes_nothing_and_sees_a_damaged_output(smvq, monkeypatch):
    write_tree("set", {"a.png": PICTURES[0], "b.txt": b"cat"})
    write_tar("set.tar", {"a.png": PICTURES[0]})
    for suffix in ("", ".tar"):
        smvq_torch.pack(f"set{suffix}", f"packed{suffix}")
    monkeypatch.setattr("smvq_torch.datasets.packer.Packer.code", None)
    write_tree("packed", {"b.txt": b"cot"})
    report = smvq_torch.pack("set", "packed")
    assert (report.already_done, [entry["input"] for entry in report.failed]) == (1, [native("set/b.txt")])
    assert smvq_torch.pack("set.tar", "packed.tar").already_done == 1


@pytest.mark.parametrize("has_record", [True, False])
def test_prune_removes_only_what_pack_wrote(smvq, has_record):
    write_tree("set", {"cat/a.png": PICTURES[0], "dog/b.png": PICTURES[0], "notes": b"1", "edited": b"2"})
    smvq_torch.pack("set", "packed")
    if not has_record:  # as version 1.2 packed it
        os.remove("packed/.smvq-record")
    os.rename("set/cat/a.png", "set/dog/a.png")
    for remove, name in ((os.rmdir, "cat"), (os.remove, "notes"), (os.remove, "edited")):
        remove(f"set/{name}")
    write_tree("packed", {"edited": b"3", "mine": b"4"})
    outcome = smvq("pack", "set", "-o", "packed")
    assert (outcome.status, "--prune removes it" in outcome.err, "already done: 1" in outcome.out) == (0, True, True)
    assert len(data.ImageFolder("packed")) == 3
    assert smvq_torch.pack("set", "packed", prune=True).pruned == (3 if has_record else 1)
    kept = {".smvq-record", "dog/a.png.smvq", "dog/b.png.smvq", "edited", "mine"}
    assert set(read_tree("packed")) == (kept if has_record else kept | {"notes"})


def test_a_set_without_a_record_still_unpacks_and_counts_as_done(smvq):
    write_tree("set", {"a.png": PICTURES[0], "b.png": PICTURES[0], "c.txt": b"cat", "link.png": "a.png"})
    smvq_torch.pack("set", "packed", exact="b.png")
    os.remove("packed/.smvq-record")
    assert smvq_torch.unpack("packed", "back").failed == []
    assert read_tree("back").keys() == read_tree("set").keys()
    assert smvq_torch.pack("set", "packed").already_done == 3


@pytest.mark.parametrize("line", ['["../x","copy","","",""]', '["x","copy","../y","",""]', "[[" * 9999, "3", "\udcff"])
def test_a_damaged_record_is_named(smvq, line):
    write_tree("set", {"x": b"cat"})
    smvq_torch.pack("set", "packed")
    with open("packed/.smvq-record", "ab") as file:
        file.write(os.fsencode(line) + b"\n")
    for command in (["unpack", "packed", "-o", "back"], ["pack", "set", "-o", "packed", "--prune"]):
        assert smvq(*command).failed_with(native("packed/.smvq-record: line 3"))


@pytest.mark.parametrize(
    ("name", "words"), [("./a", "same name"), ("d/" * 1100 + "0.txt", "more than 200 deep")], ids=["twin", "deep"]
)
def test_a_member_whose_name_cannot_be_written_is_refused(smvq, name, words):
    write_tar("a.tar", [("a", b"1"), (name, b"2")])
    [failure] = smvq_torch.unpack("a.tar", "out", force=True).failed
    assert words in failure["error"]


def test_a_folder_that_lies_too_deep_is_named(smvq, monkeypatch):
    monkeypatch.setattr("smvq_torch.datasets.folder.MOST_DEPTH", 5)
    write_tree("set", {"d/" * 9 + "0.txt": b"3"})
    assert smvq("pack", "set", "-o", "packed").failed_with(native("set/d/d/d/d/d/d: "), "which is the limit")


@pytest.mark.parametrize(
    ("name", "start"), [("p.txz", b"\xfd7z"), ("p.tar.zst", None), ("p.zip", None), ("p.tar.new", None)]
)
def test_a_tar_file_is_compressed_as_named_or_refused(smvq, name, start):
    write_tar("a.tar", {"a": b"1"})
    for command in ("pack", "unpack"):
        outcome = smvq(command, "a.tar", "-o", name, "--force")
        assert Path(name).read_bytes().startswith(start) if start else outcome.failed_with("cannot compress as")
