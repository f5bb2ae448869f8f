"""Reading files with clear errors, and writing them atomically."""

import contextlib
import errno
import io
import os
import secrets
import stat
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO

from smvq_torch.errors import FileError

PathLike = str | os.PathLike[str]
_NEW_FILE_MODE = 0o666  # less the umask
_UNSUPPORTED = {errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP}

STDIN, STDOUT = Path("<stdin>"), Path("<stdout>")
_STANDARD_NAMES = {
    STDIN: ("-", "/dev/stdin", "/dev/fd/0"),
    STDOUT: ("-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1"),
}


def or_standard(path: PathLike, standard: Path) -> Path:
    """STDIN or STDOUT, if the path is one of its names. A file called - is ./-"""
    return standard if os.fspath(path) in _STANDARD_NAMES[standard] else Path(path)


@contextlib.contextmanager
def explained(path: PathLike, action: str) -> Iterator[None]:
    """Turn the system's refusal into an error that names the file."""
    try:
        yield
    except FileError:
        raise
    except OSError as error:
        raise FileError(f"{path}: cannot {action}: {error.strerror or error}") from None


@contextlib.contextmanager
def opened(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that can seek. A pipe is read whole."""
    if path == STDIN and sys.stdin.isatty():
        raise FileError(f"{path}: is a terminal; pipe a file in, or name one")
    with (
        explained(path, "read"),
        contextlib.nullcontext(sys.stdin.buffer) if path == STDIN else open(path, "rb") as file,
    ):
        yield file if path != STDIN and file.seekable() else io.BytesIO(file.read())


def read_file(path: PathLike, limit: int = -1) -> bytes:
    """The file's bytes, or its first `limit` bytes."""
    with explained(path, "read"), open(path, "rb") as file:
        return file.read(limit)


def check_writable(path: PathLike, force: bool) -> None:
    """Fail before long work whose result could not be kept."""
    target = Path(path)
    if target == STDOUT:
        if sys.stdout.isatty():
            raise FileError(f"{path}: is a terminal, which binary data would garble; redirect it, or name a file")
        return
    with explained(path, "write"):
        if target.is_dir():
            raise FileError(f"{path}: is a folder")
        if not force and os.path.lexists(target):
            raise FileError(f"{path}: exists already; use --force to overwrite it")
        folder = next(parent for parent in target.absolute().parents if parent.exists())
        if not folder.is_dir():
            raise FileError(f"{path}: cannot write: {folder} is not a folder")
        if not _is_special(target) and not os.access(folder, os.W_OK):
            raise FileError(f"{path}: cannot write: no permission in {folder}")


def _is_special(path: Path) -> bool:
    return path.exists() and not path.is_file()


def _sync(file: IO[bytes]) -> None:
    file.flush()
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def write_file(path: PathLike, data: bytes, *, force: bool = False) -> None:
    """Write all of `data` or nothing. An existing file is untouched until the new one is whole on disk."""
    check_writable(path, force)
    with explained(path, "write"):
        if path == STDOUT:
            sys.stdout.flush()
            sys.stdout.buffer.write(data)
            sys.stdout.buffer.flush()
            return
        if _is_special(Path(path)):  # renaming over a device or a pipe would replace it
            Path(path).write_bytes(data)
            return
        target = Path(os.path.realpath(path))
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary = target.with_name(f".smvq-{secrets.token_hex(8)}.tmp")
        replacing = target.exists()
        mode = stat.S_IMODE(target.stat().st_mode) if replacing else _NEW_FILE_MODE
        try:
            with open(temporary, "xb", opener=partial(os.open, mode=mode)) as file:
                file.write(data)
                if replacing:  # a power cut must not take the old file as well as the new
                    _sync(file)
            if replacing:
                check_writable(path, force)
                with contextlib.suppress(OSError):  # FAT and many network mounts have no modes to set
                    os.chmod(temporary, mode)
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)


def walk(folder: PathLike, on_error: Callable[[Path, FileError], None] | None = None) -> list[Path]:
    """Every file under `folder`, sorted. Links to folders are followed, unless they lead back up.

    A subfolder that cannot be read goes to `on_error`, if there is one.
    """
    found: list[Path] = []
    pending: list[tuple[Path, tuple[str, ...]]] = [(Path(folder), ())]
    while pending:
        path, above = pending.pop()
        real = os.path.realpath(path)
        try:
            with explained(path, "read the folder"), os.scandir(path) as entries:
                for entry in entries if real not in above else ():
                    if os.path.isdir(entry):
                        pending.append((path / entry.name, (*above, real)))
                    elif not entry.name.startswith(".smvq-"):  # what a killed process was writing
                        found.append(path / entry.name)
        except FileError as error:
            if on_error is None or not above:
                raise
            on_error(path, error)
    return sorted(found)
