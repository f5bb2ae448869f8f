"""From a folder to a folder, from a tar file to a tar file, and from a tar file to a folder."""

import itertools
import os
import posixpath
import stat
from collections.abc import Callable
from functools import partial
from pathlib import Path

from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.files import explained
from smvq_torch.datasets.archive import Archive, new_archive, target_name
from smvq_torch.datasets.entries import SUFFIX, Entry, Result, stream_of
from smvq_torch.datasets.folder import FolderWriter, Tree
from smvq_torch.datasets.pipeline import Pipeline
from smvq_torch.datasets.resume import is_done
from smvq_torch.errors import FileError
from smvq_torch.images.io import is_image_name

_SPECIAL = "it is a pipe, a socket or a device, and was left out"


def _link_in_tree(tree: Tree, writer: FolderWriter, entry: Entry) -> Result:
    """A link to a file whose name has changed changes in the same way, and so does what it says."""
    name, text, inner = entry.name, tree.link_text(entry.name), tree.inner_name(entry.name)
    rename = writer.converter.other_name
    if inner and not os.path.lexists(writer.root / inner) and os.path.isfile(writer.root / rename(inner)):
        name = name if entry.keeps_name else rename(name)
        next_link = os.path.join(os.path.dirname(entry.shown), text)
        text = os.path.relpath(f"/{inner}", f"/{os.path.dirname(name)}") if os.path.lexists(rename(next_link)) else text
        text = rename(text)
    writer.link(entry, name, text)
    return Result("links", name, None, ["it is a link that leads nowhere"] * (not os.path.exists(entry.shown)))


def folder_to_folder(pipeline: Pipeline, source: Path, output: Path, force: bool) -> None:
    """The first process makes the folders, all share the files, and the first adds the links and the folders' times."""
    tree, writer = Tree(source, output, pipeline.converter.other_name), FolderWriter(output, pipeline.converter, force)
    if tree.output.is_relative_to(tree.real) or tree.real.is_relative_to(tree.output):
        raise FileError(f"{output}: the output and {source} must not lie inside each other")
    is_first, files = distributed.rank() == 0, 0
    if is_first:
        writer.make_folder("")
    for entry in tree.entries(pipeline.recorder.fail) if is_first else ():
        files += entry.open is not None
        if stat.S_ISDIR(entry.status.st_mode):
            pipeline.attempt(entry, writer.make_folder, entry.name)
    files = distributed.gather(files)[0]
    share = itertools.islice(
        (entry for entry in tree.entries() if entry.open), distributed.rank(), None, distributed.world_size()
    )
    for entry, result in pipeline.results(share, -(-files // distributed.world_size()), writer.earlier):
        if pipeline.attempt(entry, writer.write, entry, result):
            pipeline.arrived(entry, result)
    distributed.gather(None)
    if is_first:
        _close_tree(pipeline, tree, writer)


def _close_tree(pipeline: Pipeline, tree: Tree, writer: FolderWriter) -> None:
    def link(entry: Entry) -> None:
        pipeline.arrived(entry, _link_in_tree(tree, writer, entry))

    unclosed = [Entry("", str(tree.root), 0, None, tree.root.stat())]
    for entry in tree.entries():
        while len(unclosed) > entry.name.count("/") + 1:
            pipeline.attempt(unclosed[-1], writer.close_folder, unclosed.pop())
        if stat.S_ISDIR(entry.status.st_mode):
            unclosed.append(entry)
        elif stat.S_ISLNK(entry.status.st_mode):
            pipeline.attempt(entry, link, entry)
        elif entry.open is None:
            pipeline.recorder.notice(entry.shown, _SPECIAL)
    for entry in reversed(unclosed):
        pipeline.attempt(entry, writer.close_folder, entry)


def _name_keeper(archive: Archive) -> Callable[[str], bool]:
    """Which members must keep their names while they are packed. A link may come first, so what it leads to does."""
    taken = {name for name in archive.names() if name.endswith(SUFFIX)}
    return lambda name: name in archive.linked or name + SUFFIX in taken


def _link_in_archive(entry: Entry, rename: Callable[[str], str]) -> tuple[str, str]:
    """Its name and what it says. They change only where a packed folder was put in a tar file and is now unpacked."""
    assert entry.member is not None
    name, text = entry.name, entry.member.linkname
    is_unpacked = (
        text.endswith(SUFFIX) and is_image_name(text.removesuffix(SUFFIX)) and not rename(text).endswith(SUFFIX)
    )
    return (rename(name), rename(text)) if is_unpacked else (name, text)


def _fits(pipeline: Pipeline, source: Archive, output: Path) -> bool:
    """Whether the streams in a tar file have the headers that this run would write."""
    done = Archive(output)
    pairs = zip(source.entries(), done.entries(), strict=False)
    return done.files == source.files and all(
        new.open is None or pipeline.converter.fits(old, new.name, partial(stream_of, new)) for old, new in pairs
    )


def archive_to_archive(pipeline: Pipeline, source: Path, output: Path, force: bool, packs: bool) -> None:
    """A file that fails stops the work, since a tar file without it must not pass for whole."""
    archive, rename, report = Archive(source), pipeline.converter.other_name, pipeline.recorder.report
    if output.exists() and output.samefile(source):
        raise FileError(f"{output}: the output would replace its own input")
    if not force and is_done(output, source.stat(), partial(_fits, pipeline, archive, output), copies_times=True):
        report.already_done = archive.files
    else:
        with new_archive(output, force, source.stat()) as writer:
            for entry, result in pipeline.results(
                archive.entries(_name_keeper(archive) if packs else None), archive.files
            ):
                assert entry.member is not None
                if entry.open is not None:
                    writer.write(entry, result)
                    pipeline.arrived(entry, result)
                else:
                    name, text = _link_in_archive(entry, rename)
                    writer.add(entry.member, name=name, linkname=text, size=0)
                    report.links += entry.member.issym() or entry.member.islnk()
            if report.failed:
                raise FileError(f"{report.failed[0]['error']}; so {output} was not written")
    report.bytes_before, report.bytes_after = source.stat().st_size, output.stat().st_size


def _extract_link(writer: FolderWriter, entry: Entry) -> None:
    """A hard link becomes a symbolic one."""
    assert entry.member is not None
    name, text = _link_in_archive(entry, writer.converter.other_name)
    if entry.member.islnk():
        text = posixpath.relpath(f"/{text}", f"/{posixpath.dirname(name)}")
    if "\0" in text or not text or target_name(entry.member).split("/")[0] in ("", ".."):
        raise FileError("it is a link that leads out of the output, so it was not made")
    writer.link(entry, name, text)


def archive_to_folder(pipeline: Pipeline, source: Path, output: Path, force: bool) -> None:
    """Links are made last, so no member is written through one."""
    archive, writer = Archive(source), FolderWriter(output, pipeline.converter, force)
    folders, links, made = list[Entry](), list[Entry](), set[str]()

    def make_folder(name: str) -> None:
        if name not in made:
            writer.make_folder(name)
            made.add(name)

    def write(entry: Entry, result: Result) -> None:
        make_folder(posixpath.dirname(result.name))
        writer.write(entry, result)
        pipeline.arrived(entry, result)

    make_folder("")
    entries = archive.entries()
    for entry, result in pipeline.results(entries, archive.files, writer.earlier):
        assert entry.member is not None
        if entry.open is not None:
            pipeline.attempt(entry, write, entry, result)
        elif entry.member.isdir():
            folders += [entry] * pipeline.attempt(entry, make_folder, entry.name)
        elif entry.member.issym() or entry.member.islnk():
            links.append(entry)
        else:
            pipeline.recorder.notice(entry.shown, _SPECIAL)
    links = [entry for entry in links if pipeline.attempt(entry, _extract_link, writer, entry)]
    pipeline.recorder.report.links = sum(pipeline.attempt(entry, _check_link, writer, entry) for entry in links)
    for entry in sorted(folders, key=lambda folder: posixpath.normpath(folder.name), reverse=True):
        pipeline.attempt(entry, writer.close_folder, entry)


def _check_link(writer: FolderWriter, entry: Entry) -> None:
    """Links that each seem to stay inside can lead out together."""
    path = writer.path_of(_link_in_archive(entry, writer.converter.other_name)[0])
    if not Path(os.path.realpath(path)).is_relative_to(writer.root.resolve()):
        with explained(path, "write"):
            path.unlink()
        raise FileError("it is a link that leads out of the output, so it was not made")
