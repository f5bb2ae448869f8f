"""The files that hold compiled kernels. Each has a checksum, and those used longest ago make room for new ones."""

import contextlib
import hashlib
import os
import re
from pathlib import Path

from smvq_torch._runtime.files import remove_leftovers, write_file

BUDGET = 512 << 20  # bytes
KEY_DIGITS = 16
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_OUR_NAME = re.compile(rf"[\w.]+(-[0-9a-f]{{{KEY_DIGITS}}})+\.(nbc|lock)")  # the folder may hold a user's files too


def read_kernel(path: Path) -> bytes | None:
    """Return what `write_kernel` kept, or None if the file is missing or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum, data = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    if checksum != hashlib.sha256(data).digest():
        return None
    with contextlib.suppress(OSError):  # the cache may be read-only
        os.utime(path)
    return data


def write_kernel(path: Path, data: bytes) -> None:
    write_file(path, hashlib.sha256(data).digest() + data, force=True)
    remove_leftovers(path.parent)
    _evict(path.parent)


def _evict(folder: Path) -> None:
    """Keep the files that were used last, as far as they fit the budget, and remove every older one."""
    statuses = {}
    for path in folder.iterdir():
        if _OUR_NAME.fullmatch(path.name):
            with contextlib.suppress(FileNotFoundError):  # another process has evicted it
                statuses[path] = path.stat()
    total = 0
    for path in sorted(statuses, key=lambda path: statuses[path].st_mtime_ns, reverse=True):
        total += statuses[path].st_size
        if total > BUDGET:
            path.unlink(missing_ok=True)
