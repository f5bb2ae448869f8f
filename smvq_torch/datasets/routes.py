"""From a folder to a folder."""

import itertools
import os
import posixpath
import stat
from collections.abc import Callable
from functools import partial
from pathlib import Path

from smvq_torch._runtime.devices import distributed
from smvq_torch.datasets.entries import Entry, Result
from smvq_torch.datasets.folder import FolderWriter, Tree
from smvq_torch.datasets.packed_folder import PackedFolder
from smvq_torch.datasets.packer import Packer
from smvq_torch.datasets.pipeline import Pipeline
from smvq_torch.datasets.record import LINK
from smvq_torch.datasets.unpacker import Unpacker

SPECIAL = "it is a pipe, a socket or a device, and was left out"
_Link = tuple[str, str]  # its name, and what it says


def write_entry(pipeline: Pipeline, writer: FolderWriter, entry: Entry, result: Result) -> None:
    pipeline.arrived(entry, result, writer.write(entry, result))


def _following(tree: Tree, output: Path, new_name: Callable[[str], str | None], name: str) -> _Link:
    """A link to a file whose name has changed changes in the same way, and so does what it says."""
    text, inner = tree.link_text(name), tree.inner_name(name)
    renamed = inner and new_name(inner)
    if not (inner and renamed) or os.path.lexists(output / inner) or not os.path.isfile(output / renamed):
        return name, text
    way, last = posixpath.split(text)
    folder = tree.inner_name(posixpath.join(posixpath.dirname(name), way))
    if folder and (next_name := new_name(posixpath.normpath(posixpath.join(folder, last)))):
        text = posixpath.join(way, posixpath.basename(next_name))
    else:
        text = posixpath.relpath(f"/{renamed}", f"/{posixpath.dirname(name)}")
    return new_name(name) or name, text


def _restored(tree: Tree, output: Path, unpacker: Unpacker, name: str) -> _Link:
    """As the record has it, unless the link has changed since, or its file is now called .png."""
    line, inner = unpacker.record.get(name), tree.inner_name(name) or ""
    if line and (line.kind, line.after) == (LINK, os.readlink(tree.path / name)) and not unpacker.becomes_png(inner):
        return line.source_name, line.before
    return _following(tree, output, unpacker.new_name, name)


def _write_files(pipeline: Pipeline, tree: Tree, writer: FolderWriter, is_wanted: Callable[[str], bool]) -> None:
    """The first process makes the folders, and then all share the files."""
    files = 0
    for entry in tree.entries(pipeline.recorder.fail) if distributed.rank() == 0 else ():
        files += entry.open is not None and is_wanted(entry.name)
        if stat.S_ISDIR(entry.status.st_mode):
            pipeline.attempt(entry, writer.make_folder, entry.name)
    files = distributed.gather(files)[0]
    share = itertools.islice(tree.files_named(is_wanted), distributed.rank(), None, distributed.world_size())
    for entry, result in pipeline.results(share, -(-files // distributed.world_size()), writer.earlier):
        pipeline.attempt(entry, write_entry, pipeline, writer, entry, result)
    distributed.gather(None)


def _close_tree(pipeline: Pipeline, tree: Tree, writer: FolderWriter, link_for: Callable[[str], _Link]) -> None:
    """Add the links, and the times of the folders within the root."""

    def link(entry: Entry) -> None:
        name, text = link_for(entry.name)
        writer.link(entry, name, text)
        notices = [] if os.path.exists(entry.shown) else ["it is a link that leads nowhere"]
        pipeline.arrived(entry, Result("links", name, None, notices))

    unclosed: list[Entry] = []
    for entry in tree.entries():
        while len(unclosed) > entry.name.count("/"):
            pipeline.attempt(unclosed[-1], writer.close_folder, unclosed.pop())
        if stat.S_ISDIR(entry.status.st_mode):
            unclosed.append(entry)
        elif stat.S_ISLNK(entry.status.st_mode):
            pipeline.attempt(entry, link, entry)
        elif entry.open is None:
            pipeline.recorder.notice(entry.shown, SPECIAL)
    for entry in reversed(unclosed):
        pipeline.attempt(entry, writer.close_folder, entry)


def _close_root(pipeline: Pipeline, tree: Tree, writer: FolderWriter) -> None:
    root = Entry("", str(tree.path), 0, None, tree.path.stat())
    pipeline.attempt(root, writer.close_folder, root)


def pack_folder(pipeline: Pipeline, packer: Packer, tree: Tree, output: Path, force: bool, prune: bool) -> None:
    writer, is_first = PackedFolder(output, force, tree, packer), distributed.rank() == 0
    if is_first:
        writer.make_folder("")
        writer.review(prune, pipeline.recorder, is_first_record=not writer.load_record())
        writer.save_record(tree.path.stat())
    distributed.gather(None)
    if not is_first:
        writer.load_record()
    _write_files(pipeline, tree, writer, lambda name: True)
    if is_first:
        if distributed.world_size() > 1:  # for the others' lines
            writer.load_record()
        _close_tree(pipeline, tree, writer, partial(_following, tree, output, packer.new_name))
        writer.save_record(tree.path.stat())
        _close_root(pipeline, tree, writer)


def unpack_folder(pipeline: Pipeline, unpacker: Unpacker, tree: Tree, output: Path, force: bool) -> None:
    writer, is_first = FolderWriter(output, force), distributed.rank() == 0
    if is_first:
        writer.make_folder("")
    _write_files(pipeline, tree, writer, lambda name: name not in unpacker.record_files)
    if is_first:
        _close_tree(pipeline, tree, writer, partial(_restored, tree, output, unpacker))
        _close_root(pipeline, tree, writer)
