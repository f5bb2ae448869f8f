"""The files that `encode_files` and `decode_files` write."""

import contextlib
import io
import os
from collections.abc import Iterable, Iterator
from functools import partial

from smvq_torch._runtime.files import PathLike, check_writable, explained, opened, read_file, write_file
from smvq_torch._runtime.inputs import Inputs
from smvq_torch._runtime.sources import package_digest
from smvq_torch._runtime.user_cache import cache_folder
from smvq_torch.datasets.entries import Entry, Result
from smvq_torch.datasets.record import file_digest
from smvq_torch.datasets.report import Recorder
from smvq_torch.datasets.tasks import Task
from smvq_torch.datasets.transcoders import Transcoder


class _CachedRecord:
    """Pairs of digests, as in the record of `pack`: a source with its settings, and the output that they give.

    It lies in the user's cache, so an output folder holds only outputs. Without it, a second run codes each file again.
    """

    def __init__(self, sources: Iterable[PathLike]) -> None:
        names = os.fsencode(repr(sorted(map(os.path.realpath, sources))))
        self.path = cache_folder() / "records" / file_digest(io.BytesIO(names))
        self.pairs: set[bytes] = set()
        with contextlib.suppress(OSError):
            self.pairs.update(self.path.read_bytes().split())

    def has(self, digests: str) -> bool:
        return digests.encode() in self.pairs

    def add(self, digests: str) -> None:
        if self.has(digests):
            return
        with contextlib.suppress(OSError):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with open(self.path, "a") as file:
                file.write(f"\n{digests}")


class OutputFiles:
    """See `entries.Writer`. Only a file that was found in a folder can be done already."""

    def __init__(
        self,
        tasks: Iterable[Task],
        transcoder: Transcoder,
        inputs: Inputs,
        recorder: Recorder,
        force: bool,
        preserve: bool,
    ) -> None:
        self.tasks = {str(task.target): task for task in tasks}
        self.transcoder = transcoder
        self.inputs = inputs
        self.recorder = recorder
        self.force = force
        self.preserve = preserve
        self.record = _CachedRecord(inputs.named)
        self.statuses: dict[str, os.stat_result] = {}  # of the sources, from before they were read
        self.digests: dict[str, str] = {}  # likewise

    def entries(self) -> Iterator[Entry]:
        for name, task in self.tasks.items():
            yield Entry(name, str(task.source), size=0, opener=partial(opened, task.source))

    def _may_be_done(self, task: Task) -> bool:
        return task.listed and not self.force and os.path.isfile(task.target)

    def _is_known_done(self, entry: Entry) -> bool:
        with opened(self.tasks[entry.name].target) as file:
            digests = self.digests[entry.name] + file_digest(file)
            file.seek(0)
            is_done = self.record.has(digests) or self.transcoder.is_from_version_1_2(entry, entry.name, file)
        if is_done:
            self.record.add(digests)
        return is_done

    def passes_over(self, entry: Entry) -> bool:
        """Whether it is a stray or known to be done, and so counted. An output that cannot be kept is refused."""
        task = self.tasks[entry.name]
        is_file = os.path.isfile(task.source)
        if self.preserve and is_file:
            with explained(task.source, "read"):
                self.statuses[entry.name] = task.source.stat()
        if task.listed:
            if not self.transcoder.is_wanted(task.source):
                self.recorder.count(entry.shown, "skipped")
                return True
            with opened(task.source) as file:
                self.digests[entry.name] = file_digest(file, package_digest().hex() + self.transcoder.settings)
        elif not (is_file and self.transcoder.is_wanted(task.source)):
            return False  # reading it will tell what is wrong, if anything
        self.inputs.check(task.target)
        if not self._may_be_done(task):
            check_writable(task.target, self.force)
            return False
        if not self._is_known_done(entry):
            return False
        self.recorder.count(entry.shown, "already_done")
        return True

    def write(self, entry: Entry, result: Result) -> bool:
        assert result.data is not None
        task = self.tasks[entry.name]
        self.inputs.check(task.target)
        is_done = self._may_be_done(task) and read_file(task.target, len(result.data) + 1) == result.data
        if not is_done:
            write_file(task.target, result.data, force=self.force, like=self.statuses.pop(entry.name, None))
        if task.listed:
            self.record.add(self.digests.pop(entry.name) + file_digest(io.BytesIO(result.data)))
        return not is_done
