"""Add the streams and the models that are missing from this folder. What is here already never changes.

    PYTHONPATH=tests python tests/format_3/record.py

The learned model is trained on scikit-image's astronaut (NASA, public domain) and coffee (Rachel Michetti, CC0).
"""

import json
import struct
from pathlib import Path

import numpy as np
import skimage.data
import torch
from format_2 import record as second
from format_2.record import GRAINY, LABELS, digest, exact, scrambled, slope, typed

import smvq_torch
from smvq_torch.api import decode_pictures
from smvq_torch.bitstream.metadata import Metadata, PixelSize
from smvq_torch.images.pattern import pattern
from smvq_torch.images.picture import Picture
from smvq_torch.nn import SideMatchVQ
from smvq_torch.training import BlockArchitecture, train_learned

HERE = Path(__file__).parent
MODEL, CUSTOM = HERE / "learned.safetensors", HERE / "custom.safetensors"
METADATA = Metadata(
    pixel_size=PixelSize(0.25, 0.5, "um"),
    no_data=-9999.0,
    georeference=((33550, struct.pack("<3d", 10, 10, 0)), (34737, b"WGS 84|")),
    packed_from="TIFF",
)
SURFACE = np.indices((1, 20, 30))[1] ** 2 * 70_001 + np.indices((1, 20, 30))[2] ** 2 * 1009
WIDE = {
    "uint32": exact(scrambled(1, 9, 36).astype(np.uint8).view("<u4"), "grey", "uint32"),
    "int32": exact(LABELS * 70_001 - 100_000, "grey", "int32"),
    "twenty-bits": exact(GRAINY * 4000 + scrambled(3, 29, 38), "rgb", "uint32", maximum=2**20 - 1),
    "signed-twelve-bits": exact(GRAINY[:1] * 9 - 700, "grey", "int16", maximum=2047),
    "float16": exact(GRAINY[:1] / 8 - 9, "grey", "float16"),
    "float32": exact(np.where(SURFACE % 7, SURFACE / 1024 - 50, np.nan), "grey", "float32")._replace(metadata=METADATA),
    "float64": exact(SURFACE / 3, "grey", "float64", alpha=typed(SURFACE % 2, "float64")),
    "uint64": exact(SURFACE.cumsum(1) * 2**20 + scrambled(1, 1, 30) ** 7, "grey", "uint64"),
    "int64": exact(SURFACE.cumsum(2) * 999 - scrambled(1, 20, 1) ** 7, "grey", "int64"),
    "rows": exact(
        scrambled(1, 1, 60) ** 4 + scrambled(1, 20, 60) % 2 * 0x8000 + 70_000 * scrambled(1, 20, 1), "grey", "uint32"
    ),
}
SOURCES = {name: second.SOURCES[name] for name in (*second.LOSSY, "grainy", "rough")} | WIDE
SOURCES["lanes"] = Picture(typed(slope(70, 60, 1) // 2 + scrambled(1, 70, 60) // 2))
SOURCES["colour-lanes"] = Picture(typed(slope(70, 11) // 2 + scrambled(3, 70, 11) // 2))
PATCHES = scrambled(1, 10, 24).repeat(4, 1).repeat(4, 2) // 2 * (np.arange(96) < 32)
SOURCES["uneven"] = Picture(typed(slope(40, 96) // 2 + scrambled(3, 40, 96) // 32 + PATCHES))
SOURCES["mask"] = Picture(typed(LABELS % 2 * 255))
TENSORS = {"side-match": {"state_size": 4}, "smooth-weighted": {"state_size": 3, "distortion": "smooth-weighted"}}
TENSORS["plain"] = {"state_size": None}


def cases():
    """Each stream's name, source and options."""
    # When these streams were recorded, no tune had `fast_decode` by default.
    bundled = {"model": "learned-3", "tune": "psnr", "fast_decode": False, "keep_metadata": True}
    for source in second.LOSSY:
        yield f"learned-{source}", source, bundled
    for tune in ("visual", "ms-ssim"):
        yield f"learned-{tune}", "uneven", bundled | {"tune": tune}
    yield "learned-exact", "mask", bundled | {"tune": "visual"}
    yield "learned-coarsest", "smooth", bundled | {"quality": 1}
    yield "learned-finest", "grainy", bundled | {"quality": 100}
    yield "learned-small-chroma", "rough", bundled
    yield "learned-lanes", "lanes", bundled | {"quality": 100}
    yield "learned-colour-lanes", "colour-lanes", bundled | {"quality": 100}
    yield "learned-bpp", "colour", bundled | {"bpp": 1.5}
    for effort in (1, 2, 4):
        yield f"learned-effort-{effort}", "colour", bundled | {"effort": effort}
    for source in ("colour", "grainy", "grey"):
        yield f"learned-thorough-{source}", source, bundled | {"effort": 5}
    for name, model in (("bundled", "learned-3"), ("own", MODEL)):
        yield f"learned-{name}-fast", "colour", bundled | {"model": model, "fast_decode": True}
    yield "learned-own", "colour", bundled | {"model": MODEL}
    yield "custom", "colour", {"method": "custom", "model": CUSTOM, "state_size": 4}
    for source in WIDE:
        yield f"lossless-{source}", source, {"method": "lossless", "keep_metadata": True}


def model_for(name):
    return CUSTOM if name == "custom" else MODEL


def quantiser(name):
    """A module with a known codebook, and an input for it."""
    module = SideMatchVQ(channels=3, block=4, codebook_size=12, **TENSORS[name]).eval()
    module.codebook.data.copy_(torch.from_numpy(scrambled(12, 3, 4, 4) / 64))
    return module, pattern(12, 20)[None] / 64


def record_models():
    if not MODEL.exists():
        images = [torch.from_numpy(load()).permute(2, 0, 1) for load in (skimage.data.astronaut, skimage.data.coffee)]
        small = ((16, 8, 16, 32),) * 3
        sizes = BlockArchitecture((*small[:2], (16, 16, 16, 32)), small, 16, 1, (4, 2))
        train_learned(images, rounds=4, crops=4, architecture=sizes, held_out=0.3).model.save(MODEL)
    if not CUSTOM.exists():

        def absolute_match(above, candidates):
            return (above[:, None, :, -1] - candidates[:, :, 0]).abs().sum((2, 3))

        smvq_torch.make_model(typed(scrambled(20, 4, 4)), distortion=absolute_match).save(CUSTOM)


if __name__ == "__main__":
    record_models()
    index = HERE / "pixels.json"
    pixels = json.loads(index.read_bytes()) if index.exists() else {}
    (HERE / "streams").mkdir(exist_ok=True)
    for name, source, options in cases():
        if name not in pixels:
            [stream] = smvq_torch.encode([SOURCES[source]], **options)
            (HERE / f"streams/{name}.smvq").write_bytes(stream)
            pixels[name] = [
                digest(decode_pictures(stream, model=model_for(name), fast=fast)[0]) for fast in (False, True)
            ]
    for name in TENSORS:
        module, x = quantiser(name)
        if not (path := HERE / f"{name}.smvt").exists():
            path.write_bytes(module.compress(x)[0])
    index.write_text(json.dumps(pixels, indent=1) + "\n")
