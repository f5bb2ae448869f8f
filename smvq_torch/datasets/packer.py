"""Decides for each file whether it is coded as a photograph, coded exactly or copied, and codes it."""

import contextlib
import io
import math
from collections.abc import Callable, Sequence
from pathlib import PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from smvq_torch._runtime.devices.transfer import as_array
from smvq_torch.bitstream import container
from smvq_torch.bitstream.metadata import Metadata
from smvq_torch.codec import Codec
from smvq_torch.datasets.entries import SUFFIX, Entry, Item, Result, copied
from smvq_torch.datasets.masks import is_named_by, is_photograph
from smvq_torch.datasets.resume import is_written_by
from smvq_torch.datasets.transcode import private_notices
from smvq_torch.datasets.verification import same_samples, verified
from smvq_torch.errors import FileError, NotAnImageError, SmvqError
from smvq_torch.images import exif
from smvq_torch.images.io import opened_image
from smvq_torch.images.notices import Loss
from smvq_torch.images.picture import Picture
from smvq_torch.images.profiles import amounts_to_srgb
from smvq_torch.images.raster import Raster
from smvq_torch.images.tiff import Tiff
from smvq_torch.images.writing import Target, picture_bytes

# Those that `unpack` can write again. TGA has no signature, so any file might pass for one.
FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "AVIF", "BMP", "PPM", "JPEG2000", "GIF", "QOI")
_ROWS = 256  # compared at once


class _Subject(NamedTuple):
    picture: Picture
    is_photograph: bool


def _psnr(source: Picture, decoded: Picture) -> float:
    original, back = as_array(source.pixels), as_array(decoded.pixels)
    strips = (slice(top, top + _ROWS) for top in range(0, original.shape[1], _ROWS))
    error = sum(
        int(np.square(original[:, rows].astype(np.int32) - back[:, rows]).sum(dtype=np.int64)) for rows in strips
    )
    return 10 * math.log10(255**2 * original.size / max(error, 1))


def _private_parts(metadata: Metadata) -> tuple[object, ...]:
    return metadata.exif, metadata.xmp, metadata.text


def _can_be_restored(picture: Picture, kind: str) -> bool:
    """Whether its format, as we write it, gives these very samples back."""
    if kind in ("PNG", "JPEG"):
        return kind == "PNG"
    with contextlib.suppress(SmvqError):
        data, _ = picture_bytes(picture, Target(kind))
        with opened_image(io.BytesIO(data), "", max(picture.pixels.numel() * 4, 1)) as source:
            return same_samples(picture, source.read(True).exact())
    return False


class Packer:
    """See `entries.Converter`. Both codecs keep whatever metadata they are given."""

    def __init__(self, lossy: Codec[Any], lossless: Codec[Any], patterns: Sequence[str], keep_metadata: bool) -> None:
        self.lossy, self.lossless, self.patterns, self.keep_metadata = lossy, lossless, patterns, keep_metadata
        self.matched: set[str] = set()

    def _is_named(self, entry: Entry) -> bool:
        matched = {pattern for pattern in self.patterns if is_named_by(pattern, entry.name)}
        self.matched.update(matched)
        return bool(matched)

    def other_name(self, name: str) -> str:
        return name + SUFFIX

    def fits(self, entry: Entry, name: str, start: Callable[[], bytes]) -> bool:
        is_named = self._is_named(entry)
        if name == entry.name:
            return True
        stream = container.unpack(start())
        is_exact = stream.method == self.lossless.method.number
        same_codec = is_written_by(self.lossy, stream)
        return (is_exact or (same_codec and not is_named)) and self._has_its_metadata(entry, stream.metadata)

    def _has_its_metadata(self, entry: Entry, stored: Metadata) -> bool:
        """Whether a stream has the private metadata that this run keeps, and no other."""
        if self.keep_metadata:
            subject = self.read(entry).content
            return subject is not None and _private_parts(subject.picture.metadata) == _private_parts(stored)
        only_turns = not stored.exif or stored.exif == exif.only_orientation(exif.orientation_of(stored.exif))
        return only_turns and not stored._replace(exif=None).private()

    def _prepared(self, raster: Raster, kind: str) -> Picture:
        """The pixels stay as they are stored, and the tag that would turn them stays too."""
        metadata, notices = raster.metadata, list(raster.notices)
        if not self.keep_metadata:
            metadata, notices = metadata.public(), notices + private_notices(metadata)
        if exif.orientation_of(metadata.exif) != raster.orientation and not metadata.exif:
            metadata = metadata._replace(exif=exif.only_orientation(raster.orientation))
        return raster._replace(metadata=metadata._replace(packed_from=kind), notices=tuple(notices)).exact()

    def _read(self, entry: Entry, is_named: bool) -> Item:
        assert entry.open is not None
        with entry.open() as file, opened_image(file, entry.shown, self.lossy.max_pixels) as source:
            kind = source.format or ""
            if kind not in FORMATS or (is_named and kind == "JPEG"):
                return copied(entry)
            raster = source.read(True)
            # Loaders disagree on whether a TIFF's tag turns it.
            is_turned = isinstance(source, Tiff) and source.orientation != 1
            if is_turned or raster.metadata.georeference or any(isinstance(notice, Loss) for notice in raster.notices):
                return copied(entry)
            picture = self._prepared(raster, kind)
        if is_named or not is_photograph(picture, entry.name, kind == "JPEG"):
            return (
                Item(entry, None, _Subject(picture, False), picture.area)
                if _can_be_restored(picture, kind)
                else copied(entry)
            )
        if picture.profile and amounts_to_srgb(picture.profile):
            picture = picture._replace(profile=None)
        return Item(entry, None, _Subject(picture, True), picture.area)

    def read(self, entry: Entry) -> Item:
        is_named = self._is_named(entry)
        if entry.keeps_name:
            return copied(entry)
        try:
            return self._read(entry, is_named)
        except NotAnImageError:
            is_shard = PurePosixPath(entry.name).suffix == ".tar"
            return copied(entry, *["it is a tar file, and was copied; give it to pack by itself"] * is_shard)
        except FileError:
            raise
        except SmvqError as error:
            return copied(entry, f"it was copied as it is: {str(error).removeprefix(f'{entry.shown}: ')}")

    def code(self, items: Sequence[Item]) -> list[Any]:
        """Every stream is decoded, which checks the exact ones and measures the others."""
        coded = {}
        for codec, wanted in ((self.lossy, True), (self.lossless, False)):
            pictures = {k: item.content.picture for k, item in enumerate(items) if item.content.is_photograph == wanted}
            streams = codec.encode(list(pictures.values()))
            decoded = verified(codec, list(pictures.values()), streams)
            for number, stream, back in zip(pictures, streams, decoded, strict=True):
                coded[number] = stream, None if codec.is_exact(stream) else back
        return [coded[number] for number in range(len(items))]

    def finish(self, item: Item, coded: Any) -> Result:
        (stream, decoded), entry, picture = coded, item.entry, item.content.picture
        if len(stream) >= entry.size or (decoded is None and picture.metadata.packed_from == "JPEG"):
            return Result("copied", entry.name)
        if decoded is None:
            return Result("exact", self.other_name(entry.name), stream, picture.notices)
        return Result("photographs", self.other_name(entry.name), stream, picture.notices, _psnr(picture, decoded))
