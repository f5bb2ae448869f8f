"""What is in users' files comes back, or a notice says what went and how to keep it."""

import io
import re
import struct
import subprocess
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import Image, PngImagePlugin

import smvq_torch
import smvq_torch.integrations.pillow
from smvq_torch import LimitError, SmvqWarning
from smvq_torch.images import png
from smvq_torch.images.io import read_picture

from helpers import native, needs_unix, noise, photo, pil

RGB, GREY = np.array(pil(photo("astronaut", 40, 48))), np.array(pil(photo("camera", 40, 48)))
DEEP = RGB.astype(np.uint16) * 256 + noise(40, 48, 3).numpy()
SIGNED = GREY.astype(np.int16) * 12 - 1024
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><a tiff:Orientation="6" exif:GPSLatitude="51,30N"/></x:xmpmeta>'


def lossy(name):
    picture = read_picture(name)
    return picture.tensor().permute(1, 2, 0).squeeze(2).numpy(), " ".join(picture.notices)


def trip(smvq, name, *flags, output=None):
    """The name of the decoded file."""
    assert smvq("encode", name, "-o", "t/a.smvq", "--force", *flags).status == 0
    assert smvq("decode", "t/a.smvq", "--force", *(["-o", output] if output else [])).status == 0
    return output or next(path for path in Path("t").iterdir() if path.suffix != ".smvq")


@pytest.mark.parametrize(
    "layout",
    [
        {},
        {"byteorder": ">"},
        {"tile": (16, 16)},
        {"compression": "lzw", "predictor": True},
        {"compression": "zstd", "bigtiff": True},
    ],
)
@pytest.mark.parametrize("samples", [RGB, DEEP], ids=["8", "16"])
def test_a_tiff_in_planes(smvq, layout, samples):
    tifffile.imwrite("a.tif", samples.transpose(2, 0, 1), photometric="rgb", planarconfig="separate", **layout)
    np.testing.assert_array_equal(lossy("a.tif")[0], RGB)
    np.testing.assert_array_equal(imagecodecs.imread(trip(smvq, "a.tif", "--lossless")), samples, strict=True)


@pytest.mark.filterwarnings("ignore::smvq_torch.SmvqWarning")
def test_a_tiff_that_pillow_opened_is_read_afresh(smvq):
    tifffile.imwrite("a.tif", DEEP.transpose(2, 0, 1), photometric="rgb", planarconfig="separate")
    assert smvq_torch.encode(Image.open("a.tif"), "vq") == smvq_torch.encode(RGB, "vq")


@pytest.mark.parametrize("white", [np.uint8(255), np.uint16(65535), np.float32(1)])
def test_white_is_zero(smvq, white):
    tifffile.imwrite("a.tif", ((255 - GREY) * (white / 255)).astype(white.dtype), photometric="miniswhite")
    np.testing.assert_array_equal(lossy("a.tif")[0], GREY)


@pytest.mark.parametrize(("photometric", "dropped"), [("rgb", "bands 4 and 5"), ("minisblack", "bands 2 to 5")])
def test_further_bands(smvq, photometric, dropped):
    bands = np.dstack([RGB, GREY, 255 - GREY])
    tifffile.imwrite(
        "a.tif",
        bands,
        photometric=photometric,
        planarconfig="contig",
        extrasamples=[0] * (2 if photometric == "rgb" else 4),
    )
    assert f"{dropped} were dropped, of 5; --lossless" in smvq("encode", "a.tif").err
    np.testing.assert_array_equal(tifffile.imread(trip(smvq, "a.tif", "--lossless")), bands)
    assert smvq("decode", "t/a.smvq", "-o", "b.png").failed_with("b.png", "try .tif")
    assert "5 × 8-bit" in smvq("info", "t/a.smvq").out


def test_multiplied_alpha(smvq):
    samples = np.dstack([DEEP // 2, np.full_like(DEEP[..., 0], 32896)])
    tifffile.imwrite("a.tif", samples, photometric="rgb", extrasamples=["assocalpha"])
    assert abs(lossy("a.tif")[0].astype(int) - np.dstack([RGB, 0 * GREY + 128])).max() <= 2
    with tifffile.TiffFile(trip(smvq, "a.tif", "--lossless")) as back:
        assert (back.pages[0].extrasamples, back.asarray().tolist()) == ((1,), samples.tolist())


@pytest.mark.parametrize("name", ["a.tif", "a.png"])
@pytest.mark.parametrize("samples", [DEEP[..., 0], DEEP], ids=["grey", "rgb"])
def test_data_that_fill_twelve_bits(smvq, name, samples):
    imagecodecs.imwrite(name, np.ascontiguousarray(samples >> 4))
    assert "fill only 12 bits, so it looks dark; --lossless" in lossy(name)[1]
    np.testing.assert_array_equal(imagecodecs.imread(trip(smvq, name, "--lossless")), samples >> 4)


@pytest.mark.parametrize("bits", [10, 12, 14])
def test_a_stated_depth(smvq, bits):
    samples = DEEP >> 16 - bits
    tifffile.imwrite("a.tif", samples, photometric="rgb", bitspersample=bits)
    Path("a.ppm").write_bytes(b"P6\n48 40\n%d\n" % (2**bits - 1) + samples.astype(">u2").tobytes())
    for name in ("a.tif", "a.ppm"):
        assert abs(lossy(name)[0].astype(int) - RGB).max() <= 1
        with tifffile.TiffFile(trip(smvq, name, "--lossless")) as back:
            assert (back.pages[0].bitspersample, back.asarray().tolist()) == (bits, samples.tolist())
    assert Path(trip(smvq, "a.ppm", "--lossless", output="b.ppm")).read_bytes() == Path("a.ppm").read_bytes()


@pytest.mark.parametrize(("name", "settings"), [("a.jp2", {}), ("a.avif", {"level": 100, "bitspersample": 12})])
def test_other_formats_whose_depth_pillow_hides(smvq, name, settings):
    Path(name).write_bytes((imagecodecs.avif_encode if settings else imagecodecs.jpeg2k_encode)(DEEP >> 4, **settings))
    assert re.search("-bit samples were scaled to 8 bits.*; --lossless", lossy(name)[1])
    np.testing.assert_array_equal(imagecodecs.imread(trip(smvq, name, "--lossless")), imagecodecs.imread(name))


def test_signed_samples(smvq):
    tifffile.imwrite("a.tif", SIGNED)
    assert "signed 16-bit" in lossy("a.tif")[1]
    np.testing.assert_array_equal(tifffile.imread(trip(smvq, "a.tif", "--lossless")), SIGNED, strict=True)


@pytest.mark.parametrize(
    "wide", [SIGNED / np.float32(7), SIGNED * np.int32(300), SIGNED / 7], ids=["float32", "int32", "float64"]
)
def test_wide_and_floating_point_samples(smvq, wide):
    tifffile.imwrite("a.tif", wide)
    np.testing.assert_array_equal(tifffile.imread(trip(smvq, "a.tif", "--lossless")), wide, strict=True)


def test_complex_samples_are_refused(smvq):
    tifffile.imwrite("b.tif", SIGNED * 1j)
    assert smvq("encode", "b.tif", "--lossless").failed_with("b.tif: its samples are complex128, and lossless keeps")


@pytest.mark.parametrize("flags", [["--lossless"], [], ["--method", "vq"]])
def test_colour_information(smvq, flags):
    chunks = {
        b"gAMA": struct.pack(">I", 100_000),
        b"cHRM": bytes(range(32)),
        b"cICP": bytes([12, 13, 0, 1]),
        b"sRGB": b"\1",
    }
    info = PngImagePlugin.PngInfo()
    for chunk in chunks.items():
        info.add(*chunk)
    Image.fromarray(RGB).save("a.png", pnginfo=info)
    assert dict(png.colour_chunks(io.BytesIO(Path(trip(smvq, "a.png", *flags)).read_bytes()))) == chunks
    assert "JPEG cannot hold the colour information (" in smvq("decode", "t/a.smvq", "-o", "b.jpg").err
    assert Image.open("t/a.smvq").info["gamma"] == 1


def test_plain_srgb_leaves_a_format_1_stream_as_it_was(smvq):
    info = PngImagePlugin.PngInfo()
    info.add(b"sRGB", b"\0")
    Image.fromarray(RGB).save("a.png", pnginfo=info)
    assert smvq_torch.encode(Image.open("a.png"), "vq") == smvq_torch.encode(RGB, "vq")
    assert Image.open(trip(smvq, "a.png")).info["srgb"] == 0


def camera_exif():
    exif = Image.Exif()
    exif.update({0x0110: "Model 1", 0x0112: 6, 0x8825: {1: "N", 2: (51.0, 30.0, 12.5)}})
    return exif


@pytest.mark.parametrize("source", ["a.jpg", "a.png", "a.tif"])
@pytest.mark.parametrize("output", ["b.png", "b.jpg", "b.tif"])
def test_exif_xmp_and_dpi(smvq, source, output):
    info, exif = PngImagePlugin.PngInfo(), camera_exif()
    info.add_itxt(png.XMP_KEYWORD, XMP.decode())
    exif.update({700: XMP} if source == "a.tif" else {})
    Image.fromarray(RGB).save(source, exif=exif.tobytes(), xmp=XMP, pnginfo=info, dpi=(300, 150))
    for flags in ([], ["--keep-metadata"]):
        with Image.open(trip(smvq, source, *flags, output=output)) as back:
            assert (back.size, back.info["dpi"]) == ((40, 48), pytest.approx((150, 300), abs=0.05))
            tags = back.getexif()
            assert (tags.get(0x0110), tags.get_ifd(0x8825).get(1)) == (("Model 1", "N") if flags else (None, None))
            assert tags.get(0x0112, 1) == 1
            assert back.info.get("xmp") == (XMP.replace(b'"6"', b'"1"') if flags else None)


def test_a_folder_counts_its_notices(smvq):
    Path("in").mkdir()
    for number in range(3):
        pil(photo("astronaut", 96, 96)).save(f"in/{number}.jpg", quality=3, exif=camera_exif() if number else b"")
    outcome = smvq("encode", "in", "-o", "out", "--quality", 95)
    assert sorted(line.split(": ")[2] for line in outcome.err.splitlines()) == [
        native("2 files, such as in/1.jpg"),
        native("3 files, such as in/0.jpg"),
    ]
    assert "--keep-metadata" in outcome.err
    assert "larger than the input" in outcome.err
    assert "3 with notices" in outcome.out
    assert "1 already done" in smvq("encode", "in", "-o", "out", "--quality", 95, "--keep-metadata").out


def test_text(smvq):
    info = PngImagePlugin.PngInfo()
    info.add_text("parameters", "写真\nseed: 4")
    Image.fromarray(RGB).save("a.png", pnginfo=info)
    assert "its text was left out" in smvq("encode", "a.png").err
    assert Image.open(trip(smvq, "a.png", "--keep-metadata")).text == {"parameters": "写真\nseed: 4"}


def save_with_metadata(name, **options):
    Image.fromarray(RGB).save(name, exif=camera_exif(), xmp=XMP, dpi=(72, 96), **options)


def test_pillows_save_keeps_a_position_on_request(tmp_path):
    save_with_metadata(tmp_path / "a.smvq", keep_metadata=True)
    back = Image.open(tmp_path / "a.smvq")
    assert (back.info["xmp"], back.getexif().get_ifd(0x8825)[2]) == (XMP, (51, 30, 12.5))


def test_pillows_save_honours_its_arguments_but_for_a_position(tmp_path):
    with pytest.warns(SmvqWarning, match="GPS"):
        save_with_metadata(tmp_path / "a.smvq")
    back = Image.open(tmp_path / "a.smvq")
    assert (back.getexif()[0x0110], back.getexif().get_ifd(0x8825), back.info["dpi"]) == ("Model 1", {}, (72, 96))
    assert struct.pack(">II", 51, 1) not in (tmp_path / "a.smvq").read_bytes()
    assert b"GPS" not in back.info["xmp"]


def test_pillows_save_leaves_out_an_images_own_exif_and_xmp(tmp_path):
    save_with_metadata(tmp_path / "a.smvq", keep_metadata=True)
    Image.open(tmp_path / "a.smvq").save(tmp_path / "again.smvq")
    assert not {"exif", "xmp"} & set(Image.open(tmp_path / "again.smvq").info)


def test_metadata_has_a_limit():
    with pytest.raises(LimitError, match="over the limit of 16 MB"):
        Image.fromarray(RGB).save(io.BytesIO(), "SMVQ", xmp=bytes(17 << 20))


@pytest.fixture(scope="module")
def heic(tmp_path_factory):
    """A HEIC file, alone in its folder."""
    path = tmp_path_factory.mktemp("heic") / "a.heic"
    pillow_heif.from_pillow(Image.fromarray(RGB)).save(path, quality=95)
    return path


def test_heic(heic):
    assert abs(lossy(heic)[0].astype(int) - RGB).mean() < 3


def test_the_limit_holds_for_heic(smvq, heic):
    assert smvq("encode", heic, "--max-pixels", 100).failed_with("over the limit")


def test_heic_without_its_extra_names_the_package(smvq, monkeypatch, heic):
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    assert smvq("encode", heic.parent).failed_with("a.heic", "pip install pillow-heif")


@pytest.mark.parametrize(
    ("data", "name"), [(imagecodecs.jpegxl_encode(RGB), "JPEG XL"), (b"v/1\x01....", "OpenEXR")], ids=["jxl", "exr"]
)
def test_a_format_that_cannot_be_read_is_no_stray(smvq, data, name):
    Path("in").mkdir()
    Path("in/picture").write_bytes(data)
    assert smvq("encode", "in").failed_with(native("in/picture"), name, "convert it")


def test_the_limit_counts_a_tiffs_bands_before_it_is_read(smvq, monkeypatch):
    tifffile.imwrite("a.tif", shape=(20, 20, 300), dtype="uint16", planarconfig="contig", photometric="minisblack")
    monkeypatch.delattr(tifffile.TiffPage, "asarray")
    assert smvq("encode", "a.tif", "--lossless", "--max-pixels", 1000).failed_with("600 bytes a pixel")


def test_alpha_that_hides_nothing_fits_any_format(smvq):
    Image.fromarray(RGB).convert("RGBA").save("a.png")
    assert Image.open(trip(smvq, "a.png", output="b.jpg")).mode == "RGB"
    assert Image.open(trip(smvq, "a.png", output="b.png")).mode == "RGBA"


@pytest.mark.parametrize("output", ["b.png", "b.tif"])
def test_labels(smvq, output):
    labels = Image.fromarray(GREY // 64)
    labels.putpalette([0, 0, 0, 128, 0, 0, 0, 128, 0, 128, 0, 0])
    for image, name in ((labels, "a palette image"), (Image.fromarray(GREY > 99), "a 1-bit image")):
        image.save("a.png")
        assert f"it is {name}" in smvq("encode", "a.png", "--force").err
        written = Path(trip(smvq, "a.png", "--lossless", output=output)).read_bytes()
        back = Image.open(io.BytesIO(written))  # Pillow would map a TIFF, and Windows replaces no mapped file
        assert (back.mode, back.tobytes()) == (image.mode, image.tobytes())
        assert (back.getpalette() or [])[:12] == (image.getpalette() or [])


def test_a_colour_key(smvq):
    Image.fromarray(RGB).save("a.png", transparency=tuple(RGB[0, 0].tolist()))
    back = Image.open(trip(smvq, "a.png", "--lossless"))
    assert (back.info["transparency"], back.tobytes()) == (tuple(RGB[0, 0]), RGB.tobytes())
    assert smvq_torch.decode(Path("t/a.smvq").read_bytes())[0][3, 0, :2].tolist() == [0, 255]


@pytest.mark.slow
@needs_unix
def test_pipes_carry_the_data_alone(smvq):
    Image.fromarray(RGB).save("a.png")
    command = f"{sys.executable} -m smvq_torch"
    script = f"{command} encode - -o - --lossless --json < a.png | {command} decode /dev/stdin -o /dev/stdout > b.png"
    result = subprocess.run(script, shell=True, capture_output=True, text=True, timeout=250)
    assert "<stdin> -> <stdout>: 48×40" in result.stderr
    assert Path("b.png").read_bytes().endswith(b"IEND\xaeB`\x82")
    assert Image.open("b.png").tobytes() == RGB.tobytes()


def test_a_pipe_takes_one_file(smvq):
    Image.fromarray(RGB).save("a.png")
    assert smvq("encode", "a.png", ".", "-o", "-").failed_with("one file")


def test_lossless_contradicts_another_method(smvq):
    Image.fromarray(RGB).save("a.png")
    assert smvq("encode", "a.png", "--lossless", "--method", "vq").failed_with("contradict")


def test_a_stream_is_not_written_to_a_terminal(smvq, monkeypatch):
    Image.fromarray(RGB).save("a.png")
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert smvq("encode", "a.png", "-o", "-").failed_with("terminal")
