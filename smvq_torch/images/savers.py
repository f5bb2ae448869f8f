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
from smvq_torch.images.tags import DESCRIPTION, NO_UNIT

WITH_TAGS = {"PNG", "TIFF", "JPEG", "WEBP", "AVIF"}  # a colour profile, EXIF and XMP
WITH_DPI = {"PNG", "TIFF", "JPEG", "BMP"}
_EXACT_SETTINGS: dict[str, dict[str, Any]] = {
    "PNG": {"compress_level": 1},
    "WEBP": {"lossless": True, "exact": True},
    "GIF": {"optimize": False},  # which keeps the indices
}
_FULL_CHROMA_FROM = 90  # a quality
_GIF_COLOURS = 256
_AVIF_LOSSLESS_LEVEL = 100
_AVIF_SPEED = 8


def _saved(image: Image.Image, kind: str, **settings: Any) -> bytes:
    data = io.BytesIO()
    image.save(data, kind, **settings)
    return data.getvalue()


def as_png(picture: Picture) -> bytes:
    key = picture.sampling.key if picture.sampling else ()
    alpha = None if key else picture.alpha  # the key says all that its alpha does
    bare = Picture(picture.pixels, alpha, sampling=picture.sampling)
    if bare.pixels.element_size() > 1:
        import imagecodecs

        data = bytes(imagecodecs.png_encode(Raster.of(bare).all_bands(), level=1))
    else:
        image = to_pillow(bare)
        settings = dict(_EXACT_SETTINGS["PNG"])
        if image.mode == "P":
            colours = len(image.getpalette() or ()) // 3
            if int(bare.pixels.max()) >= colours:  # Pillow would write only the bits that the palette needs
                settings["bits"] = 8
        data = _saved(image, "PNG", **settings)
        if image.mode == "1":
            key = tuple(part // 255 for part in key)
    return png.with_chunks(data, picture.profile, picture.metadata, key)


def as_pnm(raster: Raster) -> bytes:
    samples = raster.all_bands()
    maximum = max(raster.sampling.maximum or np.iinfo(samples.dtype).max, samples.max())
    height, width, channels = samples.shape
    signature = "P5" if channels == 1 else "P6"
    header = f"{signature}\n{width} {height}\n{maximum}\n"
    return header.encode() + samples.astype(">u2" if maximum > 255 else "u1").tobytes()


def as_jpeg_2000(raster: Raster, bare: bool) -> bytes:
    """Encode exactly, at the samples' own depth and sign. `bare` leaves out the boxes."""
    import imagecodecs

    settings: dict[str, Any] = {
        "codecformat": "j2k" if bare else "jp2",
        "bitspersample": raster.sampling.bits,
        "planar": False,
    }
    return bytes(imagecodecs.jpeg2k_encode(raster.all_bands(), reversible=True, **settings))


def as_exact_avif(raster: Raster) -> bytes:
    """Encode an exact AVIF, which holds no profile, EXIF or XMP. Pillow would convert RGB to YUV, which rounds."""
    import imagecodecs

    primaries, transfer, *_ = dict(raster.metadata.colour).get(b"cICP", (None, None))
    settings: dict[str, Any] = {"bitspersample": raster.sampling.bits, "primaries": primaries, "transfer": transfer}
    return bytes(imagecodecs.avif_encode(raster.all_bands(), level=_AVIF_LOSSLESS_LEVEL, speed=_AVIF_SPEED, **settings))


def _with_own_palette(image: Image.Image) -> Image.Image:
    """Give an RGB image a palette of its very colours, if GIF holds so many. Pillow's quantiser may merge some."""
    if image.mode != "RGB" or image.getcolors(_GIF_COLOURS) is None:
        return image
    packed = np.asarray(image) @ np.array([1, 1 << 8, 1 << 16])  # one number for each pixel
    colours, indices = np.unique(packed, return_inverse=True)
    indexed = Image.fromarray(indices.reshape(image.height, image.width).astype(np.uint8))
    indexed.putpalette(colours.astype("<u4").tobytes(), "RGBX")
    return indexed


def _tiff_settings(image: Image.Image, metadata: Metadata) -> dict[str, Any]:
    tags = image.getexif()
    tags.update({tag: tags.get_ifd(tag) for tag in (EXIF_DIRECTORY, GPS_DIRECTORY) if tag in tags})
    tags.update(tiff.own_tags(metadata))
    settings: dict[str, Any] = {}
    size = metadata.pixel_size
    if size:
        tags[DESCRIPTION] = tiff.unit_description(size.unit) + str(tags.get(DESCRIPTION, ""))
        across, down = size.density
        settings = {"x_resolution": across, "y_resolution": down, "resolution_unit": NO_UNIT}
    if tags:
        settings["exif"] = tags
    return settings


def _quality_settings(kind: str, quality: int | None) -> dict[str, Any]:
    if quality is None:
        return dict(_EXACT_SETTINGS.get(kind, {}))
    settings: dict[str, Any] = {"quality": quality}
    if quality >= _FULL_CHROMA_FROM and kind != "WEBP":
        settings["subsampling"] = "4:4:4"
    return settings


def through_pillow(picture: Picture, kind: str, quality: int | None, bare: bool) -> bytes:
    image = to_pillow(picture)
    settings = _quality_settings(kind, quality)
    if picture.metadata.dpi and kind in WITH_DPI:
        settings["dpi"] = picture.metadata.dpi
    if kind == "TIFF":
        settings |= _tiff_settings(image, picture.metadata)
    elif kind in WITH_TAGS:
        settings |= {name: image.info[name] for name in ("exif", "xmp") if name in image.info}
    if kind == "GIF":
        image = _with_own_palette(image)
    return _saved(image, kind, icc_profile=picture.profile, no_jp2=bare, **settings)
