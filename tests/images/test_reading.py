"""Files as people have them, built here in code."""

import struct
import zlib

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps

import smvq_torch
from smvq_torch import FileError, ImageError, LimitError, SmvqWarning
from smvq_torch.evaluation import psnr
from smvq_torch.images.io import read_picture

from helpers import noise, photo, pil, tensor

COLOUR, GREY = pil(photo("astronaut", 24, 40)), pil(photo("camera", 24, 40))
RAMP = np.arange(256).reshape(16, 16)
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def png(width, height, depth, kind, rows, key=None, interlaced=False):
    def chunk(name, data):
        return struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, depth, kind, 0, 0, interlaced))
    transparency = chunk(b"tRNS", struct.pack(f">{len(key)}H", *key)) if key else b""
    pixels = chunk(b"IDAT", zlib.compress(b"".join(b"\0" + row for row in rows)))
    return b"\x89PNG\r\n\x1a\n" + header + transparency + pixels + chunk(b"IEND", b"")


@pytest.fixture
def read(tmp_path):
    def save_and_read(image, name="a.png", **options):
        path = tmp_path / name
        path.write_bytes(image) if isinstance(image, bytes) else image.save(path, **options)
        return read_picture(path)

    return save_and_read


@pytest.mark.parametrize(
    ("values", "name"),
    [
        ((RAMP * 257).astype(np.uint16), "a.png"),
        ((RAMP * 257).astype(np.uint16), "a.pgm"),
        ((RAMP * 257).astype(">u2"), "a.tif"),
        ((RAMP * 257).astype(np.int32), "a.tif"),
        ((RAMP * 8_000_000).astype(np.int32), "a.tif"),
        ((RAMP * 16_843_009).astype(np.uint32), "a.tif"),
        ((RAMP * 100 - 9000).astype(np.int16), "a.tif"),
        ((RAMP / 255).astype(np.float32), "a.tif"),
        (RAMP / 255, "a.tif"),
    ],
    ids=lambda value: str(getattr(value, "dtype", value)),
)
def test_deep_grey_is_scaled_not_clipped(tmp_path, values, name):
    tifffile.imwrite(tmp_path / name, values) if name == "a.tif" else Image.fromarray(values).save(tmp_path / name)
    picture = read_picture(tmp_path / name)
    np.testing.assert_array_equal(picture.pixels.numpy(), RAMP[None])
    assert "scaled to 8 bits" in picture.notices[0]


def test_a_python_caller_is_told_too():
    with pytest.warns(SmvqWarning, match="image 0: 16-bit grey was scaled"):
        smvq_torch.encode(Image.fromarray((RAMP * 257).astype(np.uint16)), "vq")


@pytest.mark.parametrize(
    ("image", "name", "options", "mode"),
    [
        (COLOUR.quantize(30), "a.png", {}, "RGB"),
        (COLOUR.quantize(30), "a.gif", {}, "RGB"),
        (GREY.convert("RGB").quantize(30), "a.bmp", {}, "L"),
        (GREY.convert("1"), "a.png", {}, "L"),
        (GREY, "a.jpg", {"progressive": True}, "L"),
        (COLOUR, "a.jpg", {"progressive": True}, "RGB"),
        (COLOUR.convert("CMYK"), "a.jpg", {}, "RGB"),
        (COLOUR.convert("CMYK"), "a.tif", {}, "RGB"),
        (COLOUR, "a.webp", {}, "RGB"),
        (COLOUR, "wrong extension.TXT", {"format": "PNG"}, "RGB"),
    ],
)
def test_ordinary_modes(read, tmp_path, image, name, options, mode):
    picture = read(image, name, **options)
    with Image.open(tmp_path / name) as shown:
        assert torch.equal(picture.tensor(), tensor(shown.convert(mode)))


def test_ycck(read, tmp_path):
    """Adobe stores the inks' own values as YCbCr, with K inverted; Pillow's writer inverts all four."""
    inks = ImageOps.invert(COLOUR).convert("YCbCr")
    Image.merge("CMYK", [*map(ImageOps.invert, inks.split()), Image.new("L", COLOUR.size)]).save(
        tmp_path / "c.jpg", quality=98
    )
    data = bytearray((tmp_path / "c.jpg").read_bytes())
    data[data.index(b"Adobe") + 11] = 2
    assert psnr(read(bytes(data), "a.jpg").pixels, tensor(COLOUR)) > 38


def test_lab(read):
    lab = ImageCms.profileToProfile(
        COLOUR, ImageCms.createProfile("sRGB"), ImageCms.createProfile("LAB"), outputMode="LAB"
    )
    assert psnr(read(lab, "a.tif").pixels, tensor(COLOUR)) > 38


def test_interlaced(read):
    assert read(png(2, 2, 8, 0, [b"\1", b"\2", b"\3\4"], interlaced=True)).pixels.tolist() == [[[1, 2], [3, 4]]]


def test_a_tiff_with_an_unnamed_extra_sample(tmp_path):
    values = np.stack([RAMP, 255 - RAMP], -1).astype(np.uint8)
    tifffile.imwrite(
        tmp_path / "a.tif", values, photometric="minisblack", planarconfig="contig", extrasamples=["unspecified"]
    )
    np.testing.assert_array_equal(read_picture(tmp_path / "a.tif").tensor().numpy(), RAMP[None])


@pytest.mark.parametrize(
    ("data", "channels"),
    [
        (png(2, 1, 1, 0, [b"\x80"], [1]), 1),
        (png(2, 1, 2, 0, [b"\x90"], [2]), 1),
        (png(2, 1, 4, 0, [b"\xf1"], [15]), 1),
        (png(2, 1, 8, 0, [b"\7\10"], [7]), 1),
        (png(2, 1, 16, 0, [b"\1\2\1\3"], [0x102]), 1),
        (png(2, 1, 8, 2, [b"\1\2\3\1\2\4"], [1, 2, 3]), 3),
        (png(2, 1, 16, 2, [b"\1\2" * 5 + b"\1\3"], [0x102] * 3), 3),  # the pixels differ only in a low byte
        (png(2, 1, 16, 4, [b"\5\5\0\0\5\5\xff\xff"]), 1),
    ],
    ids=range(8),
)
def test_colour_keys_and_deep_alpha(read, data, channels):
    picture = read(data)
    assert (len(picture.pixels), picture.alpha.tolist()) == (channels, [[[0, 255]]])


@pytest.mark.parametrize("transparency", [3, bytes(range(0, 240, 8))])
def test_palette_alpha(read, tmp_path, transparency):
    picture = read(COLOUR.quantize(30), transparency=transparency)
    with Image.open(tmp_path / "a.png") as shown:
        assert torch.equal(picture.tensor(), tensor(shown.convert("RGBA")))
    assert picture.alpha.min() == 0


@pytest.mark.parametrize("method", ["learned", "smvq"])
@pytest.mark.parametrize("channels", [2, 4])
def test_alpha_survives_the_codec(method, channels):
    image = noise(channels, 9, 14)
    [decoded] = smvq_torch.create_codec(method)(image)
    assert decoded.shape == image.shape
    assert torch.equal(decoded[-1], image[-1])


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.webp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation(read, orientation, name):
    exif, a = Image.Exif(), tensor(COLOUR)
    exif[274] = orientation
    upright = [a, a.flip(2), a.flip(1, 2), a.flip(1), a.mT, a.mT.flip(2), a.mT.flip(1, 2), a.mT.flip(1)][
        orientation - 1
    ]
    assert torch.equal(read(COLOUR, name, exif=exif, lossless=True).pixels, upright)


def test_the_profile_and_alpha_reach_the_decoded_file(smvq):
    image = COLOUR.convert("RGBA")
    image.putalpha(GREY)
    image.save("a.png", icc_profile=SRGB)
    assert smvq("encode", "a.png").status == smvq("decode", "a.smvq", "-o", "b.png").status == 0
    with Image.open("b.png") as decoded:
        assert (decoded.info["icc_profile"], decoded.getchannel("A").tobytes()) == (SRGB, GREY.tobytes())
    assert smvq("decode", "a.smvq", "-o", "b.jpg").failed_with("b.jpg", "alpha")


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.webp"])
def test_the_first_of_several_frames(read, name):
    picture = read(COLOUR, name, save_all=True, append_images=[ImageOps.invert(COLOUR)], lossless=True)
    assert torch.equal(picture.pixels, tensor(COLOUR))
    assert picture.notices == ("it has 2 frames, and only the first is kept; save each as a file to keep them all",)


def test_damaged_files_are_named(read, tmp_path):
    whole = png(2, 1, 8, 0, [b"\7\10"])
    COLOUR.save(tmp_path / "whole.jpg")
    bad_checksum = whole[:-13] + bytes([whole[-13] ^ 1]) + whole[-12:]
    for data in (
        b"",
        b"text",
        whole[:45],
        bad_checksum,
        (tmp_path / "whole.jpg").read_bytes()[:-100],
        b"II*\0" + bytes(9),
    ):
        with pytest.raises(ImageError, match=r"a\.png: "):
            read(data)


def test_an_absent_file_is_named(tmp_path):
    with pytest.raises(FileError, match=r"absent\.png: cannot read: No such file"):
        read_picture(tmp_path / "absent.png")


def test_a_file_over_our_pixel_limit_is_refused(read):
    with pytest.raises(LimitError, match="30000×30000"):
        read(png(30_000, 30_000, 8, 0, [b""]))


def test_our_pixel_limit_stands_in_for_pillows(read, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert read(COLOUR).size == (24, 40)
    assert Image.MAX_IMAGE_PIXELS == 10
