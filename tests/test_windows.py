"""Where Windows differs. Elsewhere, mocks stand for its rules."""

import os
import stat
import sys
from pathlib import Path
from types import SimpleNamespace

import click
import pytest

import smvq_torch
from smvq_torch._runtime import files
from smvq_torch.cli import run
from smvq_torch.cli.wildcards import as_from_a_shell

from helpers import needs_unix
from trees import PHOTO, read_tree, saved, write_tar, write_tree

PICTURE = saved(PHOTO, compress_level=0)


@pytest.fixture(autouse=True)
def windows(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(files, "IS_WINDOWS", True)
    monkeypatch.setattr(click.core, "os", SimpleNamespace(**vars(os) | {"name": "nt"}))


@pytest.mark.parametrize("flag", [["--exact", "*_ir.png"], ["--exact=*_ir.png"], ["--exact", "sub\\*_ir.png"]])
def test_a_pattern_reaches_pack_although_it_matches_in_the_working_folder(monkeypatch, flag):
    write_tree(".", {"a_ir.png": PICTURE, "set/sub/b_ir.png": PICTURE})
    monkeypatch.setattr(sys, "argv", ["smvq", "pack", "se?", "-o", "packed", *flag])
    assert run() == 0
    assert smvq_torch.info(Path("packed/sub/b_ir.png.smvq").read_bytes())["method"] == "lossless"


def test_wildcards_and_the_home_folder_are_expanded_in_other_arguments():
    write_tree(".", dict.fromkeys(["b.png", "a.png", "a1.png", "a[1].png"], b""))
    assert as_from_a_shell(["encode", "?.png", "a[1]*", "--lossy", "*"]) == [
        *("encode", "a.png", "b.png", "a[1].png"),
        *("--lossy", "*"),
    ]
    assert as_from_a_shell(["~/a.png"]) == [os.path.expanduser("~/a.png")]
    literal = ["a[1].png", "~root", "$PATH", "*.jpg", "-", ""]
    assert as_from_a_shell(literal) == literal


@pytest.fixture
def read_only_files_stay(monkeypatch):
    """Windows neither removes nor replaces a file that is read-only."""

    def refusing(function, victim):
        def call(*paths, **keywords):
            if os.path.exists(paths[victim]) and not os.stat(paths[victim]).st_mode & stat.S_IWRITE:
                raise PermissionError("Access is denied")
            return function(*paths, **keywords)

        return call

    monkeypatch.setattr(os, "unlink", refusing(os.unlink, 0))
    monkeypatch.setattr(os, "replace", refusing(os.replace, 1))


def test_the_outputs_of_read_only_sources_can_be_replaced_and_pruned(read_only_files_stay):
    write_tree("set", {"a.txt": b"a", "b.txt": b"b"})
    for path in Path("set").iterdir():
        path.chmod(stat.S_IREAD)
    smvq_torch.pack("set", "packed")
    os.rename("set/b.txt", "b.txt")
    report = smvq_torch.pack("set", "packed", force=True, prune=True)
    assert (report.copied, report.pruned, report.failed) == (1, 1, [])
    assert not os.stat("packed/a.txt").st_mode & stat.S_IWRITE


def test_a_read_only_output_that_fails_leaves_no_temporary_file(read_only_files_stay, monkeypatch):
    def in_use(*_):
        raise PermissionError("The file is being used by another process")

    write_tree(".", {"a": b"old"})
    os.chmod("a", stat.S_IREAD)
    monkeypatch.setattr(os, "replace", in_use)
    with pytest.raises(smvq_torch.FileError, match="another process"):
        files.write_file("a", b"new", force=True)
    assert read_tree(".") == {"a": b"old"}
    assert not os.stat("a").st_mode & stat.S_IWRITE


@needs_unix
def test_links_have_backslashes_on_disk_alone(monkeypatch):
    """Windows does not follow a link whose text has slashes, and a record is read on other systems too."""
    write_tree("set", {"in/a.png": PICTURE, "b.png": "in/a.png", "in/round.png": "../../set/b.png"})
    read_link = os.readlink
    make_link = os.symlink

    def symlink(text, *others):
        assert "/" not in text
        make_link(text.replace("\\", "/"), *others)

    def readlink(path):
        text = read_link(path)
        is_ours = sys._getframe(1).f_globals["__name__"].startswith("smvq_torch")  # `realpath` needs slashes here
        return text.replace("/", "\\") if is_ours else text

    monkeypatch.setattr(os, "symlink", symlink)
    monkeypatch.setattr(os, "readlink", readlink)
    assert smvq_torch.pack("set", "packed", exact="*").failed == []
    assert smvq_torch.pack("set", "packed", exact="*").failed == []
    texts = [os.readlink(f"packed/{name}.smvq") for name in ("b.png", "in/round.png")]
    assert texts == ["in/a.png.smvq", "a.png.smvq"]
    assert b"\\" not in Path("packed/.smvq-record").read_bytes()
    assert smvq_torch.unpack("packed", "back").failed == []
    assert os.readlink("back/b.png") == "in/a.png"


@pytest.mark.parametrize("name", ["..\\out", "C:out"])
def test_a_member_or_a_link_that_leads_out_in_windows_spelling_is_refused(name):
    write_tar("set.tar", {name: b"text", "link": name})
    report = smvq_torch.unpack("set.tar", "back")
    assert ["out of the output" in entry["error"] for entry in report.failed] == [True, True]
    assert read_tree("back") == {}
