"""Compiled kernels on disk.

numba's `cache=True` watches only the kernel's own file, so an upgrade could leave a kernel with another version's
helpers, and it fails on a full disk. Mending that takes numba's private classes. So every use of them is guarded: if
they have changed, or no cache can be written, each process compiles its kernels and nothing else is lost.
"""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parent.parent
_SHARED = ("runtime", "bitstream", "waves")  # from which any kernel may take helpers and constants
_OTHER_BACKENDS = {"torch", "triton"}


@functools.cache
def _sources_digest(folder: str) -> bytes:
    digest = hashlib.sha256()
    for path in sorted((_PACKAGE / folder).rglob("*.py")):
        if not _OTHER_BACKENDS & set(path.relative_to(_PACKAGE).parts):
            digest.update(path.read_bytes())
    return digest.digest()


@functools.cache
def _cache_class() -> type:
    from numba.core.caching import FunctionCache

    class OptionalCache(FunctionCache):
        def __init__(self, function: Callable[..., Any]) -> None:
            super().__init__(function)
            family = function.__module__.split(".")[1:2]
            helpers = tuple(map(_sources_digest, (*_SHARED, *family)))
            self._cache_file._source_stamp = self._cache_file._source_stamp, helpers

        def load_overload(self, *arguments: object, **keywords: object) -> object:
            with contextlib.suppress(Exception):
                return super().load_overload(*arguments, **keywords)
            return None

        def save_overload(self, *arguments: object, **keywords: object) -> None:
            with contextlib.suppress(Exception):
                super().save_overload(*arguments, **keywords)

    return OptionalCache


def cache_on_disk(dispatcher: Any, function: Callable[..., Any]) -> None:
    with contextlib.suppress(Exception):
        dispatcher._cache = _cache_class()(function)
