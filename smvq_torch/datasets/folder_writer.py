"""A folder as the place where results go."""

import contextlib
import os
import shutil
import stat
from pathlib import Path, PurePosixPath

from smvq_torch._runtime import files
from smvq_torch._runtime.files import MOST_DEPTH, explained
from smvq_torch._runtime.inputs import Inputs
from smvq_torch.datasets.entries import Entry, Result, holds
from smvq_torch.errors import FileError


def _make_writable(folder: Path) -> None:
    """Make a folder, or open one to which an earlier run gave a source's permissions."""
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
        folder.chmod(folder.stat().st_mode | stat.S_IRWXU)


def _refuse_link(path: Path) -> None:
    if os.path.islink(path):
        raise FileError(f"{path} is a link, and nothing is written through one")


class FolderWriter:
    """See `entries.Writer`. It never writes through a link, so nothing lands outside its folder."""

    def __init__(self, root: Path, source: Path, force: bool) -> None:
        self.root = root
        self.inputs = Inputs([source])  # a tar file may lie in the folder that it is unpacked to
        self.force = force

    def claim(self) -> contextlib.AbstractContextManager[None]:
        """Make the root ready. Other runs may write other files there, as when shards are unpacked side by side."""
        self.make_folder("")
        return contextlib.nullcontext()

    def path_of(self, name: str) -> Path:
        """The path for a name. A name that could lead anywhere but into the folder is refused."""
        parts = PurePosixPath(name).parts
        if name.startswith("/") or ".." in parts or "\0" in name or files.is_windows_path(name):
            raise FileError("its name leads out of the output, so it was not written")
        if parts and files.WORKING_NAME.fullmatch(parts[-1]):
            raise FileError("it is a lock or an unfinished file of an earlier run, so it was not written")
        if len(parts) > MOST_DEPTH + 1:
            raise files.too_deep(self.root)
        for count in range(1, len(parts)):
            _refuse_link(self.root.joinpath(*parts[:count]))
        return self.root.joinpath(*parts)

    def make_folder(self, name: str) -> None:
        """Make a folder writable, and clear it of what a run was writing when it died."""
        path = self.path_of(name)
        with explained(path, "write"):
            if path != self.root:
                _refuse_link(path)
            _make_writable(path)
            files.remove_leftovers(path)

    def close_folder(self, entry: Entry) -> None:
        """Give a folder its source's times and permissions, once all that it holds has been written."""
        path = self.path_of(entry.name)
        with explained(path, "write"):
            if path == self.root or not path.is_symlink():
                files.copy_status(path, entry.status)

    def has_file(self, name: str) -> bool:
        path = self.path_of(name)
        return os.path.isfile(path) and not path.is_symlink()

    def _make_way(self, path: Path) -> None:
        self.inputs.check(path)
        if not self.force:
            raise files.exists_already(path)
        with explained(path, "write"):
            files.remove(path)

    def _keep(self, entry: Entry, name: str) -> None:
        """Take an output for done, and give it its source's times and permissions."""
        path = self.path_of(name)
        with explained(path, "write"):
            if path.stat().st_nlink == 1:  # its other name may be an input's
                files.copy_status(path, entry.status)

    def _create(self, entry: Entry, result: Result) -> None:
        path = self.path_of(result.name)
        with files.new_file(path, force=self.force, like=entry.status) as target, result.open(entry) as source:
            shutil.copyfileobj(source, target)

    def write(self, entry: Entry, result: Result) -> bool:
        path = self.path_of(result.name)
        self.inputs.check(path)
        if not self.force and self.has_file(result.name):
            with files.opened(path) as file:
                if holds(file, entry, result):
                    self._keep(entry, result.name)
                    return False
        if os.path.islink(path) or (os.path.exists(path) and not (path.is_file() or path.is_dir())):
            self._make_way(path)  # it would be written through
        files.check_writable(path, self.force)
        self._create(entry, result)
        return True

    def link(self, entry: Entry, name: str, text: str) -> bool:
        """Make a link. Returns False if there was no need."""
        path = self.path_of(name)
        with explained(path, "write"):
            is_new = not (path.is_symlink() and files.read_link(path) == text)
            if is_new:
                if os.path.lexists(path):
                    self._make_way(path)
                path.parent.mkdir(parents=True, exist_ok=True)
                files.make_link(path, text)
            if os.utime in os.supports_follow_symlinks:
                os.utime(path, ns=(entry.status.st_atime_ns, entry.status.st_mtime_ns), follow_symlinks=False)
        return is_new
