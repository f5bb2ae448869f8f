"""Finds the outputs of `pack` whose sources are gone. What cannot be seen is not known to be gone."""

import os
import posixpath
from collections.abc import Iterator
from pathlib import Path

from smvq_torch._runtime.files import WORKING_NAME, explained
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
    for entry in tree.entries(lambda shown, error: blind.update({Path(shown): "cannot be read"})):
        path = Path(entry.shown)
        kinds.set(entry.name, FOLDER if entry.is_folder else LINK if entry.is_link else COPY)
        blind.pop(path.parent, None)
        if entry.is_folder:
            blind[path] = _EMPTY
        elif tree.is_out_of_reach(entry):
            blind[path] = "is a link that leads nowhere, as when a drive is not mounted"
    return kinds, blind


def _present_names(root: Path) -> Iterator[str]:
    """The names of all in a packed folder but its folders, its record and our working files."""
    for folder, folders, files in os.walk(root):
        links = [name for name in folders if os.path.islink(os.path.join(folder, name))]
        for child in sorted(files + links):
            name = Path(folder, child).relative_to(root).as_posix()
            if not is_record_name(name) and not WORKING_NAME.fullmatch(child):
                yield name


def _remove(packed: PackedFolder, line: Line) -> None:
    """A folder stays while it holds anything."""
    path = packed.path_of(line.name)
    with explained(path, "remove"):
        if line.kind == FOLDER and os.listdir(path):
            return
        packed.make_folder(posixpath.dirname(line.name))
        (path.rmdir if line.kind == FOLDER else path.unlink)()
    packed.record.remove(line.name)
    packed.recorder.count(str(path), "pruned")


def review(packed: PackedFolder, prune: bool, has_record: bool) -> None:
    """Tell of all that has no source any more. With `prune`, remove what of that pack wrote.

    A set's first record takes in the streams whose own headers say that pack wrote them.
    """
    tree, record, recorder = packed.tree, packed.record, packed.recorder
    kinds, blind = _survey(tree)
    for name in _present_names(packed.root):
        if record.get(name) or kinds.get(name) or kinds.get(name.removesuffix(SUFFIX)):
            continue
        if not has_record and packed.is_packed_stream(name):
            record.add(Line(name, STREAM, posixpath.basename(name).removesuffix(SUFFIX), after=packed.digest(name)))
        else:
            recorder.notice(str(packed.root / name), _NOT_OURS)
    hiding: dict[Path, None] = {}
    for line in record.in_order(backwards=True):  # what a folder holds comes before it
        if kinds.get(line.source_name) == (COPY if line.kind == STREAM else line.kind):
            continue
        shown = str(packed.root / line.name)
        places = [tree.path / name for name in (line.source_name, *folders_above(line.source_name), "")]
        if blind.get(places[0]) == _EMPTY:  # a folder has taken a file's name, in plain sight
            del places[0]
        if not os.path.lexists(shown):
            record.remove(line.name)
        elif place := next(filter(blind.get, places), None):
            hiding[place] = None
        elif not packed.is_intact(line):
            recorder.notice(shown, _NOT_OURS)
        elif not prune:
            recorder.notice(shown, _GONE)
        else:
            with recorder.attempt(shown):
                _remove(packed, line)
    if prune and tree.path in hiding:
        raise FileError(f"{tree.path}: {_EMPTY}, so --prune was refused; it would remove all of {packed.root}")
    for place in hiding:
        recorder.notice(str(place), f"it {blind[place]}, so what was packed from it stays, also under --prune")
