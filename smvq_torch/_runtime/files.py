"""Reading files with clear errors, and writing them atomically."""

import contextlib
import hashlib
import io
import os
import re
import secrets
import stat
import sys
import unicodedata
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO

from smvq_torch._runtime.locks import UNSUPPORTED, locked
from smvq_torch.errors import FileError

PathLike = str | os.PathLike[str]
WORKING_NAME = re.compile(r"\.smvq-([0-9a-f]{16}\.tmp|[0-9a-f]{8}\.lock)")  # of a file that lasts for one run
MOST_DEPTH = 200  # folders within each other. Python makes and walks them by recursion.
_NEW_FILE_MODE = 0o666  # less the umask
IS_WINDOWS = os.name == "nt"

STDIN = Path("<stdin>")
STDOUT = Path("<stdout>")
_STANDARD_NAMES = {
    STDIN: ("-", "/dev/stdin", "/dev/fd/0"),
    STDOUT: ("-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1"),
}


def or_standard(path: PathLike, standard: Path) -> Path:
    """Return `standard` (STDIN or STDOUT) if the path is one of its names, else the path. A file called - is ./-"""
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
    """Open a file for reading, such that it can seek. A pipe is read whole."""
    if path == STDIN and sys.stdin.isatty():
        raise FileError(f"{path}: is a terminal; pipe a file in, or name one")
    with explained(path, "read"):
        if path == STDIN:
            yield io.BytesIO(sys.stdin.buffer.read())
            return
        with open(path, "rb") as file:
            yield file if file.seekable() else io.BytesIO(file.read())


def read_file(path: PathLike, limit: int = -1) -> bytes:
    """Return the file's bytes, or its first `limit` bytes."""
    with explained(path, "read"), open(path, "rb") as file:
        return file.read(limit)


def too_deep(path: PathLike) -> FileError:
    return FileError(f"{path}: the folders lie more than {MOST_DEPTH} deep, which is the limit")


def exists_already(path: PathLike) -> FileError:
    return FileError(f"{path}: exists already; use --force to overwrite it, or in Python force=True")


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
            raise exists_already(path)
        folder = next(parent for parent in target.absolute().parents if parent.exists())
        folders_to_make = len(target.absolute().parent.parts) - len(folder.parts)
        if folders_to_make > MOST_DEPTH:
            raise too_deep(path)
        if not folder.is_dir():
            raise FileError(f"{path}: cannot write: {folder} is not a folder")
        if not is_special(target) and not os.access(folder, os.W_OK):
            raise FileError(f"{path}: cannot write: no permission in {folder}")


def is_special(path: PathLike) -> bool:
    """Return whether the path exists and is no plain file. Reading a pipe or a device could wait for ever."""
    return os.path.exists(path) and not os.path.isfile(path)


def _sync(file: IO[bytes]) -> None:
    file.flush()
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise


def copy_status(path: PathLike, status: os.stat_result) -> None:
    """Give a file another's times and permissions. The bits that would lend the writer's identity are not copied."""
    identity_bits = stat.S_ISUID
    if stat.S_ISREG(status.st_mode):  # on a folder, this bit only sets the group of new files
        identity_bits |= stat.S_ISGID
    with contextlib.suppress(OSError):  # FAT and many network mounts have no modes to set
        os.chmod(path, stat.S_IMODE(status.st_mode) & ~identity_bits)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def with_slashes(text: str) -> str:
    """Return a path or a pattern with / between its parts, as names have it within a tree and in a record."""
    return text.replace("\\", "/") if IS_WINDOWS else text


def is_windows_path(name: str) -> bool:
    """Return whether this system would read a drive or a further folder into a name that has / between its parts."""
    return IS_WINDOWS and ("\\" in name or ":" in name)


def read_link(path: PathLike) -> str:
    return with_slashes(os.readlink(path))


def make_link(path: Path, text: str) -> None:
    """Make a symbolic link. Windows follows it only if its text has backslashes."""
    path.symlink_to(text.replace("/", "\\") if IS_WINDOWS else text)


@contextlib.contextmanager
def _removable(path: Path) -> Iterator[None]:
    """Let Windows remove or replace a file that is read-only, unless it has another name, which may be an input's."""
    status = path.lstat() if IS_WINDOWS and os.path.lexists(path) else None
    if status is None or status.st_mode & stat.S_IWRITE or status.st_nlink > 1 or not stat.S_ISREG(status.st_mode):
        yield
        return
    path.chmod(status.st_mode | stat.S_IWRITE)
    try:
        yield
    except OSError:
        path.chmod(status.st_mode)
        raise


def remove(path: Path) -> None:
    """Remove a file or a link, if it is there."""
    with _removable(path):
        path.unlink(missing_ok=True)


def folded(name: str) -> str:
    """Return one form for all the spellings that some file system takes for the same name."""
    return unicodedata.normalize("NFC", name).casefold()


def _mark(name: str) -> str:
    """Return eight hexadecimal digits that stand for an output in the names of its lock and its temporary file."""
    return hashlib.sha256(os.fsencode(folded(name))).hexdigest()[:8]


@contextlib.contextmanager
def _holding(lock: Path, output: PathLike, wait: bool) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        with explained(output, "write"):
            lock.parent.mkdir(parents=True, exist_ok=True)
            try:
                stack.enter_context(locked(lock, wait))
            except (BlockingIOError, TimeoutError):
                raise FileError(f"{output}: another run is writing it; wait for that one to end") from None
        yield


def folder_lock(folder: PathLike) -> contextlib.AbstractContextManager[None]:
    """Make the folder, and be its only writer. A second one is refused."""
    return _holding(Path(folder, f".smvq-{_mark('')}.lock"), folder, wait=False)


def file_lock(path: PathLike) -> contextlib.AbstractContextManager[None]:
    """Be the only run that works towards a file. A second one is refused."""
    if path == STDOUT or is_special(path):
        return contextlib.nullcontext()
    target = Path(os.path.realpath(path))
    mark = _mark(f"{target.name}/run")
    return _holding(target.with_name(f".smvq-{mark}.lock"), path, wait=False)


def remove_leftovers(folder: Path) -> None:
    """Remove the temporary files and the locks of runs that were killed. A live writer holds its file's lock."""
    for path in folder.glob(".smvq-*"):
        if WORKING_NAME.fullmatch(path.name):
            lock = path.with_name(path.name[: len(f".smvq-{_mark('')}")] + ".lock")
            with contextlib.suppress(OSError), locked(lock, wait=False):
                if path != lock:
                    remove(path)


def write_file(path: PathLike, data: bytes, *, force: bool = False, like: os.stat_result | None = None) -> None:
    """Write all of `data` or nothing, as `new_file` does."""
    with new_file(path, force=force, like=like) as file:
        file.write(data)


@contextlib.contextmanager
def new_file(path: PathLike, *, force: bool = False, like: os.stat_result | None = None) -> Iterator[IO[bytes]]:
    """Open a file that takes its name only once it is whole. It waits for any other writer of that file.

    It gets the times and permissions of `like`, if that is given.
    """
    check_writable(path, force)
    with explained(path, "write"):
        if path == STDOUT:
            sys.stdout.flush()
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        elif is_special(path):  # renaming over a device or a pipe would replace it
            with open(path, "wb") as device:
                yield device
        else:
            target = Path(os.path.realpath(path))
            lock = target.with_name(f".smvq-{_mark(target.name)}.lock")
            with _holding(lock, path, wait=True), _renamed_when_whole(path, target, force, like) as file:
                yield file


@contextlib.contextmanager
def _renamed_when_whole(path: PathLike, target: Path, force: bool, like: os.stat_result | None) -> Iterator[IO[bytes]]:
    """Open a temporary file beside `target`, where `path` leads, and rename it if the caller ends without an error."""
    temporary = target.with_name(f".smvq-{_mark(target.name)}{secrets.token_hex(4)}.tmp")
    replacing = target.exists()
    mode = stat.S_IMODE(target.stat().st_mode) if replacing else _NEW_FILE_MODE
    if like is not None:
        mode &= like.st_mode  # so that a private file is never open to others
    try:
        with open(temporary, "xb", opener=partial(os.open, mode=mode)) as file:
            yield file
            if replacing:  # a power cut must not take the old file as well as the new
                _sync(file)
        if not force and os.path.lexists(path):  # another program wrote it meanwhile
            raise exists_already(path)
        if replacing:
            with contextlib.suppress(OSError):  # FAT and many network mounts have no modes to set
                os.chmod(temporary, mode)
        if like is not None:
            copy_status(temporary, like)
        with _removable(target):
            os.replace(temporary, target)
    finally:
        remove(temporary)


def walk(folder: PathLike, on_error: Callable[[Path, FileError], None] | None = None) -> list[Path]:
    """Return every file under `folder`, sorted. Links to folders are followed, unless they lead back up.

    A subfolder that cannot be read goes to `on_error`, if there is one.
    """
    found: list[Path] = []
    pending: list[tuple[Path, tuple[str, ...]]] = [(Path(folder), ())]  # each with the real paths above it
    while pending:
        path, above = pending.pop()
        real = os.path.realpath(path)
        try:
            with explained(path, "read the folder"), os.scandir(path) as entries:
                if real in above:  # a link has led back up
                    continue
                for entry in entries:
                    if os.path.isdir(entry):
                        pending.append((path / entry.name, (*above, real)))
                    elif not entry.name.startswith(".smvq-"):  # our locks, records and unfinished files
                        found.append(path / entry.name)
        except FileError as error:
            if on_error is None or not above:
                raise
            on_error(path, error)
    return sorted(found)
