"""A folder as the source of entries, and as the place where results go. Neither holds a list of all the files."""

import contextlib
import os
import shutil
import stat
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath

from smvq_torch._inspection import read_stream
from smvq_torch._runtime.files import TEMPORARY_NAME, copy_status, explained, new_file, opened
from smvq_torch.datasets.entries import Converter, Entry, Result
from smvq_torch.datasets.resume import is_done
from smvq_torch.errors import FileError, SmvqError

_MOST_NAME_BYTES = 255
Failure = Callable[[str, FileError], None]


class Tree:
    """A link that leads into the tree, or nowhere, is an entry. One that leads out of it is followed."""

    def __init__(self, root: Path, output: Path, other_name: Callable[[str], str]) -> None:
        self.root, self.real, self.output, self.other_name = root, root.resolve(), output.resolve(), other_name

    def inner_name(self, name: str) -> str | None:
        """The name within the tree of what a link leads to, if that is in it."""
        real = Path(os.path.realpath(self.root / name))
        return real.relative_to(self.real).as_posix() if real.is_relative_to(self.real) else None

    def _entry(self, name: str, neighbours: set[str]) -> Entry:
        path = self.root / name
        status, other = path.lstat(), PurePosixPath(self.other_name(name)).name
        if stat.S_ISLNK(status.st_mode) and path.exists() and self.inner_name(name) is None:
            status = path.stat()
        is_file = stat.S_ISREG(status.st_mode)
        reader = partial(opened, path) if is_file else None
        keeps_name = other in neighbours or len(os.fsencode(other)) > _MOST_NAME_BYTES
        return Entry(name, str(path), status.st_size * is_file, reader, status, None, keeps_name)

    def _children(self, folder: str, above: tuple[Path, ...], on_error: Failure) -> Iterator[Entry]:
        path = self.root / folder
        real = path.resolve()
        if any(other.is_relative_to(real) for other in above) or real.is_relative_to(self.output):
            raise FileError(f"{path}: is a link that leads to a folder above it, or into the output")
        with explained(path, "read the folder"):
            names = set(os.listdir(path))
        for name in (f"{folder}/{child}" if folder else child for child in sorted(names)):
            try:
                with explained(self.root / name, "read"):
                    entry = self._entry(name, names)
                yield entry
                if stat.S_ISDIR(entry.status.st_mode):
                    yield from self._children(name, (*above, real), on_error)
            except FileError as error:
                on_error(str(self.root / name), error)

    def entries(self, on_error: Failure = lambda *_: None) -> Iterator[Entry]:
        """In order of name, and each folder before what it holds."""
        return self._children("", (), on_error)

    def link_text(self, name: str) -> str:
        """Its own if that stays within the tree. Otherwise the shortest that does."""
        text, inner, folder = os.readlink(self.root / name), self.inner_name(name), os.path.dirname(name)
        stays = not os.path.isabs(text) and os.path.normpath(os.path.join(folder, text)).split("/")[0] != ".."
        if inner is None or (stays and self.inner_name(folder) == (folder or ".")):
            return text
        return os.path.relpath(f"/{inner}", f"/{folder}")


class FolderWriter:
    """It never writes through a link, so nothing lands outside its folder."""

    def __init__(self, root: Path, converter: Converter, force: bool) -> None:
        self.root, self.converter, self.force = root, converter, force

    def path_of(self, name: str) -> Path:
        parts = PurePosixPath(name).parts
        if name.startswith("/") or ".." in parts or "\0" in name or (os.sep != "/" and set(name) & set("\\:")):
            raise FileError("its name leads out of the output, so it was not written")
        for count in range(1, len(parts)):
            if os.path.islink(link := self.root.joinpath(*parts[:count])):
                raise FileError(f"{link} is a link, and nothing is written through one")
        return self.root.joinpath(*parts)

    def make_folder(self, name: str) -> None:
        """One that an earlier run made becomes writable again, and loses what that run was writing when it died."""
        path = self.path_of(name)
        with explained(path, "write"):
            if path != self.root and path.is_symlink():
                raise FileError(f"{path} is a link, and nothing is written through one")
            path.mkdir(parents=True, exist_ok=True)
            if not os.access(path, os.R_OK | os.W_OK | os.X_OK):
                path.chmod(path.stat().st_mode | stat.S_IRWXU)
            for leftover in filter(TEMPORARY_NAME.fullmatch, os.listdir(path)):
                (path / leftover).unlink()

    def close_folder(self, entry: Entry) -> None:
        """Once all that it holds has been written."""
        path = self.path_of(entry.name)
        with explained(path, "write"):
            if path == self.root or not path.is_symlink():
                copy_status(path, entry.status)

    def _names(self, entry: Entry) -> list[str]:
        return [entry.name] if entry.keeps_name else [self.converter.other_name(entry.name), entry.name]

    def earlier(self, entry: Entry) -> int | None:
        """The size of the entry's output, if an earlier run has written it."""
        for name in () if self.force else self._names(entry):
            with contextlib.suppress(SmvqError, OSError):
                status = (path := self.path_of(name)).lstat()
                is_whole = stat.S_ISREG(status.st_mode) and (name != entry.name or status.st_size == entry.size)
                fits = partial(self.converter.fits, entry, name, partial(read_stream, path))
                if is_whole and is_done(path, entry.status, fits, copies_times=True):
                    return status.st_size
        return None

    def _clear(self, entry: Entry, name: str) -> None:
        """A file has one output. The one under its other name would be stale, and a link would be written through."""
        for output_name in self._names(entry):
            path = self.path_of(output_name)
            if os.path.islink(path) or (output_name != name and os.path.lexists(path)):
                if not self.force:
                    raise FileError(f"{path}: exists already; use --force to overwrite it")
                with explained(path, "write"):
                    path.unlink()

    def write(self, entry: Entry, result: Result) -> None:
        if entry.open is None:
            return
        self._clear(entry, result.name)
        with new_file(self.path_of(result.name), force=self.force, like=entry.status) as target:
            if result.data is not None:
                target.write(result.data)
                return
            with entry.open() as source:
                shutil.copyfileobj(source, target)

    def link(self, entry: Entry, name: str, text: str) -> None:
        path = self.path_of(name)
        with explained(path, "write"):
            if not (path.is_symlink() and os.readlink(path) == text):
                self._clear(entry, "")
                path.parent.mkdir(parents=True, exist_ok=True)
                path.symlink_to(text)
            if os.utime in os.supports_follow_symlinks:
                os.utime(path, ns=(entry.status.st_atime_ns, entry.status.st_mtime_ns), follow_symlinks=False)
