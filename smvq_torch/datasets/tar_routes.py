"""From a tar file to a tar file, and from a tar file to a folder."""

import contextlib
import copy
import itertools
import os
import posixpath
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from smvq_torch._runtime.files import explained, opened
from smvq_torch.bitstream import container
from smvq_torch.datasets.archive import Archive, new_archive, target_name
from smvq_torch.datasets.entries import SUFFIX, Entry, Result, holds, stream_of
from smvq_torch.datasets.folder import FolderWriter
from smvq_torch.datasets.names import NameTable
from smvq_torch.datasets.packer import Packer
from smvq_torch.datasets.pipeline import Pipeline
from smvq_torch.datasets.record import LINK, digest_of, is_record_name, note_of, with_note, without_note
from smvq_torch.datasets.routes import SPECIAL, write_entry
from smvq_torch.datasets.unpacker import Unpacker
from smvq_torch.errors import FileError, SmvqError
from smvq_torch.images.io import is_image_name

_Results = Iterable[tuple[Entry, Result]]


def _is_link(entry: Entry) -> bool:
    return entry.header.issym() or entry.header.islnk()


def _noted(results: _Results, digest: str) -> Iterator[tuple[Entry, Result]]:
    """The first member tells the source's digest. Whatever `unpack` might take for pack's work says that it is not."""
    for number, (entry, result) in enumerate(results):
        note: dict[str, Any] = {} if number else {"source": digest}
        is_doubtful = any(name.endswith(SUFFIX) for name in (entry.name, entry.header.linkname))
        if result.data is None and (is_doubtful or is_record_name(posixpath.basename(entry.name))):
            note["copied"] = True
        yield entry._replace(member=with_note(entry.header, note)), result


def _restored_link(unpacker: Unpacker, entry: Entry) -> tuple[str, str]:
    """Its name and what it says. They change only where a packed folder was put in a tar file."""
    name, text = entry.name, entry.header.linkname
    line, target = unpacker.record.get(entry.normal_name), target_name(entry.header)
    if note_of(entry.header).get("copied"):
        return name, text
    if line and (line.kind, line.after) == (LINK, text) and not unpacker.becomes_png(target):
        return posixpath.join(posixpath.dirname(name), line.source), line.before
    if (renamed := unpacker.new_name(target)) and (line or is_image_name(text.removesuffix(SUFFIX))):
        return unpacker.new_name(name) or name, posixpath.join(posixpath.dirname(text), posixpath.basename(renamed))
    return name, text


def _restored(pipeline: Pipeline, unpacker: Unpacker, archive: Archive) -> Iterator[tuple[Entry, Result]]:
    entries = (entry for entry in archive.entries() if entry.normal_name not in unpacker.record_files)
    for entry, result in pipeline.results(entries, archive.files - len(unpacker.record_files)):
        member = without_note(entry.header)
        if _is_link(entry):
            name, text = _restored_link(unpacker, entry)
            member, result = copy.copy(member), Result("links", name)
            member.name, member.linkname = name, text
        yield entry._replace(member=member), result


def _is_whole(archive: Archive, output: Path, digest: str) -> bool:
    """Whether a packed tar file was made from this source with these settings, and is undamaged."""
    with contextlib.suppress(SmvqError):
        for number, (old, new) in enumerate(itertools.zip_longest(archive.entries(), Archive(output).entries())):
            if old is None or new is None or (not number and note_of(new.header).get("source") != digest):
                return False
            if old.open and not (new.open and _is_sound(old, new)):
                return False
        return True
    return False


def _is_sound(old: Entry, new: Entry) -> bool:
    assert new.open is not None
    if new.name != old.name:
        return bool(container.unpack(stream_of(new)).metadata.packed_from)
    with new.open() as file:
        return holds(file, old, Result("copied", old.name))


def _has_members(output: Path, results: _Results, also_fits: Callable[..., bool] | None) -> bool:
    """Whether a tar file has these very members. `also_fits` is as `Packer.is_kept_exactly`."""
    with contextlib.suppress(FileError):
        for pair, new in itertools.zip_longest(results, Archive(output).entries()):
            if pair is None or new is None:
                return False
            entry, result = pair
            if entry.open is None or new.open is None:
                if (result.name, entry.header.type, entry.header.linkname) != (
                    new.name,
                    new.header.type,
                    new.header.linkname,
                ):
                    return False
                continue
            with new.open() as file:
                is_same = new.name == result.name and holds(file, entry, result)
                file.seek(0)
                if not (is_same or (also_fits and also_fits(entry, new.name, file))):
                    return False
        return True
    return False


def _write_archive(pipeline: Pipeline, archive: Archive, output: Path, force: bool, results: _Results) -> None:
    """A file that fails stops the work, since a tar file without it must not pass for whole."""
    report = pipeline.recorder.report
    with new_archive(output, force, archive.path.stat()) as writer:
        for entry, result in results:
            if entry.open is None:
                writer.add(entry.header, size=0)
                report.links += _is_link(entry)
            else:
                writer.write(entry, result)
                pipeline.arrived(entry, result)
        if report.failed:
            raise FileError(f"{report.failed[0]['error']}; so {output} was not written")


def _to_archive(
    pipeline: Pipeline,
    archive: Archive,
    output: Path,
    force: bool,
    results: Callable[[], _Results],
    is_done: Callable[[], bool],
) -> None:
    report = pipeline.recorder.report
    if output.exists() and output.samefile(archive.path):
        raise FileError(f"{output}: the output would replace its own input")
    if not force and output.is_file() and is_done():
        report.already_done = archive.files
    else:
        _write_archive(pipeline, archive, output, force, results())
    report.bytes_before, report.bytes_after = archive.path.stat().st_size, output.stat().st_size


def pack_archive(pipeline: Pipeline, packer: Packer, archive: Archive, output: Path, force: bool) -> None:
    with opened(archive.path) as file:
        digest = digest_of(file, packer.settings_for_all())

    def results() -> _Results:
        return _noted(pipeline.results(archive.entries(), archive.files), digest)

    def is_done() -> bool:
        return _is_whole(archive, output, digest) or _has_members(output, results(), packer.is_kept_exactly)

    _to_archive(pipeline, archive, output, force, results, is_done)


def unpack_archive(pipeline: Pipeline, unpacker: Unpacker, archive: Archive, output: Path, force: bool) -> None:
    results = partial(_restored, pipeline, unpacker, archive)
    _to_archive(pipeline, archive, output, force, results, lambda: _has_members(output, results(), None))


def _extract_link(writer: FolderWriter, entry: Entry) -> None:
    """A hard link becomes a symbolic one."""
    name, text = entry.header.name, entry.header.linkname
    if entry.header.islnk():
        text = posixpath.relpath(f"/{text}", f"/{posixpath.dirname(name)}")
    if "\0" in text or not text or target_name(entry.header).split("/")[0] in ("", ".."):
        raise FileError("it is a link that leads out of the output, so it was not made")
    writer.link(entry, name, text)


def _check_link(writer: FolderWriter, entry: Entry) -> None:
    """Links that each seem to stay inside can lead out together."""
    path = writer.path_of(entry.header.name)
    if not Path(os.path.realpath(path)).is_relative_to(writer.root.resolve()):
        with explained(path, "write"):
            path.unlink()
        raise FileError("it is a link that leads out of the output, so it was not made")


def extract_archive(pipeline: Pipeline, unpacker: Unpacker, archive: Archive, output: Path, force: bool) -> None:
    """Links are made last, so no member is written through one."""
    writer, claimed = FolderWriter(output, force), NameTable()
    folders, links, made = list[Entry](), list[Entry](), set[str]()

    def make_folder(name: str) -> None:
        if (name := posixpath.normpath(name)) not in made:
            writer.make_folder(name)
            made.add(name)

    def claim(name: str) -> None:
        if claimed.get(name := posixpath.normpath(name)):
            raise FileError("an earlier member has the same name, so it was not written")
        claimed.set(name, True)

    def write(entry: Entry, result: Result) -> None:
        writer.path_of(result.name)
        claim(result.name)
        make_folder(posixpath.dirname(result.name))
        write_entry(pipeline, writer, entry, result)

    make_folder("")
    for entry, result in _restored(pipeline, unpacker, archive):
        if entry.open is not None:
            pipeline.attempt(entry, write, entry, result)
        elif entry.header.isdir():
            if pipeline.attempt(entry, make_folder, entry.name):
                folders.append(entry)
        elif not _is_link(entry):
            pipeline.recorder.notice(entry.shown, SPECIAL)
        elif pipeline.attempt(entry, claim, result.name):
            links.append(entry)
    links = [entry for entry in links if pipeline.attempt(entry, _extract_link, writer, entry)]
    pipeline.recorder.report.links = sum(pipeline.attempt(entry, _check_link, writer, entry) for entry in links)
    for entry in sorted(folders, key=lambda folder: folder.normal_name, reverse=True):
        pipeline.attempt(entry, writer.close_folder, entry)
