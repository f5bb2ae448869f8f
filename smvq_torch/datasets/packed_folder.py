"""The folder that `pack` writes, with its record of what is done."""

import contextlib
import os
import posixpath
import threading
from pathlib import Path

from smvq_torch._inspection import read_stream
from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.files import explained, folder_lock, new_file, opened, read_link
from smvq_torch.bitstream import container
from smvq_torch.datasets.entries import SUFFIX, Entry, Result
from smvq_torch.datasets.folder import Tree
from smvq_torch.datasets.folder_writer import FolderWriter
from smvq_torch.datasets.name_table import NameTable
from smvq_torch.datasets.packer import Packer
from smvq_torch.datasets.record import (
    COPY,
    FOLDER,
    HEADER,
    LINK,
    RECORD,
    STREAM,
    Line,
    PackRecord,
    file_digest,
    is_record_name,
)
from smvq_torch.datasets.report import Recorder
from smvq_torch.errors import FileError, SmvqError


class PackedFolder(FolderWriter):
    """An output is done if its line in the record fits its source's contents, this run's settings, and itself."""

    def __init__(self, root: Path, tree: Tree, packer: Packer, recorder: Recorder, force: bool) -> None:
        super().__init__(root, tree.path, force)
        self.tree = tree
        self.packer = packer
        self.recorder = recorder
        self.record = PackRecord()
        self.lock = threading.Lock()
        self.digests = NameTable()  # of the sources, from before they were read

    def claim(self) -> contextlib.AbstractContextManager[None]:
        """Keep other runs out of the folder, since it has one record."""
        super().claim()
        return folder_lock(self.root)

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
        """Read the record, and return whether there is one. A set that version 1.2 packed has none."""
        paths = self._record_files()
        for path in paths:
            with opened(path) as file:
                self.record.load(file, path)
        return bool(paths)

    def save_record(self) -> None:
        """Write all processes' lines as one file, in order of name."""
        parts = [path for path in self._record_files() if path.name != RECORD]
        with new_file(self.root / RECORD, force=True) as file:
            file.write(HEADER)
            file.writelines(line.to_bytes() for line in self.record.in_order())
        with explained(self.root / RECORD, "write"):
            like = self.tree.path.stat()
            os.utime(self.root / RECORD, ns=(like.st_atime_ns, like.st_mtime_ns))
            for path in parts:
                path.unlink()

    def _note(self, entry: Entry, name: str, kind: str, before: str = "", after: str = "") -> None:
        """Add a line to this process's part of the record, unless the record has it."""
        line = Line(name, kind, posixpath.basename(entry.name), before, after)
        path = self.root / f"{RECORD}.{distributed.rank()}"
        if line != self.record.get(name):
            with self.lock, explained(path, "write"), open(path, "ab") as file:
                if file.tell() == 0:
                    file.write(HEADER)
                file.write(line.to_bytes())
                self.record.add(line)

    def _note_file(self, entry: Entry, name: str, after: str) -> None:
        kind = STREAM if name == entry.name + SUFFIX else COPY
        self._note(entry, name, kind, self.digests.get(entry.name), after)

    def digest(self, name: str) -> str:
        with opened(self.path_of(name)) as file:
            return file_digest(file)

    def is_intact(self, line: Line) -> bool:
        """Whether pack wrote what a line names, and it is there as it was written."""
        with contextlib.suppress(SmvqError, OSError):
            path = self.path_of(line.name)
            if line.kind == FOLDER:
                return path.is_dir() and not path.is_symlink()
            if line.kind == LINK:
                return read_link(path) == line.after
            return self.has_file(line.name) and self.digest(line.name) == line.after
        return False

    def is_packed_stream(self, name: str) -> bool:
        """Whether a file's own header says that pack wrote it."""
        with contextlib.suppress(SmvqError):
            if name.endswith(SUFFIX) and self.has_file(name):
                return bool(container.unpack(read_stream(self.path_of(name))).metadata.packed_from)
        return False

    def _is_ours(self, name: str) -> bool:
        line = self.record.get(name)
        return self.is_intact(line) if line else self.is_packed_stream(name)

    def _names(self, entry: Entry) -> list[str]:
        """The names that an entry's output may have."""
        return [name for name in (self.packer.new_name(entry.name), self.packer.name_of_copy(entry.name)) if name]

    def _keep(self, entry: Entry, name: str) -> None:
        """Also note the output. A copy that pack did not make gets no digest, so that it is never removed."""
        super()._keep(entry, name)
        is_ours = name == entry.name + SUFFIX or self._is_ours(name)
        self._note_file(entry, name, self.digest(name) if is_ours else "")

    def _create(self, entry: Entry, result: Result) -> None:
        """Note the output first, so that a run which is killed leaves no file that the record lacks."""
        with result.open(entry) as file:
            self._note_file(entry, result.name, file_digest(file))
        super()._create(entry, result)

    def _is_known_done(self, entry: Entry, name: str) -> bool:
        line = self.record.get(name)
        if line and line.after:
            has_same_source = line.source_name == entry.name and line.before == self.digests.get(entry.name)
            is_done = has_same_source and self.is_intact(line)
            if is_done:
                super()._keep(entry, name)  # its line stands
            return is_done
        with opened(self.path_of(name)) as file:
            is_done = self.packer.is_from_version_1_2(entry, name, file)
        if is_done:
            self._keep(entry, name)
        return is_done

    def passes_over(self, entry: Entry) -> bool:
        """Whether a file is known to be done, and so counted."""
        with entry.open() as file:
            self.digests.set(entry.name, file_digest(file, self.packer.settings_for(entry.name)))
        if self.force:
            return False
        for name in filter(self.has_file, self._names(entry)):
            if self._is_known_done(entry, name):
                self.recorder.count(entry.shown, "already_done", entry.size, os.path.getsize(self.path_of(name)))
                return True
        return False

    def _remove_other_output(self, entry: Entry, name: str) -> None:
        """Remove an earlier output under the entry's other name, which a loader would take too."""
        for other in self._names(entry):
            path = self.path_of(other)
            if other == name or not os.path.lexists(path):
                continue
            if not self._is_ours(other):
                raise FileError(f"{path}: is in the way, and pack did not write it as it is now; move it elsewhere")
            self._make_way(path)
            self.record.remove(other)

    def write(self, entry: Entry, result: Result) -> bool:
        self._remove_other_output(entry, result.name)
        return super().write(entry, result)

    def link(self, entry: Entry, name: str, text: str) -> bool:
        paths = map(self.path_of, self._names(entry))
        if self.tree.is_out_of_reach(entry) and any(path.exists() and not path.is_symlink() for path in paths):
            return False  # what it led to was packed, and may only be unmounted
        self._remove_other_output(entry, name)
        is_new = super().link(entry, name, text)
        self._note(entry, name, LINK, self.tree.link_text(entry.name), text)
        return is_new

    def close_folder(self, entry: Entry) -> None:
        super().close_folder(entry)
        if entry.name:
            self._note(entry, entry.name, FOLDER)
