"""Writing image files: exactly wherever the format allows, and with a notice of whatever it cannot hold."""

import io
import math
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
    bare: bool = False  # JPEG 2000 without boxes


def png_holds(sampling: Sampling | None, channels: int) -> bool:
    if sampling is None:
        return True
    plain = sampling.dtype in ("uint8", "uint16") and not sampling.maximum and not sampling.premultiplied
    return plain and sampling.space not in ("cmyk", "lab") and channels == SPACES[sampling.space]


def target_of(path: PathLike, quality: int | None = None) -> Target:
    """Choose the format by the name's extension. A name with none gets PNG."""
    suffix = Path(path).suffix.lower()
    kind = "PNG" if suffix in ("", ".png") else Image.registered_extensions().get(suffix)
    if kind == "MPO":
        kind = "JPEG"
    if kind is None or (kind != "PNG" and (kind not in Image.SAVE or kind in NOT_PICTURES)):
        raise FileError(f"{path}: cannot write images of the type {suffix}; try .png")
    if quality is not None and kind not in _WITH_QUALITY:
        raise OptionError(f"{path}: {kind} has no quality to choose; only {', '.join(_WITH_QUALITY)} have")
    return Target(kind, quality, bare=suffix in BARE_SUFFIXES)


def _usually_held(metadata: Metadata, kind: str) -> Metadata:
    """Return the colour chunks, EXIF, XMP and text that our usual writer of a format keeps."""
    if kind == "PNG":
        return metadata
    if kind in WITH_TAGS:
        return Metadata(exif=metadata.exif, xmp=metadata.xmp)
    return Metadata()


def _left_out(picture: Picture, kind: str, held: Metadata | None = None) -> list[str]:
    """Return a notice for each part of the metadata that the file lacks. `held` is what an unusual writer kept."""
    metadata = picture.metadata
    if held is None:
        held = _usually_held(metadata, kind)
    lost_chunks = tuple(chunk for chunk in metadata.colour if chunk not in held.colour)
    chunk_names = ", ".join(name.decode() for name, _ in lost_chunks)
    png_would_keep = {
        "the colour profile": picture.profile and kind not in WITH_TAGS,
        f"the colour information ({chunk_names})": not Metadata(colour=lost_chunks).is_srgb(),
        "the dpi": metadata.dpi and kind not in WITH_DPI,
        "the EXIF": metadata.exif != held.exif,
        "the XMP": metadata.xmp != held.xmp,
        "the text": metadata.text != held.text,
    }
    remedy = ".png can" if png_holds(picture.sampling, len(picture.pixels)) else "the stream keeps it"
    notices = [f"{kind} cannot hold {name}; {remedy}" for name, is_lost in png_would_keep.items() if is_lost]
    if kind != "TIFF":
        tiff_would_keep = {
            "the pixel size": metadata.pixel_size,
            "the value for no data": metadata.no_data is not None,
            "the georeference": metadata.georeference,
        }
        notices += [f"{kind} cannot hold {name}; .tif can" for name, is_lost in tiff_would_keep.items() if is_lost]
    return notices


def _comes_back(picture: Picture, data: bytes) -> bool:
    """Return whether reading a file gives the picture's size and colours."""
    try:
        back = read_open_file(io.BytesIO(data), name="", max_pixels=None, exact=False)
        source = ordinary(picture)
    except SmvqError:
        return False
    if back.size != source.size:
        return False
    back_rgb = back.pixels.cpu().expand(3, -1, -1)
    source_rgb = source.pixels.cpu().expand(3, -1, -1)
    return torch.equal(back_rgb, source_rgb)


def _through_pillow(picture: Picture, target: Target) -> tuple[bytes, list[str]]:
    kind = target.kind
    quality = target.quality
    notices = _left_out(picture, kind)
    if quality is None and kind in ("JPEG", "AVIF"):
        quality = HIGH_QUALITY
        subject = "AVIF with a profile, EXIF or XMP" if kind == "AVIF" else kind
        notices.append(f"{subject} loses more detail, here at quality {quality}; --quality sets it, and .png avoids it")
    data = savers.through_pillow(picture, kind, quality, target.bare)
    if quality is None and kind not in _ALWAYS_EXACT and not _comes_back(picture, data):
        notices.append(f"{kind} cannot hold all its colours or its size, so it was changed; .png can")
    return data, notices


def _fitting_profile(picture: Picture, kind: str) -> tuple[Picture, list[str]]:
    """Fit the profile to the pixels that are written. Most readers refuse a grey profile on RGB, or the reverse."""
    if not picture.profile:
        return picture, []
    space = Raster.of(picture).sampling.space
    if space == "palette" or kind == "WEBP":
        space = "rgb"
    elif space == "bilevel":
        space = "grey"
    profile = profiles.fitted(picture.profile, space)
    if not profile:
        return picture._replace(profile=None), ["its colour profile does not fit these pixels, and is left out"]
    return picture._replace(profile=profile), []


def _fitting_pixel_size(picture: Picture) -> tuple[Picture, list[str]]:
    """Drop a pixel size that no format holds. Only TIFF holds any, as two fractions of 32-bit numbers."""
    size = picture.metadata.pixel_size
    if size is None or all(1 / _MOST_RATIONAL <= dots <= _MOST_RATIONAL for dots in size.density):
        return picture, []
    notice = f"no format can hold a pixel size of {size.across:g} by {size.down:g}; the stream keeps it"
    return picture._replace(metadata=picture.metadata._replace(pixel_size=None)), [notice]


def _fitting_alpha(picture: Picture, kind: str) -> Picture:
    """Drop alpha that the format cannot hold, if it hides nothing. If it hides something, refuse."""
    if picture.alpha is None or kind in _WITH_ALPHA:
        return picture
    alpha = as_array(picture.alpha)
    if alpha.dtype.kind == "f":
        opaque = 1
    elif picture.sampling and picture.sampling.maximum:
        opaque = picture.sampling.maximum
    else:
        opaque = np.iinfo(alpha.dtype).max
    if not alpha.min() >= opaque:  # NaN is not opaque either
        raise FileError(f"{kind} cannot hold this picture's alpha; try .png")
    return picture._replace(alpha=None)


def _suits_imagecodecs(raster: Raster) -> bool:
    """Return whether it is plain grey or RGB, in integers of up to 16 bits that need their type's bytes."""
    sampling = raster.sampling
    if sampling.space not in ("grey", "rgb") or len(raster.bands) > SPACES[sampling.space] or sampling.premultiplied:
        return False
    if sampling.dtype.startswith("float"):
        return False
    return sampling.bits <= 16 and SAMPLE_BYTES[sampling.dtype] == math.ceil(sampling.bits / 8)


def _by_imagecodecs(picture: Picture, target: Target) -> tuple[bytes, list[str]] | None:
    """Encode an exact AVIF, or JPEG 2000 of another depth than 8. Return None for anything else."""
    raster = Raster.of(picture)
    sampling = raster.sampling
    metadata = raster.metadata
    if not _suits_imagecodecs(raster):
        return None
    if target.kind == "JPEG2000" and picture.sampling is not None:
        return savers.as_jpeg_2000(raster, target.bare), _left_out(picture, target.kind)
    if target != Target("AVIF") or raster.profile or metadata.exif or metadata.xmp:
        return None
    if sampling.dtype.startswith("int") or sampling.bits not in _AVIF_BITS:
        return None
    held = Metadata(colour=tuple((name, body) for name, body in metadata.colour if name == b"cICP"))
    return savers.as_exact_avif(raster), _left_out(picture, target.kind, held)


def _suits_pillow(picture: Picture, kind: str) -> bool:
    """Return whether Pillow writes these samples to this format as they are."""
    if picture.sampling is None:
        return True
    mode = pillow_mode(picture.sampling, len(picture.pixels), has_alpha=picture.alpha is not None)
    if mode == "P" and "transparency" in to_pillow(picture).info:
        return False
    return mode in _WITH_MODE and kind in _WITH_MODE[mode]


def _white_notices(sampling: Sampling | None, kind: str) -> list[str]:
    """Return the notice that the file does not state the samples' own white, if they have one."""
    if sampling is None or not sampling.maximum:
        return []
    better = ".jp2" if sampling.dtype.startswith("int") else ".ppm"
    return [f"{kind} cannot say that white is {sampling.maximum}; {better} can"]


def _by_tifffile(picture: Picture) -> tuple[bytes, list[str]]:
    raster = Raster.of(picture)
    notices = _left_out(picture, "TIFF", held=Metadata(xmp=picture.metadata.xmp))
    if not tiff.stated_bits(raster):
        notices += _white_notices(picture.sampling, "TIFF")
    return tiff.tiff_bytes(raster), notices


def _encoded(picture: Picture, target: Target) -> tuple[bytes, list[str]]:
    """Encode with the first writer that holds the samples. If none does, they become 8-bit grey or RGB."""
    kind = target.kind
    sampling = picture.sampling
    channels = len(picture.pixels)
    without_white = None if sampling is None else sampling._replace(maximum=None)
    fits_png = png_holds(without_white, channels)
    if kind == "PNG" and fits_png:
        return savers.as_png(picture), _white_notices(sampling, kind) + _left_out(picture, kind)
    if kind in ("AVIF", "JPEG2000"):
        exact = _by_imagecodecs(picture, target)
        if exact is not None:
            return exact
    suits_pillow = _suits_pillow(picture, kind)
    has_plain_bands = sampling is None or sampling.space in ("grey", "rgb", "cmyk")
    if kind == "TIFF" and has_plain_bands and (picture.metadata.planar or not suits_pillow):
        return _by_tifffile(picture)
    if sampling is None or suits_pillow:
        return _through_pillow(picture, target)
    if kind == "PPM" and has_plain_bands and fits_png and picture.alpha is None:
        return savers.as_pnm(Raster.of(picture)), _left_out(picture, kind)
    if kind == "PNG":
        raise ValueError(f"it is {sampling.describe()} {sampling.space} of {channels} bands; try .tif")
    eight_bit = _fitting_alpha(ordinary(picture), kind)
    data, notices = _encoded(eight_bit, target)
    better = ".png" if png_holds(sampling, channels) else ".tif"
    changed = f"{kind} cannot hold these samples, so they were changed to 8-bit grey or RGB; {better} can"
    return data, [changed, *notices]


def picture_bytes(picture: Picture, target: Target) -> tuple[bytes, list[str]]:
    """Return a file's contents, and notices of what its format changes or leaves out."""
    picture = _fitting_alpha(picture, target.kind)
    picture, profile_notices = _fitting_profile(picture, target.kind)
    picture, size_notices = _fitting_pixel_size(picture)
    try:
        data, notices = _encoded(picture, target)
    except SmvqError:
        raise
    except DAMAGE as error:
        raise FileError(f"cannot write this picture as {target.kind}: {error}") from None
    return data, profile_notices + size_notices + notices


def file_bytes(path: PathLike, picture: Picture, quality: int | None = None) -> tuple[bytes, list[str]]:
    """Return `picture_bytes` in the format that the name's extension gives."""
    target = target_of(path, quality)
    if not Path(path).suffix and not png_holds(picture.sampling, len(picture.pixels)):
        target = Target("TIFF")
    with named(path):
        return picture_bytes(picture, target)


def write_picture(path: PathLike, picture: Picture, *, force: bool = False) -> list[str]:
    data, notices = file_bytes(path, picture)
    write_file(path, data, force=force)
    return notices
