"""Turns a picture into the bytes of one format, which can hold its samples. `writing` chooses among these."""

import io
from typing import Any

import numpy as np
from PIL import Image

from smvq_torch.bitstream.metadata import Metadata
from smvq_torch.images import png, tiff
from smvq_torch.images.exif import EXIF_DIRECTORY, GPS_DIRECTORY
from smvq_torch.images.picture import Picture
from smvq_torch.images.pillow import to_pillow
from smvq_torch.images.raster import Raster
from smvq_torch.images.tags import DESCRIPTION

WITH_TAGS = {"PNG", "TIFF", "JPEG", "WEBP", "AVIF"}  # a colour profile, EXIF and XMP
WITH_DPI = {"PNG", "TIFF", "JPEG", "BMP"}
_EXACT_SETTINGS: dict[str, dict[str, Any]] = {"PNG": {"compress_level": 1}, "WEBP": {"lossless": True, "exact": True}}
_FULL_CHROMA_FROM = 90  # a quality
_GIF_COLOURS, _NO_UNIT = 256, 1
_LOSSLESS_LEVEL, _AVIF_SPEED = 100, 8


def _saved(image: Image.Image, kind: str, **settings: Any) -> bytes:
    data = io.BytesIO()
    image.save(data, kind, **settings)
    return data.getvalue()


def as_png(picture: Picture) -> bytes:
    key = picture.sampling.key if picture.sampling else ()
    bare = Picture(picture.pixels, None if key else picture.alpha, sampling=picture.sampling)
    if bare.pixels.element_size() > 1:
        import imagecodecs

        data = bytes(imagecodecs.png_encode(Raster.of(bare).all_bands(), level=1))
    else:
        image = to_pillow(bare)
        outside = image.mode == "P" and int(bare.pixels.max()) >= len(image.getpalette() or ()) // 3
        data = _saved(image, "PNG", **_EXACT_SETTINGS["PNG"], **({"bits": 8} if outside else {}))
        key = tuple(part // 255 for part in key) if image.mode == "1" else key
    return png.with_chunks(data, picture.profile, picture.metadata, key)


def as_pnm(raster: Raster) -> bytes:
    samples = raster.all_bands()
    maximum = max(raster.sampling.maximum or np.iinfo(samples.dtype).max, samples.max())
    header = f"P{5 if samples.shape[2] == 1 else 6}\n{samples.shape[1]} {samples.shape[0]}\n{maximum}\n"
    return header.encode() + samples.astype(">u2" if maximum > 255 else "u1").tobytes()


def as_jpeg_2000(raster: Raster, bare: bool) -> bytes:
    """Exactly, at the samples' own depth and sign. `bare` leaves out the boxes."""
    import imagecodecs

    settings: dict[str, Any] = {
        "codecformat": "j2k" if bare else "jp2",
        "bitspersample": raster.sampling.bits,
        "planar": False,
    }
    return bytes(imagecodecs.jpeg2k_encode(raster.all_bands(), reversible=True, **settings))


def as_exact_avif(raster: Raster) -> bytes:
    """Pillow always converts RGB to YUV, which rounds. This holds no profile, EXIF or XMP."""
    import imagecodecs

    primaries, transfer, *_ = dict(raster.metadata.colour).get(b"cICP", (None, None))
    settings: dict[str, Any] = {"bitspersample": raster.sampling.bits, "primaries": primaries, "transfer": transfer}
    return bytes(imagecodecs.avif_encode(raster.all_bands(), _LOSSLESS_LEVEL, speed=_AVIF_SPEED, **settings))


def _with_own_palette(image: Image.Image) -> Image.Image:
    """If it has few enough colours. Pillow's quantiser may merge them even then."""
    if image.mode != "RGB" or image.getcolors(_GIF_COLOURS) is None:
        return image
    colours, indices = np.unique(np.asarray(image) @ (1 << 8 * np.arange(3)), return_inverse=True)
    indexed = Image.fromarray(indices.reshape(image.height, image.width).astype(np.uint8))
    indexed.putpalette(colours.astype("<u4").tobytes(), "RGBX")
    return indexed


def _tiff_settings(image: Image.Image, metadata: Metadata) -> dict[str, Any]:
    tags = image.getexif()
    settings = dict[str, Any]()
    tags.update({tag: tags.get_ifd(tag) for tag in (EXIF_DIRECTORY, GPS_DIRECTORY) if tag in tags})
    tags.update(tiff.own_tags(metadata))
    if size := metadata.pixel_size:
        tags[DESCRIPTION] = tiff.unit_description(size.unit) + str(tags.get(DESCRIPTION, ""))
        settings = {"x_resolution": size.density[0], "y_resolution": size.density[1], "resolution_unit": _NO_UNIT}
    return settings | ({"exif": tags} if tags else {})


def _quality_settings(kind: str, quality: int | None) -> dict[str, Any]:
    if quality is None:
        return {"optimize": False} if kind == "GIF" else _EXACT_SETTINGS.get(kind, {})  # which keeps the indices
    full_chroma = quality >= _FULL_CHROMA_FROM and kind != "WEBP"
    return {"quality": quality} | ({"subsampling": "4:4:4"} if full_chroma else {})


def through_pillow(picture: Picture, kind: str, quality: int | None, bare: bool) -> bytes:
    image = to_pillow(picture)
    dpi = picture.metadata.dpi
    settings = _quality_settings(kind, quality) | ({"dpi": dpi} if dpi and kind in WITH_DPI else {})
    if kind == "TIFF":
        settings |= _tiff_settings(image, picture.metadata)
    elif kind in WITH_TAGS:
        settings |= {name: image.info[name] for name in ("exif", "xmp") if name in image.info}
    image = _with_own_palette(image) if kind == "GIF" else image
    return _saved(image, kind, icc_profile=picture.profile, no_jp2=bare, **settings)
