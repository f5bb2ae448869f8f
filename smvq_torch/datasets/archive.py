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


def _gzip_writer(file: IO[bytes]) -> gzip.GzipFile:
    """It writes no name and no time, so that each run gives the same bytes."""
    return gzip.GzipFile(filename="", mode="wb", compresslevel=6, fileobj=file, mtime=0)


_MAGIC_BYTES = 3
_READERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open, b"\xfd7z": lzma.open}
_WRITERS: dict[str, Callable[[IO[bytes]], Any]] = {
    ".tar": contextlib.nullcontext,
    **dict.fromkeys((".gz", ".tgz"), _gzip_writer),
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
_MOST_HEADER_BYTES = 1 << 20
_MOST_IN_MEMORY = 1 << 20  # bytes of one member
_MOST_SPARSE_BYTES = 1 << 28
_PERMISSIONS = 0o7777
_LATEST = 1 << 33  # seconds: a time further off than this is taken as this


def has_tar_name(path: Path) -> bool:
    return path.name.lower().endswith(tuple(_WRITERS))


def check_compression(path: Path) -> None:
    """Refuse a name that promises a compression which we do not write."""
    name = path.name.lower()
    if name.endswith(_UNWRITTEN) or (Path(name).stem.endswith(".tar") and not has_tar_name(path)):
        raise FileError(f"{path}: cannot compress as {path.suffix}; end the name in .tar, .tar.gz, .tar.bz2 or .tar.xz")


class _SmallReads:
    """A file that refuses large reads. tarfile reads a long name or an extended header whole, whatever it claims."""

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
    """A member's kind, permissions and time, as `os.stat` would give them."""
    if member.isdir():
        kind = stat.S_IFDIR
    elif member.isreg():
        kind = stat.S_IFREG
    else:
        kind = stat.S_IFLNK
    mode = kind | member.mode & _PERMISSIONS
    seconds = max(min(member.mtime, _LATEST), -_LATEST)
    nanoseconds = round(seconds * 10**6) * 1000  # a float holds no more than microseconds
    return os.stat_result((mode, *[0] * 9), {"st_atime_ns": nanoseconds, "st_mtime_ns": nanoseconds})


def target_name(member: tarfile.TarInfo) -> str:
    """The name of the member to which a link leads."""
    folder = posixpath.dirname(member.name) if member.issym() else ""
    return posixpath.normpath(posixpath.join(folder, member.linkname))


def _check_end(file: IO[bytes], offset: int) -> None:
    """Check that zeros, and only zeros, follow the last member. tarfile takes a damaged header for the end."""
    file.seek(offset)
    rest = file.read(tarfile.BLOCKSIZE)
    if not rest:
        raise tarfile.ReadError("it was cut short")
    while rest:
        if any(rest):
            raise tarfile.ReadError("a header cannot be read, or there is more after its end")
        rest = file.read(_MOST_IN_MEMORY)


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
            folder = posixpath.dirname(name)
            if folder != latest_folder:  # a folder need not be a member
                latest_folder = folder
                for above in itertools.islice(folders_above(name), MOST_DEPTH):
                    self.taken.set(above, True)
            if member.issym() or member.islnk():
                self.links.add(name, target_name(member))

    def has(self, name: str) -> bool:
        return bool(self.taken.get(posixpath.normpath(name)))

    def may_rename(self, name: str, new_name: str) -> bool:
        """A member to which a link leads keeps its name. The link may be written before that member is coded."""
        all_names = self.links.names_of(posixpath.normpath(name))
        return not self.has(new_name) and self.links.names.isdisjoint(all_names)

    def names(self) -> Iterator[str]:
        return (name for name, _ in self.taken.items())

    def files_named(self, is_wanted: Callable[[str], bool]) -> Iterator[Entry]:
        if any(map(is_wanted, self.names())):
            yield from (entry for entry in self.entries() if entry.is_file and is_wanted(entry.normal_name))

    def members(self) -> Iterator[tuple[tarfile.TarFile, tarfile.TarInfo]]:
        with self._explained(), open(self.path, "rb") as raw:
            unwrap = _READERS.get(raw.peek(_MAGIC_BYTES)[:_MAGIC_BYTES], contextlib.nullcontext)
            with unwrap(raw) as file:
                archive = tarfile.TarFile(fileobj=_SmallReads(file))  # type: ignore[arg-type]
                while member := archive.next():
                    archive.members.clear()  # type: ignore[attr-defined]
                    if member.size < 0 or archive.offset <= member.offset:
                        raise tarfile.ReadError("a member has a negative size")
                    if member.issparse() and member.size > _MOST_SPARSE_BYTES:
                        raise tarfile.ReadError(f"a sparse member claims {member.size:,} bytes")
                    yield archive, member
                _check_end(file, archive.offset)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with explained(self.path, "read"):
                yield
        except _DAMAGE as error:
            raise FileError(f"{self.path}: is neither a folder nor a sound tar file ({error})") from None

    def _opener(self, archive: tarfile.TarFile, member: tarfile.TarInfo) -> Callable[[], Any]:
        """A function that opens a copy of the member, since the archive moves on. A large copy lies on disk."""
        source = archive.extractfile(member)
        assert source is not None
        if member.size <= _MOST_IN_MEMORY:
            return partial(io.BytesIO, source.read())
        return _Spool(source).rewound

    def entries(self) -> Iterator[Entry]:
        for archive, member in self.members():
            with self._explained():
                opener = self._opener(archive, member) if member.isreg() else None
                status = _status(member)
            size = member.size if member.isreg() else 0
            yield Entry(member.name, f"{self.path}: {member.name}", size, opener, status, member)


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
    suffix = next(filter(path.name.lower().endswith, _WRITERS), ".tar")
    real = Path(os.path.realpath(path))
    with explained(path, "write"):
        remove_leftovers(real.parent)
    with (
        new_file(path, force=force, like=like) as raw,
        _WRITERS[suffix](raw) as file,
        tarfile.open(fileobj=file, mode="w|", format=tarfile.PAX_FORMAT) as archive,
    ):
        yield ArchiveWriter(archive)
