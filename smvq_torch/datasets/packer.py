"""Decides for each file whether it is coded as a photograph, coded exactly or copied, and codes it."""

import contextlib
import io
import json
import math
from collections.abc import Sequence
from pathlib import PurePosixPath
from typing import IO, Any, NamedTuple

import numpy as np

from smvq_torch._inspection import stream_in
from smvq_torch._runtime.devices.transfer import as_array
from smvq_torch._runtime.threads.pool import parallel_map
from smvq_torch.bitstream import container
from smvq_torch.bitstream.sampling import Sampling
from smvq_torch.codec import Codec
from smvq_torch.datasets.entries import SUFFIX, Entry, Item, Result, copied, holds
from smvq_torch.datasets.masks import is_harmed, is_photograph
from smvq_torch.datasets.naming import Naming, Verdict
from smvq_torch.datasets.record import is_record_name
from smvq_torch.datasets.report import Outcome
from smvq_torch.datasets.scaling import scaled, scaled_size
from smvq_torch.datasets.transcode import private_notices
from smvq_torch.datasets.verification import Verifier, same_samples
from smvq_torch.errors import FileError, NotAnImageError, SmvqError
from smvq_torch.images import exif
from smvq_torch.images.io import opened_image
from smvq_torch.images.notices import Loss
from smvq_torch.images.picture import Picture
from smvq_torch.images.pillow import to_pillow
from smvq_torch.images.profiles import amounts_to_srgb
from smvq_torch.images.raster import Raster
from smvq_torch.images.tiff import Tiff
from smvq_torch.images.writing import Target, picture_bytes
from smvq_torch.learned.mosaic import green_parity

# Those that `unpack` can write again. TGA has no signature, so any file might pass for one.
FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "AVIF", "BMP", "PPM", "JPEG2000", "GIF", "QOI")
_ROWS = 256  # compared at once


_UNSCALED = "it keeps its size, since it must be copied or is a sensor's mosaic"


class _Subject(NamedTuple):
    picture: Picture  # as it will be coded
    is_photograph: bool
    is_taken_for_mask: bool = False  # by its name or its looks, and not by its kind of samples
    unscaled: Picture | None = None  # of a photograph that may yet prove to be none


class _Coded(NamedTuple):
    subject: _Subject
    stream: bytes
    psnr: float | None  # None if it is exact


def _psnr(source: Picture, decoded: Picture) -> float:
    original, back = as_array(source.pixels), as_array(decoded.pixels)
    strips = (slice(top, top + _ROWS) for top in range(0, original.shape[1], _ROWS))
    error = sum(
        int(np.square(original[:, rows].astype(np.int32) - back[:, rows]).sum(dtype=np.int64)) for rows in strips
    )
    return 10 * math.log10(255**2 * original.size / max(error, 1))


def _can_be_restored(picture: Picture, kind: str) -> bool:
    """Whether its format, as we write it, gives these very samples back."""
    if kind in ("PNG", "JPEG"):
        return kind == "PNG"
    with contextlib.suppress(SmvqError):
        data, _ = picture_bytes(picture, Target(kind))
        with opened_image(io.BytesIO(data), "", max(picture.pixels.numel() * 4, 1)) as source:
            return same_samples(picture, source.read(True).exact())
    return False


def _in_rgb(picture: Picture) -> Picture:
    """A CMYK photograph, as loaders convert it."""
    raster = Raster.interleaved(np.array(to_pillow(picture).convert("RGB")))
    return raster._replace(metadata=picture.metadata, notices=(*picture.notices, "CMYK was converted to RGB")).exact()


class Packer:
    """See `entries.Converter`. Both codecs keep whatever metadata they are given."""

    def __init__(
        self, naming: Naming, lossy: Codec[Any], lossless: Codec[Any], keep_metadata: bool, short_side: int | None
    ) -> None:
        self.naming, self.lossy, self.lossless = naming, lossy, lossless
        self.keep_metadata, self.short_side = keep_metadata, short_side
        self.verifiers = Verifier(lossy), Verifier(lossless)

    def new_name(self, name: str) -> str | None:
        is_reserved = self.name_of_copy(name) != name
        return name + SUFFIX if self.naming.source.may_rename(name, name + SUFFIX) and not is_reserved else None

    def name_of_copy(self, name: str) -> str:
        """Its own, unless a packed folder's record needs that."""
        source = self.naming.source
        return f"_{name}" if is_record_name(name) and source.path.is_dir() and not source.has(f"_{name}") else name

    def _settings(self, *more: object) -> str:
        return json.dumps([self.lossy.options, self.lossy.model_hash.hex(), self.keep_metadata, self.short_side, *more])

    def settings_for(self, name: str) -> str:
        """All that a file's output depends on, beside its contents."""
        return self._settings(self.naming.verdict(name), self.new_name(name) is None)

    def settings_for_all(self) -> str:
        return self._settings(
            self.naming.exact, self.naming.lossy, self.naming.tells_of_all, sorted(self.naming.own_names)
        )

    def is_kept_exactly(self, entry: Entry, name: str, file: IO[bytes]) -> bool:
        """Whether an output is the entry's copy or exact stream, and no option asks for less."""
        if self.short_side or self.naming.verdict(entry.name).is_lossy:
            return False
        if name == entry.name:
            return holds(file, entry, Result("copied", name))
        data = stream_in(file)
        with contextlib.suppress(SmvqError):
            if name == self.new_name(entry.name) and container.unpack(data).method == self.lossless.method.number:
                picture = self._picture(entry)
                return picture is not None and self.lossless.encode([picture]) == [data]
        return False

    def _prepared(self, raster: Raster, kind: str) -> Picture:
        """The pixels stay as they are stored, and the tag that would turn them stays too."""
        metadata, notices = raster.metadata, list(raster.notices)
        if not self.keep_metadata:
            metadata, notices = metadata.public(), notices + private_notices(metadata)
        if exif.orientation_of(metadata.exif) != raster.orientation and not metadata.exif:
            metadata = metadata._replace(exif=exif.only_orientation(raster.orientation))
        return raster._replace(metadata=metadata._replace(packed_from=kind), notices=tuple(notices)).exact()

    def _picture(self, entry: Entry) -> Picture | None:
        """None if a stream would lose some of the file."""
        assert entry.open is not None
        with entry.open() as file, opened_image(file, entry.shown, self.lossy.max_pixels) as source:
            if (kind := source.format or "") not in FORMATS:
                return None
            raster = source.read(True)
            # Loaders disagree on whether a TIFF's tag turns it.
            is_turned = isinstance(source, Tiff) and source.orientation != 1
            if is_turned or raster.metadata.georeference or any(isinstance(notice, Loss) for notice in raster.notices):
                return None
            return self._prepared(raster, kind)

    def _is_larger(self, size: tuple[int, int]) -> bool:
        return scaled_size(size, self.short_side) != size

    def _as_mask(self, picture: Picture, verdict: Verdict) -> _Subject | None:
        """None if it is better copied."""
        kind, is_plain = picture.metadata.packed_from, picture.sampling is None
        if self._is_larger(picture.size) and not verdict.is_exact:
            if is_plain and green_parity(picture.pixels) is not None:
                picture = picture._replace(notices=(*picture.notices, _UNSCALED))
            else:
                return _Subject(scaled(picture, self.short_side, is_photograph=False), False, is_plain)
        return _Subject(picture, False, is_plain and not verdict.is_exact) if _can_be_restored(picture, kind) else None

    def _subject(self, picture: Picture, verdict: Verdict) -> _Subject | None:
        is_jpeg = picture.metadata.packed_from == "JPEG"
        if verdict.is_exact:
            return self._as_mask(picture, verdict)
        if is_jpeg and picture.sampling == Sampling("cmyk") and self._is_larger(picture.size):
            picture = _in_rgb(picture)
        if picture.sampling is not None:
            return self._as_mask(picture, verdict)
        if not (verdict.is_lossy or is_photograph(picture, is_jpeg, verdict.has_telling_word)):
            return self._as_mask(picture, verdict)
        photograph = scaled(picture, self.short_side, is_photograph=True)
        if photograph.profile and amounts_to_srgb(photograph.profile):
            photograph = photograph._replace(profile=None)
        return _Subject(photograph, True, unscaled=None if is_jpeg or verdict.is_lossy else picture)

    def _copied(self, entry: Entry) -> Item:
        assert entry.open is not None
        notices = []
        if self.short_side and not self.naming.verdict(entry.name).is_exact:
            with contextlib.suppress(SmvqError), entry.open() as file, opened_image(file, entry.shown, None) as source:
                if self._is_larger(source.size):
                    notices.append(_UNSCALED)
        return Item(entry, Result("copied", self.name_of_copy(entry.name), None, notices))

    def read(self, entry: Entry) -> Item:
        try:
            picture = self._picture(entry) if self.new_name(entry.name) else None
            subject = picture and self._subject(picture, self.naming.verdict(entry.name))
        except NotAnImageError:
            if PurePosixPath(entry.name).suffix == ".tar":
                return copied(entry, "it is a tar file, and was copied; give it to pack by itself")
            return copied(entry)
        except FileError:
            raise
        except SmvqError as error:
            return copied(entry, f"it was copied as it is: {str(error).removeprefix(f'{entry.shown}: ')}")
        if subject is None:
            return self._copied(entry)
        return Item(entry, None, subject, (subject.unscaled or subject.picture).area)

    def _coded(self, verifier: Verifier, items: Sequence[Item]) -> list[_Coded]:
        """Every stream is decoded, which checks the exact ones and measures the others."""
        pictures = [item.content.picture for item in items]
        streams = verifier.codec.encode(pictures)
        decoded = verifier.decoded(pictures, streams, [item.entry.shown for item in items])
        exact = list(map(verifier.codec.is_exact, streams))
        errors = parallel_map(lambda k: None if exact[k] else _psnr(pictures[k], decoded[k]), range(len(items)))
        return list(map(_Coded, (item.content for item in items), streams, errors))

    def code(self, items: Sequence[Item]) -> list[Any]:
        photographs = {number: item for number, item in enumerate(items) if item.content.is_photograph}
        masks = {number: item for number, item in enumerate(items) if number not in photographs}
        coded: dict[int, _Coded | None] = {}
        for number, result in zip(photographs, self._coded(self.verifiers[0], list(photographs.values())), strict=True):
            coded[number], original = result, result.subject.unscaled
            if original and result.psnr is not None and is_harmed(result.psnr, self.lossy.options["quality"]):
                coded[number] = None
                if subject := self._as_mask(original, self.naming.verdict(items[number].entry.name)):
                    masks[number] = items[number]._replace(content=subject)
        coded.update(zip(masks, self._coded(self.verifiers[1], list(masks.values())), strict=True))
        return [coded[number] for number in range(len(items))]

    def finish(self, item: Item, coded: Any) -> Result:
        if coded is None:
            return Result("copied", item.entry.name, remarks=["masks"])
        (subject, stream, psnr), name = coded, item.entry.name
        remarks: list[Outcome] = ["masks"] if subject.is_taken_for_mask else []
        if subject.picture.metadata.original_size:
            remarks.append("scaled")
        elif len(stream) >= item.entry.size or (psnr is None and subject.picture.metadata.packed_from == "JPEG"):
            return Result(
                "copied", name, None, [text for text in subject.picture.notices if text == _UNSCALED], None, remarks
            )
        return Result(
            "exact" if psnr is None else "photographs", name + SUFFIX, stream, subject.picture.notices, psnr, remarks
        )
