"""Writing image files: exactly wherever the format allows, and with a notice of whatever it cannot hold."""

import io
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image

from smvq_torch._runtime.devices.transfer import as_array
from smvq_torch._runtime.files import PathLike, write_file
from smvq_torch.bitstream.metadata import Metadata
from smvq_torch.bitstream.sampling import SAMPLE_BYTES, SPACES, Sampling
from smvq_torch.errors import DAMAGE, FileError, OptionError, SmvqError, named
from smvq_torch.images import profiles, savers, tiff
from smvq_torch.images.io import NOT_PICTURES, read_open_file
from smvq_torch.images.modes import pillow_mode
from smvq_torch.images.picture import Picture
from smvq_torch.images.pillow import ordinary, to_pillow
from smvq_torch.images.raster import Raster
from smvq_torch.images.savers import WITH_DPI, WITH_TAGS

HIGH_QUALITY = 95
_WITH_QUALITY = ("JPEG", "WEBP", "AVIF")
_ALWAYS_EXACT = {"TIFF", "WEBP", "BMP", "PPM", "JPEG2000", "TGA"}  # any other is read back, and compared
_WITH_ALPHA = {"PNG", "TIFF", "WEBP", "AVIF", "JPEG2000", "TGA", "QOI"}
_WITH_MODE = {
    "P": {"PNG", "TIFF", "GIF", "BMP"},
    "1": {"PNG", "TIFF", "BMP", "PPM"},
    "CMYK": {"TIFF", "JPEG"},
    "LAB": {"TIFF"},
}
_MOST_RATIONAL = 2**32 - 1
_AVIF_BITS = (8, 10, 12)
BARE_SUFFIXES = (".j2k", ".j2c", ".jpc")  # of JPEG 2000 without boxes


class Target(NamedTuple):
    kind: str  # Pillow's name for the format
    quality: int | None = None  # None asks for an exact file, if the format has one
    bare: bool = False


def png_holds(sampling: Sampling | None, channels: int) -> bool:
    if sampling is None:
        return True
    plain = sampling.dtype in ("uint8", "uint16") and not sampling.maximum and not sampling.premultiplied
    return plain and sampling.space not in ("cmyk", "lab") and channels == SPACES[sampling.space]


def target_of(path: PathLike, quality: int | None = None) -> Target:
    """By the name's extension."""
    suffix = Path(path).suffix.lower()
    kind = "PNG" if suffix in ("", ".png") else Image.registered_extensions().get(suffix)
    kind = "JPEG" if kind == "MPO" else kind
    if kind is None or (kind != "PNG" and (kind not in Image.SAVE or kind in NOT_PICTURES)):
        raise FileError(f"{path}: cannot write images of the type {suffix}; try .png")
    if quality is not None and kind not in _WITH_QUALITY:
        raise OptionError(f"{path}: {kind} has no quality to choose; only {', '.join(_WITH_QUALITY)} have")
    return Target(kind, quality, suffix in BARE_SUFFIXES)


def _left_out(picture: Picture, kind: str, held: Metadata | None = None) -> list[str]:
    """`held` is what was written, if that is not what Pillow writes of it."""
    metadata = picture.metadata
    tagged = kind in WITH_TAGS
    if held is None:
        held = (
            metadata
            if kind in ("PNG", "TIFF")
            else Metadata(exif=metadata.exif, xmp=metadata.xmp)
            if tagged
            else Metadata()
        )
        held = held._replace(colour=(), text=()) if kind == "TIFF" else held
    colour = Metadata(tuple(chunk for chunk in metadata.colour if chunk not in held.colour))
    for_png = {
        "the colour profile": picture.profile and not tagged,
        f"the colour information ({', '.join(name.decode() for name, _ in colour.colour)})": not colour.is_srgb(),
        "the dpi": metadata.dpi and kind not in WITH_DPI,
        "the EXIF": metadata.exif != held.exif,
        "the XMP": metadata.xmp != held.xmp,
        "the text": metadata.text != held.text,
    }
    for_tiff = {
        "the pixel size": metadata.pixel_size,
        "the value for no data": metadata.no_data is not None,
        "the georeference": metadata.georeference,
    }
    remedy = ".png can" if png_holds(picture.sampling, len(picture.pixels)) else "the stream keeps it"
    notices = [f"{kind} cannot hold {name}; {remedy}" for name, is_lost in for_png.items() if is_lost]
    return notices + [f"{kind} cannot hold {name}; .tif can" for name in for_tiff if for_tiff[name] and kind != "TIFF"]


def _comes_back(picture: Picture, data: bytes) -> bool:
    try:
        back = read_open_file(io.BytesIO(data), "", None, False)
        source = ordinary(picture)
    except SmvqError:
        return False
    return back.size == source.size and torch.equal(*(each.pixels.cpu().expand(3, -1, -1) for each in (back, source)))


def _through_pillow(picture: Picture, target: Target) -> tuple[bytes, list[str]]:
    kind = target.kind
    quality = target.quality
    notices = _left_out(picture, target.kind)
    if quality is None and kind in ("JPEG", "AVIF"):
        quality = HIGH_QUALITY
        why = " with a profile, EXIF or XMP" * (kind == "AVIF")
        notices.append(
            f"{kind}{why} loses more detail, here at quality {quality}; --quality sets it, and .png avoids it"
        )
    data = savers.through_pillow(picture, kind, quality, target.bare)
    if quality is None and kind not in _ALWAYS_EXACT and not _comes_back(picture, data):
        notices.append(f"{kind} cannot hold all its colours or its size, so it was changed; .png can")
    return data, notices


def _fitting_profile(picture: Picture, kind: str) -> tuple[Picture, list[str]]:
    """A grey profile on RGB pixels, or the reverse, is refused by most readers."""
    space = Raster.of(picture).sampling.space
    space = {"palette": "rgb", "bilevel": "grey"}.get(space, space)
    profile = picture.profile and profiles.fitted(picture.profile, "rgb" if kind == "WEBP" else space)
    notices = ["its colour profile does not fit these pixels, and is left out"] * bool(picture.profile and not profile)
    return picture._replace(profile=profile), notices


def _fitting_pixel_size(picture: Picture) -> tuple[Picture, list[str]]:
    """Only TIFF holds one, as two fractions of 32-bit numbers."""
    size = picture.metadata.pixel_size
    if size is None or all(1 / _MOST_RATIONAL <= dots <= _MOST_RATIONAL for dots in size.density):
        return picture, []
    notice = f"no format can hold a pixel size of {size.across:g} by {size.down:g}; the stream keeps it"
    return picture._replace(metadata=picture.metadata._replace(pixel_size=None)), [notice]


def _by_imagecodecs(picture: Picture, target: Target) -> tuple[bytes, list[str]] | None:
    """Exact AVIF, and JPEG 2000 of other depths than 8."""
    raster = Raster.of(picture)
    sampling, metadata = raster.sampling, raster.metadata
    if sampling.space not in ("grey", "rgb") or len(raster.bands) > SPACES[sampling.space] or sampling.premultiplied:
        return None
    if sampling.dtype[0] == "f" or SAMPLE_BYTES[sampling.dtype] != -(-sampling.bits // 8) or sampling.bits > 16:
        return None
    if target.kind == "JPEG2000" and picture.sampling is not None:
        return savers.as_jpeg_2000(raster, target.bare), _left_out(picture, target.kind)
    if target != Target("AVIF") or raster.profile or metadata.exif or metadata.xmp:
        return None
    if sampling.dtype[0] == "i" or sampling.bits not in _AVIF_BITS:
        return None
    held = Metadata(tuple(chunk for chunk in metadata.colour if chunk[0] == b"cICP"))
    return savers.as_exact_avif(raster), _left_out(picture, target.kind, held)


def _encoded(picture: Picture, target: Target) -> tuple[bytes, list[str]]:
    kind = target.kind
    sampling = picture.sampling
    channels = len(picture.pixels)
    unstated = sampling and sampling._replace(maximum=None)
    no_white = []
    if sampling and sampling.maximum:
        no_white = [
            f"{kind} cannot say that white is {sampling.maximum}; {'.jp2' if sampling.dtype[0] == 'i' else '.ppm'} can"
        ]
    if kind == "PNG" and png_holds(unstated, channels):
        return savers.as_png(picture), no_white + _left_out(picture, kind)
    if kind in ("AVIF", "JPEG2000") and (exact := _by_imagecodecs(picture, target)):
        return exact
    mode = pillow_mode(sampling, channels, picture.alpha is not None)
    translucent = mode == "P" and "transparency" in to_pillow(picture).info
    raster = Raster.of(picture)
    banded = raster.sampling.space in ("grey", "rgb", "cmyk")
    suits_pillow = sampling is None or (kind in _WITH_MODE.get(mode or "", ()) and not translucent)
    if kind == "TIFF" and banded and (picture.metadata.planar or not suits_pillow):
        notices = _left_out(picture, kind, Metadata(xmp=picture.metadata.xmp))
        return tiff.tiff_bytes(raster), notices + no_white * (not tiff.stated_bits(raster))
    if suits_pillow or sampling is None:
        return _through_pillow(picture, target)
    if kind == "PPM" and banded and png_holds(unstated, channels) and picture.alpha is None:
        return savers.as_pnm(raster), _left_out(picture, kind)
    if kind == "PNG":
        raise ValueError(f"it is {sampling.describe()} {sampling.space} of {channels} bands; try .tif")
    data, notices = _encoded(_fitting_alpha(ordinary(picture), kind), target)
    better = ".png" if png_holds(sampling, channels) else ".tif"
    changed = f"{kind} cannot hold these samples, so they were changed to 8-bit grey or RGB; {better} can"
    return data, [changed, *notices]


def _fitting_alpha(picture: Picture, kind: str) -> Picture:
    if picture.alpha is None or kind in _WITH_ALPHA:
        return picture
    alpha = as_array(picture.alpha)
    opaque = (
        1 if alpha.dtype.kind == "f" else (picture.sampling and picture.sampling.maximum) or np.iinfo(alpha.dtype).max
    )
    if not alpha.min() >= opaque:
        raise FileError(f"{kind} cannot hold this picture's alpha; try .png")
    return picture._replace(alpha=None)


def picture_bytes(picture: Picture, target: Target) -> tuple[bytes, list[str]]:
    """A file's contents, and notices of what its format changes or leaves out."""
    picture, unfit = _fitting_profile(_fitting_alpha(picture, target.kind), target.kind)
    picture, unfit_size = _fitting_pixel_size(picture)
    try:
        data, notices = _encoded(picture, target)
    except SmvqError:
        raise
    except DAMAGE as error:
        raise FileError(f"cannot write this picture as {target.kind}: {error}") from None
    return data, unfit + unfit_size + notices


def file_bytes(path: PathLike, picture: Picture, quality: int | None = None) -> tuple[bytes, list[str]]:
    """`picture_bytes` in the format that the name's extension gives."""
    target = target_of(path, quality)
    if not Path(path).suffix and not png_holds(picture.sampling, len(picture.pixels)):
        target = Target("TIFF")
    with named(path):
        return picture_bytes(picture, target)


def write_picture(path: PathLike, picture: Picture, *, force: bool = False) -> list[str]:
    data, notices = file_bytes(path, picture)
    write_file(path, data, force=force)
    return notices
