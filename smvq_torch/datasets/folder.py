"""A folder as the source of entries, and as the place where results go. Neither holds a list of all the files."""

import functools
import os
import shutil
import stat
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath

from smvq_torch._runtime.files import (
    MOST_DEPTH,
    TEMPORARY_NAME,
    copy_status,
    exists_already,
    explained,
    new_file,
    opened,
    too_deep,
)
from smvq_torch.datasets.entries import Entry, Result, holds
from smvq_torch.datasets.names import Links
from smvq_torch.errors import FileError

_MOST_NAME_BYTES = 255
Failure = Callable[[str, FileError], None]


class Tree:
    """See `entries.Source`. A link that leads out of the tree is followed. Any other is an entry."""

    def __init__(self, path: Path, output: Path) -> None:
        self.path, self.real, self.output = path, path.resolve(), output.resolve()

    @functools.cached_property
    def links(self) -> Links:
        links = Links()
        for entry in self.entries():
            if stat.S_ISLNK(entry.status.st_mode) and (inner := self.inner_name(entry.name)):
                links.add(entry.name, inner)
        return links

    def has(self, name: str) -> bool:
        return os.path.lexists(self.path / name)

    def may_rename(self, name: str, new_name: str) -> bool:
        return len(os.fsencode(PurePosixPath(new_name).name)) <= _MOST_NAME_BYTES and not self.has(new_name)

    def names(self) -> Iterator[str]:
        return (entry.name for entry in self.entries())

    def files_named(self, is_wanted: Callable[[str], bool]) -> Iterator[Entry]:
        return (entry for entry in self.entries() if entry.open and is_wanted(entry.name))

    def inner_name(self, name: str) -> str | None:
        """The name within the tree of what a link leads to, if that is in it."""
        real = Path(os.path.realpath(self.path / name))
        return real.relative_to(self.real).as_posix() if real.is_relative_to(self.real) else None

    def _entry(self, name: str) -> Entry:
        path = self.path / name
        status = path.lstat()
        if stat.S_ISLNK(status.st_mode) and path.exists() and self.inner_name(name) is None:
            status = path.stat()
        is_file = stat.S_ISREG(status.st_mode)
        reader = partial(opened, path) if is_file else None
        return Entry(name, str(path), status.st_size * is_file, reader, status)

    def _children(self, folder: str, above: tuple[Path, ...], on_error: Failure) -> Iterator[Entry]:
        path = self.path / folder
        real = path.resolve()
        if any(other.is_relative_to(real) for other in above) or real.is_relative_to(self.output):
            raise FileError(f"{path}: is a link that leads to a folder above it, or into the output")
        if len(above) > MOST_DEPTH:
            raise too_deep(path)
        with explained(path, "read the folder"):
            names = os.listdir(path)
        for name in (f"{folder}/{child}" if folder else child for child in sorted(names)):
            try:
                with explained(self.path / name, "read"):
                    entry = self._entry(name)
                yield entry
                if stat.S_ISDIR(entry.status.st_mode):
                    yield from self._children(name, (*above, real), on_error)
            except FileError as error:
                on_error(str(self.path / name), error)

    def entries(self, on_error: Failure = lambda *_: None) -> Iterator[Entry]:
        """In order of name, and each folder before what it holds."""
        return self._children("", (), on_error)

    def link_text(self, name: str) -> str:
        """Its own if that stays within the tree. Otherwise the shortest that does."""
        text, inner, folder = os.readlink(self.path / name), self.inner_name(name), os.path.dirname(name)
        stays = not os.path.isabs(text) and os.path.normpath(os.path.join(folder, text)).split("/")[0] != ".."
        if inner is None or (stays and self.inner_name(folder) == (folder or ".")):
            return text
        return os.path.relpath(f"/{inner}", f"/{folder}")


class FolderWriter:
    """It never writes through a link, so nothing lands outside its folder."""

    def __init__(self, root: Path, force: bool) -> None:
        self.root, self.force = root, force

    def path_of(self, name: str) -> Path:
        parts = PurePosixPath(name).parts
        if name.startswith("/") or ".." in parts or "\0" in name or (os.sep != "/" and set(name) & set("\\:")):
            raise FileError("its name leads out of the output, so it was not written")
        if len(parts) > MOST_DEPTH + 1:
            raise too_deep(self.root)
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

    def earlier(self, entry: Entry) -> int | None:
        """The size of the entry's output, if it is known to be done without making it again."""
        return None

    def has_already(self, entry: Entry, result: Result) -> bool:
        """Whether the output is there with these very contents."""
        path = self.path_of(result.name)
        if path.is_symlink() or not os.path.isfile(path):
            return False
        with opened(path) as file:
            return holds(file, entry, result)

    def _make_way(self, path: Path) -> None:
        if not self.force:
            raise exists_already(path)
        with explained(path, "write"):
            path.unlink()

    def write(self, entry: Entry, result: Result) -> bool:
        """Returns whether an earlier run had done it."""
        assert entry.open is not None
        path = self.path_of(result.name)
        with explained(path, "write"):
            if not self.force and self.has_already(entry, result):
                copy_status(path, entry.status)
                return True
            if os.path.lexists(path) and (path.is_symlink() or not (path.is_file() or path.is_dir())):
                self._make_way(path)  # it would be written through
        with new_file(path, force=self.force, like=entry.status) as target:
            if result.data is None:
                with entry.open() as source:
                    shutil.copyfileobj(source, target)
            else:
                target.write(result.data)
        return False

    def link(self, entry: Entry, name: str, text: str) -> None:
        path = self.path_of(name)
        with explained(path, "write"):
            if not (path.is_symlink() and os.readlink(path) == text):
                if os.path.lexists(path):
                    self._make_way(path)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.symlink_to(text)
            if os.utime in os.supports_follow_symlinks:
                os.utime(path, ns=(entry.status.st_atime_ns, entry.status.st_mtime_ns), follow_symlinks=False)
