"""The tools of format 2."""

import struct

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import smvq_torch
from smvq_torch import ModelError, OptionError, StreamError
from smvq_torch.bitstream import container
from smvq_torch.evaluation import psnr
from smvq_torch.learned import encoder
from smvq_torch.learned.frozen.model import learned_model
from smvq_torch.learned.planning import choices
from smvq_torch.learned.planning.header import unpack_codes
from smvq_torch.lossless.run_length import pack_runs
from smvq_torch.models.store import bundled_model

from helpers import BACKENDS, altered, noise, photo, pil, same, threads
from reference.learned import Decoder, Encoder

MODEL = bundled_model("learned-2")


@pytest.fixture
def second_generation(monkeypatch):
    """Tests without this are of tools that the default model has too."""
    monkeypatch.setattr("smvq_torch.learned.codec.DEFAULT_MODEL", "learned-2")


def plan_of(stream):
    return unpack_codes(container.unpack(stream), learned_model(MODEL, False).calibration)[0]


def flat(colour, height, width):
    return torch.tensor(colour, dtype=torch.uint8)[:, None, None].repeat(1, height, width)


@settings(max_examples=10, phases=[Phase.generate])
@given(
    size=st.tuples(st.integers(33, 50), st.integers(1, 40)),
    downscales=st.sampled_from([(0, 1), (1, 2), (0, 2), (1, 1), (0, 0)]),
    weighting_strengths=st.tuples(st.integers(0, 7), st.integers(0, 7)),
    ratios=st.tuples(*[st.sampled_from([208, 4, 1020])] * 2),
    lanes=st.sampled_from([3, 1, 16]),
    seed=st.integers(0, 99),
)
def test_any_plan_equals_the_plain_reference(size, downscales, weighting_strengths, ratios, lanes, seed):
    random, image = np.random.default_rng(seed), photo("astronaut", *size).clone()
    image[:, :32, :32] = flat([9, 200, seed], 1, 1) if seed % 2 else image[:, :32, :32]
    aq_map = random.integers(25, size=[-(-side // 32) for side in size], dtype=np.uint8) if seed % 3 else None
    fields = {
        "downscales": downscales,
        "weighting_strengths": weighting_strengths,
        "ratios": ratios,
        "lanes": lanes,
        "aq_map": aq_map,
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choices, "_LEAST_FLAT_CELLS", 1)
        patch.setattr(encoder, "plan_for", lambda *given: choices.plan_for(*given)._replace(**fields))
        [stream], again = (
            smvq_torch.encode(image, model=MODEL, effort=1, tune="psnr", backend=backend) for backend in BACKENDS
        )
    assert [stream] == again
    decoder = Decoder(MODEL.tensors, stream)
    expected = decoder.run()
    assert decoder.finished()
    np.testing.assert_array_equal(Encoder(MODEL.tensors, image.numpy(), stream, 1).run(), expected)
    for backend in BACKENDS:
        np.testing.assert_array_equal(smvq_torch.decode(stream, backend=backend)[0], expected)


@given(st.sampled_from([1, 3]), st.integers(1, 70), st.integers(1, 70), st.booleans())
def test_the_backends_make_the_same_preanalysis(channels, height, width, coarse):
    image = noise(channels, height, width, seed=height) // 128 * 255
    image = image[:, ::20, ::20].repeat_interleave(20, 1).repeat_interleave(20, 2) if coarse else image
    fast, plain = (smvq_torch.create_codec(backend=backend).kernels().preanalysis([image])[0] for backend in BACKENDS)
    np.testing.assert_equal(tuple(fast), tuple(plain))


@pytest.mark.parametrize("options", [{"quality": 30}, {"quality": 90}, {"quality": 30, "fast_decode": True}])
@pytest.mark.parametrize("colour", [(255, 255, 255), (0, 0, 0), (13, 77, 201)])
def test_a_flat_background_comes_back_exact(colour, options):
    image, far = flat(colour, 150, 171), torch.ones(150, 171, dtype=torch.bool)
    image[:, 50:95, 61:110], far[50 - 31 : 95 + 31, 61 - 31 : 110 + 31] = photo("astronaut", 45, 49), False
    [decoded] = smvq_torch.create_codec(**options)(image)
    assert torch.equal(decoded[:, far], image[:, far])
    assert psnr(image[:, 50:95, 61:110], decoded[:, 50:95, 61:110]) > 25


@given(st.lists(st.integers(0, 255), min_size=3, max_size=3), st.integers(1, 90), st.integers(1, 100), st.booleans())
def test_any_flat_colour_is_exact(colour, height, quality, grey):
    image = flat(colour[: 1 if grey else 3], height, 37)
    assert torch.equal(smvq_torch.create_codec(quality=quality)(image)[0], image)


def test_many_flat_colours():
    chart = noise(3, 5, 6).repeat_interleave(40, 1).repeat_interleave(40, 2)
    assert torch.equal(smvq_torch.create_codec(quality=30)(chart)[0][:, 20::40, 20::40], chart[:, 20::40, 20::40])


def test_grey_stored_as_rgb_stays_grey_at_the_cost_of_one_channel():
    grey = photo("camera")
    one, three = smvq_torch.encode([grey, grey.expand(3, -1, -1)])
    assert len(one) == len(three)
    assert torch.equal(smvq_torch.decode(three)[0], smvq_torch.decode(one)[0].expand(3, -1, -1))


@pytest.mark.usefixtures("second_generation")
def test_planes_downscale_only_where_little_is_lost():
    y, x = torch.meshgrid(torch.arange(96), torch.arange(96), indexing="ij")
    smooth = torch.stack([x + y, 2 * x, 200 - y]).to(torch.uint8)
    red_lines = torch.stack([(x // 2 % 2 * 255), 0 * x, 0 * x]).to(torch.uint8)
    assert [plan_of(stream).downscales for stream in smvq_torch.encode([smooth, red_lines], quality=40)] == [
        (1, 2),
        (0, 0),
    ]


@pytest.mark.usefixtures("second_generation")
def test_only_a_large_picture_pays_for_lanes(monkeypatch):
    image = photo("astronaut", 64, 96)
    [one] = smvq_torch.encode(image)
    monkeypatch.setattr("smvq_torch.learned.frozen.generation.LANE_PIXELS", 2048)
    with threads(2):
        [several] = smvq_torch.encode(image)
    assert (plan_of(one).lanes, plan_of(several).lanes) == (1, 3)
    assert same(smvq_torch.decode([one, several]), smvq_torch.decode([several, one]))


@pytest.fixture(scope="module")
def small_image():
    return photo(height=16, width=16)


@pytest.fixture(scope="module")
def stream_by_format(small_image):
    return {version: smvq_torch.encode(small_image, model=f"learned-{version}")[0] for version in (1, 2)}


@pytest.mark.parametrize("version", [1, 2])
def test_each_generation_writes_its_own_format(stream_by_format, version):
    assert smvq_torch.info(stream_by_format[version])["format"] == version


@pytest.mark.usefixtures("second_generation")
def test_each_generation_has_its_own_defaults(small_image, stream_by_format):
    assert smvq_torch.encode(small_image, tune="visual", fast_decode=False) == [stream_by_format[2]]
    assert smvq_torch.encode(small_image, model="learned-1", tune="psnr") == [stream_by_format[1]]


@pytest.mark.parametrize(("version", "claimed"), [(1, 2), (2, 1)])
def test_a_format_that_the_model_does_not_write_is_refused(stream_by_format, version, claimed):
    with pytest.raises(StreamError, match="format"):
        smvq_torch.decode(altered(stream_by_format[version], version=claimed))


def test_the_first_generation_has_no_fast_decode(small_image):
    with pytest.raises(ModelError, match="no path for fast_decode"):
        smvq_torch.encode(small_image, model="learned-1", fast_decode=True)


def test_fast_decode_is_true_or_false(small_image):
    with pytest.raises(OptionError, match="True or False"):
        smvq_torch.encode(small_image, model=MODEL, fast_decode="no")


def test_a_file_comes_before_the_bundled_model_of_its_name(small_image, stream_by_format, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bundled_model("learned-1").save("learned-2")
    assert smvq_torch.encode(small_image, model="learned-2") == [stream_by_format[1]]


def test_fast_decode_is_marked_in_the_stream(smvq):
    pil(photo()).save("a.png")
    assert smvq("encode", "a.png", "--fast-decode", "--tune", "psnr").status == 0
    assert "fast_decode=True" in smvq("info", "a.smvq").out
    assert smvq("decode", "a.smvq", "-o", "b.png").status == 0


@pytest.mark.parametrize(
    ("header", "chunks", "words"),
    [
        ((0, 0, 1, 31), [], "step is 31"),
        ((0, 0, 0, 99), [], "0 lanes"),
        ((0, 0, 17, 99), [], "17 lanes"),
        ((0, 0, 2, 99), [], "should have 7"),
        ((0, 64, 1, 99), [], "emphasis"),
        ((3 << 6, 0, 1, 99), [], "sizes"),
        ((1 << 5, 0, 1, 99), [], "sizes"),
        ((2, 0, 1, 99), [b"nonsense"], "step map cannot be read"),
        ((2, 0, 1, 99), [pack_runs(np.full((1, 1), 25, np.uint8))], "step map holds a number over 24"),
        ((4, 0, 1, 99), [b"ab", b""], "colours"),
        ((4, 0, 1, 99), [b"abc", pack_runs(np.full((1, 1), 2, np.uint8))], "flat cells holds a number over 1"),
    ],
)
@pytest.mark.usefixtures("second_generation")
def test_a_header_that_the_format_does_not_allow(header, chunks, words):
    [stream] = smvq_torch.encode(photo(height=16, width=16))
    codes = struct.pack("<BBBHBB", *header, 50, 50), *chunks, container.unpack(stream).codes[-1]
    with pytest.raises(StreamError, match=words):
        smvq_torch.decode(altered(stream, codes=codes))
