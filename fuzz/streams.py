"""Fuzz the decoder and the writing of its picture, with each stream's checksum repaired.

Any error but SmvqError is a finding.

    python fuzz/streams.py WORK/streams -max_total_time=1200

SEEDS in the environment picks some of the seeds by a pattern of their names, such as "format_3/lossless".
"""

import harness  # isort: skip

import contextlib
import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import torch

import smvq_torch
from smvq_torch.api import decode_pictures
from smvq_torch.bitstream.container import with_checksum
from smvq_torch.images.pattern import pattern
from smvq_torch.images.writing import write_picture
from smvq_torch.models.store import load_model
from smvq_torch.registry import LOSSY, METHODS

TESTS = Path(__file__).parent.parent / "tests"
# A small codebook keeps the tables of each new set of options quick to build.
MODEL = load_model(TESTS / "format_1/models/predictor.safetensors")
SECOND = load_model(TESTS / "format_2/learned.safetensors")
OWN = [
    *TESTS.glob("format_3/*.safetensors"),
    *TESTS.glob("format_4/models/blocks-*"),
    TESTS / "format_4/models/prior.safetensors",
]
MODELS = {name.hex(): model for model in (SECOND, *map(load_model, OWN)) for name in (model.hash, model.full_hash)}
MOST_PIXELS = 20_000
SUFFIXES = ("", ".png", ".tif", ".jpg", ".ppm", ".webp")


def decode(body: bytes) -> None:
    stream = with_checksum(body)
    checksum = int.from_bytes(stream[-4:], "little")
    with contextlib.suppress(smvq_torch.SmvqError):
        side_features = smvq_torch.info(stream)
        model = MODELS.get(side_features["model"], MODEL)
        [picture] = decode_pictures(stream, model=model, max_pixels=MOST_PIXELS)
        assert picture.size == (side_features["height"], side_features["width"])
        if picture.sampling or picture.profile or any(picture.metadata):
            with tempfile.TemporaryDirectory() as folder:
                write_picture(Path(folder, "picture" + SUFFIXES[checksum % len(SUFFIXES)]), picture)


def laned() -> bytes:
    """Only large pictures get lanes, and they are too slow to fuzz."""
    with mock.patch("smvq_torch.learned.frozen.generation.LANE_PIXELS", 400):
        return smvq_torch.encode(pattern(36, 40), model=SECOND)[0]


def recorded(pattern: str) -> Iterator[bytes]:
    paths = sorted(TESTS.glob("format_[234]/streams/*"))
    return (path.read_bytes()[:-4] for path in paths if re.search(pattern, f"{path.parents[1].name}/{path.name}"))


def seeds() -> Iterator[bytes]:
    images = [pattern(13, 18), pattern(21, 30)[:2], pattern(36, 40)[:1] // 32]
    yield from recorded("")
    yield laned()[:-4]
    for name in [*LOSSY, "lossless"]:
        method = METHODS[name]
        variants = [{"quality": 1}, {"quality": 100}, {}, {"model": "learned-1"}, {"fast_decode": True}]
        if name in ("lossless", "prior-vq"):
            variants = [{}]
        elif name != "learned":
            variants = [{"entropy": entropy, "model": MODEL} for entropy in ("rans", "huffman", "fixed")]
        if "layout" in method.defaults:
            variants.append({"layout": "diagonal", "escape": 30, "state_size": 5, "model": MODEL})
        for options in variants:
            yield from (stream[:-4] for stream in smvq_torch.encode(images, name, **options))


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")  # Pillow's, about damaged EXIF
    harness.fuzz(decode, recorded(os.environ["SEEDS"]) if "SEEDS" in os.environ else seeds())
