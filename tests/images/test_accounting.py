"""Whatever a file holds is kept, or named in a notice."""

import io
import os
import struct
import warnings
from pathlib import Path

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageCms, PngImagePlugin

import smvq_torch
from smvq_torch import SmvqWarning
from smvq_torch.api import decode_pictures
from smvq_torch.bitstream.metadata import Metadata, PixelSize
from smvq_torch.codec import Codec
from smvq_torch.images import png, profiles
from smvq_torch.images.io import read_open_file, read_picture
from smvq_torch.images.notices import Loss
from smvq_torch.images.writing import Target, picture_bytes
from smvq_torch.integrations.torchvision import SMVQ

from helpers import ROOT, altered, noise, photo, pil

RGB, GREY = np.array(pil(photo("astronaut", 64, 72))), np.array(pil(photo("camera", 64, 72)))
DEEP = RGB.astype(np.uint16) * 256 + noise(64, 72, 3).numpy()
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
GEOREFERENCE = [(33550, "d", 3, (10.0, 10.5, 0.0)), (34735, "H", 4, (1, 1, 0, 0)), (34737, "s", 0, "WGS 84|")]
GAIN_MAP_XMP = (
    b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><a xmlns:hdrgm="http://ns.adobe.com/hdr-gain-map/1.0/" hdrgm:Version="1.0" '
    b'b="c"><Container:Directory><li Item:Semantic="GainMap"/></Container:Directory></a></x:xmpmeta>'
)


def through_lossless(data):
    """The picture that comes back, its samples as (H, W, C), and the notices."""
    picture = read_open_file(io.BytesIO(data), "a", None, True)
    [back] = decode_pictures(smvq_torch.encode([picture], "lossless", keep_metadata=True))
    return back, back.tensor().permute(1, 2, 0).numpy(), " | ".join(picture.notices)


def box(kind, body):
    return struct.pack(">I", 8 + len(body)) + kind + body


def saved(image, kind, **settings):
    image.save(file := io.BytesIO(), kind, **settings)
    return file.getvalue()


def features(*names):
    return st.sets(st.sampled_from(names))


@settings(max_examples=80)
@given(
    dtype=st.sampled_from(["uint8", "int8", "uint16", "int16", "uint32", "int32", "float16", "float32", "float64"]),
    bands=st.sampled_from([1, 3, 5]),
    thumbnail=st.sampled_from([None, "before", "above", "below", "after"]),
    layout=st.fixed_dictionaries({"bigtiff": st.booleans(), "byteorder": st.sampled_from("<>")}),
    has=features("palette", "page", "mask", "place", "profile", "artist", "private", "no data", "white point", "xmp"),
)
def test_any_tiff(dtype, bands, thumbnail, layout, has):
    samples = (noise(9, 11, bands).numpy() * 3.7 - 90).astype(int).astype(dtype).squeeze()
    is_palette = "palette" in has and (dtype, bands) == ("uint8", 1) and layout != {"bigtiff": True, "byteorder": ">"}
    extras = {
        "place": GEOREFERENCE,
        "artist": [(315, "s", 0, "Someone")],
        "private": [(65000, "H", 1, 7)],
        "no data": [(42113, "s", 0, "-9")],
        "white point": [(318, "2I", 2, (1, 4, 1, 2)), (319, "2I", 6, (1, 5) * 6)],
        "xmp": [(700, "B", 4, b"<a/>")],
    }
    page = {"extratags": [tag for name in sorted(has) for tag in extras.get(name, [])], "metadata": None}
    page |= {"iccprofile": SRGB} if "profile" in has else {}
    page |= {"colormap": np.tile(np.arange(256, dtype=np.uint16) * 257, (3, 1))} if is_palette else {}
    page |= {"photometric": "rgb", "planarconfig": "contig", "extrasamples": [0] * (bands - 3)} if bands > 1 else {}
    with tifffile.TiffWriter(file := io.BytesIO(), **layout) as tiff:
        if thumbnail in ("before", "above"):
            tiff.write(GREY[:3, :5], subfiletype=1, subifds=int(thumbnail == "above"), metadata=None)
        tiff.write(samples, subifds=int(thumbnail == "below"), **page)
        if thumbnail in ("below", "after"):
            tiff.write(GREY[:3, :5], subfiletype=1, metadata=None)
        if "mask" in has:
            tiff.write(GREY[:9, :11] > 99, subfiletype=4, photometric="mask", metadata=None)
        if "page" in has:
            tiff.write(GREY, metadata=None)
    back, found, notices = through_lossless(file.getvalue())
    np.testing.assert_array_equal(found.squeeze(), samples, strict=True)
    signs = {
        "page": "2 frames" in notices,
        "mask": "transparency mask" in notices,
        "private": "65000" in notices,
        "place": len(back.metadata.georeference) == len(GEOREFERENCE),
        "profile": back.profile == SRGB,
        "artist": b"Someone" in (back.metadata.exif or b""),
        "no data": back.metadata.no_data == -9,
        "white point": b"cHRM" in dict(back.metadata.colour),
        "xmp": back.metadata.xmp == b"<a/>",
    }
    assert {name for name, is_there in signs.items() if is_there} == has - {"palette"}
    assert bool(notices) == bool(has & {"page", "mask", "private"})


@given(
    bits=st.sampled_from([1, 4, 8, 10, 12, 16]),
    signed=st.booleans(),
    bands=st.sampled_from([1, 2, 3, 4, 5]),
    has=features("xml", "profile", "place", "second"),
)
def test_any_jpeg_2000(bits, signed, bands, has):
    signed &= bits > 1
    samples = (np.tile(DEEP, 2)[..., :bands].astype(int) >> 16 - bits) - signed * 2 ** (bits - 1)
    samples = samples.astype(f"{'ui'[signed]}{1 + (bits > 8)}")
    plain = imagecodecs.jpeg2k_encode(samples, codecformat="jp2", bitspersample=bits, reversible=True, planar=False)
    header, size, code = (plain.index(kind) - 4 for kind in (b"jp2h", b"ihdr", b"jp2c"))
    parts = [plain[:code]]
    if "profile" in has:
        parts = [plain[:header], box(b"jp2h", plain[size : size + 22] + box(b"colr", b"\2\0\0" + SRGB))]
    parts += [box(b"xml ", b" " * 70_000)] * ("xml" in has)
    parts += [box(b"uuid", bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03"))] * ("place" in has)
    back, found, notices = through_lossless(b"".join(parts) + plain[code:] * (1 + ("second" in has)))
    np.testing.assert_array_equal(found, samples, strict=True)
    assert (back.sampling.bits if back.sampling else 8) == bits
    signs = {"xml": "xml" in notices, "place": "georeference" in notices, "second": "2 frames" in notices}
    assert {name for name, is_there in (signs | {"profile": back.profile == SRGB}).items() if is_there} == has


@settings(max_examples=16)
@given(
    is_avif=st.booleans(),
    bits=st.sampled_from([8, 10]),
    points=st.sampled_from([(1, 13), (12, 13), (9, 16), (9, 18)]),
    frames=st.integers(1, 2),
)
def test_any_avif_or_heic(is_avif, bits, points, frames):
    samples = RGB if bits == 8 else DEEP >> 6
    if is_avif:
        settings = {"primaries": points[0], "transfer": points[1], "bitspersample": bits, "speed": 10}
        data = bytes(imagecodecs.avif_encode(np.stack([samples] * frames).squeeze(), level=80, **settings))
        own = imagecodecs.avif_decode(data).reshape(-1, *RGB.shape)[0]
    else:
        heif = pillow_heif.HeifFile()
        for _ in range(frames):
            heif.add_frombytes("RGB" if bits == 8 else "RGB;16", (72, 64), (RGB if bits == 8 else DEEP).tobytes())
        colour = {"color_primaries": points[0], "transfer_characteristics": points[1], "save_nclx_profile": True}
        heif.save(file := io.BytesIO(), thumbnails=[32], enc_params={"preset": "ultrafast"}, **colour)
        data = file.getvalue()
        own = np.asarray(pillow_heif.open_heif(data, convert_hdr_to_8bit=False, hdr_to_16bit=False))
    back, found, notices = through_lossless(data)
    assert abs(found.astype(int) - own).max() <= (is_avif and bits == 8)  # there two libraries convert from YUV
    assert (back.sampling.bits if back.sampling else 8) == bits
    assert tuple(dict(back.metadata.colour).get(b"cICP", (1, 13)))[:2] == points
    assert (notices != "") == ("2 frames" in notices) == (frames == 2)
    lossy = " ".join(read_open_file(io.BytesIO(data), "a", None, False).notices)
    assert ("it is HDR" in lossy) == (bits > 8 and points[1] > 13)


@given(kind=st.sampled_from(["PNG", "JPEG", "WEBP"]), has=features("frames", "profile", "xmp", "own", "tail"))
def test_any_file_of_pillows(kind, has):
    settings = {"icc_profile": SRGB} if "profile" in has else {}
    info = PngImagePlugin.PngInfo()
    if "xmp" in has:
        settings["xmp"] = b"<a/>"
        info.add_itxt(png.XMP_KEYWORD, "<a/>")
    if "own" in has:
        info.add(b"ownZ", b"1")
    settings |= {"save_all": True, "append_images": [Image.fromarray(255 - RGB)]} if "frames" in has else {}
    data = saved(Image.fromarray(RGB), "MPO" if kind == "JPEG" and "frames" in has else kind, pnginfo=info, **settings)
    if "own" in has and kind == "JPEG":
        data = data[:2] + b"\xff\xe9\0\7ownZ\0" + data[2:]
    if "own" in has and kind == "WEBP":
        data = data[:4] + struct.pack("<I", len(data) + 2) + data[8:] + b"ownZ\2\0\0\0ab"
    back, _, notices = through_lossless(data + b"tailTAIL" * ("tail" in has))
    signs = {
        "frames": "2 frames" in notices,
        "profile": back.profile == SRGB,
        "xmp": back.metadata.xmp == b"<a/>",
        "own": "ownZ" in notices,
        "tail": "after the picture" in notices or "tail" in notices,
    }
    assert {name for name, is_there in signs.items() if is_there} == has


@pytest.mark.parametrize("depth", [np.uint8, np.uint16])
@pytest.mark.parametrize(
    "stack",
    [
        {"imagej": True, "truncate": True, "resolution": (4, 2), "metadata": {"axes": "ZYX", "unit": "nm"}},
        {
            "ome": True,
            "metadata": {"axes": "ZYX", "PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5, "PhysicalSizeXUnit": "nm"},
        },
    ],
    ids=["imagej", "ome"],
)
def test_a_stack_and_its_pixel_size(smvq, stack, depth):
    tifffile.imwrite("a.tif", np.stack([GREY.astype(depth)] * 5), **stack)
    assert "it has 5 frames" in smvq("encode", "a.tif", "--lossless", "--keep-metadata").err
    assert smvq("decode", "a.smvq", "-o", "b.tif").err == ""
    with tifffile.TiffFile("b.tif") as back:
        assert (back.pages[0].resolution, back.imagej_metadata) == ((4, 2), {"ImageJ": "1.11a", "unit": "nm"})
    assert "PNG cannot hold the pixel size; .tif can" in smvq("decode", "a.smvq").err


@pytest.mark.parametrize("depth", [np.uint8, np.float32])
@pytest.mark.parametrize("side", [5e-324, 1e-10, 1e30])
def test_a_pixel_size_that_no_fraction_of_tiff_can_state(smvq, side, depth):
    tifffile.imwrite("a.tif", GREY.astype(depth))
    assert smvq("encode", "a.tif", "--lossless").status == 0
    stream = altered(Path("a.smvq").read_bytes(), metadata=Metadata(pixel_size=PixelSize(side, 1, "m")))
    Path("a.smvq").write_bytes(stream)
    assert "no format can hold a pixel size" in smvq("decode", "a.smvq", "-o", "b.tif").err
    assert np.array_equal(tifffile.imread("b.tif"), GREY)


@pytest.mark.parametrize("side", [1.7976931348623157e308, 5e-324])
def test_a_pixel_size_with_no_finite_inverse_is_named_and_left_out(smvq, side):
    tifffile.imwrite("a.tif", GREY, ome=True, metadata={"PhysicalSizeX": side, "PhysicalSizeY": 1.0})
    assert "pixel aspect ratio" in smvq("encode", "a.tif", "--lossless", "--keep-metadata").err
    assert smvq("decode", "a.smvq", "-o", "b.tif").err == ""
    assert np.array_equal(tifffile.imread("b.tif"), GREY)


@pytest.mark.parametrize(
    ("samples", "settings"),
    [(RGB, {"compression": "jpeg"}), (GREY, {"colormap": np.zeros((3, 256), np.uint16)}), (GREY > 99, {}), (DEEP, {})],
    ids=["jpeg", "palette", "1-bit", "deep"],
)
@pytest.mark.parametrize("method", ["lossless", "vq"])
def test_a_georeference(smvq, samples, settings, method):
    tifffile.imwrite("a.tif", samples, extratags=GEOREFERENCE, **settings)
    assert "its georeference was left out; --keep-metadata" in smvq("encode", "a.tif", "--method", method).err
    assert "georeference" not in smvq("encode", "a.tif", "--method", method, "--keep-metadata", "--force").err
    smvq("decode", "a.smvq", "-o", "b.tif")
    with tifffile.TiffFile("b.tif") as back:
        assert [back.pages[0].tags[tag[0]].value for tag in GEOREFERENCE] == [tag[3] for tag in GEOREFERENCE]


@pytest.fixture
def heights(tmp_path):
    """The samples of a.tif, of which three have no data."""
    samples = np.linspace(400, 910, 256, dtype=np.float32).reshape(16, 16)
    samples[3, 3:6] = -9999, np.nan, np.inf
    tifffile.imwrite(tmp_path / "a.tif", samples, extratags=[(42113, "s", 0, "-9999")])
    return samples


def test_pixels_without_data_become_transparent(tmp_path, heights):
    picture = read_picture(tmp_path / "a.tif")
    valid = np.isfinite(heights) & (heights > 0)
    assert (picture.alpha[0].numpy() == 255 * valid).all()
    assert (picture.pixels[0].numpy() == np.arange(256).reshape(16, 16) * valid).all()
    assert "3 pixels have no data, and were made transparent" in picture.notices


def test_lossless_keeps_pixels_without_data(smvq, heights):
    assert smvq("encode", "a.tif", "--lossless").status == smvq("decode", "a.smvq", "-o", "b.tif").status == 0
    with tifffile.TiffFile("b.tif") as back:
        assert (back.asarray().tobytes(), back.pages[0].nodata) == (heights.tobytes(), -9999)


@pytest.mark.parametrize("settings", [{"bitspersample": 12, "level": 95}, {"bitspersample": 12, "lossless": True}])
def test_a_deep_jpeg(settings):
    data = bytes(imagecodecs.jpeg8_encode(np.ascontiguousarray(DEEP[..., 1] >> 4), **settings))
    back, found, _ = through_lossless(data)
    assert (back.sampling.bits, found[..., 0].tolist()) == (12, imagecodecs.jpeg8_decode(data).tolist())
    assert (
        abs(read_open_file(io.BytesIO(data), "a", None, False).pixels[0].numpy() - RGB[..., 1].astype(int)).mean() < 1
    )


def test_a_sound_file_of_an_unknown_variant_is_not_called_damaged(smvq):
    bmp, jpeg = bytearray(saved(Image.fromarray(RGB), "BMP")), saved(Image.fromarray(RGB), "JPEG")
    bmp[30] = 5
    Path("a.bmp").write_bytes(bmp)
    Path("a.jpg").write_bytes(jpeg.replace(b"\xff\xc0", b"\xff\xc5", 1))
    assert smvq("encode", "a.bmp").failed_with("a.bmp: an unsupported variant: BMP with a PNG inside")
    assert smvq("encode", "a.jpg").failed_with("a.jpg: an unsupported variant: hierarchical JPEG")


def test_a_gain_map_is_named_and_no_longer_announced(smvq):
    extra = {"save_all": True, "append_images": [Image.fromarray(GREY)], "xmp": GAIN_MAP_XMP}
    Image.fromarray(RGB).save("a.jpg", "MPO", **extra)
    assert "its gain map is left out" in smvq("encode", "a.jpg", "--keep-metadata").err
    smvq("decode", "a.smvq")
    assert Image.open("a.png").info["xmp"] == b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><a b="c"></a></x:xmpmeta>'
    with pytest.warns(SmvqWarning, match="a.jpg: its gain map"):
        smvq_torch.encode(Image.open("a.jpg"), "vq")


@pytest.mark.filterwarnings("ignore::UserWarning:PIL")
@pytest.mark.parametrize(
    ("sound", "damaged"),
    [(b"MPF\0II", b"MPF\0XX"), (b"\x02\xb0\x07\0\x20\0", b"\x02\xb0\x07\0\x20\x70")],
    ids=["header", "length"],
)
def test_a_picture_in_a_damaged_list_is_still_named(sound, damaged):
    data = saved(Image.fromarray(RGB), "MPO", save_all=True, append_images=[Image.fromarray(GREY)])
    [notice] = read_open_file(io.BytesIO(data.replace(sound, damaged)), "a", None, True).notices
    assert isinstance(notice, Loss)
    assert "appended picture" in notice


@pytest.mark.parametrize("name", ["a.jp2", "a.avif"])
def test_a_deep_file_that_pillow_opened_is_read_afresh(smvq, name):
    encode = imagecodecs.jpeg2k_encode if name == "a.jp2" else imagecodecs.avif_encode
    Path(name).write_bytes(encode(DEEP >> 4, bitspersample=12))
    [back] = smvq_torch.decode(smvq_torch.encode(Image.open(name), "lossless"))
    np.testing.assert_array_equal(back.permute(1, 2, 0), imagecodecs.imread(name), strict=True)


@pytest.fixture
def cut_out():
    """A photograph whose alpha hides some of its colours."""
    return torch.cat([photo(), (photo("camera") > 128).byte() * 255])


def test_the_command_tells_of_erased_colours_under_alpha(smvq, cut_out):
    pil(cut_out).save("a.png")
    assert "were erased; --tune psnr or --lossless keeps them" in smvq("encode", "a.png").err
    assert smvq("encode", "a.png", "--tune", "psnr", "--force").err == ""


def test_encode_warns_only_if_there_are_colours_under_alpha(cut_out):
    with pytest.warns(SmvqWarning, match="image 0: the colours under"):
        smvq_torch.encode(cut_out)
    with warnings.catch_warnings(action="error", category=SmvqWarning):
        smvq_torch.encode(cut_out * (cut_out[3] > 0))


def test_the_transform_keeps_colours_under_alpha(cut_out):
    with warnings.catch_warnings(action="error", category=SmvqWarning):
        assert torch.equal(SMVQ()(cut_out), torch.cat([SMVQ()(cut_out[:3]), cut_out[3:]]))


@pytest.mark.parametrize("suffix", ["avif", "gif", "webp", "jp2", "bmp"])
@pytest.mark.parametrize("samples", [RGB // 64 * 63, GREY], ids=["rgb", "grey"])
def test_an_output_is_exact_where_its_format_can_be(smvq, suffix, samples):
    Path("a.smvq").write_bytes(smvq_torch.encode(samples, "lossless")[0])
    assert smvq("decode", "a.smvq", "-o", f"b.{suffix}").err == ""
    assert (np.array(Image.open(f"b.{suffix}").convert("RGB")) == np.atleast_3d(samples)).all()


def test_a_second_loss_is_told(smvq):
    Path("a.smvq").write_bytes(smvq_torch.encode(RGB, "lossless")[0])
    assert "JPEG loses more detail, here at quality 95; --quality" in smvq("decode", "a.smvq", "-o", "b.jpg").err
    assert "GIF cannot hold all its colours" in smvq("decode", "a.smvq", "-o", "b.gif").err


def test_a_second_loss_is_small_unless_a_quality_is_given(smvq):
    Path("a.smvq").write_bytes(smvq_torch.encode(RGB, "lossless")[0])
    smvq("decode", "a.smvq", "-o", "b.jpg")
    assert smvq("decode", "a.smvq", "-o", "c.jpg", "--quality", 30).err == ""
    assert Path("b.jpg").stat().st_size > 2 * Path("c.jpg").stat().st_size


def test_an_exact_format_takes_no_quality(smvq):
    Path("a.smvq").write_bytes(smvq_torch.encode(RGB, "lossless")[0])
    assert smvq("decode", "a.smvq", "--quality", 30).failed_with("a.png", "PNG has no quality")


@pytest.mark.parametrize(("kind", "own", "written"), [("WEBP", "grey", "RGB "), ("PNG", "rgb", "GRAY")])
def test_a_profile_fits_its_pixels(kind, own, written):
    data = saved(Image.fromarray(GREY), "PNG", icc_profile=profiles.fitted(SRGB, own))
    back = Image.open(io.BytesIO(picture_bytes(through_lossless(data)[0], Target(kind))[0]))
    profile = ImageCms.ImageCmsProfile(io.BytesIO(back.info["icc_profile"]))
    shown = ImageCms.profileToProfile(back, profile, ImageCms.createProfile("sRGB"), outputMode="RGB")
    assert profile.profile.xcolor_space == written
    assert abs(np.array(shown, int) - GREY[..., None]).max() <= 1


def test_preserve_keeps_the_time_and_the_permissions(smvq):
    Image.fromarray(RGB).save("a.png")
    os.chmod("a.png", 0o640)
    os.utime("a.png", (10**9, 10**9))
    assert smvq("encode", "a.png", "--lossless", "--verify", "--preserve").status == 0
    assert smvq("decode", "a.smvq", "-o", "b.png", "--preserve").status == 0
    mode = os.stat("a.png").st_mode  # Windows keeps only whether a file can be written
    assert {(os.stat(name).st_mtime, os.stat(name).st_mode) for name in ("a.smvq", "b.png")} == {(10**9, mode)}


def test_verify_refuses_a_stream_of_other_samples(smvq, monkeypatch):
    Image.fromarray(RGB).save("a.png")
    wrong = smvq_torch.encode(RGB ^ 1, "lossless")
    monkeypatch.setattr(Codec, "encode", lambda *_: wrong)
    assert smvq("encode", "a.png", "--lossless", "--verify", "-o", "c.smvq").failed_with("a.png", "other samples")
    assert not Path("c.smvq").exists()


def test_nothing_swaps_the_processs_filters_of_warnings():
    assert [path for path in (ROOT / "smvq_torch").rglob("*.py") if "catch_warnings" in path.read_text("utf-8")] == []
