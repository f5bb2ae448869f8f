"""The method `lossless`, on samples in memory."""

import io

import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import smvq_torch
import smvq_torch.integrations.pillow
from smvq_torch import ImageError, LimitError, OptionError, SmvqWarning, StreamError
from smvq_torch.bitstream import container
from smvq_torch.bitstream.sampling import Sampling
from smvq_torch.lossless import parts

from helpers import altered, noise, photo, pil, same, threads
from reference import samples as reference

TYPES = ["uint8", "uint16", "int16", "int8", "uint32", "int32", "int64"]


def drawn(kind, shape, dtype, seed):
    random, limits = np.random.default_rng(seed), np.iinfo(dtype)
    full = random.integers(limits.min, limits.max, shape, dtype, endpoint=True)
    ramp = np.indices(shape).sum(0) * random.integers(1, 900) // 7 + random.integers(0, 3, shape)
    return {
        "noise": full,
        "extremes": np.where(full & 1, limits.min, limits.max).astype(dtype),
        "ramp": ramp.astype(dtype),
        "tiles": np.tile(full[:, :3, :5], (1, shape[1], shape[2]))[:, : shape[1], : shape[2]],
        "flat": np.full(shape, full.flat[0]),
    }[kind]


SAMPLES = st.builds(
    drawn,
    st.sampled_from(["ramp", "extremes", "tiles", "noise", "flat"]),
    st.tuples(st.integers(1, 11), st.integers(1, 40), st.integers(1, 40)),
    st.sampled_from(TYPES),
    st.integers(0, 999),
)


@settings(max_examples=200)
@given(SAMPLES)
def test_any_samples_come_back(samples):
    [stream] = smvq_torch.encode(torch.from_numpy(samples.copy()), "lossless")
    np.testing.assert_array_equal(smvq_torch.decode(stream)[0].numpy(), samples, strict=True)
    assert len(stream) <= samples.nbytes + (50 if samples.itemsize <= 2 else 70)
    assert smvq_torch.encode([samples.transpose(1, 2, 0)], "lossless") == [stream]


@given(SAMPLES.filter(lambda samples: samples.itemsize > 1))
def test_floats_come_back_bit_for_bit(samples):
    floats = samples.view(f"f{samples.itemsize}").copy()
    floats.flat[0] = np.nan
    [stream] = smvq_torch.encode(torch.from_numpy(floats), "lossless")
    back = smvq_torch.decode(stream)[0].numpy()
    assert (back.dtype, back.tobytes(), smvq_torch.info(stream)["format"]) == (floats.dtype, floats.tobytes(), 3)


def wide_maps():
    (y, x), grey = np.indices((150, 260)), photo("camera", 150, 260)[0].numpy()
    depth = 3 + np.sin(x / 40) + y / 70 + (grey > 128)
    return {
        "depth": depth,
        "noisy depth with gaps": np.where(grey < 20, np.nan, depth + np.random.default_rng(0).normal(0, 0.01, x.shape)),
        "ramp": 0.37 * x + 1.3 * y,
        "heights in steps": grey * 2.5 + 400,
        "tiles": np.tile(np.random.default_rng(0).random((15, 26)), (10, 10)),
        "labels": (grey // 50).astype(np.int32) * 70_001,
        "counts": grey.astype(np.int32) * 1000 + x * y,
    }


@pytest.mark.parametrize("name", wide_maps())
def test_wide_samples_are_no_larger_than_in_a_tiff(name):
    samples, sizes = wide_maps()[name], []
    samples = samples.astype(np.float32) if samples.dtype.kind == "f" else samples.astype(np.int32)
    for predictor in (False, True):
        tifffile.imwrite(
            file := io.BytesIO(), samples, compression="zlib", compressionargs={"level": 9}, predictor=predictor
        )
        sizes.append(file.tell())
    assert len(smvq_torch.encode(samples, "lossless")[0]) <= min(sizes)


@pytest.mark.parametrize("name", ["depth", "ramp", "labels", "counts"])
def test_wide_samples_equal_the_plain_reference(name):
    samples = np.ascontiguousarray(wide_maps()[name][None, 40:52, :16])
    samples = samples.view(f"u{samples.itemsize}")
    [data] = parts.pack_samples([samples])
    np.testing.assert_array_equal(
        reference.wide(reference.split(data)[0], samples.shape, 8 * samples.itemsize), samples
    )


def text(height, width):
    glyphs = noise(3, 6, 40) // 100 * 90
    return glyphs.repeat(1, height, width)[:, :height, :width].roll(3, 2) * (torch.arange(width) % 50 > 7)


@pytest.mark.parametrize(
    ("samples", "way"),
    [
        (photo("astronaut", 24, 30).numpy(), 1),
        (photo("camera", 30, 30).numpy().astype(np.uint16) * 257, 5),
        (drawn("ramp", (9, 9, 14), "uint16", 1), 5),
        (photo("coffee", 16, 20).numpy().astype(np.uint16) * 255 + noise(3, 16, 20).numpy() // 3, 1),
        (text(20, 90).numpy(), 6),
        (photo("coffee", 6, 8).repeat(1, 4, 5).numpy(), 2),
        (noise(2, 3, 3).numpy(), 0),
    ],
)
def test_equals_the_plain_reference(monkeypatch, samples, way):
    probe = parts._probe
    monkeypatch.setattr(parts, "_probe", lambda part: ([way % 4 or 1], probe(part)[1]))
    [data] = parts.pack_samples([samples])
    assert reference.split(data)[0][0] == way
    np.testing.assert_array_equal(reference.read(data, samples.shape, 8 * samples.itemsize), samples)


def test_parts_threads_and_batches_change_nothing(monkeypatch):
    monkeypatch.setattr(parts, "_PART_PIXELS", 1000)
    images = [photo("astronaut", 70, 50), text(40, 100), torch.cat([photo("camera"), noise(1, 64, 64) // 128])]
    with threads(2):
        streams = smvq_torch.encode(images, "lossless")
    with threads(1):
        assert [smvq_torch.encode(image, "lossless", backend="torch")[0] for image in images] == streams
        assert same(smvq_torch.decode(streams), images)


def test_smaller_than_png_and_webp():
    for image in (photo("astronaut", 200, 200), text(120, 200)):
        sizes = []
        for kind in ("PNG", "WEBP"):
            pil(image).save(file := io.BytesIO(), kind, lossless=True)
            sizes.append(file.tell())
        assert len(smvq_torch.encode(image, "lossless")[0]) < min(sizes)


@pytest.mark.parametrize("dtype", TYPES[:2])
def test_noise_grows_by_a_header_alone(dtype):
    samples = drawn("noise", (3, 200, 300), dtype, 0)
    assert len(smvq_torch.encode(torch.from_numpy(samples), "lossless")[0]) < samples.nbytes + 50


@pytest.mark.parametrize(
    ("image", "words"),
    [
        (torch.zeros(1, 4, 4, dtype=torch.complex64), "complex64; lossless takes uint8, uint16"),
        (np.zeros((4, 4), bool), "bool; lossless takes"),
        (torch.full((1, 4, 4), 7.3, dtype=torch.bfloat16), "bfloat16; lossless takes"),
    ],
)
def test_what_it_cannot_keep_is_refused(image, words):
    with pytest.raises(ImageError, match=words):
        smvq_torch.encode([image], "lossless")


def test_floats_that_stand_for_bytes_are_kept_as_bytes():
    with pytest.warns(SmvqWarning, match="come back as uint8"):
        assert smvq_torch.encode(photo() / 255, "lossless") == smvq_torch.encode(photo(), "lossless")


def test_a_lossy_method_names_lossless_for_deep_samples():
    with pytest.raises(ImageError, match='method="lossless"'):
        smvq_torch.encode(photo().to(torch.uint16))


@pytest.mark.parametrize(
    ("options", "words"), [({"quality": 5}, "it takes none"), ({"model": "learned-1"}, "no model")]
)
def test_it_takes_no_option_and_no_model(options, words):
    with pytest.raises(OptionError, match=words):
        smvq_torch.encode(photo(), "lossless", **options)


def test_the_limit_counts_bands_and_depth():
    image = torch.zeros(8, 10, 10, dtype=torch.int16)
    [stream] = smvq_torch.encode(image, "lossless", max_pixels=400)
    with pytest.raises(LimitError, match="16 bytes a pixel"):
        smvq_torch.encode(image, "lossless", max_pixels=399)
    with pytest.raises(LimitError, match="16 bytes a pixel"):
        smvq_torch.decode(stream, max_pixels=399)
    with pytest.raises(LimitError):
        smvq_torch.decode(altered(stream, channels=65535, width=1000, height=1000))


def test_a_larger_size_than_the_code_has_parts_for():
    [stream] = smvq_torch.encode(torch.zeros(8, 10, 10, dtype=torch.int16), "lossless")
    with pytest.raises(StreamError, match="past its end"):
        smvq_torch.decode(altered(stream, width=10000, height=10000))


def test_damage_behind_a_right_checksum():
    [stream] = smvq_torch.encode(photo(), "lossless")
    [part] = reference.split(container.unpack(stream).codes[0])
    cut = [part[:length] for length in range(2, len(part), 202)]
    for data in (*cut, part + b"12345678", b"\x03" + part[1:], b"\x00" + part[1:]):
        with pytest.raises(StreamError, match="samples"):
            smvq_torch.decode(altered(stream, codes=(container.varint(len(data)) + data,)))


def test_a_kind_of_sample_that_does_not_fit_the_stream():
    [stream] = smvq_torch.encode(photo(), "lossless")
    [lossy] = smvq_torch.encode(photo())
    for other in (
        altered(stream, sampling=None),
        altered(stream, sampling=Sampling("cmyk")),
        altered(lossy, sampling=Sampling("rgb")),
    ):
        with pytest.raises(StreamError, match="sample"):
            smvq_torch.decode(other)


def test_format_2_takes_the_smaller_code_for_alpha():
    soft, opaque = (
        torch.cat([photo(), alpha]) for alpha in (photo("camera"), torch.full((1, 64, 64), 255, dtype=torch.uint8))
    )
    for image in (soft, opaque):
        new, old = (container.unpack(smvq_torch.encode(image, model=name)[0]) for name in ("learned-2", "learned-1"))
        assert len(new.alpha) <= len(old.alpha)
        assert not old.sampled_alpha
        assert torch.equal(smvq_torch.decode(container.pack(new))[0][3], image[3])
    assert container.unpack(smvq_torch.encode(soft)[0]).sampled_alpha


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGB", "RGBA", "CMYK", "I;16", "I"])
def test_pillow_keeps_each_mode(mode):
    image = pil(photo()).convert(mode) if mode[0] != "I" else Image.fromarray(drawn("ramp", (1, 9, 9), "uint16", 0)[0])
    image = Image.fromarray(np.array(image, np.int32) - 30000) if mode == "I" else image
    image.save(file := io.BytesIO(), "SMVQ", lossless=True)
    back = Image.open(file)
    assert (back.mode, back.getpalette(), back.tobytes()) == (mode, image.getpalette(), image.tobytes())


def test_pillow_warns_of_samples_that_it_has_no_mode_for():
    [stream] = smvq_torch.encode((photo().int() * 257).to(torch.uint16), "lossless")
    with pytest.warns(SmvqWarning, match="no mode"):
        assert Image.open(io.BytesIO(stream)).tobytes() == pil(photo()).tobytes()
