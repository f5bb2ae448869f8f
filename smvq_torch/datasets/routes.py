"""From a folder to a folder."""

import contextlib
import itertools
import math
import os
import posixpath
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.files import read_link
from smvq_torch.datasets.entries import Entry, Result
from smvq_torch.datasets.folder import Tree
from smvq_torch.datasets.folder_writer import FolderWriter
from smvq_torch.datasets.packed_folder import PackedFolder
from smvq_torch.datasets.packer import Packer
from smvq_torch.datasets.pruning import review
from smvq_torch.datasets.runner import Runner
from smvq_torch.datasets.unpacker import Unpacker

SPECIAL = "it is a pipe, a socket or a device, and was left out"
_Link = tuple[str, str]  # its name, and what it says


def _renamed_link(tree: Tree, output: Path, new_name: Callable[[str], str | None], name: str) -> _Link:
    """A link as the output gets it. If its file has a new name there, its own name and its text change alike."""
    text = tree.link_text(name)
    target = tree.inner_name(name)
    new_target = new_name(target) if target else None
    if not target or not new_target or os.path.lexists(output / target) or not os.path.isfile(output / new_target):
        return name, text
    # The text may name another link, which is renamed too.
    way, last = posixpath.split(text)
    folder = tree.inner_name(posixpath.join(posixpath.dirname(name), way))
    next_name = new_name(posixpath.normpath(posixpath.join(folder, last))) if folder else None
    if next_name:
        text = posixpath.join(way, posixpath.basename(next_name))
    else:
        text = posixpath.relpath(f"/{new_target}", f"/{posixpath.dirname(name)}")
    return new_name(name) or name, text


def _restored_link(tree: Tree, output: Path, unpacker: Unpacker, name: str) -> _Link:
    """A link as it was before it was packed."""
    line = unpacker.line_of_link(name, read_link(tree.path / name), target=tree.inner_name(name) or "")
    if line:
        return line.source_name, line.before
    return _renamed_link(tree, output, unpacker.new_name, name)


@contextlib.contextmanager
def _writing(runner: Runner, tree: Tree, writer: FolderWriter) -> Iterator[bool]:
    """Claim the output, which the first process does for all. Yields whether this is the first."""
    if distributed.rank() != 0:
        yield False
        return
    with writer.claim():
        yield True
    with runner.recorder.attempt(str(tree.path)):  # last, since removing the lock changes the root's time
        writer.close_folder(Entry("", str(tree.path), size=0, opener=None, status=tree.path.stat()))


def _write_files(
    runner: Runner,
    tree: Tree,
    writer: FolderWriter,
    is_wanted: Callable[[str], bool],
    passes_over: Callable[[Entry], bool] | None = None,
) -> None:
    """The first process makes the folders, and then all share the files."""
    files = 0
    if distributed.rank() == 0:
        for entry in tree.entries(runner.recorder.fail):
            if entry.is_file and is_wanted(entry.name):
                files += 1
            elif entry.is_folder:
                with runner.recorder.attempt(entry.shown):
                    writer.make_folder(entry.name)
    files = distributed.gather(files)[0]
    share = itertools.islice(tree.files_named(is_wanted), distributed.rank(), None, distributed.world_size())
    runner.run(share, math.ceil(files / distributed.world_size()), partial(runner.save, writer), passes_over)
    distributed.gather(None)  # wait for the others


def _close_tree(runner: Runner, tree: Tree, writer: FolderWriter, link_for: Callable[[str], _Link]) -> None:
    """Add the links, and the times of the folders within the root."""
    unclosed: list[Entry] = []

    def close_folders(depth: int) -> None:
        while len(unclosed) > depth:
            folder = unclosed.pop()
            with runner.recorder.attempt(folder.shown):
                writer.close_folder(folder)

    for entry in tree.entries():
        close_folders(depth=entry.name.count("/"))
        if entry.is_folder:
            unclosed.append(entry)
        elif entry.is_link:
            with runner.recorder.attempt(entry.shown):
                name, text = link_for(entry.name)
                writer.link(entry, name, text)
                notices = [] if os.path.exists(entry.shown) else ["it is a link that leads nowhere"]
                runner.count(entry, Result("links", name, notices=notices))
        elif not entry.is_file:
            runner.recorder.notice(entry.shown, SPECIAL)
    close_folders(depth=0)


def pack_folder(runner: Runner, packer: Packer, tree: Tree, output: Path, force: bool, prune: bool) -> None:
    writer = PackedFolder(output, tree, packer, runner.recorder, force)
    with _writing(runner, tree, writer) as is_first:
        if is_first:
            has_record = writer.load_record()
            review(writer, prune, has_record)
            writer.save_record()
        distributed.gather(None)  # wait for the first
        if not is_first:
            writer.load_record()
        _write_files(runner, tree, writer, lambda name: True, writer.passes_over)
        if is_first:
            if distributed.world_size() > 1:  # for the others' lines
                writer.load_record()
            _close_tree(runner, tree, writer, partial(_renamed_link, tree, output, packer.new_name))
            writer.save_record()


def unpack_folder(runner: Runner, unpacker: Unpacker, tree: Tree, output: Path, force: bool) -> None:
    writer = FolderWriter(output, tree.path, force)
    with _writing(runner, tree, writer) as is_first:
        _write_files(runner, tree, writer, lambda name: name not in unpacker.record_files)
        if is_first:
            _close_tree(runner, tree, writer, partial(_restored_link, tree, output, unpacker))
