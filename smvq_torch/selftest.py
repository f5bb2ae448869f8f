"""Known answers: the bytes and pixels that every device must give."""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from smvq_torch.api import create_codec
from smvq_torch.runtime.devices import CPU, DeviceLike

ANSWERS = Path(__file__).with_name("known_answers.json")


def pattern(height: int, width: int) -> Tensor:
    """uint8 (3, H, W) from integer arithmetic alone: slopes, a disc, saturated stripes, a flat part and noise."""
    c, y, x = torch.meshgrid(*(torch.arange(size, device=CPU) for size in (3, height, width)), indexing="ij")
    noise = (x * 7919 + y * 104729 + c * 1299709) ** 2 % 65521 % 256
    image = 40 + x + y * (c + 1) // 2 + noise // 64
    image = torch.where(
        (2 * x - width) ** 2 + (2 * y - height) ** 2 < width * height // 4, 230 - 70 * c - y // 4, image
    )
    image = torch.where((4 * x > 3 * width) & (2 * y < height), (x + 2 * y + 3 * c) // 5 % 2 * 255, image)
    image = torch.where((4 * x > 3 * width) & (2 * y >= height), noise, image)
    return torch.where((3 * x < width) & (2 * y > height), 120 + 4 * c, image).clamp(0, 255).to(torch.uint8)


def digests(options: dict[str, Any], device: DeviceLike, backend: str) -> dict[str, str]:
    """Hashes of the streams and of the decoded pixels of a small mixed batch."""
    images = [pattern(61, 90), pattern(44, 23)[1:2], pattern(1, 1)]
    codec = create_codec(device=device, backend=backend, **options)
    streams = codec.encode([image.to(codec.device) for image in images])
    pixels = [image.cpu().numpy().tobytes() for image in codec.decode(streams)]
    return {
        name: hashlib.sha256(b"".join(parts)).hexdigest()[:16]
        for name, parts in (("bytes", streams), ("pixels", pixels))
    }


def check(device: DeviceLike, backend: str) -> Iterator[tuple[str, list[str]]]:
    """Each case's name, and which of its bytes and pixels are wrong."""
    for case in json.loads(ANSWERS.read_bytes()):
        found = digests(case["options"], device, backend)
        name = " ".join(value if key == "method" else f"{key}={value}" for key, value in case["options"].items())
        yield name, [key for key in found if found[key] != case[key]]
