"""No command writes to or removes an input, removes what it did not write, or shares an output with another run."""

import contextlib
import itertools
import os
import shutil
import tarfile
import tempfile
from pathlib import Path
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import smvq_torch
from smvq_torch import FileError, SmvqError
from smvq_torch._runtime.files import new_file
from smvq_torch.datasets.folder_writer import FolderWriter
from smvq_torch.datasets.packer import Packer

from helpers import needs_unix, photo
from trees import PICTURES, read_tree, write_tar, write_tree

PHOTO = PICTURES[0]
FAST = "--method", "vq"


def snapshot(path):
    """The contents, permissions and time of each file under a folder, and of each file that a link there leads to."""
    found = {}
    pending = [(Path(path), ())]
    while pending:
        place, above = pending.pop()
        if place.is_symlink():
            found[place, "link"] = os.readlink(place)
        if os.path.isfile(place):
            found[place, "file"] = place.read_bytes(), place.stat().st_mode, place.stat().st_mtime_ns
        elif os.path.isdir(place) and place.resolve() not in above:
            pending += [(child, (*above, place.resolve())) for child in place.iterdir()]
    return found


def is_read_by(command, path, state):
    """`encode` and `decode` skip strays, and with `force` their outputs replace those. `pack` and `unpack` read all."""
    if command in ("pack", "unpack") or isinstance(state, str):
        return True
    return state[0] in PICTURES if command == "encode" else state[0].startswith(b"SMVQ")


@contextlib.contextmanager
def interrupted_at(count):
    """The run ends as it is about to give the file of this number its name."""
    replace, numbers = os.replace, itertools.count()

    def dying(source, target):
        if Path(source).name.startswith(".smvq-") and next(numbers) == count:
            raise KeyboardInterrupt
        replace(source, target)

    with mock.patch("os.replace", dying), contextlib.suppress(KeyboardInterrupt):
        yield


FOLDERS = ["a", "b", "a/d", "b/d"]
FILES = ["x.png", "X.png", "x.jpg", "x.smvq", "x.png.smvq", "x.txt", "x.tar"]
PLACES = [f"{folder}/{name}" for folder in FOLDERS for name in FILES]
OTHER_NAMES = ["also a", "b/also a", "a/up", "b/d/gone"]
CALLS = {
    "encode": (smvq_torch.encode_files, {"method": ["vq", "lossless"], "preserve": [False, True]}),
    "decode": (smvq_torch.decode_files, {"preserve": [False, True]}),
    "pack": (smvq_torch.pack, {"prune": [True, False], "exact": [(), "*"], "short_side": [None, 20], "effort": [1]}),
    "unpack": (smvq_torch.unpack, {"png": [False, True]}),
}


def write_random_tree(root, draw):
    [stream] = smvq_torch.encode(photo(height=8, width=8), "vq")
    for folder in FOLDERS:
        (root / folder).mkdir()
    write_tree(root, {"also a": "a", "a/x.png": PHOTO, "a/x.smvq": stream})
    write_tar(root / "a/x.tar", {"x.tar": b"text", "x.png": PHOTO, "d/x.tar": "x.png"})
    for place in draw(st.lists(st.sampled_from(PLACES), max_size=6, unique=True)):
        write_tree(root, {place: draw(st.sampled_from([*PICTURES, stream, b"text"]))})
    for place in draw(st.lists(st.sampled_from(PLACES + OTHER_NAMES[1:]), max_size=4, unique=True)):
        target = root / draw(st.sampled_from([*FOLDERS, "a/x.png", "a/x.smvq", *PLACES, "nowhere"]))
        if target != root / place:
            (root / place).unlink(missing_ok=True)
            is_hard = os.path.isfile(target) and draw(st.booleans())
            (root / place).hardlink_to(target.resolve()) if is_hard else (root / place).symlink_to(target)


@needs_unix
@settings(max_examples=150)
@given(st.data())
def test_the_inputs_stay_as_they_were(data):
    draw = data.draw
    with tempfile.TemporaryDirectory() as work:
        root = Path(work)
        write_random_tree(root, draw)
        for _ in range(draw(st.integers(1, 4))):
            command = draw(st.sampled_from(list(CALLS)))
            function, flags = CALLS[command]
            source = root / draw(st.sampled_from([*FOLDERS, "also a", "c", "a/x.png", "a/x.smvq", "a/x.tar"]))
            output = root / draw(st.sampled_from([*FOLDERS, "c", *OTHER_NAMES, "b/x.smvq", "b/x.png", "b/x.tar"]))
            chosen = {name: draw(st.sampled_from(values)) for name, values in flags.items()}
            before = {key: state for key, state in snapshot(source).items() if is_read_by(command, key[0], state)}
            if command in ("encode", "decode") and output.resolve() != source.resolve():  # which is not read then
                before = {key: state for key, state in before.items() if not key[0].is_relative_to(output)}
            with interrupted_at(draw(st.sampled_from([None, None, 0, 1, 2]))), contextlib.suppress(SmvqError):
                function(source, output, force=draw(st.sampled_from([True, True, False])), **chosen)
            after = snapshot(source)
            assert {key: after.get(key) for key in before} == before
            assert not [*root.rglob(".smvq-*.tmp"), *root.rglob(".smvq-*.lock")]


@pytest.mark.parametrize("command", ["pack", "unpack"])
@pytest.mark.parametrize("output", ["photos", "photos/inner"])
def test_two_spellings_of_one_folder_are_refused(smvq, monkeypatch, command, output):
    """As where the file system ignores case."""
    write_tree(".", {"Photos/a.png": PHOTO})
    if not os.path.exists("photos"):  # as it does on macOS and Windows
        os.symlink("Photos", "photos")
    monkeypatch.setattr(os.path, "realpath", lambda path, **_: os.path.abspath(path))
    assert smvq(command, "Photos", "-o", output, "--force").failed_with("inside each other")
    assert read_tree("Photos") == {"a.png": PHOTO}


@pytest.mark.parametrize("link", [{"set/a.png": "../out/a.png"}, {"set/all": "../out"}, {"set/dead": "../out/new"}])
def test_a_source_with_a_link_into_the_output_is_refused(smvq, link):
    write_tree(".", {"out/a.png": PHOTO, **link})
    assert smvq("pack", "set", "-o", "out", "--force").failed_with(*link, "leads into the output")
    assert read_tree("out") == {"a.png": PHOTO}


@pytest.mark.parametrize("command", ["pack", "unpack"])
def test_a_link_that_only_passes_through_the_output_is_refused_too(smvq, command):
    write_tree(".", {"disk/notes": b"mine", "out/notes": "../disk/notes", "set/notes": "../out/notes"})
    outcome = smvq(command, "set", "-o", "out", "--force")
    assert Path("set/notes").read_bytes() == b"mine"
    assert outcome.failed_with("set/notes", "leads into the output")


def test_two_inputs_do_not_share_an_output_through_a_link(smvq):
    write_tree(".", {"in/one/a.png": PHOTO, "in/two/a.png": PICTURES[1], "out/one/notes": b"", "out/two": "one"})
    outcome = smvq("encode", "in", "-o", "out", "--force", *FAST)
    assert outcome.failed_with("out/two/a.smvq is already the output of in/one/a.png")
    assert smvq_torch.info(Path("out/one/a.smvq").read_bytes())["width"] == 56


def test_two_names_of_one_input_may_share_its_output(smvq):
    write_tree("in", {"one/a.png": PHOTO, "two": "one"})
    assert smvq("encode", "in", *FAST).status == 0
    write_tree("in", {"latest.smvq": "one/a.smvq"})  # a stray, which has no output
    assert smvq("encode", "in", *FAST).status == 0


def test_no_output_is_written_through_a_link_to_another_input(smvq):
    write_tree(".", {"in/a.png": PHOTO, "in/b.png": PHOTO, "in/notes": b"mine"})
    write_tree(".", {"out/a.smvq": "../in/b.png", "out/b.smvq": "../in/notes"})
    before = read_tree("in")
    assert smvq("encode", "in", "-o", "out", "--force", *FAST).err.count("its own input") == 2
    assert read_tree("in") == before


def test_a_tar_file_is_not_replaced_by_its_own_member(smvq):
    write_tar("a.tar", {"a.tar": b"text", "b": b"text"})
    before = Path("a.tar").read_bytes()
    assert smvq("unpack", "a.tar", "-o", ".", "--force").failed_with("its own input")
    assert read_tree(".") == {"a.tar": before, "b": b"text"}


@pytest.mark.parametrize(
    "arguments",
    [
        ["demo", "in/a.png", "-o", "in/a.png"],
        ["encode", "in/a.png", "--model", "model", "-o", "model", *FAST],
        ["train", "codebook", "in", "-o", "in/a.png"],
        ["train", "predictor", "in", "--model", "model", "-o", "model"],
        ["train", "prior", "in", "--model", "model", "-o", "model"],
        ["train", "learned", "in", "-o", "in/b"],
    ],
    ids=lambda arguments: " ".join(arguments[:2]),
)
def test_no_other_command_replaces_its_input(smvq, arguments):
    write_tree("in", {"a.png": PHOTO, "b.loss.png": PHOTO})
    smvq_torch.create_codec("vq").model.save("model")
    before = read_tree(".")
    assert smvq(*arguments, "--force").failed_with("its own input")
    assert read_tree(".") == before


@pytest.fixture
def linked(smvq):
    """A packed set, of which a folder and two files lie on another disk."""
    write_tree("disk", {"train/a.png": PHOTO, "c.png": PHOTO, "d.txt": b"text"})
    write_tree("set", {"b.png": PHOTO, "train": "../disk/train", "c.png": "../disk/c.png", "d.txt": "../disk/d.txt"})
    smvq_torch.pack("set", "packed")
    return read_tree("packed")


@pytest.mark.parametrize("flags", [[], ["--force"]])
def test_nothing_is_pruned_behind_a_dead_link(smvq, linked, flags):
    os.rename("disk", "unmounted")
    outcome = smvq("pack", "set", "-o", "packed", "--prune", *flags)
    assert (outcome.status, read_tree("packed")) == (0, linked)
    assert "3 files, such as set/c.png: it is a link that leads nowhere, as when a drive is not mounted" in outcome.err


def test_nothing_is_pruned_under_an_empty_folder_until_that_is_removed(smvq, linked):
    os.remove("disk/train/a.png")
    assert "set/train: it is empty" in smvq("pack", "set", "-o", "packed", "--prune").err
    assert read_tree("packed") == linked
    os.remove("set/train")
    assert smvq_torch.pack("set", "packed", prune=True).pruned == 2


def test_a_folder_that_cannot_be_read_hides_only_its_own_files(smvq, linked, monkeypatch):
    def listdir(path):
        if Path(path) == Path("set/train"):
            raise PermissionError("no permission")
        return [entry.name for entry in os.scandir(path)]

    os.remove("set/b.png")
    monkeypatch.setattr(os, "listdir", listdir)
    assert "set/train: it cannot be read" in smvq("pack", "set", "-o", "packed", "--prune").err
    assert linked.keys() - read_tree("packed").keys() == {"b.png.smvq"}


def test_pruning_from_an_empty_source_is_refused(smvq, linked):
    shutil.rmtree("set")
    os.mkdir("set")
    assert smvq("pack", "set", "-o", "packed", "--prune").failed_with("set: is empty", "--prune was refused")
    assert read_tree("packed") == linked


@pytest.mark.parametrize("flags", [[], ["--force"]])
def test_a_copy_that_pack_did_not_make_is_never_removed(smvq, flags):
    write_tree(".", {"set/a.png": PHOTO, "set/b.png": PHOTO, "out/a.png": PHOTO})
    smvq("pack", "set", "-o", "out", *flags)
    os.remove("set/a.png")
    smvq("pack", "set", "-o", "out", "--prune", *flags)
    assert Path("out/a.png").read_bytes() == PHOTO


@pytest.mark.parametrize(("source", "output"), [("set", "out"), ("set.tar", "out.tar")])
def test_a_second_run_at_once_is_refused(smvq, monkeypatch, source, output):
    files = {f"{number}.png": PHOTO for number in range(3)}
    write_tree("set", files)
    write_tar("set.tar", files)
    code, refusals = Packer.code, []

    def code_beside_another_run(packer, items):
        monkeypatch.setattr(Packer, "code", code)
        with pytest.raises(FileError) as refusal:
            smvq_torch.pack(source, output, force=True)
        refusals.append(str(refusal.value))
        return code(packer, items)

    monkeypatch.setattr(Packer, "code", code_beside_another_run)
    assert smvq_torch.pack(source, output).photographs == 3
    assert refusals == [f"{output}: another run is writing it; wait for that one to end"]
    names = os.listdir(output) if output == "out" else tarfile.open(output).getnames()  # noqa: SIM115
    assert set(names) - {".smvq-record"} == {f"{name}.smvq" for name in files}


def test_shards_unpack_side_by_side_and_only_a_dead_runs_files_are_cleared(smvq):
    for name in "ab":
        write_tar(f"{name}.tar", {name: b"text"})
    write_tree("out", {".smvq-0123456789abcdef.tmp": b"half", ".smvq-76543210.lock": b""})
    with FolderWriter(Path("out"), Path("a.tar"), force=False).claim(), new_file("out/a") as file:
        file.write(b"text")
        assert smvq("unpack", "b.tar", "-o", "out").status == 0
    assert read_tree("out") == {"a": b"text", "b": b"text"}


def test_a_second_training_at_once_is_refused(smvq, photos, monkeypatch):
    def save_beside_another_run(model, path, force):
        outcomes.append(smvq("train", "codebook", photos, "-o", "model", "--codebook-size", 2, "--force"))

    outcomes = []
    monkeypatch.setattr(smvq_torch.Model, "save", save_beside_another_run)
    smvq_torch.training.train_codebook(photos, "model", codebook_size=2, progress=False)
    assert [outcome.failed_with("another run") for outcome in outcomes] == [True]


def test_a_file_that_appears_meanwhile_is_not_replaced(tmp_path):
    with pytest.raises(FileError, match="exists already"), new_file(tmp_path / "a") as file:
        file.write(b"ours")
        (tmp_path / "a").write_bytes(b"theirs")
    assert read_tree(tmp_path) == {"a": b"theirs"}
