"""The folder for what we keep between processes, and the notice that a first use compiles kernels.

Nothing is ever written inside the installed package, where pip would not remove it.
"""

import hashlib
import os
import sys
from collections.abc import Callable
from pathlib import Path

from smvq_torch._version import __version__

PACKAGE = Path(__file__).parent.parent
_announced: set[str] = set()
miss_listeners: list[Callable[[str], None]] = []  # each is told the module of a kernel that is about to be compiled


def cache_folder() -> Path:
    """Return this install's own folder. It may not exist yet, and may not be writable."""
    root = os.environ.get("SMVQ_CACHE_DIR")
    if not root:
        import platformdirs

        root = platformdirs.user_cache_dir("smvq-torch", appauthor=False)
    install = hashlib.sha256(os.fsencode(f"{PACKAGE.resolve()}\n{sys.prefix}")).hexdigest()[:12]
    return Path(root, f"{__version__}-{install}")


def is_writable() -> bool:
    """Make the cache's folder, and return whether it can be written."""
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(cache_folder(), os.W_OK)


def announce_compiling(kernels: str, duration: str) -> None:
    """Say once, and only on a terminal, why this call is slow."""
    if kernels in _announced or sys.stderr is None or not sys.stderr.isatty():
        return
    _announced.add(kernels)
    print(f"smvq: compiling {kernels} for their first use, which can take {duration}", file=sys.stderr, flush=True)
