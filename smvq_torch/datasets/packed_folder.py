"""The folder that `pack` writes, with its record: what is done, and what may be removed."""

import contextlib
import os
import posixpath
import stat
import threading
from collections.abc import Iterator
from pathlib import Path

from smvq_torch._inspection import read_stream
from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.files import copy_status, explained, new_file, opened
from smvq_torch.bitstream import container
from smvq_torch.datasets.entries import SUFFIX, Entry, Result
from smvq_torch.datasets.folder import FolderWriter, Tree
from smvq_torch.datasets.names import NameTable
from smvq_torch.datasets.packer import Packer
from smvq_torch.datasets.record import (
    COPY,
    FOLDER,
    HEADER,
    LINK,
    RECORD,
    STREAM,
    Line,
    Record,
    digest_of,
    is_record_name,
)
from smvq_torch.datasets.report import Recorder
from smvq_torch.errors import FileError, SmvqError

_GONE = "its source is gone, and it is still here; --prune removes it"
_NOT_OURS = "it has no source, and pack did not write it as it is now, so --prune leaves it"


def _kind_of(entry: Entry) -> str:
    return FOLDER if stat.S_ISDIR(entry.status.st_mode) else LINK if stat.S_ISLNK(entry.status.st_mode) else COPY


class PackedFolder(FolderWriter):
    """An output is done if the record shows its source's contents, this run's settings, and its own contents."""

    def __init__(self, root: Path, force: bool, tree: Tree, packer: Packer) -> None:
        super().__init__(root, force)
        self.tree, self.packer, self.record, self.lock = tree, packer, Record(), threading.Lock()
        self.digests = NameTable()  # of the sources, from before they were read

    def path_of(self, name: str) -> Path:
        if is_record_name(name.split("/")[0]):
            raise FileError(f"pack keeps its record under the name {RECORD}, so this one needs another")
        return super().path_of(name)

    def _record_files(self) -> list[Path]:
        with explained(self.root, "read the folder"):
            paths = [self.root / name for name in sorted(filter(is_record_name, os.listdir(self.root)))]
        for path in paths:
            if path.is_symlink() or not path.is_file():
                raise FileError(f"{path}: should be pack's record, and is no plain file")
        return paths

    def load_record(self) -> bool:
        """Returns whether there is one. A set that version 1.2 packed has none."""
        paths = self._record_files()
        for path in paths:
            with opened(path) as file:
                self.record.load(file, path)
        return bool(paths)

    def save_record(self, like: os.stat_result) -> None:
        """All processes' lines become one file, in order of name."""
        parts = [path for path in self._record_files() if path.name != RECORD]
        with new_file(self.root / RECORD, force=True) as file:
            file.write(HEADER)
            file.writelines(line.to_bytes() for line in self.record.in_order())
        with explained(self.root / RECORD, "write"):
            os.utime(self.root / RECORD, ns=(like.st_atime_ns, like.st_mtime_ns))
            for path in parts:
                path.unlink()

    def _note(self, entry: Entry, name: str, kind: str, before: str = "", after: str = "") -> None:
        line, path = (
            Line(name, kind, posixpath.basename(entry.name), before, after),
            self.root / f"{RECORD}.{distributed.rank()}",
        )
        if line != self.record.get(name):
            with self.lock, explained(path, "write"), open(path, "ab") as file:
                file.write((b"" if file.tell() else HEADER) + line.to_bytes())
                self.record.add(line)

    def _is_intact(self, line: Line) -> bool:
        """Whether it is there as it was written."""
        with contextlib.suppress(SmvqError, OSError):
            mode = (path := self.path_of(line.name)).lstat().st_mode
            if line.kind == FOLDER:
                return stat.S_ISDIR(mode)
            if line.kind == LINK:
                return os.readlink(path) == line.after
            if stat.S_ISREG(mode):
                with opened(path) as file:
                    return digest_of(file) == line.after
        return False

    def _is_packed_stream(self, name: str) -> bool:
        with contextlib.suppress(SmvqError):
            path = self.path_of(name)
            if name.endswith(SUFFIX) and not path.is_symlink() and path.is_file():
                return bool(container.unpack(read_stream(path)).metadata.packed_from)
        return False

    def _names(self, entry: Entry) -> list[str]:
        """Those that its output may have."""
        return [name for name in (self.packer.new_name(entry.name), self.packer.name_of_copy(entry.name)) if name]

    def _note_file(self, entry: Entry, name: str) -> None:
        with opened(self.path_of(name)) as file:
            kind = STREAM if name == entry.name + SUFFIX else COPY
            self._note(entry, name, kind, self.digests.get(entry.name), digest_of(file))

    def _is_done(self, entry: Entry, name: str) -> bool:
        if line := self.record.get(name):
            is_same = (line.source_name, line.before) == (entry.name, self.digests.get(entry.name))
            return is_same and self._is_intact(line)
        path = self.path_of(name)
        if path.is_symlink() or not os.path.isfile(path):
            return False
        with opened(path) as file:
            return self.packer.is_kept_exactly(entry, name, file)

    def earlier(self, entry: Entry) -> int | None:
        assert entry.open is not None
        with entry.open() as file:
            self.digests.set(entry.name, digest_of(file, self.packer.settings_for(entry.name)))
        for name in () if self.force else self._names(entry):
            if self._is_done(entry, name):
                if not self.record.get(name):  # otherwise its line has just been checked
                    self._note_file(entry, name)
                with explained(path := self.path_of(name), "write"):
                    copy_status(path, entry.status)
                    return path.stat().st_size
        return None

    def _remove_other_output(self, entry: Entry, name: str) -> None:
        """A file has one output. A loader would take a stale one under its other name."""
        for other in self._names(entry):
            if other == name or not os.path.lexists(path := self.path_of(other)):
                continue
            if line := self.record.get(other):
                is_ours = self._is_intact(line)
            elif path.is_symlink() or entry.open is None:
                is_ours = path.is_symlink() and entry.open is None
            else:
                is_ours = self._is_packed_stream(other) or self.has_already(entry, Result("copied", other))
            if not is_ours:
                raise FileError(f"{path}: is in the way, and pack did not write it as it is now; move it elsewhere")
            self._make_way(path)
            self.record.remove(other)

    def write(self, entry: Entry, result: Result) -> bool:
        self._remove_other_output(entry, result.name)
        was_there = super().write(entry, result)
        self._note_file(entry, result.name)
        return was_there

    def link(self, entry: Entry, name: str, text: str) -> None:
        self._remove_other_output(entry, name)
        super().link(entry, name, text)
        self._note(entry, name, LINK, self.tree.link_text(entry.name), text)

    def close_folder(self, entry: Entry) -> None:
        super().close_folder(entry)
        if entry.name:
            self._note(entry, entry.name, FOLDER)

    def _present_names(self) -> Iterator[str]:
        """Of all but the folders and the record."""
        for folder, folders, files in os.walk(self.root):
            for child in sorted(files + [name for name in folders if os.path.islink(os.path.join(folder, name))]):
                if not is_record_name(name := Path(folder, child).relative_to(self.root).as_posix()):
                    yield name

    def _remove(self, line: Line) -> bool:
        """Returns whether it is gone. A folder stays while it holds anything."""
        with explained(path := self.path_of(line.name), "remove"):
            if line.kind == FOLDER and os.listdir(path):
                return False
            self.make_folder(posixpath.dirname(line.name))
            (path.rmdir if line.kind == FOLDER else path.unlink)()
        self.record.remove(line.name)
        return True

    def review(self, prune: bool, recorder: Recorder, is_first_record: bool) -> None:
        """Tell of all that has no source any more. With `prune`, remove what of that pack wrote.

        A set's first record takes in the streams whose own headers say that pack wrote them.
        """
        kinds, unreadable = NameTable(), []
        for entry in self.tree.entries(lambda name, error: unreadable.append(name)):
            kinds.set(entry.name, _kind_of(entry))
        if unreadable:  # what is in there cannot be told from what is gone
            return
        for name in self._present_names():
            if self.record.get(name) or kinds.get(name) or kinds.get(name.removesuffix(SUFFIX)):
                continue
            if not is_first_record or not self._is_packed_stream(name):
                recorder.notice(str(self.root / name), _NOT_OURS)
                continue
            with opened(self.root / name) as file:
                self.record.add(Line(name, STREAM, posixpath.basename(name).removesuffix(SUFFIX), "", digest_of(file)))
        for line in self.record.in_order(backwards=True):  # what a folder holds comes before it
            shown = str(self.root / line.name)
            if kinds.get(line.source_name) == (COPY if line.kind == STREAM else line.kind):
                continue
            if not os.path.lexists(shown):
                self.record.remove(line.name)
            elif not self._is_intact(line):
                recorder.notice(shown, _NOT_OURS)
            elif not prune:
                recorder.notice(shown, _GONE)
            else:
                try:
                    if self._remove(line):
                        recorder.count(shown, "pruned")
                except SmvqError as error:
                    recorder.fail(shown, error)
