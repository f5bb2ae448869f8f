"""Fuzz the decoder, with each stream's checksum repaired. Any error but SmvqError is a finding.

python fuzz/streams.py WORK/streams -max_total_time=600
"""

import harness  # isort: skip

import contextlib
import zlib
from collections.abc import Iterator
from pathlib import Path

import torch

import smvq_torch
from smvq_torch.images.pattern import pattern
from smvq_torch.models.store import load_model
from smvq_torch.registry import METHODS

# A small codebook keeps the tables of each new set of options quick to build.
MODEL = load_model(Path(__file__).parent.parent / "tests/format_1/models/predictor.safetensors")


def decode(body: bytes) -> None:
    stream = body + zlib.crc32(body).to_bytes(4, "little")
    with contextlib.suppress(smvq_torch.SmvqError):
        facts = smvq_torch.info(stream)
        [image] = smvq_torch.decode(stream, model=MODEL, max_pixels=20_000)
        assert image.shape[1:] == (facts["height"], facts["width"])


def seeds() -> Iterator[bytes]:
    images = [pattern(13, 18), pattern(21, 30)[:2], pattern(36, 40)[:1] // 32]
    for name, method in METHODS.items():
        variants = [{"quality": 1}, {"quality": 100}, {}, {"model": "learned-1"}, {"fast_decode": True}]
        if name != "learned":
            variants = [{"entropy": entropy, "model": MODEL} for entropy in ("rans", "huffman", "fixed")]
        if "layout" in method.defaults:
            variants.append({"layout": "diagonal", "escape": 30, "state_size": 5, "model": MODEL})
        for options in variants:
            yield from (stream[:-4] for stream in smvq_torch.encode(images, name, **options))


if __name__ == "__main__":
    torch.set_num_threads(1)
    harness.fuzz(decode, seeds())
