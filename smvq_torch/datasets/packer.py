"""Decides for each file whether it is coded as a photograph, coded exactly or copied, and codes it."""

import contextlib
import io
import json
import math
import shlex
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
from smvq_torch.datasets.entries import SUFFIX, Converter, Entry, Item, Result, copied, holds
from smvq_torch.datasets.masks import is_harmed, is_photograph
from smvq_torch.datasets.name_rules import NameRules, Verdict
from smvq_torch.datasets.record import is_record_name
from smvq_torch.datasets.report import Outcome
from smvq_torch.datasets.scaling import scaled, scaled_size
from smvq_torch.datasets.transcoders import private_notices
from smvq_torch.datasets.verification import Verifier, same_samples
from smvq_torch.errors import FileError, NotAnImageError, SmvqError
from smvq_torch.images import exif
from smvq_torch.images.io import opened_image
from smvq_torch.images.notices import Loss
from smvq_torch.images.picture import Picture
from smvq_torch.images.pillow import ordinary, to_pillow
from smvq_torch.images.profiles import amounts_to_srgb
from smvq_torch.images.raster import Raster
from smvq_torch.images.tiff import Tiff
from smvq_torch.images.writing import Target, picture_bytes

# Those that `unpack` can write again. TGA has no signature, so any file might pass for one.
FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "AVIF", "BMP", "PPM", "JPEG2000", "GIF", "QOI")
_ROWS = 256  # compared at once
_UNSCALED = "it keeps its size, since it must be copied"
_SCALED_AS_MASK = (
    "no name says that it is a mask, but it was scaled as one, by nearest neighbour, which can drop thin lines; "
    "--lossy scales it as a photograph, and --exact keeps its size"
)


class _Subject(NamedTuple):
    """A picture, with what was decided about it."""

    picture: Picture  # as it will be coded
    is_photograph: bool
    is_taken_for_mask: bool = False  # by its name or its looks, and not by its kind of samples
    unscaled: Picture | None = None  # of a photograph that may yet prove to be none
    doubt: str | None = None  # a notice, where its name and its looks do not agree


class _Coded(NamedTuple):
    subject: _Subject
    stream: bytes
    psnr: float | None  # None if it is exact


def _psnr(source: Picture, decoded: Picture) -> float:
    original, back = as_array(source.pixels), as_array(decoded.pixels)
    error = 0
    for top in range(0, original.shape[1], _ROWS):
        difference = original[:, top : top + _ROWS].astype(np.int32) - back[:, top : top + _ROWS]
        error += int(np.square(difference).sum(dtype=np.int64))
    return 10 * math.log10(255**2 * original.size / max(error, 1))


def _can_be_restored(picture: Picture) -> bool:
    """Whether a picture's old format, as we write it, gives these very samples back."""
    kind = picture.metadata.packed_from
    if kind == "PNG":
        return True
    if kind == "JPEG":
        return False
    with contextlib.suppress(SmvqError):
        data, _ = picture_bytes(picture, Target(kind))
        ample_limit = max(picture.pixels.numel() * 4, 1)  # the picture has passed the user's limit already
        with opened_image(io.BytesIO(data), "", ample_limit) as source:
            return same_samples(picture, source.read(exact=True).exact())
    return False


def _in_rgb(picture: Picture) -> Picture:
    """Convert a CMYK photograph, as loaders do."""
    raster = Raster.interleaved(np.array(to_pillow(picture).convert("RGB")))
    return raster._replace(metadata=picture.metadata, notices=(*picture.notices, "CMYK was converted to RGB")).exact()


def _conflict(pattern: str, outcome: str) -> str:
    """The notice for a picture whose name says mask, and which looks like a photograph."""
    pattern = shlex.quote(pattern)
    return (
        f"its name says that it is a mask, but it looks like a photograph, and was taken for {outcome}; "
        f"settle that with --lossy {pattern} or --exact {pattern}"
    )


class Packer(Converter):
    """The converter of `pack`. Both its codecs must keep whatever metadata they are given."""

    def __init__(
        self, rules: NameRules, lossy: Codec[Any], lossless: Codec[Any], keep_metadata: bool, short_side: int | None
    ) -> None:
        self.rules = rules
        self.lossy = lossy
        self.lossless = lossless
        self.keep_metadata = keep_metadata
        self.short_side = short_side
        self.lossy_verifier = Verifier(lossy)
        self.lossless_verifier = Verifier(lossless)

    def new_name(self, name: str) -> str | None:
        """The name of a file's stream, or None if the file must be copied."""
        is_reserved = self.name_of_copy(name) != name
        return name + SUFFIX if self.rules.source.may_rename(name, name + SUFFIX) and not is_reserved else None

    def name_of_copy(self, name: str) -> str:
        """The name of a file's copy: its own, unless a packed folder's record needs that."""
        source = self.rules.source
        return f"_{name}" if is_record_name(name) and source.path.is_dir() and not source.has(f"_{name}") else name

    def _settings(self, *more: object) -> str:
        return json.dumps([self.lossy.options, self.lossy.model_hash.hex(), self.keep_metadata, self.short_side, *more])

    def settings_for(self, name: str) -> str:
        """All that a file's output depends on, beside its contents."""
        verdict = [bool(field) for field in self.rules.verdict(name)]
        must_be_copied = self.new_name(name) is None
        return self._settings(verdict, must_be_copied)

    def settings_for_all(self) -> str:
        """All that a packed tar file depends on, beside its source's contents."""
        rules = self.rules
        return self._settings(rules.exact, rules.lossy, rules.says_all_are_masks, sorted(rules.own_names))

    def is_from_version_1_2(self, entry: Entry, name: str, file: IO[bytes]) -> bool:
        """That version took more pictures for masks. So an exact output counts, unless an option asks for less."""
        if self.short_side or self.rules.verdict(entry.name).is_lossy:
            return False
        if name == entry.name:
            return holds(file, entry)
        data = stream_in(file)
        with contextlib.suppress(SmvqError):
            if name == self.new_name(entry.name) and container.unpack(data).method == self.lossless.method.number:
                picture = self._picture(entry)
                return picture is not None and self.lossless.encode([picture]) == [data]
        return False

    def _prepared(self, raster: Raster, kind: str) -> Picture:
        """The picture with the metadata that its stream keeps. It is not turned, and keeps the tag that turns it."""
        metadata = raster.metadata
        notices = list(raster.notices)
        if not self.keep_metadata:
            notices += private_notices(metadata)
            metadata = metadata.public()
        if raster.orientation != exif.UPRIGHT and not metadata.exif:
            metadata = metadata._replace(exif=exif.only_orientation(raster.orientation))
        return raster._replace(metadata=metadata._replace(packed_from=kind), notices=tuple(notices)).exact()

    def _picture(self, entry: Entry) -> Picture | None:
        """Read a picture. Returns None if a stream would lose some of the file."""
        with entry.open() as file, opened_image(file, entry.shown, self.lossy.max_pixels) as source:
            kind = source.format or ""
            if kind not in FORMATS:
                return None
            raster = source.read(exact=True)
            # Loaders disagree on whether a TIFF's tag turns it.
            is_turned = isinstance(source, Tiff) and source.orientation != 1
            if is_turned or raster.metadata.georeference or any(isinstance(notice, Loss) for notice in raster.notices):
                return None
            return self._prepared(raster, kind)

    def _is_larger(self, size: tuple[int, int]) -> bool:
        return scaled_size(size, self.short_side) != size

    def _as_mask(self, picture: Picture, verdict: Verdict, doubt: str | None = None) -> _Subject | None:
        """Prepare a picture to be coded exactly. Returns None if it is better copied."""
        is_guess = picture.sampling is None and not verdict.is_exact
        if self._is_larger(picture.size) and not verdict.is_exact:
            picture = scaled(picture, self.short_side, is_photograph=False)
            if not verdict.mask_pattern:
                doubt = _SCALED_AS_MASK
        elif not _can_be_restored(picture):
            return None
        return _Subject(picture, is_photograph=False, is_taken_for_mask=is_guess, doubt=doubt)

    def _as_photograph(self, picture: Picture) -> _Subject:
        """Prepare a photograph. Samples that the lossy codec cannot hold are scaled alike, and then kept exactly."""
        if picture.sampling and picture.sampling.space in ("palette", "bilevel"):
            picture = ordinary(picture)
        picture = scaled(picture, self.short_side, is_photograph=True)
        if picture.profile and amounts_to_srgb(picture.profile):
            picture = picture._replace(profile=None)
        return _Subject(picture, is_photograph=picture.sampling is None)

    def _subject(self, picture: Picture, verdict: Verdict) -> _Subject | None:
        """Decide what a picture is: by an option, or else by its looks. A name can make a mask of all but a JPEG."""
        is_jpeg = picture.metadata.packed_from == "JPEG"
        is_scaled = self._is_larger(picture.size)
        if verdict.is_exact:
            return self._as_mask(picture, verdict)
        if is_jpeg and picture.sampling == Sampling("cmyk") and is_scaled:
            picture = _in_rgb(picture)
        if verdict.is_lossy and (is_scaled or picture.sampling is None):
            return self._as_photograph(picture)
        if not is_photograph(picture, is_jpeg):
            return self._as_mask(picture, verdict)
        if not verdict.mask_pattern:
            return self._as_photograph(picture)._replace(unscaled=None if is_jpeg else picture)
        if is_jpeg:
            return self._as_photograph(picture)._replace(doubt=_conflict(verdict.mask_pattern, "a photograph"))
        return self._as_mask(picture, verdict, doubt=_conflict(verdict.mask_pattern, "a mask"))

    def _copied(self, entry: Entry) -> Item:
        """Copy a picture, with a notice if it should have been scaled."""
        notices = []
        if self.short_side and not self.rules.verdict(entry.name).is_exact:
            with (
                contextlib.suppress(SmvqError),
                entry.open() as file,
                opened_image(file, entry.shown, max_pixels=None) as source,
            ):
                if self._is_larger(source.size):
                    notices.append(_UNSCALED)
        return Item(entry, Result("copied", self.name_of_copy(entry.name), notices=notices))

    def read(self, entry: Entry) -> Item:
        try:
            picture = self._picture(entry) if self.new_name(entry.name) else None
            subject = self._subject(picture, self.rules.verdict(entry.name)) if picture else None
        except NotAnImageError:
            if PurePosixPath(entry.name).suffix == ".tar":
                return copied(entry, "it is a tar file, and was copied; give it to pack by itself")
            return copied(entry)
        except FileError:
            raise
        except SmvqError as error:
            cause = str(error).removeprefix(f"{entry.shown}: ")
            return copied(entry, f"it was copied as it is: {cause}")
        if subject is None:
            return self._copied(entry)
        return Item(entry, content=subject, pixels=(subject.unscaled or subject.picture).area)

    def _coded(self, verifier: Verifier, items: dict[int, Item]) -> dict[int, _Coded]:
        """Code items, which go by their number in the batch. Decoding checks exact streams and measures the others."""
        subjects = [item.content for item in items.values()]
        pictures = [subject.picture for subject in subjects]
        streams = verifier.codec.encode(pictures)
        decoded = verifier.decoded(pictures, streams, [item.entry.shown for item in items.values()])

        def measured(k: int) -> _Coded:
            psnr = None if verifier.codec.is_exact(streams[k]) else _psnr(pictures[k], decoded[k])
            return _Coded(subjects[k], streams[k], psnr)

        return dict(zip(items, parallel_map(measured, range(len(items))), strict=True))

    def code(self, items: Sequence[Item]) -> list[Any]:
        """A picture that loss harms too much is taken for a mask after all. It gets None if it is then copied."""
        photographs = {number: item for number, item in enumerate(items) if item.content.is_photograph}
        masks = {number: item for number, item in enumerate(items) if not item.content.is_photograph}
        coded = self._coded(self.lossy_verifier, photographs)
        for number, item in photographs.items():
            original = item.content.unscaled
            psnr = coded[number].psnr
            if original and psnr is not None and is_harmed(psnr, self.lossy.options["quality"]):
                del coded[number]
                subject = self._as_mask(original, self.rules.verdict(item.entry.name))
                if subject:
                    masks[number] = item._replace(content=subject)
        coded |= self._coded(self.lossless_verifier, masks)
        return [coded.get(number) for number in range(len(items))]

    def finish(self, entry: Entry, coded: Any) -> Result:
        if coded is None:
            return Result("copied", entry.name, remarks=["masks"])
        subject, stream, psnr = coded
        metadata = subject.picture.metadata
        doubts = [subject.doubt] if subject.doubt else []
        remarks: list[Outcome] = ["masks"] if subject.is_taken_for_mask else []
        if metadata.original_size:
            remarks.append("scaled")
        elif len(stream) >= entry.size or (psnr is None and metadata.packed_from == "JPEG"):
            return Result("copied", entry.name, notices=doubts, remarks=remarks)
        outcome: Outcome = "exact" if psnr is None else "photographs"
        notices = [*subject.picture.notices, *doubts]
        return Result(outcome, entry.name + SUFFIX, stream, notices=notices, psnr=psnr, remarks=remarks)
