"""What passes between a tree and the work that is done on its files."""

import contextlib
import io
import os
import posixpath
import tarfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple, Protocol

from smvq_torch._inspection import stream_in
from smvq_torch.datasets.names import Links
from smvq_torch.datasets.report import Outcome

SUFFIX = ".smvq"
_PIECE = 1 << 20  # bytes compared at once


class Entry(NamedTuple):
    """A file of a folder, or a member of a tar file."""

    name: str  # within its tree, with / between the parts
    shown: str  # in messages
    size: int
    open: Callable[[], contextlib.AbstractContextManager[IO[bytes]]] | None  # None for all but plain files
    status: os.stat_result
    member: tarfile.TarInfo | None = None

    @property
    def header(self) -> tarfile.TarInfo:
        """Of one that is a member."""
        assert self.member is not None
        return self.member

    @property
    def normal_name(self) -> str:
        """A member's own may be such as ./a//b."""
        return posixpath.normpath(self.name)


class Source(Protocol):
    """A folder or a tar file. Its names are normalised."""

    @property
    def path(self) -> Path: ...

    @property
    def links(self) -> Links: ...

    def has(self, name: str) -> bool: ...

    def may_rename(self, name: str, new_name: str) -> bool:
        """Not if the new name is taken or too long, or if a link that cannot follow leads to the old one."""

    def names(self) -> Iterator[str]: ...

    def files_named(self, is_wanted: Callable[[str], bool]) -> Iterator[Entry]:
        """The plain files whose names pass the test."""


class Result(NamedTuple):
    outcome: Outcome
    name: str
    data: bytes | None = None  # None copies the entry
    notices: Sequence[str] = ()
    psnr: float | None = None
    remarks: Sequence[Outcome] = ()  # further counts of the report that it adds to


class Item(NamedTuple):
    """An entry that has been read. Until it has a result, it waits for the codec."""

    entry: Entry
    result: Result | None = None
    content: Any = None
    pixels: int = 0


def stream_of(entry: Entry) -> bytes:
    """A plain file's bytes, or only its start if it is no stream."""
    assert entry.open is not None
    with entry.open() as file:
        return stream_in(file)


def holds(file: IO[bytes], entry: Entry, result: Result) -> bool:
    """Whether an open file has the very contents that this result stands for."""
    assert entry.open is not None
    with entry.open() if result.data is None else io.BytesIO(result.data) as wanted:
        while piece := wanted.read(_PIECE):
            if file.read(len(piece)) != piece:
                return False
    return not file.read(1)


def copied(entry: Entry, *notices: str) -> Item:
    return Item(entry, Result("copied", entry.name, None, notices))


class Converter(Protocol):
    def new_name(self, name: str) -> str | None:
        """The one that a file gets if it is converted, or None if it must stay as it is."""

    def read(self, entry: Entry) -> Item:
        """Runs on several threads."""

    def code(self, items: Sequence[Item]) -> list[Any]:
        """Runs the codec on a batch."""

    def finish(self, item: Item, coded: Any) -> Result:
        """Runs on several threads."""
