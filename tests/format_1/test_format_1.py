"""Every stream and model of format 1 opens, whole, in every later version. Never change a file here to pass a test."""

import json

import pytest

import smvq_torch
from smvq_torch.api import decode_pictures
from smvq_torch.models.store import bundled_model, load_model

from format_1.record import HERE, SOURCES, cases, digest, encode, model_path
from helpers import BACKENDS

PIXELS = json.loads((HERE / "pixels.json").read_bytes())


@pytest.mark.parametrize(("name", "source", "model", "options"), list(cases()), ids=[case[0] for case in cases()])
def test_bytes_and_pixels(name, source, model, options):
    stream = (HERE / f"streams/{name}.smvq").read_bytes()
    for backend in BACKENDS:
        assert digest(smvq_torch.decode(stream, model=model_path(model), backend=backend)[0]) == PIXELS[name]
    assert decode_pictures(stream, model=model_path(model))[0].profile == SOURCES[source].profile
    assert encode(source, model, options) == stream


def test_no_recorded_stream_is_left_out():
    assert {path.stem for path in (HERE / "streams").iterdir()} == set(PIXELS) == {case[0] for case in cases()}


@pytest.mark.parametrize(
    ("name", "model_hash"),
    {
        "codebook-256": "00035303",
        "codebook-512": "026e90c4",
        "codebook-1024": "3e8df2b2",
        "learned-1": "b61b33d7",
    }.items(),
)
def test_released_models_stay_in_the_package(name, model_hash):
    assert bundled_model(name).hash.hex() == model_hash


@pytest.mark.parametrize("name", ["codebook", "predictor", "learned"])
def test_saving_a_model_again_keeps_its_identity(name, tmp_path):
    load_model(model_path(name)).save(tmp_path / "again")
    assert load_model(tmp_path / "again") == load_model(model_path(name))
