"""What `pack` did with each file, so that neither `unpack` nor a second run has to guess. See docs/format.md.

A packed folder has a file for that. A packed tar file has notes in its members' headers, so its members stay the same.
"""

import copy
import hashlib
import json
import os
import posixpath
import tarfile
from collections.abc import Iterator
from functools import partial
from typing import IO, Any, NamedTuple

from smvq_torch.datasets.entries import SUFFIX
from smvq_torch.datasets.name_table import NameTable
from smvq_torch.errors import FileError

RECORD = ".smvq-record"  # during a run, each process adds its lines to this name with ".<rank>"
HEADER = b'{"smvq-torch record": 1}\n'
KINDS = STREAM, COPY, LINK, FOLDER = "stream", "copy", "link", "folder"
_MOST_LINE_BYTES = 1 << 20
_DIGEST_DIGITS = 16
_NOTE_START = "smvq-torch "


def file_digest(file: Any, prefix: str = "") -> str:
    """A short digest of `prefix` and then of an open file."""
    return hashlib.file_digest(file, partial(hashlib.sha256, prefix.encode())).hexdigest()[:_DIGEST_DIGITS]


class Line(NamedTuple):
    """One thing that `pack` wrote."""

    name: str
    kind: str
    source: str  # its name before it was packed, without the folders
    before: str = ""  # of a file, the digest of its settings and its old contents. Of a link, what it said.
    after: str = ""  # of a file, the digest of its contents, unless pack found it there. Of a link, what it says.

    @property
    def source_name(self) -> str:
        return posixpath.join(posixpath.dirname(self.name), self.source)

    def to_bytes(self) -> bytes:
        source = "" if self.source == _usual_source(self.name, self.kind) else self.source
        return json.dumps(self._replace(source=source), separators=(",", ":")).encode() + b"\n"


def _usual_source(name: str, kind: str) -> str:
    own = posixpath.basename(name)
    return own.removesuffix(SUFFIX) if kind == STREAM else own


def _parse(text: bytes) -> Line:
    """Read a line. Raises a ValueError if it is damaged, or if one of its names leads out of the tree."""
    fields = json.loads(text)
    if not isinstance(fields, list) or len(fields) != len(Line._fields):
        raise ValueError
    if not all(isinstance(field, str) for field in fields) or b"\0" in os.fsencode("".join(fields)):
        raise ValueError
    line = Line(*fields)
    line = line._replace(source=line.source or _usual_source(line.name, line.kind))
    parts = {*line.name.split("/"), line.source}
    if line.kind not in KINDS or parts & {"", ".", ".."} or "/" in line.source:
        raise ValueError
    return line


def is_record_name(name: str) -> bool:
    """Whether a name without folders is the record's, or that of one process's part of it."""
    return name == RECORD or (name.startswith(f"{RECORD}.") and name.removeprefix(f"{RECORD}.").isdigit())


class PackRecord:
    def __init__(self) -> None:
        self.lines = NameTable()

    def load(self, file: IO[bytes], shown: object, folder: str = "") -> None:
        """Add the lines of a record that lies in `folder`. A later line replaces an earlier one."""
        remedy = "upgrade smvq-torch if a later version wrote it, or else delete it"
        if not HEADER.startswith(file.readline(_MOST_LINE_BYTES)):
            raise FileError(f"{shown}: is no record that this version's pack writes; {remedy}")
        texts = iter(partial(file.readline, _MOST_LINE_BYTES), b"")
        for number, text in enumerate(texts, start=2):
            if not text.endswith(b"\n") and len(text) < _MOST_LINE_BYTES:  # the last line of a run that was killed
                continue
            try:
                line = _parse(text)
            except (ValueError, RecursionError):
                raise FileError(f"{shown}: line {number} of the record is damaged; {remedy}") from None
            self.add(line._replace(name=posixpath.join(folder, line.name)))

    def add(self, line: Line) -> None:
        self.lines.set(line.name, line[1:])

    def get(self, name: str) -> Line | None:
        fields = self.lines.get(name)
        return Line(name, *fields) if fields else None

    def remove(self, name: str) -> None:
        self.lines.remove(name)

    def in_order(self, backwards: bool = False) -> Iterator[Line]:
        return (Line(name, *fields) for name, fields in self.lines.items(backwards))


def note_of(member: tarfile.TarInfo) -> dict[str, Any]:
    """What `pack` noted in a member's header. It is empty if there is no sound note."""
    comment = member.pax_headers.get("comment", "")
    if not comment.startswith(_NOTE_START):
        return {}
    try:
        note = json.loads(comment.removeprefix(_NOTE_START))
    except (ValueError, RecursionError):
        return {}
    return note if isinstance(note, dict) else {}


def _with_comment(member: tarfile.TarInfo, comment: object) -> tarfile.TarInfo:
    member = copy.copy(member)
    headers = {key: value for key, value in member.pax_headers.items() if key != "comment"}
    if isinstance(comment, str):
        headers["comment"] = comment
    member.pax_headers = headers
    return member


def with_note(member: tarfile.TarInfo, note: dict[str, Any]) -> tarfile.TarInfo:
    """The member with a note, in a pax comment, which every reader skips. The note keeps the comment that it had."""
    if not note and not note_of(member):
        return member
    return _with_comment(member, _NOTE_START + json.dumps(note | {"comment": member.pax_headers.get("comment")}))


def without_note(member: tarfile.TarInfo) -> tarfile.TarInfo:
    note = note_of(member)
    return _with_comment(member, note.get("comment")) if note else member
