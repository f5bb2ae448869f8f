"""Runs tasks in other processes, since numba compiles on one thread. They hand over their kernels through the cache."""

import contextlib
import gc
import io
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from smvq_torch._runtime import user_cache
from smvq_torch._runtime.loading import load
from smvq_torch.errors import FileError, SmvqError

Task = tuple[str, ...]  # the name of a function in `tasks`, and its arguments
TO_ENCODE: list[Task] = [("search",), ("write",)]
TO_DECODE: list[Task] = [("read",), ("light_filter",)]
_SHORT_TASKS: list[Task] = [("write",), ("light_filter",)]
_SHORT_TASK_NICENESS = 5  # with few cores, the short tasks make way for the long ones
OBJECTS_BETWEEN_COLLECTIONS = 200_000  # importing torch makes many objects and no garbage
_MOST_PROCESSES = 8  # each takes most of a gigabyte
_SPAWN = multiprocessing.get_context("spawn")


def _run(task: Task) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers it
    user_cache.miss_listeners.clear()
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    name, *arguments = task
    with contextlib.redirect_stderr(io.StringIO()):
        function = load(f"_compiling.tasks:{name}")
        function(*arguments)


def _run_ahead(task: Task) -> None:
    """Run a task that only saves the parent time, and so may fail in silence."""
    import torch

    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork
    if task in _SHORT_TASKS and hasattr(os, "nice"):
        os.nice(_SHORT_TASK_NICENESS)
    with contextlib.suppress(Exception):  # the parent compiles whatever it finds missing, and reports what fails
        _run(task)


def _cores() -> int:
    import torch

    return min(torch.get_num_threads(), _MOST_PROCESSES)


def run_all(tasks: Sequence[Task]) -> Iterator[Task]:
    """Run the tasks in a pool of processes, and yield each task as it ends."""
    if not user_cache.is_writable():
        raise FileError(
            f"{user_cache.cache_folder()}: the cache cannot be written; set SMVQ_CACHE_DIR to a folder that can"
        )
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(max_workers=min(_cores(), len(tasks)), mp_context=_SPAWN) as pool:
        try:
            futures = {pool.submit(_run, task): task for task in tasks}
            for future in as_completed(futures):
                future.result()
                yield futures[future]
        except BrokenProcessPool:
            raise SmvqError("a compiling process was killed; if memory is short, set OMP_NUM_THREADS=1") from None
        finally:
            for process in set(multiprocessing.active_children()) - others:
                process.terminate()


def _has_never_encoded() -> bool:
    return not any(user_cache.cache_folder().glob("numba/*.search_superblocks*"))


@contextlib.contextmanager
def ahead(tasks: Sequence[Task], will_encode: bool) -> Iterator[None]:
    """If a kernel of `learned` turns out to be missing from the cache, start on those that will be needed after it.

    Where that is known from the start, the processes are forked, which spares each the import of torch.
    """
    cores = _cores()
    started: list[multiprocessing.process.BaseProcess] = []

    def start(context: Any) -> None:
        if cores == 1 or started or not user_cache.is_writable():
            return
        for task in tasks:
            process = context.Process(target=_run_ahead, args=(task,), daemon=True)
            started.append(process)
            process.start()

    def on_miss(module: str) -> None:
        if module.startswith("smvq_torch.learned."):
            start(_SPAWN)

    may_fork = sys.platform == "linux" and threading.active_count() == 1
    user_cache.miss_listeners.append(on_miss)
    try:
        if will_encode and may_fork and _has_never_encoded():
            start(multiprocessing.get_context("fork"))
        yield
    finally:
        user_cache.miss_listeners.remove(on_miss)
        for process in started:
            if process.pid:  # one that failed to start has none
                process.kill()
                process.join()
