"""What `encode_files` and `decode_files` do with one file."""

import contextlib
import json
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, Protocol

from smvq_torch._inspection import read_stream, stream_in
from smvq_torch._runtime.files import is_special, read_file
from smvq_torch.api import create_codec, decode_pictures
from smvq_torch.bitstream import container
from smvq_torch.bitstream.metadata import Metadata
from smvq_torch.codec import Codec
from smvq_torch.datasets.entries import SUFFIX, Converter, Entry, Item, Result, stream_of
from smvq_torch.datasets.report import Minor, Outcome
from smvq_torch.datasets.verification import Verifier, holds_exactly
from smvq_torch.errors import FileError, SmvqError
from smvq_torch.images.io import is_image_file, read_open_file
from smvq_torch.images.writing import file_bytes, png_holds, target_of
from smvq_torch.registry import METHODS

# Text that tools add by themselves.
_ROUTINE_KEYWORD = re.compile(r"software|source|creation time|signature|(date|png|icc):.*", re.IGNORECASE)
# The first bytes of every stream, and of every stream of `lossless`.
_STARTS = [container.MAGIC + bytes([version]) for version in range(1, container.VERSION + 1)]
_LOSSLESS_STARTS = [start + bytes([METHODS["lossless"].number]) for start in _STARTS]


class Transcoder(Converter, Protocol):
    settings: str  # all that an output depends on, beside its source's contents

    def suffix_for(self, path: Path) -> str:
        """The suffix of the file which this one becomes."""

    def is_wanted(self, path: Path) -> bool:
        """Whether a file is input, by its name or its first bytes."""


def _result(entry: Entry, data: bytes, stream: bytes, notices: Sequence[str]) -> Result:
    """The result that writes `data`. Its figures are those of `stream`, which is the output or the input."""
    header = container.unpack(stream)
    outcome: Outcome = "exact" if holds_exactly(header) else "photographs"
    bpp = 8 * len(stream) / (header.width * header.height)
    figures = {"width": header.width, "height": header.height, "bytes": len(stream), "bpp": bpp}
    return Result(outcome, entry.name, data, notices, figures=figures)


def private_notices(metadata: Metadata) -> list[str]:
    """A notice for each kind of metadata that only --keep-metadata keeps."""
    is_routine = all(_ROUTINE_KEYWORD.fullmatch(keyword) for keyword, _ in metadata.text)
    notices: list[str] = []
    for name in metadata.private():
        if name == "text" and is_routine:
            notices.append(Minor("its text, on how the file was made, was left out; --keep-metadata keeps it"))
        else:
            notices.append(f"its {name} was left out; --keep-metadata keeps it")
    return notices


class FileEncoder(Transcoder):
    def __init__(self, method: str, options: dict[str, Any], verifies: bool) -> None:
        self.options = options  # of `create_codec`
        self.codec: Codec[Any] = create_codec(method, **options)
        self.verifier = Verifier(self.codec) if verifies else None
        self.is_fast_by_default = bool(self.codec.options.get("fast_decode")) and options.get("fast_decode") is None
        model = self.codec.model_hash.hex()
        self.settings = json.dumps(
            [method, self.codec.options, model, self.codec.keep_metadata, self.is_fast_by_default]
        )

    def suffix_for(self, path: Path) -> str:
        return SUFFIX

    def is_wanted(self, path: Path) -> bool:
        return is_image_file(path)

    def is_from_version_1_2(self, entry: Entry, name: str, file: IO[bytes]) -> bool:
        """That version had `fast_decode` off by default."""
        if not self.is_fast_by_default:
            return False
        stream = stream_in(file)
        numbers = self.codec.method.to_numbers(self.codec.options | {"fast_decode": None})
        options: dict[str, Any] = self.options | {"fast_decode": False}
        with contextlib.suppress(SmvqError):
            if container.unpack(stream).options == numbers:
                old_codec = create_codec(self.codec.method.name, **options)
                return old_codec.encode([self.read(entry).content]) == [stream]
        return False

    def read(self, entry: Entry) -> Item:
        with entry.open() as file:
            picture = read_open_file(file, entry.shown, self.codec.max_pixels, self.codec.exact)
            size = file.seek(0, os.SEEK_END)
        return Item(entry._replace(size=size), content=picture, pixels=picture.area)

    def code(self, items: Sequence[Item]) -> list[Any]:
        pictures = [item.content for item in items]
        streams = self.codec.encode(pictures)
        if self.verifier:
            self.verifier.decoded(pictures, streams, [item.entry.shown for item in items])
        coded = []
        for picture, stream in zip(pictures, streams, strict=True):
            left_out = [] if self.codec.keep_metadata else private_notices(picture.metadata)
            coded.append((stream, [*picture.notices, *left_out, *self.codec.notices(picture, stream)]))
        return coded

    def finish(self, entry: Entry, coded: Any) -> Result:
        stream, notices = coded
        if len(stream) > entry.size:
            sizes = f"{len(stream):,} bytes against {entry.size:,}"
            notices.append(f"the output is larger than the input ({sizes}); keep the input")
        return _result(entry, stream, stream, notices)


class FileDecoder(Transcoder):
    def __init__(self, quality: int | None, **options: Any) -> None:
        self.quality = quality
        self.options = options  # of `decode_pictures`
        self.settings = json.dumps([quality, options["fast"]])

    def suffix_for(self, path: Path) -> str:
        with contextlib.suppress(SmvqError):
            if not is_special(path) and read_file(path, len(_LOSSLESS_STARTS[0])) in _LOSSLESS_STARTS:
                stream = container.unpack(read_stream(path))
                return ".png" if png_holds(stream.sampling, stream.channels) else ".tif"
        return ".png"

    def is_wanted(self, path: Path) -> bool:
        if is_special(path) or path.name.startswith("._"):
            return False
        with contextlib.suppress(FileError):
            return path.suffix.lower() == SUFFIX or read_file(path, len(_STARTS[0])) in _STARTS
        return False

    def read(self, entry: Entry) -> Item:
        data = stream_of(entry)
        stream = container.unpack(data)
        container.check_stream_size(stream, self.options["max_pixels"])
        target_of(entry.name, self.quality)  # which refuses an unknown format
        return Item(entry._replace(size=len(data)), content=data, pixels=stream.width * stream.height)

    def code(self, items: Sequence[Item]) -> list[Any]:
        streams = [item.content for item in items]
        return list(zip(streams, decode_pictures(streams, **self.options), strict=True))

    def finish(self, entry: Entry, coded: Any) -> Result:
        stream, picture = coded
        data, notices = file_bytes(Path(entry.name), picture, self.quality)
        return _result(entry, data, stream, notices)
