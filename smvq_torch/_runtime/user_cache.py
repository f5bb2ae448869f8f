"""The folders for what we keep between processes, and the notice that a first use compiles kernels.

Nothing is ever written inside the installed package, where pip would not remove it.
"""

import contextlib
import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path

from smvq_torch._version import __version__

PACKAGE = Path(__file__).parent.parent
_announced: set[str] = set()
miss_listeners: list[Callable[[str], None]] = []  # each is told the module of a kernel that is about to be compiled


def _root() -> Path:
    root = os.environ.get("SMVQ_CACHE_DIR")
    if not root:
        import platformdirs

        root = platformdirs.user_cache_dir("smvq-torch", appauthor=False)
    return Path(root)


def kernel_folder() -> Path:
    """Return the folder of numba's kernels, which all installs share. It may not exist yet, and may not be writable."""
    return _root() / "kernels"


def cache_folder() -> Path:
    """Return this install's own folder, for results that may depend on any library in it, such as a JPEG's pixels.

    It may not exist yet, and may not be writable.
    """
    install = hashlib.sha256(os.fsencode(f"{PACKAGE.resolve()}\n{sys.prefix}")).hexdigest()[:12]
    return _root() / f"{__version__}-{install}"


def can_keep_kernels() -> bool:
    """Make the kernels' folder, and return whether it can be written."""
    try:
        kernel_folder().mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(kernel_folder(), os.W_OK)


def announce_compiling(kernels: str, duration: str) -> None:
    """Say once on standard error why this call is slow."""
    if kernels in _announced or sys.stderr is None:
        return
    _announced.add(kernels)
    notice = f"smvq: compiling {kernels} for their first use, which can take {duration}"
    with contextlib.suppress(OSError, ValueError):  # a log that is full or closed must not fail the call
        print(notice, file=sys.stderr, flush=True)
