"""Each published method equals a plain block-by-block reference, in its pixels and in its number of bits."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import smvq_torch
from smvq_torch.published.colour import to_rgb, to_ycbcr
from smvq_torch.published.model import RATE_WEIGHTS

from helpers import BACKENDS, noise, photo
from reference import published as plain
from reference.stream import Prefix, Rans, log2, parse, starts_of

MATCHES = {
    "smvq": plain.side_match,
    "ssmvq": plain.smooth_match,
    "gmvq": plain.gradient_match,
    "ecgmvq": plain.gradient_match,
}
# The cameraman's head against the sky has flat parts and edges. One plane is wide and one is tall.
PLANES = [photo("camera", 50, 75, top=50, left=140), photo("camera", 61, 26, top=60, left=170)]


def reference(codec, plane, kind="luma"):
    name, o = codec.method.name, codec.options
    t = {key.removeprefix(f"{kind}."): value.astype(np.int64) for key, value in codec.model.tensors.items()}
    words, size, match = t["codebook"], o.get("state_size"), MATCHES.get(name, plain.weighted_match)
    if name == "vq":
        return plain.vq(plane, words)
    if name == "nn-smvq":
        network = t["predictor.hidden"], t["predictor.output"]
        return plain.nn_smvq(plane, words, *network, size, o["window"], o["window_before"], o["escape"])
    if name == "dct-fsvq":
        thresholds = (o[key] for key in ("th0", "th1", "th2", "thd", "ths"))
        return plain.dct_fsvq(plane, t["dct.codebook"].reshape(-1, 4, 4), size, *thresholds)
    if name == "ie-smvq":
        pixels, code, _ = plain.ie_smvq(plane, words, size, o["escape"])
        return pixels, len(code)
    if name == "ecgmvq":
        counts = t["constrained"][RATE_WEIGHTS.index(o["rate_weight"]), :size]
        penalties = [int(o["rate_weight"]) * (15 * 256 - log2(f)) // 256 for f in np.diff(starts_of(counts))]
        return plain.one_stage(plane, words, match, size, o["layout"], o["escape"], np.array(penalties))
    if o.get("first_stage_size") is None:
        return plain.one_stage(plane, words, match, size, o["layout"], o["escape"])
    merging = ()
    if name == "ssmwvq3":
        merging = (
            o["high_detail_blocks"],
            o["low_detail"],
            [(t[f"codebook_{s}"], o[f"state_size_{s}"]) for s in (16, 8)],
        )
    return plain.two_stages(plane, words, match, o["first_stage_size"], size, o["layout"], o["escape"], *merging)


def check(method, images, backends=BACKENDS, **options):
    codecs = [smvq_torch.create_codec(method, entropy="fixed", backend=backend, **options) for backend in backends]
    expected = [reference(codecs[0], image[0].numpy()) for image in images]
    for codec in codecs:
        streams = codec.encode(images)
        for stream, decoded, (pixels, bits) in zip(streams, codec.decode(streams), expected, strict=True):
            np.testing.assert_array_equal(decoded[0].numpy(), pixels)
            length = len(parse(stream)["chunks"][0][1])
            assert length > bits // 8 if method == "dct-fsvq" else length == -(-bits // 8)


@pytest.mark.parametrize("escape", [None, 40])
@pytest.mark.parametrize("layout", ["raster", "diagonal"])
@pytest.mark.parametrize("method", ["smvq", "ssmvq", "ssmwvq1", "ssmwvq2", "ssmwvq3", "gmvq", "ecgmvq"])
def test_each_layout_with_and_without_escape(method, layout, escape):
    check(method, PLANES, codebook_size=256, layout=layout, escape=escape)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("vq", {}),
        ("vq", {"codebook_size": 1024}),
        ("smvq", {"state_size": 1}),
        ("smvq", {"state_size": 256}),
        ("smvq", {"state_size": 11, "escape": 0}),
        ("smvq", {"stages": 2, "state_size": 4}),
        ("ssmvq", {"stages": 2, "first_stage_size": 1, "codebook_size": 256}),
        ("ssmwvq1", {}),
        ("ssmwvq3", {"high_detail_blocks": 5, "low_detail": 0.6, "state_size_8": 8, "codebook_size": 256}),
        ("gmvq", {}),
        ("ecgmvq", {"rate_weight": 300, "state_size": 40}),
        ("ecgmvq", {"codebook_size": 1024}),  # too many states to tabulate
        ("nn-smvq", {}),
        ("nn-smvq", {"window": 20, "window_before": 6, "escape": 90}),
        ("dct-fsvq", {}),
        ("dct-fsvq", {"state_size": 5, "th0": 12, "th1": 0.7, "th2": 0.2, "thd": 7, "ths": 900}),
        ("ie-smvq", {}),
        ("ie-smvq", {"state_size": 4, "escape": 60}),
    ],
    ids=str,
)
def test_other_methods_and_options(method, options):
    check(method, PLANES, **options)


@given(
    method=st.sampled_from(["vq", "smvq", "ssmwvq1", "ssmwvq2", "ssmwvq3", "nn-smvq", "dct-fsvq", "ie-smvq"]),
    sizes=st.lists(st.tuples(st.integers(1, 24), st.integers(1, 24)), min_size=1, max_size=3),
    contrast=st.sampled_from([1, 16, 128]),
)
def test_any_sizes_with_a_users_model(own_model, method, sizes, contrast):
    check(
        method, [noise(1, *size, seed=sum(size)) // contrast * (contrast // 2 + 1) for size in sizes], model=own_model
    )


@pytest.mark.parametrize("method", ["smvq", "ssmwvq3", "nn-smvq", "dct-fsvq", "ie-smvq"])
def test_colour_is_three_planes_with_a_chroma_codebook(method):
    image, codec = photo("astronaut", 35, 45), smvq_torch.create_codec(method, codebook_size=256)
    planes = zip(to_ycbcr(image), ("luma", "chroma", "chroma"), strict=True)
    expected = to_rgb(*(torch.from_numpy(reference(codec, plane.numpy(), kind)[0]) for plane, kind in planes))
    assert torch.equal(codec([image])[0], expected)


def test_large_blocks_are_really_merged():
    options = {"codebook_size": 256, "entropy": "fixed", "high_detail_blocks": 0}
    merged, unmerged = (
        len(smvq_torch.encode(PLANES[0], "ssmwvq3", low_detail=share, **options)[0]) for share in (0.6, 0)
    )
    assert merged < 0.95 * unmerged


def test_indicator_elimination_bit_for_bit_in_all_eight_cases():
    image, codec = (
        photo("camera", 160, 200, top=200, left=200),
        smvq_torch.create_codec("ie-smvq", entropy="fixed", escape=40),
    )
    pixels, code, cases = plain.ie_smvq(image[0].numpy(), codec.model.tensors["luma.codebook"].astype(np.int64), 8, 40)
    [stream] = codec.encode(image)
    assert cases >= {f"{case:03b}" for case in range(8)}
    assert "".join(f"{byte:08b}" for byte in parse(stream)["chunks"][0][1]) == code + "0" * (-len(code) % 8)
    np.testing.assert_array_equal(codec.decode(stream)[0][0].numpy(), pixels)


@pytest.mark.parametrize("entropy", ["rans", "huffman", "fixed"])
def test_a_decoder_written_from_the_format_page(entropy):
    codec = smvq_torch.create_codec("smvq", entropy=entropy)
    [stream] = codec.encode(PLANES[0])
    header, tensors = parse(stream), codec.model.tensors
    assert header["options"] == [257, 17, 1 + ["rans", "huffman", "fixed"].index(entropy), 1, 0, 2, 0]
    [(_, code)], words = header["chunks"], tensors["luma.codebook"].astype(np.int64)
    reader = Rans(code) if entropy == "rans" else Prefix(code, fixed=entropy == "fixed")
    places = list(np.ndindex(-(-header["height"] // 4), -(-header["width"] // 4)))
    basic, others = [at for at in places if 0 in at], sorted((at for at in places if 0 not in at), key=sum)
    index = dict(zip(basic, reader.run(tensors["luma.indices"], len(basic)), strict=True))
    for (i, j), rank in zip(others, reader.run(tensors["luma.ranks.16"], len(others)), strict=True):
        costs = plain.side_match(words[index[i - 1, j]], words) + plain.side_match(words[index[i, j - 1]].T, words.mT)
        index[i, j] = plain.least(costs, 16)[rank]
    assert reader.finished()
    decoded = plain.paste({at: words[word] for at, word in index.items()}, (header["height"], header["width"]))
    np.testing.assert_array_equal(decoded, codec.decode(stream)[0][0].numpy())
