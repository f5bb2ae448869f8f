"""Taking planned files through a job. One bad file does not stop the others."""

import os
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.files import PathLike, check_writable, read_file, write_file
from smvq_torch._runtime.threads.pool import thread_count
from smvq_torch.datasets.batching import batches, pixel_budget, surviving
from smvq_torch.datasets.report import Outcome, Recorder, Report, merged
from smvq_torch.datasets.resume import is_untouched_since, seems_done
from smvq_torch.datasets.tasks import Task, plan
from smvq_torch.errors import FileError, SmvqError


class Loaded(NamedTuple):
    task: Task
    content: Any
    size: tuple[int, int]  # width, height
    notices: Sequence[str] = ()
    length: int = 0  # of the file that was read, where that is known
    status: os.stat_result | None = None  # of that file, if the output takes its times and permissions
    may_be_done: bool = False  # an output is there, and only its contents can tell


class Output(NamedTuple):
    data: bytes
    stream_bytes: int  # of the stream, whether it is written or was read
    is_exact: bool
    notices: Sequence[str]


class Job:
    """The steps that encoding and decoding share."""

    def suffix_for(self, path: Path) -> str:
        """That of the file which this one becomes."""
        raise NotImplementedError

    def wanted(self, path: Path) -> bool:
        """Whether a file found in a folder is input, by its name or its first bytes."""
        raise NotImplementedError

    def fits(self, task: Task) -> bool:
        """Whether the existing output is what this run would write, as far as its header tells."""
        raise NotImplementedError

    def read(self, task: Task) -> Loaded:
        raise NotImplementedError

    def code(self, batch: Sequence[Loaded]) -> list[Any]:
        raise NotImplementedError

    def output(self, loaded: Loaded, result: Any) -> Output:
        raise NotImplementedError


class _Run:
    def __init__(self, job: Job, force: bool, bar: "tqdm[Any]") -> None:
        self.job, self.force, self.bar = job, force, bar
        self.recorder = Recorder(brief=False)

    def _count(self, task: Task, outcome: Outcome, before: int = 0, after: int = 0) -> None:
        self.recorder.count(str(task.source), outcome, before, after)
        self.bar.update()

    def _fail(self, task: Task, error: SmvqError) -> None:
        self.recorder.fail(str(task.source), error, task.target)
        self.bar.update()

    def read(self, task: Task) -> Loaded | None:
        try:
            if task.listed and not self.job.wanted(task.source):
                self._count(task, "skipped")
                return None
            resumes = (
                task.listed and not self.force and seems_done(task.target, task.source, lambda: self.job.fits(task))
            )
            if resumes and is_untouched_since(task.target, task.source):
                self._count(task, "already_done")
                return None
            loaded = self.job.read(task)
            if os.path.exists(task.target) and os.path.samefile(task.source, task.target):
                raise FileError(f"{task.target}: the output would replace its own input")
            if not resumes:
                check_writable(task.target, self.force)
            return loaded._replace(may_be_done=resumes)
        except SmvqError as error:
            self._fail(task, error)
        return None

    def code(self, batch: list[Loaded]) -> list[tuple[Loaded, Any]]:
        return surviving(self.job.code, batch, lambda loaded, error: self._fail(loaded.task, error))

    def write(self, loaded: Loaded, result: Any) -> None:
        task, (width, height) = loaded.task, loaded.size
        try:
            output = self.job.output(loaded, result)
            if loaded.may_be_done and read_file(task.target) == output.data:
                self._count(task, "already_done")
                return
            write_file(task.target, output.data, force=self.force, like=loaded.status)
        except SmvqError as error:
            self._fail(task, error)
            return
        for text in (*loaded.notices, *output.notices):
            self.recorder.notice(str(task.source), text)
        entry = {"input": str(task.source), "output": str(task.target), "width": width, "height": height}
        rate = {"bytes": output.stream_bytes, "bpp": 8 * output.stream_bytes / (width * height)}
        self.recorder.report.written.append(entry | rate)
        self._count(task, "exact" if output.is_exact else "photographs", loaded.length, len(output.data))


def run_job(
    job: Job, inputs: PathLike | Sequence[PathLike], output: PathLike | None, memory: int, force: bool, progress: bool
) -> Report:
    started, budget = time.perf_counter(), pixel_budget(memory)
    sources = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    # Every process follows the first one's plan, and none writes before all have looked.
    whole = distributed.gather(plan(sources, output, job.suffix_for, job.wanted))[0]
    tasks, first = distributed.share(whole.tasks), distributed.rank() == 0
    with (
        tqdm(total=len(tasks), unit="file", disable=not (progress and first and len(tasks) > 1)) as bar,
        ThreadPoolExecutor(thread_count()) as writers,
    ):
        run, writing = _Run(job, force, bar), list[Future[None]]()
        for batch in batches(run.read, tasks, lambda loaded: loaded.size[0] * loaded.size[1], budget):
            results = run.code(batch)
            for future in writing:
                future.result()
            writing = [writers.submit(run.write, loaded._replace(content=None), result) for loaded, result in results]
            batch.clear()
            results.clear()
        for future in writing:
            future.result()
    planning = Report(
        failed=[{"input": str(path), "error": error} for path, error in whole.failures], skipped=whole.strays
    )
    return merged(Report, [planning, *distributed.gather(run.recorder.report)], time.perf_counter() - started)
