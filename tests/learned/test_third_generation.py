"""`learned-3` and format 3."""

import numba
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import smvq_torch
from smvq_torch import ModelError, StreamError
from smvq_torch._runtime.numba import simd
from smvq_torch.bitstream import container
from smvq_torch.evaluation import psnr
from smvq_torch.learned import encoder
from smvq_torch.learned.blocks.kernels.numba import buffers, coder, products
from smvq_torch.learned.planning import choices, screen_content
from smvq_torch.models.store import Model, bundled_model
from smvq_torch.training import BlockArchitecture, train_learned

from helpers import altered, mixed_batch, noise, photo, pil, same, threads
from reference.learned_3 import Decoder

MODEL = "learned-3"


def encode(images, **options):
    return smvq_torch.encode(images, model=MODEL, **options)


def by_the_reference(stream):
    reference = Decoder(bundled_model(MODEL).tensors, stream)
    assert np.array_equal(reference.run(), smvq_torch.decode(stream)[0])
    assert reference.finished()
    return reference


@pytest.mark.parametrize("fast_decode", [False, True])
def test_every_size_of_block_equals_the_plain_reference(fast_decode):
    images = [photo("astronaut", 96, 130, top=20, left=120), photo("coffee", 70, 70, top=0, left=0)]
    streams = [*encode(images, fast_decode=fast_decode), *encode(images[1], quality=92, fast_decode=fast_decode)]
    streams += encode(photo("coffee", 128, 128, top=0, left=0), quality=20, fast_decode=fast_decode)
    assert len({used for stream in streams for used in by_the_reference(stream).sizes_used}) == 6


@settings(max_examples=12)
@given(
    size=st.tuples(st.integers(1, 75), st.integers(1, 75)),
    downscales=st.sampled_from([(0, 0), (0, 1), (0, 2), (1, 1), (1, 2)]),
    weighting_strengths=st.tuples(st.integers(0, 7), st.integers(0, 7)),
    quality=st.integers(1, 100),
    seed=st.integers(0, 1000),
)
def test_any_plan_equals_the_plain_reference(size, downscales, weighting_strengths, quality, seed):
    image = (noise(3, *size, seed=seed) if seed % 4 == 3 else photo("coffee" if seed % 3 else "camera", *size)).clone()
    image[:, :32, 16:48] = 200
    aq_map = np.random.default_rng(seed).integers(25, size=[-(-side // 32) for side in size]).astype(np.uint8)
    fields = {
        "downscales": downscales,
        "weighting_strengths": weighting_strengths,
        "lanes": 1 + seed % 3,
        "aq_map": aq_map,
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(encoder, "plan_for", lambda *given: choices.plan_for(*given)._replace(**fields))
        [stream] = encode(image, quality=quality, tune="psnr", fast_decode=seed % 2 == 1)
    by_the_reference(stream)


@numba.njit
def sixteen_sums(weights, source, is_mild, sums):
    low, high = products.short_byte_product(weights, 0, source, len(source), (simd.splat(0), simd.splat(0)), is_mild)
    simd.store(sums, 0, low)
    simd.store(sums, 8, high)


@given(weight=st.sampled_from([16, -16, 17, -17, 64]), share=st.sampled_from([0.2, 0.9, 1]), seed=st.integers(0, 99))
def test_a_layer_is_summed_in_16_bits_only_where_that_is_exact(weight, share, seed):
    weights = (weight * (np.random.default_rng(seed).random((16, 32)) < share)).astype(np.int8)
    is_mild, sums = buffers.is_mild(weights), np.empty(16, np.int32)
    sixteen_sums(buffers.tiled(weights, run=4).ravel(), np.full(32, 255, np.uint8), is_mild, sums)
    assert np.array_equal(sums, 255 * weights.sum(1))
    assert is_mild or abs(weight) > 16


@pytest.mark.parametrize("fast_decode", [False, True])
def test_backends_batches_and_threads(fast_decode, monkeypatch):
    images = [*mixed_batch(), photo("astronaut", 130, 300)]
    with threads(1):
        streams = encode(images, quality=88, fast_decode=fast_decode)
        pixels = smvq_torch.decode(streams)
        # The torch backend is slow, so it gets the small pictures.
        assert encode(images[:-1], quality=88, fast_decode=fast_decode, backend="torch") == streams[:-1]
        assert same(smvq_torch.decode(streams[:-1], backend="torch"), pixels[:-1])
    monkeypatch.setattr(coder, "_DECODED_RUN", 2)
    with threads(2):
        assert [encode(image, quality=88, fast_decode=fast_decode)[0] for image in images] == streams
        assert same([smvq_torch.decode(stream)[0] for stream in streams], pixels)


@pytest.fixture(scope="module")
def usual_and_light():
    """One picture's streams without and with `fast_decode`."""
    [usual] = encode(photo(), fast_decode=False)
    [light] = encode(photo(), fast_decode=True)
    return usual, light


def test_fast_decode_changes_the_pixels_and_not_the_codes(usual_and_light):
    usual, light = usual_and_light
    assert container.unpack(usual).codes == container.unpack(light).codes
    assert not same(smvq_torch.decode(usual), smvq_torch.decode(light))


def test_fast_takes_the_light_filter_for_format_3_alone(usual_and_light):
    usual, light = usual_and_light
    [older] = smvq_torch.encode(photo(), model="learned-2")
    assert same(smvq_torch.decode([usual, older], fast=True), smvq_torch.decode([light, older]))


def test_the_command_takes_the_light_filter_with_fast(usual_and_light, smvq):
    _, light = usual_and_light
    pil(photo()).save("a.png")
    assert smvq("encode", "a.png", "--model", MODEL, "--no-fast-decode").status == 0
    assert smvq("decode", "a.smvq", "-o", "b.ppm", "--fast").status == 0
    with open("b.ppm", "rb") as file:
        assert file.read().endswith(smvq_torch.decode(light)[0].permute(1, 2, 0).numpy().tobytes())


@pytest.mark.parametrize("quality", [10, 75, 95])
def test_a_quality_means_what_it_did(quality):
    image = photo("astronaut", 192, 192)
    streams = [smvq_torch.encode(image, model=name, quality=quality, tune="psnr")[0] for name in ("learned-2", MODEL)]
    older, newer = (psnr(image, decoded) for decoded in smvq_torch.decode(streams))
    assert newer == pytest.approx(older, abs=0.7)


@pytest.fixture(scope="module")
def grey_rgba():
    """RGBA whose colour channels are equal, with a flat corner."""
    image = torch.cat([photo("camera", 128, 128).expand(3, -1, -1), noise(1, 128, 128) // 255 * 255])
    image[:3, :48, :48] = 77
    return image


@pytest.fixture(scope="module")
def grey_rgba_at_1_bpp(grey_rgba):
    return encode(grey_rgba, bpp=1)[0]


def test_bpp_counts_alpha(grey_rgba_at_1_bpp):
    assert 0.95 <= smvq_torch.info(grey_rgba_at_1_bpp)["bpp"] <= 1


def test_alpha_is_exact_and_grey_stays_grey(grey_rgba, grey_rgba_at_1_bpp):
    [decoded] = smvq_torch.decode(grey_rgba_at_1_bpp)
    assert torch.equal(decoded[3], grey_rgba[3])
    assert torch.equal(decoded[0], decoded[2])


def test_a_flat_area_is_exact(grey_rgba):
    assert smvq_torch.decode(encode(grey_rgba[:3]))[0][:, :48, :48].unique().tolist() == [77]


@pytest.fixture(scope="module")
def mask():
    return (photo("camera", 200, 200) > 100).byte() * 255


def test_drawings_come_back_exact_where_that_is_cheap(mask):
    art = (noise(3, 12, 12) // 128 * 200).repeat_interleave(5, 1).repeat_interleave(5, 2)
    images = [mask, photo(), art]
    streams = encode(images)
    assert list(map(torch.equal, smvq_torch.decode(streams), images)) == [True, False, True]
    assert all(len(a) <= len(b) for a, b in zip(streams, smvq_torch.encode(images, "lossless"), strict=True))


def test_a_photograph_is_not_screen_content():
    assert not screen_content.count_repeats(photo().numpy()).is_screen_content()


@pytest.mark.parametrize(("share", "is_exact"), [(1.1, True), (0.9, False)])
def test_a_drawing_is_exact_only_if_that_meets_bpp(mask, share, is_exact):
    bpp = share * smvq_torch.info(encode(mask)[0])["bpp"]
    [stream] = encode(mask, bpp=bpp)
    assert torch.equal(smvq_torch.decode(stream)[0], mask) == is_exact
    assert smvq_torch.info(stream)["bpp"] <= bpp


def test_a_drawing_is_lossy_under_psnr(mask):
    [stream] = encode(mask, tune="psnr")
    assert not torch.equal(smvq_torch.decode(stream)[0], mask)
    assert smvq_torch.info(stream)["bpp"] <= 8


@pytest.fixture(scope="module")
def one_lane_stream():
    return encode(photo("astronaut", 40, 70), tune="psnr", fast_decode=True)[0]


def test_a_damaged_code_is_refused(one_lane_stream):
    header, code = container.unpack(one_lane_stream).codes
    flipped = [code[:k] + bytes([code[k] ^ 16]) + code[k + 1 :] for k in range(0, len(code), 7)]
    for damaged in [code[:-2], code + bytes(2), code[:5], *flipped]:
        with pytest.raises(StreamError):
            smvq_torch.decode(altered(one_lane_stream, codes=(header, damaged)))


def test_a_size_that_the_code_cannot_fill_is_refused(one_lane_stream):
    header, code = container.unpack(one_lane_stream).codes
    with pytest.raises(StreamError, match="ends before"):  # after a row or two, and not after 30 million pixels
        smvq_torch.decode(altered(one_lane_stream, width=5000, height=6000))
    with pytest.raises(StreamError, match="too short"):
        smvq_torch.decode(altered(one_lane_stream, width=20_000, height=20_000, codes=(header, code[:5])))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("luma.8.hidden.bias", 1 << 25),
        ("chroma.32.row_scales", 65535),
        ("light.luma.by_mode", 32767),
        ("emphasis.16", 1),
    ],
)
def test_a_model_whose_sums_could_overflow_does_not_load(name, value):
    tensors = bundled_model(MODEL).tensors
    with pytest.raises(ModelError, match=name.rpartition(".")[0]):
        smvq_torch.create_codec(model=Model(tensors | {name: np.full_like(tensors[name], value)}))


@pytest.mark.slow
def test_training_from_nothing_learns():
    images, sizes = [photo(name, 128, 128) for name in ("astronaut", "coffee", "chelsea")], BlockArchitecture().chroma
    small = BlockArchitecture(luma=sizes, chroma=sizes, filter_width=16, filter_depth=2)
    result = train_learned(images, architecture=small, rounds=3, crops=2, held_out=0.3, progress=False)
    [stream] = smvq_torch.encode(images[1], model=result.model, tune="psnr")
    assert smvq_torch.info(stream)["format"] == 3
    assert len(stream) < images[1].numel() / 8
    assert psnr(images[1], smvq_torch.decode(stream, model=result.model)[0]) > 30


@pytest.mark.slow
def test_fine_tuning_the_light_filter_leaves_the_rest_alone():
    start, images = bundled_model(MODEL), [photo(name, 128, 128) for name in ("astronaut", "coffee")]
    tuned = train_learned(images, model=start, fast_decode=True, rounds=1, crops=2, progress=False).model
    changed = {
        name.split(".")[0] for name, own in tuned.tensors.items() if not np.array_equal(own, start.tensors[name])
    }
    assert changed == {"light"}
