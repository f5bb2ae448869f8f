"""A tar file as the source of entries, and as the place where results go. Neither holds all members in memory."""

import bz2
import contextlib
import copy
import gzip
import io
import itertools
import lzma
import os
import posixpath
import shutil
import stat
import tarfile
import tempfile
import weakref
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

from smvq_torch._runtime.files import MOST_DEPTH, explained, new_file, remove_leftovers
from smvq_torch.datasets.entries import Entry, Result
from smvq_torch.datasets.links import Links, folders_above
from smvq_torch.datasets.name_table import NameTable
from smvq_torch.errors import FileError

_READERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open, b"\xfd7z": lzma.open}
_GZIP = partial(gzip.GzipFile, "", "wb", 6, mtime=0)  # with no name and no time, so that each run gives the same bytes
_WRITERS: dict[str, Callable[[IO[bytes]], Any]] = {
    ".tar": contextlib.nullcontext,
    **dict.fromkeys((".gz", ".tgz"), _GZIP),
    **dict.fromkeys((".bz2", ".tbz", ".tbz2"), partial(bz2.open, mode="wb")),
    **dict.fromkeys((".xz", ".txz"), partial(lzma.open, mode="wb")),
}
_UNWRITTEN = (".zst", ".zstd", ".tzst", ".lz4", ".lz", ".lzma", ".tlz", ".lzo", ".br", ".z", ".zip", ".7z", ".rar")
_DAMAGE = (
    tarfile.TarError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    ValueError,
    OverflowError,
    IndexError,
    RecursionError,
)
_MOST_HEADER_BYTES = _MOST_IN_MEMORY = 1 << 20
_MOST_SPARSE_BYTES = 1 << 28
_LATEST = 1 << 33  # seconds: a time further off than this is taken as this


def has_tar_name(path: Path) -> bool:
    return path.name.lower().endswith(tuple(_WRITERS))


def check_compression(path: Path) -> None:
    """Refuse a name that promises one which is not written."""
    name = path.name.lower()
    if name.endswith(_UNWRITTEN) or (Path(name).stem.endswith(".tar") and not has_tar_name(path)):
        raise FileError(f"{path}: cannot compress as {path.suffix}; end the name in .tar, .tar.gz, .tar.bz2 or .tar.xz")


class _SmallReads:
    """tarfile reads a long name or an extended header in one piece, however long it claims to be."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self.seek = file.seek
        self.tell = file.tell
        self.seekable = file.seekable

    def read(self, count: int) -> bytes:
        if not 0 <= count <= _MOST_HEADER_BYTES:
            raise tarfile.ReadError(f"a header claims {count:,} bytes")
        return self.file.read(count)


def _status(member: tarfile.TarInfo) -> os.stat_result:
    kind = stat.S_IFDIR if member.isdir() else stat.S_IFREG if member.isreg() else stat.S_IFLNK
    time = round(max(min(member.mtime, _LATEST), -_LATEST) * 10**6) * 1000
    return os.stat_result((kind | member.mode & 0o7777, *[0] * 9), {"st_atime_ns": time, "st_mtime_ns": time})


def target_name(member: tarfile.TarInfo) -> str:
    """The name of the member to which a link leads."""
    folder = posixpath.dirname(member.name) if member.issym() else ""
    return posixpath.normpath(posixpath.join(folder, member.linkname))


class Archive:
    """See `entries.EntrySource`. A first reading finds any damage before work begins, and the names and the links."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.files = 0
        self.links = Links()
        self.taken = NameTable()
        latest_folder = ""
        for _, member in self.members():
            name = posixpath.normpath(member.name)
            self.files += member.isreg()
            self.taken.set(name, True)
            if (folder := posixpath.dirname(name)) != latest_folder:  # a folder need not be a member
                latest_folder = folder
                for above in itertools.islice(folders_above(name), MOST_DEPTH):
                    self.taken.set(above, True)
            if member.issym() or member.islnk():
                self.links.add(name, target_name(member))

    def has(self, name: str) -> bool:
        return bool(self.taken.get(posixpath.normpath(name)))

    def may_rename(self, name: str, new_name: str) -> bool:
        """A link may come before its file, when it is not yet known whether that will be coded."""
        return not self.has(new_name) and self.links.names.isdisjoint(self.links.names_of(posixpath.normpath(name)))

    def names(self) -> Iterator[str]:
        return (name for name, _ in self.taken.items())

    def files_named(self, is_wanted: Callable[[str], bool]) -> Iterator[Entry]:
        if any(map(is_wanted, self.names())):
            yield from (entry for entry in self.entries() if entry.open and is_wanted(entry.normal_name))

    def members(self) -> Iterator[tuple[tarfile.TarFile, tarfile.TarInfo]]:
        with self._explained(), open(self.path, "rb") as raw:
            unwrap = _READERS.get(raw.peek(3)[:3], contextlib.nullcontext)
            with unwrap(raw) as file:
                archive = tarfile.TarFile(fileobj=_SmallReads(file))  # type: ignore[arg-type]
                while member := archive.next():
                    archive.members.clear()  # type: ignore[attr-defined]
                    if member.size < 0 or archive.offset <= member.offset:
                        raise tarfile.ReadError("a member has a negative size")
                    if member.issparse() and member.size > _MOST_SPARSE_BYTES:
                        raise tarfile.ReadError(f"a sparse member claims {member.size:,} bytes")
                    yield archive, member
                file.seek(archive.offset)  # tarfile takes a damaged header for the end
                if not (rest := file.read(tarfile.BLOCKSIZE)):
                    raise tarfile.ReadError("it was cut short")
                while rest:
                    if any(rest):
                        raise tarfile.ReadError("a header cannot be read, or there is more after its end")
                    rest = file.read(_MOST_IN_MEMORY)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with explained(self.path, "read"):
                yield
        except _DAMAGE as error:
            raise FileError(f"{self.path}: is neither a folder nor a sound tar file ({error})") from None

    def _spooled(self, archive: tarfile.TarFile, member: tarfile.TarInfo) -> Callable[[], Any]:
        """The archive moves on while the member waits, so a large one waits on disk."""
        source = archive.extractfile(member)
        assert source is not None
        if member.size <= _MOST_IN_MEMORY:
            return partial(io.BytesIO, source.read())
        return _Spool(source).rewound

    def entries(self) -> Iterator[Entry]:
        for archive, member in self.members():
            with self._explained():
                reader = self._spooled(archive, member) if member.isreg() else None
                status = _status(member)
            yield Entry(
                member.name, f"{self.path}: {member.name}", member.size * member.isreg(), reader, status, member
            )


class _Spool:
    """A temporary file, which goes when nothing refers to this."""

    def __init__(self, source: IO[bytes]) -> None:
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        shutil.copyfileobj(source, self.file)

    def rewound(self) -> contextlib.AbstractContextManager[IO[bytes]]:
        self.file.seek(0)
        return contextlib.nullcontext(self.file)


class ArchiveWriter:
    def __init__(self, archive: tarfile.TarFile) -> None:
        self.archive = archive

    def add(self, member: tarfile.TarInfo, file: IO[bytes] | None = None, **changes: object) -> None:
        member = copy.copy(member)
        for field, value in changes.items():
            setattr(member, field, value)
        stale = ("path", "linkpath", "size", "GNU.sparse")  # tarfile writes these afresh where they are needed
        member.pax_headers = {key: value for key, value in member.pax_headers.items() if not key.startswith(stale)}
        try:
            self.archive.addfile(member, file)
        except ValueError as error:  # a header that was read, and cannot be written
            raise FileError(f"cannot be written to a tar file ({error})") from None
        self.archive.members.clear()  # type: ignore[attr-defined]

    def write(self, entry: Entry, result: Result) -> None:
        with result.open(entry) as file:
            self.add(entry.header, file, name=result.name, size=result.size(entry), type=tarfile.REGTYPE)


@contextlib.contextmanager
def new_archive(path: Path, force: bool, like: os.stat_result) -> Iterator[ArchiveWriter]:
    """Open a tar file that is compressed as its name says. The caller holds its lock."""
    wrap = next((writer for suffix, writer in _WRITERS.items() if path.name.lower().endswith(suffix)), _WRITERS[".tar"])
    real = Path(os.path.realpath(path))
    with explained(path, "write"):
        remove_leftovers(real.parent, real.name)
    with (
        new_file(path, force=force, like=like) as raw,
        wrap(raw) as file,
        tarfile.open(fileobj=file, mode="w|", format=tarfile.PAX_FORMAT) as archive,
    ):
        yield ArchiveWriter(archive)
