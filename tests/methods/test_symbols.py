"""`read` and `write`, and the ways between indices, ranks and state codebooks."""

import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import smvq_torch
from smvq_torch import OptionError, SymbolError, Symbols

from helpers import BACKENDS, PUBLISHED, mixed_batch, noise, photo

ONE_STAGE = ["smvq", "ssmvq", "ssmwvq1", "gmvq", "ecgmvq", "nn-smvq", "ie-smvq"]
VALUES = {
    "entropy": ["rans", "huffman", "fixed"],
    "layout": ["raster", "diagonal"],
    "escape": [None, 0, 45],
    "state_size": [4, 6],
    "stages": [1, 2],
    "high_detail_blocks": [0, 3],
    "low_detail": [0.2, 1],
}


@st.composite
def settings_of(draw, methods=PUBLISHED, one_stage=False):
    method = draw(st.sampled_from(methods))
    names = [name for name in smvq_torch.registry.METHODS[method].defaults if name in VALUES]
    options = {name: draw(st.sampled_from(VALUES[name])) for name in names if not (one_stage and name == "stages")}
    return {"method": method, "backend": draw(st.sampled_from(BACKENDS)), **options}


SHAPES = st.lists(st.tuples(st.integers(1, 4), st.integers(1, 40), st.integers(1, 40)), min_size=1, max_size=3)


@settings(max_examples=80)
@given(options=settings_of(), shapes=SHAPES, contrast=st.sampled_from([1, 32]))
def test_read_equals_symbols_and_write_restores_the_bytes(own_model, options, shapes, contrast):
    codec = smvq_torch.create_codec(model=own_model, **options)
    images = [noise(*shape, seed=sum(shape)) // contrast for shape in shapes]
    streams = codec.encode(images)
    assert codec.read(streams) == codec.symbols(images)
    assert codec.write(codec.read(streams)) == streams


@pytest.mark.parametrize("method", PUBLISHED)
def test_the_bundled_models_and_another_entropy_code(method):
    first, second = (smvq_torch.create_codec(method, codebook_size=256, entropy=code) for code in ("rans", "huffman"))
    images = [*mixed_batch(), photo("camera", 90, 90, top=0, left=0)]
    assert second.write(first.read(first.encode(images))) == second.encode(images)


def test_symbols_unpack_into_four_and_keep_the_rest():
    [symbols] = smvq_torch.create_codec("dct-fsvq").symbols(photo(height=10, width=13))
    indices, _, _, chroma = symbols
    assert (indices.shape, len(chroma), symbols.size, symbols.dc.shape) == ((3, 4), 2, (10, 13), (3, 4))


def test_symbols_are_copied_and_compared_with_all_their_fields():
    [symbols] = smvq_torch.create_codec("dct-fsvq").symbols(photo(height=10, width=13))
    for twin in (
        symbols._replace(indices=symbols.indices.clone()),
        pickle.loads(pickle.dumps(symbols)),
        copy.deepcopy(symbols),
    ):
        assert twin == symbols
    assert symbols._replace(dc=symbols.dc + 1) != symbols


GRIDS = st.tuples(st.integers(1, 9), st.integers(1, 9))


@settings(max_examples=60)
@given(options=settings_of(ONE_STAGE, one_stage=True), grid=GRIDS, seed=st.integers(0, 99))
def test_any_valid_ranks_survive(own_model, options, grid, seed):
    codec, random = smvq_torch.create_codec(model=own_model, **options), np.random.default_rng(seed)
    searched = codec.from_ranks(np.zeros(grid, np.uint8)).searched.numpy()
    searched |= (random.random(grid) < 0.3) & (codec.options["escape"] is not None)
    ranks = random.integers(np.where(searched, 22, options["state_size"]))
    symbols = codec.from_ranks(ranks, searched)
    [stream] = codec.write(symbols)
    [back] = codec.read(stream)
    assert (back.ranks.tolist(), back.searched.tolist()) == (ranks.tolist(), searched.tolist())
    assert torch.equal(back.indices, symbols.indices)
    assert torch.equal(codec.decode(stream)[0][0, ::4, ::4], codec.codebook[back.indices][..., 0, 0])
    assert torch.equal(codec.read(codec.write(codec.from_indices(back.indices)))[0].indices, back.indices)


@settings(max_examples=80)
@given(options=settings_of(), data=st.data())
def test_any_change_is_written_exactly_or_refused_by_its_block(own_model, options, data):
    codec = smvq_torch.create_codec(model=own_model, **options)
    [symbols] = codec.symbols(photo("camera", 24, 28, top=20))
    holder = symbols.first_stage if symbols.first_stage and data.draw(st.booleans()) else symbols
    field = data.draw(
        st.sampled_from([f for f in ("indices", "ranks", "searched", "dc") if getattr(holder, f) is not None])
    )
    at = data.draw(st.integers(0, 5)), data.draw(st.integers(0, 6))
    getattr(holder, field)[at] = data.draw(st.sampled_from([-(2**40), -1, 0, 1, 5, 21, 22, 65536, 2**62]))
    try:
        streams = codec.write(symbols)
    except SymbolError as error:
        assert "block (" in str(error)
    else:
        assert codec.read(streams) == [symbols]


def test_errors_name_the_image_the_plane_and_the_block():
    codec = smvq_torch.create_codec("smvq", state_size=4)
    batch = codec.symbols([photo(), photo()])
    batch[1].chroma[1].ranks[2, 3] = 4
    with pytest.raises(SymbolError, match=r"image 1: Cr: block \(2, 3\): its rank is 4, and must be from 0 to 3"):
        codec.write(batch)


@pytest.fixture
def stray():
    """A codec, a picture's symbols, and its indices with one at (5, 5) that is outside that block's state codebook."""
    codec = smvq_torch.create_codec("smvq", state_size=4)
    [symbols] = codec.symbols(photo())
    indices = symbols.indices.clone()
    outside = set(range(256)) - set(codec.state_codebook(indices[4, 5:6], indices[5, 4:5])[0].tolist())
    indices[5, 5] = min(outside)
    return codec, symbols, indices


def test_an_index_outside_its_state_codebook_needs_an_escape(stray):
    codec, _, indices = stray
    with pytest.raises(SymbolError, match=r"block \(5, 5\): codeword .* no `escape`"):
        codec.from_indices(indices)


def test_indices_that_the_ranks_do_not_lead_to_are_refused(stray):
    codec, symbols, indices = stray
    with pytest.raises(SymbolError, match=r"block \(5, 5\): `indices` has"):
        codec.write(symbols._replace(indices=indices))


def test_an_index_outside_its_state_codebook_escapes(stray):
    _, symbols, indices = stray
    escaping = smvq_torch.create_codec("smvq", state_size=4, escape=900)
    changed = escaping.from_indices(indices, like=symbols)
    assert changed.searched[5, 5]
    assert torch.equal(escaping.read(escaping.write(changed))[0].indices, indices)
    assert escaping.decode(escaping.write(changed))[0].shape == (3, 64, 64)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"ranks": torch.zeros(2, 3)}, "must be integers"),
        ({"indices": torch.zeros(3, 3, dtype=torch.int64)}, "has the shape"),
        ({"size": (40, 12)}, "do not make a plane"),
        ({"chroma": (None,)}, "chroma must be"),
        ({"chroma": (None, None)}, "expected Symbols"),
        ({"dc": torch.zeros(2, 3, dtype=torch.int64)}, "does not send dc"),
        ({"header": b"x"}, "header must be"),
    ],
    ids=str,
)
def test_symbols_of_a_wrong_form(change, cause):
    codec = smvq_torch.create_codec("smvq")
    with pytest.raises(SymbolError, match=cause):
        codec.write(codec.symbols(noise(1, 8, 12))[0]._replace(**change))


@pytest.mark.parametrize("method", ["ssmwvq2", "dct-fsvq"])
def test_what_a_method_also_sends_must_be_there(method):
    codec = smvq_torch.create_codec(method, codebook_size=256)
    with pytest.raises(SymbolError, match="which the Symbols lack"):
        codec.write(Symbols(*codec.symbols(noise(1, 8, 12))[0]))


@pytest.mark.parametrize("method", ONE_STAGE)
def test_a_rank_is_a_place_in_the_state_codebook(own_model, method):
    codec = smvq_torch.create_codec(method, model=own_model)
    [symbols] = codec.symbols(photo())
    for plane, chroma in ((symbols, False), (symbols.chroma[0], True)):
        padded = torch.nn.functional.pad(plane.indices, (1, 1, 1, 1), value=-1)
        for i, j in (~plane.searched).nonzero().tolist()[::7]:
            around = {"above": (i, j + 1), "left": (i + 1, j), "below": (i + 2, j + 1), "right": (i + 1, j + 2)}
            sides = (
                ("above", "left") if codec.layout == "raster" else ("above", "right") if i > j else ("below", "left")
            )
            [order] = codec.state_codebook(**{side: padded[around[side]][None] for side in sides}, chroma=chroma)
            assert order[plane.ranks[i, j]] == plane.indices[i, j]


@pytest.mark.parametrize(
    "options",
    [{"method": name} for name in ("ssmwvq2", "ssmwvq3", "dct-fsvq", "learned")] + [{"method": "smvq", "stages": 2}],
)
def test_other_methods_say_that_they_have_no_such_table(options):
    codec, table = smvq_torch.create_codec(**options), torch.zeros(2, 2, dtype=torch.int64)
    for call in (codec.from_indices, codec.from_ranks, lambda grid: codec.state_codebook(*grid)):
        with pytest.raises(OptionError, match=options["method"]):
            call(table)


def test_a_stream_of_other_settings_is_not_misread():
    [stream] = smvq_torch.encode(photo(), "smvq", state_size=8)
    with pytest.raises(OptionError, match=r"create_codec\('smvq', .*state_size=8"):
        smvq_torch.create_codec("smvq").read(stream)


def test_a_stream_of_another_model_is_not_misread():
    [stream] = smvq_torch.encode(photo(), "smvq", state_size=8)
    with pytest.raises(smvq_torch.ModelError, match="needs model"):
        smvq_torch.create_codec("smvq", state_size=8, model=smvq_torch.make_model(noise(256, 4, 4))).read(stream)


@pytest.mark.parametrize(
    ("distortion", "relative", "options"),
    [
        ("side-match", "smvq", {"layout": "diagonal"}),
        ("side-match", "smvq", {"stages": 2, "state_size": 4, "escape": 60}),
        ("smooth", "ssmvq", {"layout": "diagonal", "stages": 2, "first_stage_size": 2, "state_size": 8}),
        ("gradient", "ecgmvq", {"rate_weight": 300, "state_size": 16}),
    ],
)
@pytest.mark.parametrize("backend", BACKENDS)
def test_custom_takes_its_relatives_options(distortion, relative, options, backend):
    model = smvq_torch.make_model(smvq_torch.create_codec("vq").codebook[:40], distortion)
    custom, paper = (
        smvq_torch.create_codec(name, model=model, backend=backend, **options) for name in ("custom", relative)
    )
    [stream] = custom.encode(photo())
    assert smvq_torch.info(stream)["format"] == 4
    assert custom.read(stream)[0]._replace(header=None) == paper.symbols(photo())[0]._replace(header=None)
    assert torch.equal(smvq_torch.decode(stream, model=model)[0], paper(photo())[0])


def test_custom_weighs_the_rate_in_a_second_stage_alike_on_all_backends():
    model = smvq_torch.make_model(smvq_torch.create_codec("vq").codebook[:40], "gradient")
    found = {
        (backend, weight): smvq_torch.encode(
            photo(), "custom", model=model, backend=backend, stages=2, rate_weight=weight
        )[0]
        for backend in BACKENDS
        for weight in (0, 1500)
    }
    assert found["numba", 1500] == found["torch", 1500]
    assert len(found["numba", 1500]) < len(found["numba", 0])


@pytest.fixture(scope="module")
def custom_models():
    """A model for `custom`, and the same as format 3 had it, without the costs below and on the right."""
    model = smvq_torch.make_model(noise(12, 4, 4), "side-match")
    old = smvq_torch.Model({key: array for key, array in model.tensors.items() if key != "custom.more_costs"})
    return model, old


def test_a_model_of_the_release_keeps_its_hash(custom_models):
    model, old = custom_models
    assert smvq_torch.encode(photo(), "custom", model=old) == smvq_torch.encode(photo(), "custom", model=model)


def test_a_model_of_the_release_says_what_it_lacks(custom_models):
    _, old = custom_models
    with pytest.raises(smvq_torch.ModelError, match="make it again"):
        smvq_torch.create_codec("custom", model=old, layout="diagonal")


def test_a_model_of_the_release_is_not_taken_for_a_stream_that_needs_more(custom_models):
    model, old = custom_models
    with pytest.raises(smvq_torch.ModelError, match="needs model"):
        smvq_torch.decode(smvq_torch.encode(photo(), "custom", model=model, stages=2), model=old)
