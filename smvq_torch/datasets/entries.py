"""What passes between a tree and the work that is done on its files."""

import contextlib
import os
import tarfile
from collections.abc import Callable, Sequence
from typing import IO, Any, NamedTuple, Protocol

from smvq_torch._inspection import stream_in
from smvq_torch.datasets.report import Outcome

SUFFIX = ".smvq"


class Entry(NamedTuple):
    """A file of a folder, or a member of a tar file."""

    name: str  # within its tree, with / between the parts
    shown: str  # in messages
    size: int
    open: Callable[[], contextlib.AbstractContextManager[IO[bytes]]] | None  # None for all but plain files
    status: os.stat_result
    member: tarfile.TarInfo | None = None
    keeps_name: bool = False  # its other name is taken, or a link in a tar file leads to it


class Result(NamedTuple):
    outcome: Outcome
    name: str
    data: bytes | None = None  # None copies the entry
    notices: Sequence[str] = ()
    psnr: float | None = None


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


def copied(entry: Entry, *notices: str) -> Item:
    return Item(entry, Result("copied", entry.name, None, notices))


class Converter(Protocol):
    def other_name(self, name: str) -> str:
        """The one that a file gets if it is converted."""

    def fits(self, entry: Entry, name: str, start: Callable[[], bytes]) -> bool:
        """Whether an output with this name has the header that this run would write. `start` reads it."""

    def read(self, entry: Entry) -> Item:
        """Runs on several threads."""

    def code(self, items: Sequence[Item]) -> list[Any]:
        """Runs the codec on a batch."""

    def finish(self, item: Item, coded: Any) -> Result:
        """Runs on several threads."""
