"""What passes between a tree and the work that is done on its files."""

import contextlib
import io
import os
import posixpath
import stat
import tarfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple, Protocol

from smvq_torch._inspection import stream_in
from smvq_torch.datasets.links import Links
from smvq_torch.datasets.report import Outcome

SUFFIX = ".smvq"
_PIECE = 1 << 20  # bytes compared at once


class Entry(NamedTuple):
    """A file of a folder, a member of a tar file, or an input of `encode_files` or `decode_files`."""

    name: str  # within its tree, with / between the parts. Without a tree, the path of its output.
    shown: str  # in messages
    size: int
    opener: Callable[[], contextlib.AbstractContextManager[IO[bytes]]] | None  # None for all but plain files
    status: os.stat_result = os.stat_result([0] * 10)
    member: tarfile.TarInfo | None = None

    def open(self) -> contextlib.AbstractContextManager[IO[bytes]]:
        assert self.opener is not None
        return self.opener()

    @property
    def header(self) -> tarfile.TarInfo:
        """The tar header of an entry that is known to be a member."""
        assert self.member is not None
        return self.member

    @property
    def is_file(self) -> bool:
        return self.opener is not None

    @property
    def is_folder(self) -> bool:
        return stat.S_ISDIR(self.status.st_mode)

    @property
    def is_link(self) -> bool:
        return stat.S_ISLNK(self.status.st_mode)

    @property
    def normal_name(self) -> str:
        """The name in its shortest form. A member's own may be such as ./a//b."""
        return posixpath.normpath(self.name)


class EntrySource(Protocol):
    """A folder or a tar file. Its names are normalised."""

    @property
    def path(self) -> Path: ...

    @property
    def links(self) -> Links: ...

    def has(self, name: str) -> bool: ...

    def may_rename(self, name: str, new_name: str) -> bool:
        """Whether the new name is free and short enough, and every link to the old one can follow it."""

    def names(self) -> Iterator[str]: ...

    def files_named(self, is_wanted: Callable[[str], bool]) -> Iterator[Entry]:
        """The plain files whose names pass the test."""


class Result(NamedTuple):
    """What is to be written for an entry, and what the report says of it."""

    outcome: Outcome
    name: str
    data: bytes | None = None  # None copies the entry
    notices: Sequence[str] = ()
    psnr: float | None = None
    remarks: Sequence[Outcome] = ()  # further counts of the report that it adds to
    figures: dict[str, Any] | None = None  # for the report's list of the files written

    def size(self, entry: Entry) -> int:
        return entry.size if self.data is None else len(self.data)

    def open(self, entry: Entry) -> contextlib.AbstractContextManager[IO[bytes]]:
        return entry.open() if self.data is None else io.BytesIO(self.data)


class Item(NamedTuple):
    """An entry that has been read. Until it has a result, it waits for the codec."""

    entry: Entry
    result: Result | None = None
    content: Any = None
    pixels: int = 0


def stream_of(entry: Entry) -> bytes:
    """A plain file's bytes, or only its start if it is no stream."""
    with entry.open() as file:
        return stream_in(file)


def holds(file: IO[bytes], entry: Entry, result: Result | None = None) -> bool:
    """Whether an open file has the very contents of the entry's result, or without one, of the entry."""
    with result.open(entry) if result else entry.open() as wanted:
        while piece := wanted.read(_PIECE):
            if file.read(len(piece)) != piece:
                return False
    return not file.read(1)


def copied(entry: Entry, *notices: str) -> Item:
    return Item(entry, Result("copied", entry.name, notices=notices))


class Converter(Protocol):
    def read(self, entry: Entry) -> Item:
        """Read an entry, on any thread."""

    def code(self, items: Sequence[Item]) -> list[Any]:
        """Run the codec on a batch."""

    def finish(self, entry: Entry, coded: Any) -> Result:
        """Make an output of what `code` gave, on any thread."""

    def is_from_version_1_2(self, entry: Entry, name: str, file: IO[bytes]) -> bool:
        """Whether an output holds what that version's defaults made of the entry, which still counts as done."""
        return False


class Writer(Protocol):
    def write(self, entry: Entry, result: Result) -> bool:
        """Write a result. Returns False if the output holds it already."""
