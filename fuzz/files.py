"""Fuzz our own walkers of boxes, segments and chunks. The libraries that decode the samples are not run.

    python fuzz/files.py WORK/files -max_total_time=1200

Any error but those that the readers turn into an ImageError is a finding.
"""

import harness  # isort: skip

import contextlib
import io
from collections.abc import Iterator

import imagecodecs
import numpy as np
import pillow_heif
from PIL import Image, ImageCms

from smvq_torch.errors import DAMAGE
from smvq_torch.images import profiles, xmp
from smvq_torch.images.inventory import heif, jpeg, simple
from smvq_torch.images.jpeg2000 import Jpeg2000
from smvq_torch.images.pattern import pattern

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = b'<x><a hdrgm:Version="1"><Container:Directory><b/></Container:Directory><GDepth:Data/></a></x>'


def walk(data: bytes) -> None:
    for take in (heif.take, jpeg.take, simple.take_png, simple.take_webp, xmp.without_announcements):
        take(data)
    for space in ("grey", "rgb"):
        profiles.fitted(data, space)
    with contextlib.suppress(*DAMAGE, ArithmeticError):
        Jpeg2000(io.BytesIO(data), None).inventory()
    with contextlib.suppress(*DAMAGE):
        simple.take_bmp(data)


def seeds() -> Iterator[bytes]:
    samples = pattern(16, 16).permute(1, 2, 0).contiguous().numpy()
    image, exif = Image.fromarray(samples).convert("RGBA"), Image.Exif()
    exif[0x8769] = {0xA001: 0xFFFF}
    pillow_heif.register_heif_opener()
    for kind in ("AVIF", "HEIF", "JPEG2000", "MPO", "PNG", "WEBP", "BMP"):
        converted = image.convert("RGB") if kind == "MPO" else image
        more = {} if kind in ("JPEG2000", "BMP") else {"save_all": True, "append_images": [converted]}
        for settings in ({}, {"icc_profile": PROFILE, "exif": exif.tobytes(), "xmp": XMP, **more}):
            converted.save(file := io.BytesIO(), kind, **settings)
            yield file.getvalue()
    yield bytes(imagecodecs.avif_encode(samples.astype(np.uint16), bitspersample=10, primaries=9, transfer=16))
    yield from (PROFILE, XMP)


if __name__ == "__main__":
    harness.fuzz(walk, seeds())
