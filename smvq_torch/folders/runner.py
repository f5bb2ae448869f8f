"""Taking planned files through a job. One bad file does not stop the others."""

import contextlib
import os
import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from smvq_torch.errors import FileError, SmvqError
from smvq_torch.files import PathLike, check_writable
from smvq_torch.folders.pipeline import batches, pixel_budget, surviving
from smvq_torch.folders.plan import Task, plan
from smvq_torch.folders.report import Report, merged
from smvq_torch.runtime.devices import distributed
from smvq_torch.runtime.threads.pool import thread_count


class Loaded(NamedTuple):
    task: Task
    content: Any
    size: tuple[int, int]  # width, height
    notices: Sequence[str] = ()
    length: int = 0  # of the file that was read, where that is known
    status: os.stat_result | None = None  # of that file, if the output takes its times and permissions


class Job:
    """The steps that encoding and decoding share."""

    def suffix_for(self, path: Path) -> str:
        """That of the file which this one becomes."""
        raise NotImplementedError

    def wanted(self, path: Path) -> bool:
        """Whether a file found in a folder is input, by its name or its first bytes."""
        raise NotImplementedError

    def is_done(self, task: Task) -> bool:
        """Whether the existing output is what this run would write, as far as its header tells."""
        raise NotImplementedError

    def read(self, task: Task) -> Loaded:
        raise NotImplementedError

    def code(self, contents: list[Any]) -> list[Any]:
        raise NotImplementedError

    def write(self, loaded: Loaded, result: Any, force: bool) -> tuple[int, list[str]]:
        """Returns the stream's length, and notices."""
        raise NotImplementedError


class _Run:
    def __init__(self, job: Job, force: bool, bar: "tqdm[Any]") -> None:
        self.job, self.force, self.bar = job, force, bar
        self.report, self.lock = Report(), threading.Lock()

    def _count(self, name: str, amount: Any) -> None:
        with self.lock:
            total = getattr(self.report, name)
            total += amount
            setattr(self.report, name, total)
            self.bar.update()

    def _fail(self, task: Task, error: SmvqError) -> None:
        message = (
            str(error) if str(error).startswith((f"{task.source}: ", f"{task.target}: ")) else f"{task.source}: {error}"
        )
        self._count("failed", [{"input": str(task.source), "error": message}])

    def _resumed(self, task: Task) -> bool:
        with contextlib.suppress(SmvqError, OSError):
            return task.target.stat().st_mtime_ns >= task.source.stat().st_mtime_ns and self.job.is_done(task)
        return False

    def read(self, task: Task) -> Loaded | None:
        try:
            if task.listed and not self.job.wanted(task.source):
                self._count("skipped", 1)
            elif task.listed and not self.force and self._resumed(task):
                self._count("already_done", 1)
            else:
                loaded = self.job.read(task)
                if os.path.exists(task.target) and os.path.samefile(task.source, task.target):
                    raise FileError(f"{task.target}: the output would replace its own input")
                check_writable(task.target, self.force)
                return loaded
        except SmvqError as error:
            self._fail(task, error)
        return None

    def code(self, batch: list[Loaded]) -> list[tuple[Loaded, Any]]:
        def code(some: Sequence[Loaded]) -> list[Any]:
            return self.job.code([loaded.content for loaded in some])

        return surviving(code, batch, lambda loaded, error: self._fail(loaded.task, error))

    def write(self, loaded: Loaded, result: Any) -> None:
        task, (width, height) = loaded.task, loaded.size
        try:
            length, notices = self.job.write(loaded, result, self.force)
        except SmvqError as error:
            self._fail(task, error)
            return
        self.report.notices.extend({"input": str(task.source), "notice": text} for text in (*loaded.notices, *notices))
        entry = {"input": str(task.source), "output": str(task.target), "width": width, "height": height}
        self._count("written", [entry | {"bytes": length, "bpp": 8 * length / (width * height)}])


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
    return merged([planning, *distributed.gather(run.report)], time.perf_counter() - started)
