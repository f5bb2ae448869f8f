"""Keeps outputs off inputs. Two names are one file if the system says so, whatever their spelling."""

import contextlib
import os
import stat
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path

from smvq_torch._runtime.files import STDIN, STDOUT, PathLike
from smvq_torch.errors import FileError

_DESCRIPTORS: dict[object, int] = {STDIN: 0, STDOUT: 1}


def _identities(path: PathLike) -> set[Hashable]:
    """Return the device and inode of a path, and of what it leads to if it is a link.

    A device or a pipe gets none, since it has nothing to lose.
    """
    statuses = []
    with contextlib.suppress(OSError, ValueError):
        if path in _DESCRIPTORS:
            statuses.append(os.fstat(_DESCRIPTORS[path]))
        else:
            statuses.append(os.lstat(path))
            statuses.append(os.stat(path))
    return {
        (status.st_dev, status.st_ino or os.path.realpath(path))  # some network drives do not number their files
        for status in statuses
        if stat.S_IFMT(status.st_mode) in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK)
    }


def is_same_file(first: PathLike, second: PathLike) -> bool:
    return not _identities(first).isdisjoint(_identities(second))


def lies_in(path: PathLike, folder: PathLike) -> bool:
    """Return whether `path`, as written or where it leads, is the folder or lies under it. Neither need exist."""
    real = Path(os.path.realpath(path))
    if real.is_relative_to(os.path.realpath(folder)):
        return True
    written = Path(os.path.abspath(path))
    identities = _identities(folder)
    return any(identities & _identities(place) for place in {real, *real.parents, *written.parents})


class Inputs:
    """The files that a command reads.

    Args:
        named: What the user named. Whatever is no path, such as a model in memory, is passed over.
        listed: The files in the folders that the user named.
        is_read: Tells which of `listed` the command reads. The others are strays, such as an earlier run's outputs.
    """

    def __init__(
        self,
        named: Iterable[object],
        listed: Iterable[Path] = (),
        is_read: Callable[[Path], bool] = lambda path: True,
    ) -> None:
        self.named = {Path(path) for path in named if isinstance(path, str | os.PathLike)}
        self.is_read = is_read
        self.by_identity: dict[Hashable, list[Path]] = defaultdict(list)
        for path in (*self.named, *listed):
            for identity in _identities(path):
                self.by_identity[identity].append(path)

    def check(self, output: PathLike) -> None:
        """Refuse an output that is an input. A stray may be replaced, but not through a link."""
        for identity in _identities(output):
            for path in self.by_identity.get(identity, ()):
                if path in self.named or os.path.islink(output) or self.is_read(path):
                    raise FileError(f"{output}: the command would replace its own input, {path}; name another output")
