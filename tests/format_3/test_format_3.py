"""Every stream and model of format 3 opens, whole, in every later version. Never change a file here to pass a test."""

import json

import pytest
import torch
from format_3.record import CUSTOM, HERE, MODEL, SOURCES, TENSORS, cases, digest, model_for, quantiser

import smvq_torch
from smvq_torch.api import decode_pictures
from smvq_torch.bitstream.sampling import SAMPLE_BYTES
from smvq_torch.models.store import bundled_model, load_model

from reference import samples
from reference.learned_3 import Decoder
from reference.stream import parse

PIXELS = json.loads((HERE / "pixels.json").read_bytes())
STREAMS = {path.stem: path.read_bytes() for path in (HERE / "streams").iterdir()}
EACH = pytest.mark.parametrize(("name", "source", "options"), list(cases()), ids=[case[0] for case in cases()])


@EACH
def test_it_opens_whole(name, source, options):
    original = SOURCES[source]
    [picture], [fast] = (decode_pictures(STREAMS[name], model=model_for(name), fast=fast) for fast in (False, True))
    assert [digest(picture), digest(fast)] == PIXELS[name]
    assert (picture.profile, picture.metadata) == (original.profile, original.metadata)
    assert picture.sampling == original.sampling
    assert digest(original) == PIXELS[name][0] or not name.startswith(("lossless", "learned-exact"))


@EACH
def test_the_encoder_gives_the_same_bytes(name, source, options):
    assert smvq_torch.encode([SOURCES[source]], **options) == [STREAMS[name]]


@pytest.mark.parametrize("name", TENSORS)
def test_streams_of_tensors(name):
    (module, x), stream = quantiser(name), (HERE / f"{name}.smvt").read_bytes()
    assert module.compress(x) == [stream]
    assert torch.equal(module.decompress([stream]), module(x)[0])


def test_no_recorded_stream_is_left_out():
    assert set(STREAMS) == set(PIXELS) == {case[0] for case in cases()}


def test_every_tool_is_pinned():
    parsed = [parse(stream) for name, stream in STREAMS.items() if name != "custom"]
    assert {header["version"] for header in parsed} == {3}
    assert {tag for header in parsed for tag, _ in header["chunks"]} == {1, 2, 3, 4, *range(128, 138)}
    codes = {12: [], 13: []}
    for header in parsed:
        codes[header["method"]].append([data for tag, data in header["chunks"] if tag == 1])
    plans = [own[0] for own in codes[12] if len(own) > 1]
    assert len(plans) < len(codes[12])
    assert all(any(plan[0] >> bit & 1 for plan in plans) for bit in range(8))
    assert any(plan[1] for plan in plans) and any(plan[2] > 1 for plan in plans)
    wide = [name for name in STREAMS if SAMPLE_BYTES[smvq_torch.info(STREAMS[name]).get("dtype", "uint8")] > 2]
    assert {samples.split(dict(parse(STREAMS[name])["chunks"])[1])[0][0] for name in wide} == set(range(5))
    assert {source.sampling.dtype for source in SOURCES.values() if source.sampling} >= set(list(SAMPLE_BYTES)[4:])


def test_every_size_of_block_is_pinned():
    used = set()
    for name in ("learned-colour", "learned-smooth", "learned-finest", "learned-effort-1"):
        reference = Decoder(bundled_model("learned-3").tensors, STREAMS[name])
        reference.run()
        used |= set(reference.sizes_used)
    assert len(used) == 6


def test_the_released_model_stays_in_the_package():
    assert bundled_model("learned-3").hash.hex() == "8d6f6b05"


@pytest.mark.parametrize("path", [MODEL, CUSTOM], ids=["learned", "custom"])
def test_saving_a_model_again_keeps_its_identity(tmp_path, path):
    load_model(path).save(tmp_path / "again")
    assert load_model(tmp_path / "again") == load_model(path)
