import io
import re
from unittest import mock

import numpy as np
import pytest
import torch
from PIL import Image

import smvq_torch
from smvq_torch.bitstream import container
from smvq_torch.evaluation import psnr
from smvq_torch.learned.planning.rate_control import step_for_quality
from smvq_torch.learned.wave_threads import pipeline_waves
from smvq_torch.models.store import bundled_model

from helpers import BACKENDS, altered, noise, photo, pil, same, tensor, threads
from reference.learned import Decoder, Encoder

SECOND = bundled_model("learned-2")
PATHS = {
    "first": {"model": "learned-1"},
    "second": {"model": "learned-2", "tune": "psnr"},
    "light": {"model": "learned-2", "tune": "psnr", "fast_decode": True},
}


def checkerboard(square, size=40):
    y, x = torch.meshgrid(torch.arange(size), torch.arange(size), indexing="ij")
    return ((y // square + x // square) % 2 * 255).to(torch.uint8)


def saturated_edges():
    corners = noise(3, 24, 24) // 128 * 255
    return corners.repeat_interleave(3, 1).repeat_interleave(5, 2)


EXTREMES = [
    noise(3, 40, 40),
    noise(3, 40, 40) // 128 * 255,
    *(checkerboard(square).expand(3, -1, -1) for square in (1, 8)),
    torch.stack([checkerboard(8), 255 - checkerboard(8), checkerboard(8)]),
    *(torch.full((3, 40, 40), value, dtype=torch.uint8) for value in (0, 255)),
]


@pytest.mark.parametrize(
    ("path", "quality", "effort"),
    [
        *(("first", *pair) for pair in [(1, 3), (60, 1), (60, 2), (75, 3), (90, 5), (100, 4)]),
        *(("second", *pair) for pair in [(1, 3), (60, 1), (80, 2), (100, 4)]),
        ("light", 40, 5),
    ],
)
def test_equals_the_plain_reference(path, quality, effort):
    images = [photo("astronaut", 19, 28), photo("camera", 17, 9)]
    options = PATHS[path] | {"quality": quality}
    streams = smvq_torch.encode(images, effort=effort, **options)
    tensors = bundled_model(options["model"]).tensors
    expected = [
        Encoder(tensors, image.numpy(), stream, effort).run() for image, stream in zip(images, streams, strict=True)
    ]
    assert smvq_torch.encode(images, effort=effort, backend="torch", **options) == streams
    for backend in BACKENDS:
        assert same(smvq_torch.decode(streams, backend=backend), list(map(torch.from_numpy, expected)))
    for stream, pixels in zip(streams, expected, strict=True):
        decoder = Decoder(tensors, stream)
        np.testing.assert_array_equal(decoder.run(), pixels)
        assert decoder.finished()


@pytest.mark.parametrize("model", ["learned-1", "learned-2"])
@pytest.mark.parametrize("quality", [1, 100])
def test_extreme_pictures_overflow_nothing(quality, model):
    """The reference works in 64 bits and torch in float64, so a sum that wrapped in numba would differ from both."""
    streams = smvq_torch.encode(EXTREMES, quality=quality, model=model, tune="psnr", backend="numba")
    assert streams == smvq_torch.encode(EXTREMES, quality=quality, model=model, tune="psnr", backend="torch")
    for image, stream, decoded in zip(EXTREMES, streams, smvq_torch.decode(streams), strict=True):
        np.testing.assert_array_equal(Decoder(bundled_model(model).tensors, stream).run(), decoded.numpy())
        assert psnr(image, decoded) > (42 if quality == 100 else 12)


@pytest.mark.parametrize("tune", ["visual", "ms-ssim"])
@pytest.mark.parametrize(("quality", "least"), [(90, 26), (94, 32), (97, 38), (100, 42)])
@pytest.mark.parametrize("model", ["learned-2", "learned-3"])
def test_weighting_saturates_no_hard_edge(tune, quality, least, model):
    images = [*EXTREMES[2:], saturated_edges(), torch.cat([EXTREMES[3], photo("coffee", 40, 90) // 16], 2)]
    assert min(map(psnr, images, smvq_torch.create_codec(quality=quality, tune=tune, model=model)(images))) > least


def test_the_filters_tiles_leave_no_seams():
    images = [photo("camera", 24, 400, left=0).repeat(1, 1, 2), photo("astronaut", 400, 9, top=0).repeat(1, 2, 1)]
    streams = smvq_torch.encode(images, quality=30, model=SECOND)
    expected = [torch.from_numpy(Decoder(SECOND.tensors, stream).run()) for stream in streams]
    for backend in BACKENDS:
        assert same(smvq_torch.decode(streams, backend=backend), expected)


@pytest.mark.parametrize("tune", ["visual", "psnr"])
def test_quality_100_is_close_to_lossless(tune):
    images = [photo(name, 128, 128) for name in ("astronaut", "coffee", "camera")] + [saturated_edges(), *EXTREMES]
    for image, decoded in zip(images, smvq_torch.create_codec(quality=100, tune=tune)(images), strict=True):
        assert psnr(image, decoded) >= 42


def test_the_step_falls_with_quality():
    assert (np.diff([step_for_quality(quality) for quality in range(1, 101)]) < 0).all()


def test_size_and_psnr_rise_with_quality():
    image = photo("astronaut", 160, 160)
    streams = [smvq_torch.encode(image, quality=quality)[0] for quality in (1, *range(10, 101, 10))]
    assert (np.diff([len(stream) for stream in streams]) > 0).all()
    assert (np.diff([psnr(image, decoded) for decoded in smvq_torch.decode(streams)]) > 0).all()


def test_the_default_is_like_jpeg_75_in_fewer_bytes():
    image, file = photo("camera", 384, 384, 64, 64).expand(3, -1, -1), io.BytesIO()
    pil(image).save(file, "JPEG", quality=75)
    [stream] = smvq_torch.encode(image)
    assert psnr(image, smvq_torch.decode(stream)[0]) == pytest.approx(psnr(image, tensor(Image.open(file))), abs=1.5)
    assert len(stream) < 0.7 * len(file.getvalue())


def test_effort_buys_a_better_trade():
    image, costs = photo("astronaut", 192, 192), []
    tensors = smvq_torch.create_codec().model.tensors
    bit = tensors["rate_weight"][0] / 4096 * (step_for_quality(70, tensors["step_scale"][0]) / 16) ** 2
    for effort in (1, 3, 5):
        [stream] = smvq_torch.encode(image, quality=70, effort=effort, tune="psnr")
        costs.append(int((smvq_torch.decode(stream)[0].int() - image).square().sum()) + bit * 8 * len(stream))
    assert costs[0] > 1.01 * costs[1] > 1.01 * costs[2]


@pytest.mark.parametrize("bpp", [0.15, 0.5, 1, 2.5])
def test_bpp_lands_just_under_its_target(bpp):
    images = [photo("astronaut", 128, 160), photo("camera", 150, 100), photo("coffee", 64, 80)]
    streams = smvq_torch.encode(images, bpp=bpp)
    for image, stream in zip(images, streams, strict=True):
        assert 0.95 * bpp <= 8 * len(stream) / image[0].numel() <= bpp
    assert streams[1:2] == smvq_torch.encode(images[1], bpp=bpp)


def test_a_bpp_that_cannot_be_met_names_one_that_can():
    with pytest.raises(smvq_torch.OptionError, match="cannot be met") as caught:
        smvq_torch.encode(photo(), bpp=0.001)
    least = float(re.search(r"can is ([\d.]+)", str(caught.value))[1])
    assert 8 * len(smvq_torch.encode(photo(), bpp=least)[0]) <= least * 64 * 64
    with pytest.raises(smvq_torch.OptionError, match="cannot be met"):
        smvq_torch.encode(photo(), bpp=0.9 * least)


def test_a_bpp_beyond_the_finest_step_gives_the_finest():
    assert len(smvq_torch.encode(photo(), bpp=100)[0]) > len(smvq_torch.encode(photo(), quality=100)[0])


@pytest.mark.parametrize("count", [2, 5])
def test_threads_that_share_one_pictures_waves(count, monkeypatch):
    image = photo("astronaut", 90, 150)
    with threads(1):
        [stream] = smvq_torch.encode(image, quality=85, model=SECOND)
        [pixels] = smvq_torch.decode(stream)
    for name in ("_LEAST_ENCODED", "_LEAST_DECODED"):
        monkeypatch.setattr(f"smvq_torch.learned.frozen.kernels.numba.coder.{name}", (1, 1))
    *maps, code = container.unpack(stream).codes
    with threads(count):
        assert smvq_torch.encode(image, quality=85, model=SECOND) == [stream]
        assert torch.equal(smvq_torch.decode(stream)[0], pixels)
        with pytest.raises(smvq_torch.StreamError, match="ends before"):
            smvq_torch.decode(altered(stream, codes=(*maps, code[:205])))


def test_chroma_planes_with_codes_of_their_own_are_read_at_once(monkeypatch):
    monkeypatch.setattr("smvq_torch.learned.frozen.generation.LANE_PIXELS", 4096)
    with threads(1):
        [stream] = smvq_torch.encode(photo("astronaut", 90, 150), quality=95, model=SECOND)
        [pixels] = smvq_torch.decode(stream)
    *others, last = container.unpack(stream).codes
    with threads(2), mock.patch("smvq_torch.learned.frozen.planes.pipeline_waves", wraps=pipeline_waves) as pipeline:
        assert torch.equal(smvq_torch.decode(stream)[0], pixels)
        with pytest.raises(smvq_torch.StreamError, match="ends before"):
            smvq_torch.decode(altered(stream, codes=(*others, last[:-40])))
    assert pipeline.call_count == 2
