"""Turns the streams that `pack` wrote back into files of their old formats, and copies all else."""

import posixpath
from collections.abc import Sequence
from typing import Any

from smvq_torch.api import decode_pictures
from smvq_torch.bitstream import container
from smvq_torch.datasets.entries import SUFFIX, Converter, Entry, EntrySource, Item, Result, copied, stream_of
from smvq_torch.datasets.packer import FORMATS
from smvq_torch.datasets.record import COPY, LINK, Line, PackRecord, is_record_name, note_of
from smvq_torch.datasets.verification import holds_exactly
from smvq_torch.errors import StreamError
from smvq_torch.images.writing import BARE_SUFFIXES, HIGH_QUALITY, Target, picture_bytes

_JPEG_SUFFIXES = (".jpg", ".jpeg", ".jpe", ".jfif")
_SECOND_LOSS = f"writing it as a JPEG loses more detail, at quality {HIGH_QUALITY}; --png avoids that"
_PNG_NAME_TAKEN = f"another file has the name that --png would give it, so it is a JPEG, at quality {HIGH_QUALITY}"


class Unpacker(Converter):
    """The converter of `unpack`. Where no record says what a file is, as in a set of version 1.2, its header does."""

    def __init__(self, source: EntrySource, png: bool, **settings: Any) -> None:
        self.source = source
        self.png = png
        self.settings = settings  # those of `decode_pictures`
        self.record = PackRecord()
        self.record_files = set[str]()
        found = source.files_named(lambda name: is_record_name(posixpath.basename(name)))
        outermost_first = sorted(found, key=lambda entry: (entry.normal_name.count("/"), entry.name))
        for entry in outermost_first:
            if not self._is_copy(entry):  # a packed set may lie inside another
                with entry.open() as file:
                    self.record.load(file, entry.shown, posixpath.dirname(entry.normal_name))
                self.record_files.add(entry.normal_name)

    def _is_recorded_copy(self, name: str) -> bool:
        line = self.record.get(posixpath.normpath(name))
        return line is not None and line.kind == COPY

    def _is_copy(self, entry: Entry) -> bool:
        is_noted = entry.member is not None and bool(note_of(entry.member).get("copied"))
        return is_noted or self._is_recorded_copy(entry.name)

    def _is_free(self, name: str) -> bool:
        """Whether no other file has this name, or will get it back."""
        is_claimed = self.source.has(name + SUFFIX) and not self._is_recorded_copy(name + SUFFIX)
        return not self.source.has(name) and not is_claimed

    def new_name(self, name: str) -> str | None:
        """The name that a stream is unpacked to, or None if it keeps its own."""
        line = self.record.get(posixpath.normpath(name))
        old = name.removesuffix(SUFFIX)
        if old == name or posixpath.basename(old) in ("", ".", "..") or self.source.has(old):
            return None
        if line and line.source != posixpath.basename(old):
            return None
        is_jpeg = old.lower().endswith(_JPEG_SUFFIXES)
        return f"{old}.png" if self.png and is_jpeg and self._is_free(f"{old}.png") else old

    def line_of_link(self, name: str, text: str, target: str) -> Line | None:
        """The record's line for a link, unless the link has changed since, or its target is now called .png."""
        line = self.record.get(name)
        if line is None or line.kind != LINK or line.after != text:
            return None
        becomes_png = self.new_name(target) == target.removesuffix(SUFFIX) + ".png"
        return None if becomes_png else line

    def read(self, entry: Entry) -> Item:
        line = self.record.get(entry.normal_name)
        if line and line.kind == COPY:
            return Item(entry, Result("copied", posixpath.join(posixpath.dirname(entry.name), line.source)))
        if self._is_copy(entry) or not entry.name.endswith(SUFFIX) or posixpath.basename(entry.name) == SUFFIX:
            return copied(entry)
        data = stream_of(entry)
        if data and not data.startswith(container.MAGIC) and not line:
            return copied(entry, "it is no stream, and was copied as it is")
        stream = container.unpack(data)
        if not stream.metadata.packed_from:
            return copied(entry)
        if stream.metadata.packed_from not in FORMATS:
            raise StreamError("it was packed from a format that this version cannot write; upgrade smvq-torch")
        if self.new_name(entry.name) is None:
            return copied(entry, "another file has its old name, so it was copied as it is")
        container.check_stream_size(stream, self.settings["max_pixels"])
        return Item(entry, content=(data, holds_exactly(stream)), pixels=stream.width * stream.height)

    def code(self, items: Sequence[Item]) -> list[Any]:
        streams, exact = zip(*(item.content for item in items), strict=True)
        return list(zip(decode_pictures(list(streams), **self.settings), exact, strict=True))

    def finish(self, entry: Entry, coded: Any) -> Result:
        picture, is_exact = coded
        old = entry.name.removesuffix(SUFFIX)
        name = self.new_name(entry.name) or old
        kind = picture.metadata.packed_from
        notices = []
        if self.png and name == old and old.lower().endswith(_JPEG_SUFFIXES):
            if kind == "JPEG":
                notices.append(_PNG_NAME_TAKEN)
        elif self.png and (kind == "JPEG" or name != old) and not picture.sampling:
            kind = "PNG"
        elif kind == "JPEG":
            notices.append(_SECOND_LOSS)
        if picture.metadata.original_size:
            notices.append("pack scaled it down from {}×{}, and it stays so".format(*picture.metadata.original_size))
        quality = HIGH_QUALITY if kind == "JPEG" else None
        is_bare = name.lower().endswith(BARE_SUFFIXES)
        data, losses = picture_bytes(picture, Target(kind, quality, is_bare))
        return Result("exact" if is_exact else "photographs", name, data, notices + losses)
