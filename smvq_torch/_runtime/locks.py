"""A lock on a file that exists only while it is held. The system frees the lock of a process that dies."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO

UNSUPPORTED = {errno.EINVAL, errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP}  # by a file system


def _still_has_name(file: IO[bytes], path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    except FileNotFoundError:
        return False


@contextlib.contextmanager
def locked(path: Path, wait: bool) -> Iterator[None]:
    """Hold the lock. If another holds it, wait, or else raise a `BlockingIOError` or a `TimeoutError`."""
    if sys.platform == "win32":
        from filelock import FileLock

        with FileLock(path, timeout=-1 if wait else 0):
            yield
        return

    import fcntl  # filelock would leave its file among the user's

    while True:
        with open(path, "ab") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno not in UNSUPPORTED:
                    raise
            if not _still_has_name(file, path):  # its last holder removed it after we opened it
                continue
            try:
                yield
            finally:
                path.unlink(missing_ok=True)
            return
