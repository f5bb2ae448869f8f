"""Writing image files, with a notice of whatever a format cannot hold."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from smvq_torch.bitstream.sampling import SPACES, Sampling
from smvq_torch.errors import DAMAGE, FileError, SmvqError, named
from smvq_torch.files import PathLike, write_file
from smvq_torch.images import png, tiff
from smvq_torch.images.exif import EXIF_DIRECTORY, GPS_DIRECTORY
from smvq_torch.images.io import NOT_PICTURES
from smvq_torch.images.modes import pillow_mode
from smvq_torch.images.picture import Picture
from smvq_torch.images.pillow import ordinary, to_pillow
from smvq_torch.images.raster import Raster
from smvq_torch.runtime.devices.transfer import as_array

_SETTINGS: dict[str, dict[str, Any]] = {"PNG": {"compress_level": 1}, "WEBP": {"lossless": True, "exact": True}}
_WITH_ALPHA = {"PNG", "TIFF", "WEBP", "AVIF", "JPEG2000", "TGA", "QOI"}
_WITH_TAGS = {"PNG", "TIFF", "JPEG", "WEBP", "AVIF"}  # a colour profile, EXIF and XMP
_WITH_DPI = {"PNG", "TIFF", "JPEG", "BMP"}
_WITH_MODE = {
    "P": {"PNG", "TIFF", "GIF", "BMP"},
    "1": {"PNG", "TIFF", "BMP", "PPM"},
    "CMYK": {"TIFF", "JPEG"},
    "LAB": {"TIFF"},
}
_XMP_TAG = 700


def png_holds(sampling: Sampling | None, channels: int) -> bool:
    if sampling is None:
        return True
    plain = sampling.dtype[0] == "u" and not sampling.maximum and not sampling.premultiplied
    return plain and sampling.space not in ("cmyk", "lab") and channels == SPACES[sampling.space]


def output_format(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    kind = "PNG" if suffix in ("", ".png") else Image.registered_extensions().get(suffix)
    if kind != "PNG" and (kind not in Image.SAVE or kind in NOT_PICTURES):
        raise FileError(f"{path}: cannot write images of the type {suffix}; try .png")
    return kind


def _saved(image: Image.Image, kind: str, **settings: Any) -> bytes:
    data = io.BytesIO()
    image.save(data, kind, **_SETTINGS.get(kind, {}), **settings)
    return data.getvalue()


def _png(picture: Picture) -> bytes:
    key = picture.sampling.key if picture.sampling else ()
    bare = Picture(picture.pixels, None if key else picture.alpha, sampling=picture.sampling)
    if bare.pixels.element_size() > 1:
        import imagecodecs

        data = bytes(imagecodecs.png_encode(Raster.of(bare).all_bands(), level=1))
    else:
        image = to_pillow(bare)
        outside = image.mode == "P" and int(bare.pixels.max()) >= len(image.getpalette() or ()) // 3
        data = _saved(image, "PNG", **({"bits": 8} if outside else {}))
        key = tuple(part // 255 for part in key) if image.mode == "1" else key
    return png.with_chunks(data, picture.profile, picture.metadata, key)


def _pnm(raster: Raster) -> bytes:
    samples = raster.all_bands()
    maximum = max(raster.sampling.maximum or np.iinfo(samples.dtype).max, samples.max())
    header = f"P{5 if samples.shape[2] == 1 else 6}\n{samples.shape[1]} {samples.shape[0]}\n{maximum}\n"
    return header.encode() + samples.astype(">u2" if maximum > 255 else "u1").tobytes()


def _through_pillow(picture: Picture, kind: str) -> bytes:
    image, (_, dpi, exif, xmp, _) = to_pillow(picture), picture.metadata
    settings: dict[str, Any] = {"dpi": dpi} if dpi and kind in _WITH_DPI else {}
    if kind == "TIFF" and (exif or xmp):
        tags = image.getexif()
        tags.update({tag: tags.get_ifd(tag) for tag in (EXIF_DIRECTORY, GPS_DIRECTORY) if tag in tags})
        tags.update({_XMP_TAG: xmp} if xmp else {})
        settings["exif"] = tags
    elif kind in _WITH_TAGS:
        settings |= {name: image.info[name] for name in ("exif", "xmp") if name in image.info}
    return _saved(image, kind, icc_profile=picture.profile, **settings)


def _left_out(picture: Picture, kind: str, with_exif: bool) -> list[str]:
    metadata, tagged = picture.metadata, kind in _WITH_TAGS
    lost = {
        "the colour profile": picture.profile and not tagged,
        f"the colour information ({', '.join(name.decode() for name, _ in metadata.colour)})": not metadata.is_srgb(),
        "the dpi": metadata.dpi and kind not in _WITH_DPI,
        "the EXIF": metadata.exif and not (tagged and with_exif),
        "the XMP": metadata.xmp and not tagged,
        "the text": metadata.text,
    }
    remedy = "; .png can" if png_holds(picture.sampling, len(picture.pixels)) else "; the stream keeps it"
    return [f"{kind} cannot hold {name}{remedy}" for name, is_lost in lost.items() if is_lost]


def _encoded(picture: Picture, kind: str) -> tuple[bytes, list[str]]:
    sampling, channels = picture.sampling, len(picture.pixels)
    unstated = sampling and sampling._replace(maximum=None)
    no_white = (
        [f"{kind} cannot say that white is {sampling.maximum}; .ppm can"] if sampling and sampling.maximum else []
    )
    if kind == "PNG" and png_holds(unstated, channels):
        return _png(picture), no_white
    mode = pillow_mode(sampling, channels, picture.alpha is not None)
    translucent = mode == "P" and "transparency" in to_pillow(picture).info
    if sampling is None or (kind in _WITH_MODE.get(mode or "", ()) and not translucent):
        return _through_pillow(picture, kind), _left_out(picture, kind, True)
    raster, banded = Raster.of(picture), sampling.space in ("grey", "rgb", "cmyk")
    if kind == "TIFF" and banded:
        return tiff.tiff_bytes(raster), _left_out(picture, kind, False) + no_white * (not tiff.stated_bits(raster))
    if kind == "PPM" and banded and png_holds(unstated, channels) and picture.alpha is None:
        return _pnm(raster), _left_out(picture, kind, False)
    if kind == "PNG":
        raise ValueError(f"it is {sampling.describe()} {sampling.space} of {channels} bands; try .tif")
    shown = ordinary(picture)
    data, notices = _encoded(_fitting_alpha(shown, kind), kind)
    better = ".png" if png_holds(sampling, channels) else ".tif"
    return data, [
        f"{kind} cannot hold these samples, so they were changed to 8-bit grey or RGB; {better} can",
        *notices,
    ]


def _fitting_alpha(picture: Picture, kind: str) -> Picture:
    if picture.alpha is None or kind in _WITH_ALPHA:
        return picture
    alpha = as_array(picture.alpha)
    if alpha.min() < ((picture.sampling and picture.sampling.maximum) or np.iinfo(alpha.dtype).max):
        raise FileError(f"{kind} cannot hold this picture's alpha; try .png")
    return picture._replace(alpha=None)


def write_picture(path: PathLike, picture: Picture, *, force: bool = False) -> list[str]:
    """Write in the format that the name's extension gives. Returns notices of what that format leaves out."""
    kind = output_format(path)
    if not Path(path).suffix and not png_holds(picture.sampling, len(picture.pixels)):
        kind = "TIFF"
    with named(path):
        picture = _fitting_alpha(picture, kind)
        try:
            data, notices = _encoded(picture, kind)
        except SmvqError:
            raise
        except DAMAGE as error:
            raise FileError(f"cannot write this picture as {kind}: {error}") from None
    write_file(path, data, force=force)
    return notices
