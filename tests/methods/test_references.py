"""Every backend equals each paper's plain function: in its symbols, its pixels and its number of bits."""

import inspect
import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import smvq_torch
from smvq_torch.methods import reference
from smvq_torch.methods.ie_smvq import eliminate_indicators
from smvq_torch.registry import METHODS
from smvq_torch.side_match.colour import to_rgb, to_ycbcr

from helpers import BACKENDS, PUBLISHED, fake_cuda, noise, photo
from plain_planes import bits, blocks_of, expected_of, paste
from reference.stream import Prefix, Rans, parse

# The cameraman's head against the sky has flat parts and edges. One plane is wide and one is tall.
PLANES = [photo("camera", 50, 75, top=50, left=140), photo("camera", 61, 26, top=60, left=170)]


def check(method, images, backends=BACKENDS, **options):
    codecs = [smvq_torch.create_codec(method, entropy="fixed", backend=backend, **options) for backend in backends]
    expected = [expected_of(codecs[0], image[0]) for image in images]
    for codec in codecs:
        streams = codec.encode(images)
        found = zip(streams, codec.symbols(images), codec.decode(streams), expected, strict=True)
        for stream, symbols, decoded, plain in found:
            assert symbols._replace(size=None, header=None) == plain.symbols
            assert torch.equal(decoded[0], plain.pixels)
            length = len(parse(stream)["chunks"][0][1])
            if method == "dct-fsvq":  # whose DC has a Huffman code, which the plain count leaves out
                assert length > plain.bits // 8
            else:
                assert length == -(-plain.bits // 8)


@pytest.mark.parametrize("method", PUBLISHED)
def test_a_plain_function_is_in_its_codecs_module(method):
    assert reference(method).__module__ == type(smvq_torch.create_codec(method)).__module__


@pytest.mark.parametrize("method", PUBLISHED)
def test_the_defaults_are_the_codecs(method):
    parameters = inspect.signature(reference(method)).parameters
    defaults = {name: value for name, value in METHODS[method].defaults.items() if name in parameters}
    assert {name: parameters[name].default for name in defaults} == defaults
    assert METHODS[method].defaults.keys() - defaults.keys() == {"codebook_size", "entropy"}


@pytest.mark.parametrize("method", PUBLISHED)
def test_a_plain_function_gives_the_default_codecs_symbols(method):
    codec, function = smvq_torch.create_codec(method), reference(method)
    [symbols] = codec.symbols(PLANES[0])
    blocks = blocks_of(PLANES[0][0], 4)
    for options in ({}, codec.options):
        assert function(blocks, codec.codebook, **options) == symbols._replace(size=None, header=None)


@pytest.mark.parametrize("method", ["vq", "smvq", "ssmvq", "ssmwvq1", "ssmwvq2", "gmvq", "ie-smvq"])
def test_a_plain_function_stays_on_its_tensors_device(method):
    with fake_cuda():
        symbols = reference(method)(torch.zeros(3, 4, 4, 4, device="cuda"), torch.zeros(16, 4, 4, device="cuda"))
    assert all(grid.is_cuda and grid.shape == (3, 4) for grid in symbols[:3])


def test_learned_has_no_plain_function():
    with pytest.raises(smvq_torch.OptionError, match="no plain function"):
        reference("learned")


def test_a_plain_function_refuses_an_unknown_option():
    with pytest.raises(smvq_torch.OptionError, match="no option 'state_sise'"):
        reference("smvq")(torch.zeros(2, 2, 4, 4), torch.zeros(8, 4, 4), state_sise=4)


def test_a_plain_function_refuses_wrong_shapes():
    with pytest.raises(smvq_torch.OptionError, match="rows, columns, b, b"):
        reference("smvq")(torch.zeros(8, 8), torch.zeros(8, 4, 4))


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
    expected = to_rgb(*(expected_of(codec, plane, kind).pixels for plane, kind in planes))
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
    symbols = reference("ie-smvq")(blocks_of(image[0], 4), codec.codebook, escape=40)
    sent, indicators = eliminate_indicators(symbols, codec.codebook), (~symbols.searched[1:, 1:]).int()
    basic = [at for at in np.ndindex(symbols.ranks.shape) if 0 in at]
    code = "".join(f"{symbols.indices[at]:08b}" for at in basic) + "".join(map(str, indicators[:, 0].tolist()))
    for at in sorted(np.ndindex(indicators.shape), key=sum):
        code += "".join(f"{place:0{bits(8 if indicators[at] else 256)}b}" for place in sent[at] if place >= 0)
    cases = 4 * indicators[:, :-1] + 2 * indicators[:, 1:] + (sent[:, :-1, 1] < 0)
    assert cases.unique().tolist() == list(range(8))
    [stream] = codec.encode(image)
    assert "".join(f"{byte:08b}" for byte in parse(stream)["chunks"][0][1]) == code + "0" * (-len(code) % 8)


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
        upper, left = words[index[i - 1, j]], words[index[i, j - 1]]
        costs = ((words[:, 0] - upper[-1]) ** 2).sum(1) + ((words[:, :, 0] - left[:, -1]) ** 2).sum(1)
        index[i, j] = np.argsort(costs, kind="stable")[rank]
    assert reader.finished()
    blocks = torch.from_numpy(words[[index[at] for at in places]]).view(places[-1][0] + 1, -1, 4, 4)
    assert torch.equal(paste(blocks, (header["height"], header["width"])), codec.decode(stream)[0][0])


@pytest.mark.parametrize("block", [2, 8, 16])
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("vq", {}),
        ("smvq", {"state_size": 5}),
        ("smvq", {"state_size": 3, "escape": 50, "layout": "diagonal"}),
        ("smvq", {"state_size": 3, "escape": 50, "stages": 2}),
        ("ssmvq", {}),
        ("ssmwvq1", {}),
        ("ssmwvq2", {"state_size": 3}),
        ("gmvq", {"state_size": 6}),
        ("ecgmvq", {"rate_weight": 600, "escape": 200}),
        ("nn-smvq", {"state_size": 3, "window": 9}),
        ("ie-smvq", {"state_size": 4, "escape": 100}),
    ],
    ids=str,
)
def test_other_block_sizes(method, options, block):
    def mean_deviation(above, left):
        return (above.std((1, 2)) + left.std((1, 2))) / 2

    codebook = blocks_of(photo("camera", 96, 96, top=70, left=190)[0], block).flatten(0, 1)
    model = smvq_torch.make_model(codebook[:: len(codebook) // 36][:36], predictor=mean_deviation)
    if block == 2 and method.startswith("ssmwvq"):
        with pytest.raises(smvq_torch.ModelError, match=r"blocks of 2×2, but .* four of its rows"):
            smvq_torch.create_codec(method, model=model)
    else:
        check(method, [*PLANES, noise(1, 1, 1), 255 * (noise(1, 40, 40) > 127).byte()], model=model, **options)


@pytest.mark.parametrize("method", ["ssmwvq3", "dct-fsvq"])
def test_methods_that_are_tied_to_4x4_say_why(method):
    with pytest.raises(smvq_torch.ModelError, match=f"blocks of 8×8, but {method} .*4×4"):
        smvq_torch.create_codec(method, model=smvq_torch.make_model(noise(8, 8, 8)))


@pytest.mark.parametrize("method", ["ssmwvq3", "dct-fsvq"])
def test_the_trainer_says_why_a_method_is_tied_to_4x4(method, photos):
    with pytest.raises(smvq_torch.OptionError, match=f"block is 8, but {method} .*4×4"):
        smvq_torch.training.train_codebook(photos, block=8, method=method)


@pytest.mark.parametrize("block", [2, 8])
def test_every_command_takes_another_block_size(smvq, photos, block):
    assert smvq("train", "codebook", photos, "-o", "m", "--block", block, "--codebook-size", 8).status == 0
    assert smvq("encode", photos / "coffee.png", "-o", "a.smvq", "--method", "gmvq", "--model", "m").status == 0
    assert json.loads(smvq("info", "a.smvq", "--json").out)["format"] == 4
    assert smvq("decode", "a.smvq", "--model", "m").status == 0
    assert smvq_torch.create_codec("vq", model="m").codebook.shape == (8, block, block)


def test_the_search_of_2x2_blocks_at_its_extremes():
    codebook = torch.cat(
        [noise(4093, 2, 2), torch.tensor([255, 0, 255], dtype=torch.uint8).view(3, 1, 1).expand(3, 2, 2)]
    )
    image, model = (
        torch.cat([noise(1, 8, 8), noise(1, 8, 8) // 128 * 255, torch.full((1, 2, 8), 255).byte()], 1),
        smvq_torch.make_model(codebook),
    )
    assert smvq_torch.encode(image, "vq", model=model) == smvq_torch.encode(image, "vq", model=model, backend="torch")
