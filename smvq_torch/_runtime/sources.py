"""Digests of the package's source files. An editable install changes them without changing its version."""

import functools
import hashlib
import re
import time
from pathlib import Path
from typing import NamedTuple

from smvq_torch._runtime.user_cache import PACKAGE
from smvq_torch._version import LOADED_AT

# Only imports at a module's top level, since a kernel sees only its module's globals.
_IMPORT = re.compile(rf"^from {PACKAGE.name}([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


class _Source(NamedTuple):
    digest: bytes
    imports: set[Path]  # the package's files that it imports
    was_edited: bool  # since this process began, so that its module may hold other code than was read here


@functools.cache
def _source(path: Path) -> _Source:
    text = path.read_bytes()
    imported = set()
    for module, names in _IMPORT.findall(text.decode()):
        stem = PACKAGE.joinpath(*module.split("."))
        if stem.is_dir():
            imported |= {stem / f"{name}.py" for name in ("__init__", *re.findall(r"\w+", names))}
        else:
            imported.add(stem.with_suffix(".py"))
    was_edited = LOADED_AT < path.stat().st_mtime <= time.time()  # a later time comes from another machine's clock
    return _Source(hashlib.sha256(text).digest(), {other for other in imported if other.is_file()}, was_edited)


@functools.cache
def sources_digest(path: Path) -> bytes:
    """Return one digest of a file and of every file from which its kernels could take a helper or a constant.

    If one of them may have changed after its import, no other process gets the same digest.
    """
    seen = {path}
    pending = [path]
    while pending:
        new = _source(pending.pop()).imports - seen
        seen |= new
        pending += new
    digests = sorted(_source(source).digest for source in seen)
    if any(_source(source).was_edited for source in seen):
        digests.append(repr(LOADED_AT).encode())
    return hashlib.sha256(b"".join(digests)).digest()


@functools.cache
def package_digest(part: str = "") -> bytes:
    """Return the digest of the package's source, or of one folder in it."""
    paths = sorted((PACKAGE / part).rglob("*.py"))
    return hashlib.sha256(b"".join(_source(path).digest for path in paths)).digest()


def was_edited_since_import() -> bool:
    """Return whether a source file has changed since the import. If so, a digest may not be of the code that runs."""
    return any(path.stat().st_mtime > LOADED_AT for path in PACKAGE.rglob("*.py") if path.exists())
