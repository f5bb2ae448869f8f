"""Every stream, model and packed set of format 4 opens in every later version. Never change a file here for a test."""

import json
import os
import tarfile
from pathlib import Path

import numpy as np
import pytest
import torch
from format_4.record import BLOCKS, HERE, PRIORS, SOURCES, cases, digest, model_path, prior_of, quantiser, write_set
from PIL import Image

import smvq_torch
from smvq_torch.api import decode_pictures
from smvq_torch.models.store import bundled_model, load_model

from helpers import needs_unix
from reference import format_4
from reference.stream import parse

PIXELS = json.loads((HERE / "pixels.json").read_bytes())
STREAMS = {path.stem: path.read_bytes() for path in (HERE / "streams").iterdir()}
EACH = pytest.mark.parametrize(("name", "source", "options"), list(cases()), ids=[case[0] for case in cases()])


@EACH
def test_it_opens_whole_and_the_encoder_gives_the_same_bytes(name, source, options):
    [picture] = decode_pictures(STREAMS[name], model=options.get("model"))
    assert (digest(picture), picture.metadata) == (PIXELS[name], SOURCES[source].metadata)
    assert smvq_torch.encode([SOURCES[source]], **options) == [STREAMS[name]]


def test_no_recorded_stream_is_left_out():
    assert set(STREAMS) == set(PIXELS) == {case[0] for case in cases()}
    assert {parse(stream)["version"] for stream in STREAMS.values()} == {4}


@pytest.mark.parametrize(
    ("name", "model"),
    [
        *((f"smvq-{block}", model_path(f"blocks-{block}")) for block in BLOCKS),
        ("prior-vq-256-300-grey", "prior-256"),
        ("prior-vq-1024-25-grey", "prior-1024"),
        ("learned-mosaic-0", "learned-3"),
        ("learned-mosaic-1", "learned-3"),
    ],
    ids=lambda value: Path(value).stem,
)
def test_a_decoder_written_from_the_format_page(name, model):
    found = format_4.decode_grey(STREAMS[name], load_model(model).tensors)
    np.testing.assert_array_equal(found, smvq_torch.decode(STREAMS[name], model=model)[0][0])


@pytest.mark.parametrize("name", [*PRIORS, "quantiser"])
def test_streams_of_tensors(name):
    (module, given), stream = (
        quantiser() if name == "quantiser" else prior_of(name),
        (HERE / f"tensors/{name}.bin").read_bytes(),
    )
    assert module.compress(given) == [stream]
    assert torch.equal(module.decompress([stream]), module(given)[0] if name == "quantiser" else given)


def test_the_released_priors_stay_in_the_package():
    assert [bundled_model(f"prior-{size}").full_hash.hex() for size in (256, 512, 1024)] == [
        "0e4f5191",
        "f88bdbe6",
        "ac7445df",
    ]


@pytest.mark.parametrize("name", ["prior", *(f"blocks-{block}" for block in BLOCKS)])
def test_saving_a_model_again_keeps_its_identity(tmp_path, name):
    load_model(model_path(name)).save(tmp_path / "again")
    assert load_model(tmp_path / "again") == load_model(model_path(name))


@needs_unix
@pytest.mark.parametrize("packed", ["folder", "packed-folder.tar.gz", "packed.tar.gz"])
def test_packed_sets_unpack(smvq, packed):
    with tarfile.open(HERE / "packed-folder.tar.gz") as archive:
        archive.extractall("folder", filter="data")
    assert smvq_torch.unpack(packed if packed == "folder" else HERE / packed, "back").failed == []
    write_set(Path("set"))
    assert sorted(os.listdir("back")) == sorted(os.listdir("set"))
    assert (os.readlink("back/link.png"), Path("back/own.smvq").read_bytes()) == ("a.png", b"")
    expected = Image.open("set/masks/a.bmp").resize((29, 20), Image.Resampling.NEAREST)
    assert Image.open("back/masks/a.bmp").tobytes() == expected.tobytes()
