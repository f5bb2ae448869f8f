"""`pack` and `unpack`."""

import contextlib
import io
import json
import os
import shutil
import tarfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps

import smvq_torch
import smvq_torch.integrations.pillow
from smvq_torch.cli import run
from smvq_torch.datasets.folder_writer import FolderWriter
from smvq_torch.images import profiles

from helpers import native, needs_unix, noise, photo, pil
from trees import read_tree

PHOTO, GREY = pil(photo("astronaut", 96, 112)), np.array(pil(photo("camera", 96, 112)))
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
PHOTOGRAPHS = ["cat/a.jpg", "cat/a.png", "cat/really a png.JPEG", "dog/c.webp"]
EXACT = ["maps/bands.tif", "maps/bits.png", "maps/classes.png", "maps/deep.png", "maps/float.tif", "maps/hidden.png"]
EXACT += ["maps/palette.bmp", "maps/seg_of_many.png", "maps/speckles.png"]
COPIED = ["boxes.json", "dog/b.v2.JPEG", "dog/broken.jpg", "dog/film.gif", "maps/place.tif", "own.smvq"]


def make_set(root):
    for folder in ("cat", "dog", "maps", "empty"):
        Path(root, folder).mkdir(parents=True)
    turned = Image.Exif()
    turned.update({0x0112: 6, 0x0110: "A camera"})
    PHOTO.save(f"{root}/cat/a.jpg", quality=95, exif=turned, icc_profile=SRGB)
    PHOTO.save(f"{root}/cat/a.png")
    PHOTO.save(f"{root}/cat/really a png.JPEG", "PNG")
    PHOTO.save(f"{root}/dog/c.webp", lossless=True)
    PHOTO.save(f"{root}/dog/b.v2.JPEG", "JPEG", quality=5, optimize=True)
    PHOTO.save(f"{root}/dog/film.gif", save_all=True, append_images=[ImageOps.invert(PHOTO)])
    Path(root, "dog/broken.jpg").write_bytes(Path(root, "cat/a.jpg").read_bytes()[:2000])
    maps = {
        "bits.png": Image.fromarray(GREY > 99),
        "classes.png": Image.fromarray(GREY // 60),
        "deep.png": Image.fromarray(GREY.astype(np.uint16) * 200),
        "hidden.png": Image.fromarray(np.dstack([PHOTO, (GREY > 99) * np.uint8(255)])),
        "palette.bmp": PHOTO.quantize(20),
        "seg_of_many.png": PHOTO,
        "speckles.png": pil(noise(1, 96, 112) // 3),
    }
    for name, image in maps.items():
        image.save(f"{root}/maps/{name}", compress_level=0)
    tifffile.imwrite(f"{root}/maps/bands.tif", np.dstack([GREY] * 6), planarconfig="contig", photometric="minisblack")
    tifffile.imwrite(f"{root}/maps/float.tif", GREY / np.float32(7))
    tifffile.imwrite(f"{root}/maps/place.tif", GREY, extratags=[(33550, "d", 3, (1.0, 1.0, 0.0))])
    Path(root, "boxes.json").write_text('{"cat/a.jpg": [1, 2, 100, 90]}')
    Path(root, "own.smvq").write_bytes(smvq_torch.encode(PHOTO, "lossless")[0])
    os.chmod(f"{root}/cat/a.png", 0o640)
    for number, path in enumerate([*sorted(Path(root).rglob("*")), root]):
        os.utime(path, (10**9 + number, 10**9 + number))


def state(root, contents=True):
    """Each path's mode, time and contents."""
    found = {}
    for path in [Path(root), *Path(root).rglob("*")]:
        inside = os.readlink(path) if path.is_symlink() else path.read_bytes() if contents and path.is_file() else None
        found[path.relative_to(root).as_posix()] = path.lstat().st_mode, path.lstat().st_mtime_ns, inside
    return found


def values(path):
    return tifffile.imread(path) if path.endswith(".tif") else np.array(Image.open(path))


@pytest.fixture(scope="module")
def round_trip(tmp_path_factory):
    """A folder with set, packed and back, what the two commands printed, and the set's state before they ran."""
    root = tmp_path_factory.mktemp("round_trip")
    make_set(root / "set")
    before = state(root / "set")
    out, err = io.StringIO(), io.StringIO()
    with contextlib.chdir(root), contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        assert run(["pack", "set", "-o", "packed"]) == 0
        assert run(["unpack", "packed", "-o", "back"]) == 0
    return SimpleNamespace(root=root, out=out.getvalue(), err=err.getvalue(), before=before)


def test_the_summary_counts_the_files_and_names_the_worst(round_trip):
    assert "photographs: 4, exact: 9, copied: 6" in round_trip.out
    assert native("dB  set/cat/a") in round_trip.out


def test_notices_tell_what_was_copied_or_lost(round_trip):
    assert native("set/dog/broken.jpg: it was copied as it is: a damaged image") in round_trip.err
    assert native("set/cat/a.jpg: its EXIF was left out") in round_trip.err
    assert "writing it as a JPEG loses more detail" in round_trip.err


def test_every_file_arrives(round_trip):
    streams = [f"{name}.smvq" for name in PHOTOGRAPHS + EXACT]
    assert read_tree(round_trip.root / "packed").keys() == {*streams, *COPIED, ".smvq-record"}


def test_a_photograph_keeps_only_its_orientation_and_decodes_fast(round_trip):
    path = round_trip.root / "packed/cat/a.jpg.smvq"
    facts = smvq_torch.info(path.read_bytes())
    assert (facts["width"], facts["options"]["fast_decode"], facts["icc_profile"]) == (112, True, False)
    assert dict(Image.open(path).getexif()) == {0x0112: 6}


def test_every_name_mode_and_time_comes_back(round_trip):
    assert state(round_trip.root / "back", contents=False) == state(round_trip.root / "set", contents=False)


def test_copies_and_exact_files_come_back_the_same(round_trip):
    root = round_trip.root
    back = state(root / "back")
    assert all(back[name] == round_trip.before[name] for name in COPIED)
    for name in EXACT:
        np.testing.assert_array_equal(values(f"{root}/back/{name}"), values(f"{root}/set/{name}"), strict=True)


def test_photographs_come_back_in_their_formats(round_trip):
    for name in PHOTOGRAPHS:
        old, new = Image.open(round_trip.root / "set" / name), Image.open(round_trip.root / "back" / name)
        assert (new.format, new.size, new.getexif().get(0x0112)) == (old.format, old.size, old.getexif().get(0x0112))


def test_png_avoids_a_second_loss(smvq, round_trip):
    packed = round_trip.root / "packed"
    assert smvq("unpack", packed, "-o", "pngs", "--png").err == ""
    assert Image.open("pngs/cat/a.jpg.png").tobytes() == Image.open(packed / "cat/a.jpg.smvq").tobytes()


def test_the_source_stays_as_it_was(round_trip):
    assert state(round_trip.root / "set") == round_trip.before


def test_exact_patterns(smvq):
    Path("set/raw").mkdir(parents=True)
    PHOTO.save("set/a.jpg", quality=95)
    PHOTO.save("set/raw/b.png", compress_level=0)
    PHOTO.save("set/raw/c.jpg", quality=100)
    outcome = smvq("pack", "set", "-o", "packed", "--exact", "raw", "--exact", "*.tif", "--json")
    assert [json.loads(outcome.out)[way] for way in ("photographs", "exact", "copied")] == [1, 1, 1]
    assert "--exact *.tif matches none" in outcome.err


def test_a_profile_that_is_not_srgb_is_kept(smvq):
    Path("set").mkdir()
    wide = bytearray(SRGB)
    wide[wide.index(b"XYZ \0\0\0\0\0\0\x6f") + 10] = 0x80  # a deeper red
    PHOTO.save("set/a.jpg", quality=95, icc_profile=bytes(wide))
    smvq_torch.pack("set", "packed")
    assert Image.open("packed/a.jpg.smvq").info["icc_profile"] == wide


def test_the_grey_form_of_srgb_amounts_to_it():
    assert profiles.amounts_to_srgb(profiles.fitted(SRGB, "grey"))


@needs_unix
def test_links_and_taken_names(smvq):
    for folder in ("set/in", "outside"):
        Path(folder).mkdir(parents=True)
    for name in ("set/in/a.png", "set/b.png", "outside/c.png"):
        PHOTO.save(name)
    Path("set/b.png.smvq").write_text("a stranger")
    links = {"one.png": "in/a.png", "two.png": "one.png", "folder": "in", "dead": "nothing", "out": "../outside"}
    for name, text in (links | {"absolute.png": os.path.abspath("set/in/a.png"), "in/up": ".."}).items():
        os.symlink(text, f"set/{name}")
    report = smvq_torch.pack("set", "packed")
    assert (report.photographs, report.copied, report.links, report.failed) == (2, 2, 6, [])
    texts = {name: inside for name, (_, _, inside) in state("packed").items() if isinstance(inside, str)}
    assert texts == {
        "one.png.smvq": "in/a.png.smvq",
        "two.png.smvq": "one.png.smvq",
        "absolute.png.smvq": "in/a.png.smvq",
        "folder": "in",
        "dead": "nothing",
        "in/up": "..",
    }
    assert smvq_torch.unpack("packed", "back").failed == []
    assert [os.readlink(f"back/{name}") for name in ("one.png", "two.png")] == ["in/a.png", "one.png"]
    assert Path("back/out/c.png").is_file()
    assert Path("back/b.png.smvq").read_text() == "a stranger"


def test_a_run_that_was_killed_ends_the_same(smvq, monkeypatch, round_trip):
    make_set("set")
    write, written = FolderWriter.write, []

    def dying(self, entry, result):
        if len(written) == 7:
            Path("packed/dog/.smvq-0123456789abcdef.tmp").write_text("half")
            raise KeyboardInterrupt
        written.append(write(self, entry, result))
        return written[-1]

    with monkeypatch.context() as patch:
        patch.setattr(FolderWriter, "write", dying)
        assert smvq("pack", "set", "-o", "packed").status == 130
    assert smvq_torch.pack("set", "packed").already_done == 7
    assert state("packed") == state(round_trip.root / "packed")


def test_other_settings_need_force_and_leave_one_output_for_a_file(smvq, round_trip):
    for name in ("set", "packed"):
        shutil.copytree(round_trip.root / name, name)
    assert len(smvq_torch.pack("set", "packed", quality=100).failed) == len(PHOTOGRAPHS)
    assert smvq_torch.pack("set", "packed", exact="*.jpg", force=True).failed == []
    assert [path.name for path in Path("packed/cat").glob("a.jpg*")] == ["a.jpg"]


@pytest.mark.parametrize("first", [False, True])
def test_a_second_run_sees_other_wishes_for_metadata(smvq, first):
    make_set("set")
    smvq_torch.pack("set", "packed", keep_metadata=first)
    assert smvq_torch.pack("set", "packed", keep_metadata=first).failed == []
    [failure] = smvq_torch.pack("set", "packed", keep_metadata=not first).failed
    assert native("cat/a.jpg.smvq: exists already") in failure["error"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["set", "-o", "set/inside"], "inside each other"),
        (["set", "-o", "."], "inside each other"),
        (["set", "-o", "a.tar"], "a folder gives a folder"),
        (["absent", "-o", "out"], "absent: cannot read"),
        (["set/a.txt", "-o", "out"], "set/a.txt: is neither a folder nor a sound tar file"),
    ],
)
def test_bad_places(smvq, arguments, words):
    Path("set").mkdir()
    Path("set/a.txt").write_text("text")
    assert smvq("pack", *arguments).failed_with(native(words))
    assert sorted(map(str, Path().rglob("*"))) == ["set", native("set/a.txt")]


def make_tar(path, members, mode="w"):
    """A member that is text is a symbolic link."""
    with tarfile.open(path, mode) as archive:
        for name, data in members:
            member = tarfile.TarInfo(name)
            member.mtime, member.mode, member.uname = 10**9, 0o640, "someone"
            if isinstance(data, str):
                member.type, member.linkname, data = tarfile.SYMTYPE, data, b""
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))


def jpeg():
    PHOTO.save(file := io.BytesIO(), "JPEG", quality=95)
    return file.getvalue()


LONG_NAME = "é" * 90 + "/z.jpg"


@pytest.fixture(scope="module", params=[".tar", ".tar.gz"])
def shard(request, tmp_path_factory):
    """A tar file, and what pack made of it."""
    root = tmp_path_factory.mktemp("shard")
    source, packed = root / f"a{request.param}", root / f"b{request.param}"
    members = [("9.jpg", jpeg()), ("9.cls", b"4"), ("link.jpg", "1.jpg"), ("big", bytes(3 << 20)), ("1.jpg", jpeg())]
    make_tar(source, [*members, (LONG_NAME, jpeg())], "w:gz" if "gz" in request.param else "w")
    assert run(["pack", str(source), "-o", str(packed)]) == 0
    return SimpleNamespace(source=source, packed=packed)


def test_a_tar_file_is_packed_to_the_same_bytes_each_time(smvq, shard):
    assert smvq("pack", shard.source, "-o", f"again-{shard.packed.name}").status == 0
    assert Path(f"again-{shard.packed.name}").read_bytes() == shard.packed.read_bytes()


def test_a_packed_tar_file_is_done_only_under_its_own_settings(smvq, shard):
    assert smvq_torch.pack(shard.source, shard.packed).already_done == 5
    assert smvq("pack", shard.source, "-o", shard.packed, "--quality", 9).failed_with("--force")


def test_a_tar_file_keeps_its_order_and_its_headers(shard):
    with tarfile.open(shard.packed) as packed:
        assert packed.getnames() == ["9.jpg.smvq", "9.cls", "link.jpg", "big", "1.jpg", f"{LONG_NAME}.smvq"]
        assert {(own.mtime, own.mode, own.uname) for own in packed} == {(10**9, 0o640, "someone")}
        assert packed.extractfile("link.jpg").read() == jpeg()


@needs_unix
def test_a_tar_file_unpacks_alike_to_a_tar_file_and_to_a_folder(smvq, shard):
    for output in ("c.tar", "c"):
        assert smvq("unpack", shard.packed, "-o", output).status == 0
    with tarfile.open("c.tar") as back, tarfile.open(shard.source) as source:
        assert back.getnames() == source.getnames()
        assert all(back.extractfile(name).read() == Path("c", name).read_bytes() for name in back.getnames())


@needs_unix
def test_nothing_is_written_outside_the_output(smvq, tmp_path):
    bad = [("../up", b"1"), (f"{tmp_path}/absolute", b"1"), ("out", ".."), ("root", str(tmp_path)), ("b", "here/..")]
    make_tar("a.tar", [*bad, ("here", "."), ("out/through", b"1"), ("good", b"1")])
    report = smvq_torch.unpack("a.tar", "folder")
    assert {own["input"] for own in report.failed} == {f"a.tar: {name}" for name, _ in bad}
    assert sorted(os.listdir()) == ["a.tar", "folder"]
    assert sorted(os.listdir("folder")) == ["good", "here", "out"]


def test_a_damaged_tar_file_is_refused_whole(smvq):
    make_tar("a.tar", [("a", b"1" * 600), ("b", b"2")])
    whole, claim = Path("a.tar").read_bytes(), tarfile.TarInfo("a")
    claim.size = 1 << 32
    endless = claim.tobuf()
    claim.type = tarfile.XHDTYPE
    for data in (whole[:700], whole[:1536], whole[:1540] + b"?" + whole[1541:], whole * 2, endless, claim.tobuf()):
        Path("a.tar").write_bytes(data)
        assert smvq("pack", "a.tar", "-o", "b.tar").failed_with("a.tar: is neither a folder nor a sound tar file")
    assert os.listdir() == ["a.tar"]


def test_a_damaged_stream_is_named_and_stops_no_other(smvq):
    Path("set").mkdir()
    for name in "ab":
        PHOTO.save(f"set/{name}.png")
    smvq_torch.pack("set", "packed")
    Path("packed/a.png.smvq").write_bytes(Path("packed/a.png.smvq").read_bytes()[:-9])
    assert smvq("unpack", "packed", "-o", "back").failed_with(native("packed/a.png.smvq: damaged stream"))
    assert os.listdir("back") == ["b.png"]
