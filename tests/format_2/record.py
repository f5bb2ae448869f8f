"""Add the streams and the model that are missing from this folder. What is here already never changes.

    python tests/format_2/record.py

The model is trained on scikit-image's astronaut (NASA, public domain) and coffee (Rachel Michetti, CC0).
"""

import hashlib
import json
from pathlib import Path

import numpy as np
import skimage.data
import torch

import smvq_torch
from smvq_torch.api import decode_pictures
from smvq_torch.bitstream.metadata import Metadata
from smvq_torch.bitstream.sampling import Sampling
from smvq_torch.images.pattern import pattern
from smvq_torch.images.picture import Picture
from smvq_torch.training import Architecture, train_learned

HERE = Path(__file__).parent
MODEL = HERE / "learned.safetensors"


def slope(height, width, channels=3):
    y, x = np.mgrid[:height, :width]
    return np.stack(
        [(y * (c + 2) + x * (5 - c) + y * x // 40) * 200 // (5 * (height + width)) for c in range(channels)]
    )


def scrambled(*shape):
    return np.frombuffer(hashlib.shake_128().digest(int(np.prod(shape))), np.uint8).reshape(shape).astype(int)


def typed(array, dtype="uint8"):
    return torch.from_numpy(array.astype(dtype))


def exact(array, space, dtype="uint8", alpha=None, **sampling):
    return Picture(typed(array, dtype), alpha, sampling=Sampling(space, dtype, **sampling))


def on_white():
    pixels = torch.full((3, 64, 80), 255, dtype=torch.uint8)
    pixels[:, 40:, 50:], pixels[2, :32, :32] = pattern(24, 30), 90
    return pixels


def large():
    """Enough pixels for lanes and for two strips, in a small stream."""
    pixels = torch.full((1, 1100, 2000), 60, dtype=torch.uint8)
    pixels[:, 530:570, 100:140] = pattern(40, 40)[:1]
    return pixels


GRAINY, LABELS = slope(29, 38) + scrambled(3, 29, 38) % 7, slope(40, 50, 1) // 30
METADATA = Metadata(
    ((b"cICP", bytes([12, 13, 0, 1])),), (300.0, 72.5), b"II*\0\x08\0\0\0\0\0", b"<x:xmpmeta/>", (("Title", "café"),)
)
SOURCES = {
    "colour": Picture(pattern(45, 70)),
    "smooth": Picture(typed(slope(70, 90))),
    "grainy": Picture(typed(GRAINY)),
    "rough": Picture(typed(slope(29, 38) + scrambled(1, 29, 38) % 80)),
    "grey": Picture(pattern(45, 50)[1:2] // 4),
    "grey-as-rgb": Picture(pattern(20, 30)[:1].repeat(3, 1, 1)),
    "on-white": Picture(on_white()),
    "flat": Picture(torch.tensor([20, 40, 200], dtype=torch.uint8)[:, None, None].repeat(1, 20, 20)),
    "large": Picture(large()),
    "cut-out": Picture(pattern(29, 38), typed((slope(29, 38, 1) > 60) * GRAINY[:1])),
    "opaque": Picture(pattern(29, 38), typed(np.full((1, 29, 38), 255))),
    "tagged": Picture(pattern(9, 12), None, b"a colour profile", metadata=METADATA),
    "noise": Picture(typed(scrambled(3, 9, 9))),
    "uint16": exact(GRAINY * 250 + scrambled(3, 29, 38), "rgb", "uint16"),
    "scaled": exact(GRAINY * 257, "rgb", "uint16"),
    "twelve-bits": exact(GRAINY[:1] * 17, "grey", "uint16", maximum=4095),
    "int16": exact(GRAINY[:1] * 9 - 700, "grey", "int16"),
    "int8": exact(GRAINY[:1] - 100, "grey", "int8"),
    "bands": exact(slope(12, 14, 11) + 60, "grey"),
    "cmyk": exact(slope(12, 14, 4), "cmyk"),
    "lab": exact(slope(12, 14), "lab"),
    "palette": exact(LABELS, "palette", palette=bytes(range(32))),
    "bilevel": exact(LABELS % 2 * 255, "bilevel"),
    "premultiplied": exact(GRAINY // 2, "rgb", alpha=typed(GRAINY[:1] // 2 + 120), premultiplied=True),
    "keyed": exact(LABELS, "grey", alpha=typed((LABELS != 2) * 255), key=(2,)),
}
LOSSY = ("colour", "smooth", "grey", "grey-as-rgb", "on-white", "flat", "large", "cut-out", "opaque", "tagged")


def cases():
    """Each stream's name, source and options."""
    bundled = {"model": "learned-2", "tune": "visual", "keep_metadata": True}
    for source in LOSSY:
        yield f"learned-{source}", source, bundled
    for tune in ("psnr", "ms-ssim"):
        yield f"learned-{tune}", "colour", bundled | {"tune": tune}
    yield "learned-coarsest", "smooth", bundled | {"quality": 1}
    yield "learned-finest", "grainy", bundled | {"quality": 100}
    yield "learned-half-size", "grainy", bundled | {"tune": "psnr", "quality": 88}
    yield "learned-small-chroma", "rough", bundled | {"tune": "psnr"}
    yield "learned-bpp", "colour", bundled | {"bpp": 1.5}
    for source in ("colour", "grainy", "grey"):
        yield f"learned-thorough-{source}", source, bundled | {"tune": "psnr", "effort": 5}
    for name, model in (("bundled", "learned-2"), ("own", MODEL)):
        yield f"learned-{name}-fast", "colour", bundled | {"model": model, "fast_decode": True}
    yield "learned-own", "colour", bundled | {"model": MODEL}
    for source in SOURCES:
        yield f"lossless-{source}", source, {"method": "lossless", "keep_metadata": True}


def digest(picture):
    samples = picture.tensor().numpy()
    little = samples.astype(samples.dtype.newbyteorder("<")).tobytes()
    return f"{samples.shape} {samples.dtype} {hashlib.sha256(little).hexdigest()[:16]}"


def record_model():
    images = [torch.from_numpy(load()).permute(2, 0, 1) for load in (skimage.data.astronaut, skimage.data.coffee)]
    settings = {"rounds": 4, "crops": 8, "architecture": Architecture(16, 1, 16, 16, 1, 16, 16, 2)}
    main = train_learned(images, **settings).model
    train_learned(images, model=main, fast_decode=True, **settings).model.save(MODEL)


if __name__ == "__main__":
    if not MODEL.exists():
        record_model()
    index = HERE / "pixels.json"
    pixels = json.loads(index.read_bytes()) if index.exists() else {}
    (HERE / "streams").mkdir(exist_ok=True)
    for name, source, options in cases():
        if name not in pixels:
            [stream] = smvq_torch.encode([SOURCES[source]], **options)
            (HERE / f"streams/{name}.smvq").write_bytes(stream)
            pixels[name] = digest(decode_pictures(stream, model=MODEL)[0])
    index.write_text(json.dumps(pixels, indent=1) + "\n")
