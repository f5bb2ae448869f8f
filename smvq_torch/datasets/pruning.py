"""Finds the outputs of `pack` whose sources are gone. What cannot be seen is not known to be gone."""

import os
import posixpath
from collections.abc import Iterator
from pathlib import Path

from smvq_torch._runtime.files import WORKING_NAME, explained, remove
from smvq_torch.datasets.entries import SUFFIX
from smvq_torch.datasets.folder import Tree
from smvq_torch.datasets.links import folders_above
from smvq_torch.datasets.name_table import NameTable
from smvq_torch.datasets.packed_folder import PackedFolder
from smvq_torch.datasets.record import COPY, FOLDER, LINK, STREAM, Line, is_record_name
from smvq_torch.errors import FileError

_GONE = "its source is gone, and it is still here; --prune removes it"
_NOT_OURS = "it has no source, and pack did not write it as it is now, so --prune leaves it"
_EMPTY = "is empty, as when a drive is not mounted"


def _survey(tree: Tree) -> tuple[NameTable, dict[Path, str]]:
    """The kind of each entry, and the places that may hide more entries, each with the reason."""
    kinds = NameTable()
    blind = {tree.path: _EMPTY}

    def note_unreadable(shown: str, error: FileError) -> None:
        blind[Path(shown)] = "cannot be read"

    for entry in tree.entries(note_unreadable):
        path = Path(entry.shown)
        blind.pop(path.parent, None)  # which is not empty after all
        if entry.is_folder:
            kinds.set(entry.name, FOLDER)
            blind[path] = _EMPTY
        else:
            kinds.set(entry.name, LINK if entry.is_link else COPY)
        if tree.is_out_of_reach(entry):
            blind[path] = "is a link that leads nowhere, as when a drive is not mounted"
    return kinds, blind


def _hiding_place(source_name: str, tree: Tree, blind: dict[Path, str]) -> Path | None:
    """The nearest place that may hide a missing source, if there is one."""
    places = [tree.path / name for name in (source_name, *folders_above(source_name), "")]
    if blind.get(places[0]) == _EMPTY:  # a folder has taken a file's name, in plain sight
        del places[0]
    return next((place for place in places if place in blind), None)


def _present_names(root: Path) -> Iterator[str]:
    """The names of all in a packed folder but its folders, its record and our working files."""
    for folder, folders, files in os.walk(root):
        links = [name for name in folders if os.path.islink(os.path.join(folder, name))]
        for child in sorted(files + links):
            name = Path(folder, child).relative_to(root).as_posix()
            if not is_record_name(name) and not WORKING_NAME.fullmatch(child):
                yield name


def _remove(packed: PackedFolder, line: Line) -> None:
    """Remove an output and its line. A folder stays while it holds anything."""
    path = packed.path_of(line.name)
    with explained(path, "remove"):
        if line.kind == FOLDER and os.listdir(path):
            return
        packed.make_folder(posixpath.dirname(line.name))
        if line.kind == FOLDER:
            path.rmdir()
        else:
            remove(path)
    packed.record.remove(line.name)
    packed.recorder.count(str(path), "pruned")


def _review_unrecorded(packed: PackedFolder, kinds: NameTable, has_record: bool) -> None:
    """Tell of files with neither a line nor a source. A set's first record takes in those that are pack's streams."""
    for name in _present_names(packed.root):
        source_name = name.removesuffix(SUFFIX)
        if packed.record.get(name) or kinds.get(name) or kinds.get(source_name):
            continue
        if not has_record and packed.is_packed_stream(name):
            packed.record.add(Line(name, STREAM, posixpath.basename(source_name), after=packed.digest(name)))
        else:
            packed.recorder.notice(str(packed.root / name), _NOT_OURS)


def review(packed: PackedFolder, prune: bool, has_record: bool) -> None:
    """Tell of all that has no source any more. With `prune`, remove what of that pack wrote."""
    tree, record, recorder = packed.tree, packed.record, packed.recorder
    kinds, blind = _survey(tree)
    _review_unrecorded(packed, kinds, has_record)
    hiding = set()
    for line in record.in_order(backwards=True):  # what a folder holds comes before it
        source_kind = COPY if line.kind == STREAM else line.kind
        if kinds.get(line.source_name) == source_kind:
            continue
        shown = str(packed.root / line.name)
        place = _hiding_place(line.source_name, tree, blind)
        if not os.path.lexists(shown):
            record.remove(line.name)
        elif place:
            hiding.add(place)
        elif not packed.is_intact(line):
            recorder.notice(shown, _NOT_OURS)
        elif not prune:
            recorder.notice(shown, _GONE)
        else:
            with recorder.attempt(shown):
                _remove(packed, line)
    if prune and tree.path in hiding:
        raise FileError(f"{tree.path}: {_EMPTY}, so --prune was refused; it would remove all of {packed.root}")
    for place in sorted(hiding):
        recorder.notice(str(place), f"it {blind[place]}, so what was packed from it stays, also under --prune")
