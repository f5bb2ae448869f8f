"""A folder as the source of entries. It holds no list of all the files."""

import os
import posixpath
import stat
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath

from smvq_torch._runtime.files import MOST_DEPTH, WORKING_NAME, PathLike, explained, opened, read_link, too_deep
from smvq_torch._runtime.inputs import lies_in
from smvq_torch.datasets.entries import Entry
from smvq_torch.datasets.links import Links
from smvq_torch.errors import FileError

_MOST_NAME_BYTES = 255
_MOST_LINKS_IN_A_ROW = 40  # Linux follows no more
Failure = Callable[[str, FileError], None]


def _leads_into(path: PathLike, folder: Path) -> bool:
    """Whether a path lies in the folder, or any of the links by which it is reached does."""
    for _ in range(_MOST_LINKS_IN_A_ROW):
        if lies_in(path, folder):
            return True
        if not os.path.islink(path):
            break
        path = Path(path).parent.resolve() / read_link(path)
    return False


class Tree:
    """See `entries.EntrySource`. A link that leads out of the tree is followed. Any other is an entry."""

    def __init__(self, path: Path, output: Path) -> None:
        """Refuse an output that overlaps the tree under any name, so that no write can reach one of its files."""
        if lies_in(output, path) or _leads_into(path, output):
            raise FileError(f"{output}: the output and {path} must not lie inside each other")
        self.path = path
        self.real = path.resolve()
        self.output = Path(os.path.realpath(output))
        self.links = Links()
        for entry in self.entries():
            if (entry.is_folder or os.path.islink(entry.shown)) and _leads_into(entry.shown, output):
                raise FileError(f"{entry.shown}: leads into the output, {output}; name another output")
            if entry.is_link and (inner := self.inner_name(entry.name)):
                self.links.add(entry.name, inner)

    def has(self, name: str) -> bool:
        return os.path.lexists(self.path / name)

    def may_rename(self, name: str, new_name: str) -> bool:
        return len(os.fsencode(PurePosixPath(new_name).name)) <= _MOST_NAME_BYTES and not self.has(new_name)

    def names(self) -> Iterator[str]:
        return (entry.name for entry in self.entries())

    def files_named(self, is_wanted: Callable[[str], bool]) -> Iterator[Entry]:
        return (entry for entry in self.entries() if entry.is_file and is_wanted(entry.name))

    def inner_name(self, name: str) -> str | None:
        """The name within the tree of what a link leads to, if that is in it."""
        real = Path(os.path.realpath(self.path / name))
        return real.relative_to(self.real).as_posix() if real.is_relative_to(self.real) else None

    def is_out_of_reach(self, entry: Entry) -> bool:
        """Whether it is a link to something outside the tree that is not there, such as a drive that is not mounted."""
        return entry.is_link and self.inner_name(entry.name) is None

    def _entry(self, name: str) -> Entry:
        path = self.path / name
        status = path.lstat()
        if stat.S_ISLNK(status.st_mode) and path.exists() and self.inner_name(name) is None:
            status = path.stat()
        if stat.S_ISREG(status.st_mode):
            return Entry(name, str(path), status.st_size, partial(opened, path), status)
        return Entry(name, str(path), size=0, opener=None, status=status)

    def _children(self, folder: str, above: tuple[Path, ...], on_error: Failure) -> Iterator[Entry]:
        """All that lies under a folder. `above` has the real paths of the folders on the way to it."""
        path = self.path / folder
        real = path.resolve()
        if any(other.is_relative_to(real) for other in above) or real.is_relative_to(self.output):
            raise FileError(f"{path}: is a link that leads to a folder above it, or into the output")
        if len(above) > MOST_DEPTH:
            raise too_deep(path)
        with explained(path, "read the folder"):
            children = [child for child in os.listdir(path) if not WORKING_NAME.fullmatch(child)]
        for child in sorted(children):
            name = posixpath.join(folder, child)
            try:
                with explained(self.path / name, "read"):
                    entry = self._entry(name)
                yield entry
                if entry.is_folder:
                    yield from self._children(name, (*above, real), on_error)
            except FileError as error:
                on_error(str(self.path / name), error)

    def entries(self, on_error: Failure = lambda *_: None) -> Iterator[Entry]:
        """Every entry in order of name, with each folder before what it holds."""
        return self._children(folder="", above=(), on_error=on_error)

    def link_text(self, name: str) -> str:
        """What a link's copy should say: the same, unless that takes a way outside the tree to something in it."""
        text = read_link(self.path / name)
        inner = self.inner_name(name)
        if inner is None:
            return text
        folder = posixpath.dirname(name)
        way = posixpath.normpath(posixpath.join(folder, text))
        stays_inside = not os.path.isabs(text) and way.split("/")[0] != ".."
        if stays_inside and self.inner_name(folder) == (folder or "."):
            return text
        return posixpath.relpath(f"/{inner}", f"/{folder}")
