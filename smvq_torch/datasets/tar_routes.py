"""From a tar file to a tar file, and from a tar file to a folder."""

import contextlib
import copy
import functools
import itertools
import os
import posixpath
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from smvq_torch._runtime.files import check_writable, exists_already, explained, file_lock, is_windows_path, opened
from smvq_torch._runtime.inputs import Inputs
from smvq_torch.bitstream import container
from smvq_torch.datasets.archive import Archive, new_archive, target_name
from smvq_torch.datasets.entries import SUFFIX, Converter, Entry, Result, holds, stream_of
from smvq_torch.datasets.folder_writer import FolderWriter
from smvq_torch.datasets.name_table import NameTable
from smvq_torch.datasets.packer import Packer
from smvq_torch.datasets.record import file_digest, is_record_name, note_of, with_note, without_note
from smvq_torch.datasets.routes import SPECIAL
from smvq_torch.datasets.runner import Runner, Write
from smvq_torch.datasets.unpacker import Unpacker
from smvq_torch.errors import FileError, SmvqError
from smvq_torch.images.io import is_image_name

_Convert = Callable[[Write], None]  # gives each member's result to a function
_LEADS_OUT = "it is a link that leads out of the output, so it was not made"


def _is_link(entry: Entry) -> bool:
    return entry.header.issym() or entry.header.islnk()


def _pack_members(runner: Runner, archive: Archive, digest: str, write: Write) -> None:
    """Pack each member. Notes give the source's digest, and mark the copies that `unpack` might take for our work."""
    numbers = itertools.count()

    def write_noted(entry: Entry, result: Result) -> None:
        note: dict[str, Any] = {}
        if next(numbers) == 0:
            note["source"] = digest
        has_suffix = entry.name.endswith(SUFFIX) or entry.header.linkname.endswith(SUFFIX)
        if result.data is None and (has_suffix or is_record_name(posixpath.basename(entry.name))):
            note["copied"] = True
        write(entry._replace(member=with_note(entry.header, note)), result)

    runner.run(archive.entries(), archive.files, write_noted)


def _restored_link(unpacker: Unpacker, entry: Entry) -> tuple[str, str]:
    """A link's old name and text. They differ from its own only where a packed folder was put in a tar file."""
    name = entry.name
    text = entry.header.linkname
    target = target_name(entry.header)
    if note_of(entry.header).get("copied"):
        return name, text
    line = unpacker.line_of_link(entry.normal_name, text, target)
    if line:
        return posixpath.join(posixpath.dirname(name), line.source), line.before
    new_target = unpacker.new_name(target)
    if new_target and (unpacker.record.get(entry.normal_name) or is_image_name(text.removesuffix(SUFFIX))):
        new_text = posixpath.join(posixpath.dirname(text), posixpath.basename(new_target))
        return unpacker.new_name(name) or name, new_text
    return name, text


def _unpack_members(runner: Runner, unpacker: Unpacker, archive: Archive, write: Write) -> None:
    def write_restored(entry: Entry, result: Result) -> None:
        member = without_note(entry.header)
        if _is_link(entry):
            member = copy.copy(member)
            member.name, member.linkname = _restored_link(unpacker, entry)
            result = Result("links", member.name)
        write(entry._replace(member=member), result)

    entries = (entry for entry in archive.entries() if entry.normal_name not in unpacker.record_files)
    runner.run(entries, archive.files - len(unpacker.record_files), write_restored)


def _is_known_done(archive: Archive, output: Path, digest: str) -> bool:
    """Whether a packed tar file's note shows this source and these settings, and its members are undamaged."""
    with contextlib.suppress(SmvqError):
        for number, (old, new) in enumerate(itertools.zip_longest(archive.entries(), Archive(output).entries())):
            if old is None or new is None:
                return False
            if number == 0 and note_of(new.header).get("source") != digest:
                return False
            if old.is_file and not (new.is_file and _is_sound(old, new)):
                return False
        return True
    return False


def _is_sound(old: Entry, new: Entry) -> bool:
    """Whether a packed member is an undamaged stream of ours, or a true copy."""
    if new.name != old.name:
        return bool(container.unpack(stream_of(new)).metadata.packed_from)
    with new.open() as file:
        return holds(file, old)


def _is_member_done(member: Entry, entry: Entry, result: Result, converter: Converter) -> bool:
    """Whether a member of the output is what the run would write for an entry."""
    if not entry.is_file or not member.is_file:
        wanted = result.name, entry.header.type, entry.header.linkname
        return wanted == (member.name, member.header.type, member.header.linkname)
    with member.open() as file:
        if member.name == result.name and holds(file, entry, result):
            return True
        file.seek(0)
        return converter.is_from_version_1_2(entry, member.name, file)


def _holds_results(output: Path, convert: _Convert, converter: Converter) -> bool:
    """Whether a tar file has the very members that the run would write."""

    def compare(entry: Entry, result: Result) -> None:
        member = next(members, None)
        if member is None or not _is_member_done(member, entry, result, converter):
            raise exists_already(output)

    with contextlib.suppress(FileError):
        members = Archive(output).entries()
        convert(compare)
        return next(members, None) is None
    return False


def _write_archive(runner: Runner, archive: Archive, output: Path, force: bool, convert: _Convert) -> None:
    """Write the tar file whole or not at all. Without a file that failed, it must not pass for whole."""
    report = runner.recorder.report

    def write(entry: Entry, result: Result) -> None:
        if not entry.is_file:
            writer.add(entry.header, size=0)
            report.links += _is_link(entry)
        else:
            writer.write(entry, result)
            runner.count(entry, result)

    with new_archive(output, force, archive.path.stat()) as writer:
        convert(write)
        if report.failed:
            raise FileError(f"{report.failed[0]['error']}; so {output} was not written")


def _to_archive(
    runner: Runner, archive: Archive, output: Path, force: bool, convert: _Convert, digest: str | None = None
) -> None:
    """Write a tar file, unless it is done. With `digest`, its note can show that without any coding."""
    Inputs([archive.path]).check(output)
    report = runner.recorder.report
    if force or not output.is_file():
        check_writable(output, force)
        with file_lock(output):
            _write_archive(runner, archive, output, force, convert)
    elif (digest and _is_known_done(archive, output, digest)) or _holds_results(output, convert, runner.converter):
        report.already_done = archive.files
    else:
        raise exists_already(output)
    report.bytes_before = archive.path.stat().st_size
    report.bytes_after = output.stat().st_size


def pack_archive(runner: Runner, packer: Packer, archive: Archive, output: Path, force: bool) -> None:
    with opened(archive.path) as file:
        digest = file_digest(file, packer.settings_for_all())
    _to_archive(runner, archive, output, force, partial(_pack_members, runner, archive, digest), digest)


def unpack_archive(runner: Runner, unpacker: Unpacker, archive: Archive, output: Path, force: bool) -> None:
    _to_archive(runner, archive, output, force, partial(_unpack_members, runner, unpacker, archive))


def _extract_link(writer: FolderWriter, entry: Entry) -> bool:
    """Make a link, which is symbolic even for a hard one. Returns False if it was there already."""
    name, text = entry.header.name, entry.header.linkname
    if entry.header.islnk():
        text = posixpath.relpath(f"/{text}", f"/{posixpath.dirname(name)}")
    target = target_name(entry.header)
    if "\0" in text or not text or target.startswith("/") or target.split("/")[0] == ".." or is_windows_path(text):
        raise FileError(_LEADS_OUT)
    return writer.link(entry, name, text)


def _extract_links(runner: Runner, writer: FolderWriter, links: list[Entry]) -> None:
    """Make all links, and then check them. Several that each seem to stay inside can lead out together."""
    made = []
    for entry in links:
        with runner.recorder.attempt(entry.shown):
            made.append((entry, _extract_link(writer, entry)))
    for entry, is_new in made:
        with runner.recorder.attempt(entry.shown):
            path = writer.path_of(entry.header.name)
            if is_new and not Path(os.path.realpath(path)).is_relative_to(writer.root.resolve()):
                with explained(path, "write"):
                    path.unlink()
                raise FileError(_LEADS_OUT)
            runner.recorder.count(entry.shown, "links")


def extract_archive(runner: Runner, unpacker: Unpacker, archive: Archive, output: Path, force: bool) -> None:
    """Unpack a tar file to a folder. Links are made last, so no member is written through one."""
    writer = FolderWriter(output, archive.path, force)
    claimed = NameTable()
    folders: list[Entry] = []
    links: list[Entry] = []
    make_folder = functools.cache(writer.make_folder)

    def claim(name: str) -> None:
        name = posixpath.normpath(name)
        if claimed.get(name):
            raise FileError("an earlier member has the same name, so it was not written")
        claimed.set(name, True)

    def write(entry: Entry, result: Result) -> None:
        with runner.recorder.attempt(entry.shown):
            if entry.is_file:
                writer.path_of(result.name)  # which refuses a bad name
                claim(result.name)
                make_folder(posixpath.normpath(posixpath.dirname(result.name)))
                runner.save(writer, entry, result)
            elif entry.is_folder:
                make_folder(entry.normal_name)
                folders.append(entry)
            elif _is_link(entry):
                claim(result.name)
                links.append(entry)
            else:
                runner.recorder.notice(entry.shown, SPECIAL)

    with writer.claim():
        _unpack_members(runner, unpacker, archive, write)
        _extract_links(runner, writer, links)
    for entry in sorted(folders, key=lambda folder: folder.normal_name, reverse=True):
        with runner.recorder.attempt(entry.shown):
            writer.close_folder(entry)
