"""Every stream and model of format 2 opens, whole, in every later version. Never change a file here to pass a test."""

import json

import pytest
from format_2.record import HERE, MODEL, SOURCES, cases, digest

import smvq_torch
from smvq_torch.api import decode_pictures
from smvq_torch.models.store import bundled_model, load_model

from reference import samples
from reference.stream import parse

PIXELS = json.loads((HERE / "pixels.json").read_bytes())
STREAMS = {path.stem: path.read_bytes() for path in (HERE / "streams").iterdir()}


@pytest.mark.parametrize(("name", "source", "options"), list(cases()), ids=[case[0] for case in cases()])
def test_it_opens_whole(name, source, options):
    original = SOURCES[source]
    for backend in ["numba"] if source == "large" else ["numba", "torch"]:
        [picture] = decode_pictures(STREAMS[name], model=MODEL, backend=backend)
        assert digest(picture) == PIXELS[name]
    assert (picture.profile, picture.metadata) == (original.profile, original.metadata)
    assert picture.sampling == original.sampling
    assert (digest(original) == PIXELS[name]) or name.startswith("learned")


@pytest.mark.parametrize(("name", "source", "options"), list(cases()), ids=[case[0] for case in cases()])
def test_the_encoder_gives_the_same_bytes(name, source, options):
    assert smvq_torch.encode([SOURCES[source]], **options) == [STREAMS[name]]


def test_no_recorded_stream_is_left_out():
    assert set(STREAMS) == set(PIXELS) == {case[0] for case in cases()}


def test_every_tool_is_pinned():
    parsed = [parse(stream) for stream in STREAMS.values()]
    assert {header["version"] for header in parsed} == {2}
    assert {tag for header in parsed for tag, _ in header["chunks"]} == {1, 2, 3, 4, *range(128, 134)}
    codes = {12: [], 13: []}
    for header in parsed:
        codes[header["method"]].append(next(data for tag, data in header["chunks"] if tag == 1))
    assert all(any(plan[0] >> bit & 1 for plan in codes[12]) for bit in range(8))
    assert any(plan[1] for plan in codes[12]) and any(plan[2] > 1 for plan in codes[12])
    assert {part[0] for code in codes[13] for part in samples.split(code)} == {0, 1, 2, 5, 6}


def test_the_released_model_stays_in_the_package():
    assert bundled_model("learned-2").hash.hex() == "08fcf485"


def test_saving_a_model_again_keeps_its_identity(tmp_path):
    load_model(MODEL).save(tmp_path / "again")
    assert load_model(tmp_path / "again") == load_model(MODEL)
