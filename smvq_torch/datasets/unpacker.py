"""Turns the streams that `pack` wrote back into files of their old formats, and copies all else."""

from collections.abc import Callable, Sequence
from pathlib import PurePosixPath
from typing import Any

from smvq_torch.api import decode_pictures
from smvq_torch.bitstream import container
from smvq_torch.datasets.entries import SUFFIX, Entry, Item, Result, copied, stream_of
from smvq_torch.datasets.packer import FORMATS
from smvq_torch.datasets.verification import holds_exactly
from smvq_torch.errors import StreamError
from smvq_torch.images.writing import BARE_SUFFIXES, HIGH_QUALITY, Target, picture_bytes

_JPEG_SUFFIXES = (".jpg", ".jpeg", ".jpe", ".jfif")
_SECOND_LOSS = f"writing it as a JPEG loses more detail, at quality {HIGH_QUALITY}; --png avoids that"


class Unpacker:
    """See `entries.Converter`."""

    def __init__(self, png: bool, **settings: Any) -> None:
        self.png, self.settings = png, settings  # of `decode_pictures`

    def other_name(self, name: str) -> str:
        if not name.endswith(SUFFIX) or PurePosixPath(name).name == SUFFIX:
            return name
        old = name.removesuffix(SUFFIX)
        return old + ".png" * (self.png and old.lower().endswith(_JPEG_SUFFIXES))

    def fits(self, entry: Entry, name: str, start: Callable[[], bytes]) -> bool:
        return True

    def read(self, entry: Entry) -> Item:
        """A stream that was in the data set before it was packed does not say where it came from."""
        if self.other_name(entry.name) == entry.name:
            return copied(entry)
        data = stream_of(entry)
        if data and not data.startswith(container.MAGIC):
            return copied(entry, "it is no stream, and was copied as it is")
        stream = container.unpack(data)
        if not stream.metadata.packed_from:
            return copied(entry)
        if stream.metadata.packed_from not in FORMATS:
            raise StreamError("it was packed from a format that this version cannot write; upgrade smvq-torch")
        if entry.keeps_name:
            return copied(entry, "another file has its old name, so it was copied as it is")
        container.check_stream_size(stream, self.settings["max_pixels"])
        return Item(entry, None, (data, holds_exactly(stream)), stream.width * stream.height)

    def code(self, items: Sequence[Item]) -> list[Any]:
        return decode_pictures([item.content[0] for item in items], **self.settings)

    def finish(self, item: Item, coded: Any) -> Result:
        name, kind = self.other_name(item.entry.name), coded.metadata.packed_from
        if self.png and (kind == "JPEG" or name != item.entry.name.removesuffix(SUFFIX)) and not coded.sampling:
            kind = "PNG"
        target = Target(kind, HIGH_QUALITY if kind == "JPEG" else None, name.lower().endswith(BARE_SUFFIXES))
        data, notices = picture_bytes(coded, target)
        return Result(
            "exact" if item.content[1] else "photographs", name, data, [_SECOND_LOSS] * (kind == "JPEG") + notices
        )
