"""Known answers: the bytes and pixels that every device must give."""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from smvq_torch._runtime.devices import choice
from smvq_torch._runtime.devices.choice import DeviceLike
from smvq_torch.api import create_codec
from smvq_torch.images.pattern import pattern
from smvq_torch.registry import find_method

ANSWERS = Path(__file__).with_name("known_answers.json")


def digests(options: dict[str, Any], device: DeviceLike, backend: str) -> dict[str, str]:
    """Hashes of the streams and of the decoded pixels of a small mixed batch."""
    images = [pattern(61, 90), pattern(44, 23)[1:2], pattern(1, 1)]
    codec = create_codec(device=device, backend=backend, **options)
    if codec.exact:
        bands = pattern(30, 41).repeat(2, 1, 1)[:5].short()
        images += [bands * bands.flip(0) // 3 - 9000, pattern(61, 90) // 128]
    streams = codec.encode([image.to(codec.device) for image in images])
    pixels = [image.cpu().numpy().tobytes() for image in codec.decode(streams)]
    return {
        name: hashlib.sha256(b"".join(parts)).hexdigest()[:16]
        for name, parts in (("bytes", streams), ("pixels", pixels))
    }


def check(device: DeviceLike, backend: str) -> Iterator[tuple[str, list[str]]]:
    """Each case's name, and which of its bytes and pixels are wrong. Triton skips methods that it lacks."""
    for case in json.loads(ANSWERS.read_bytes()):
        if backend == "triton" and not find_method(case["options"]["method"]).codec_class().trial_batches:
            continue
        found = digests(case["options"], device, backend)
        name = " ".join(value if key == "method" else f"{key}={value}" for key, value in case["options"].items())
        yield name, [key for key in found if found[key] != case[key]]


def backends_of(device: torch.device) -> list[str]:
    """Those that a device of this kind can have."""
    return ["torch", "triton"] if choice.is_gpu(device) else ["numba", "torch"]
