"""Runs tasks in other processes, since numba compiles on one thread. They hand over their kernels through the cache."""

import contextlib
import gc
import io
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from multiprocessing import resource_tracker
from typing import Any, TypeVar

from smvq_torch._runtime import user_cache
from smvq_torch._runtime.loading import load
from smvq_torch._runtime.numba.targets import Target, settings_for
from smvq_torch.errors import FileError, SmvqError

T = TypeVar("T")
Task = tuple[str, ...]  # the name of a function in `tasks`, and its arguments
TO_ENCODE: list[Task] = [("search",), ("write",)]
TO_DECODE: list[Task] = [("read",), ("light_filter",)]
_SHORT_TASKS: list[Task] = [("write",), ("light_filter",)]
_SHORT_TASK_NICENESS = 5  # with few cores, the short tasks make way for the long ones
OBJECTS_BETWEEN_COLLECTIONS = 200_000  # importing torch makes many objects and no garbage
_MOST_PROCESSES = 8  # each takes most of a gigabyte
_SPAWN = multiprocessing.get_context("spawn")


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _become_worker(settings: dict[str, str]) -> None:
    """Set up a new process, with `settings` added to its environment."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers it
    threading.Thread(target=_end_with_parent, daemon=True).start()  # a parent that is killed cannot stop its workers
    os.environ.update(settings)
    user_cache.miss_listeners.clear()
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)


def _block_interrupts() -> None:
    if sys.platform != "win32":
        resource_tracker.ensure_running()  # its start would unblock them
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})


def _uninterrupted(spawn: Callable[[], T]) -> T:
    """Call `spawn` on a thread that blocks Ctrl-C. Its processes inherit that, and so are safe while Python starts."""
    with ThreadPoolExecutor(1, initializer=_block_interrupts) as thread:
        return thread.submit(spawn).result()


def _run(task: Task) -> None:
    name, *arguments = task
    with contextlib.redirect_stderr(io.StringIO()):
        function = load(f"_compiling.tasks:{name}")
        function(*arguments)


def _run_ahead(task: Task) -> None:
    """Run a task that only saves the parent time, and so may fail in silence."""
    _become_worker({})
    import torch

    torch.set_num_threads(1)  # OpenMP's threads do not survive a fork
    if task in _SHORT_TASKS and hasattr(os, "nice"):
        os.nice(_SHORT_TASK_NICENESS)
    with contextlib.suppress(Exception):  # the parent compiles whatever it finds missing, and reports what fails
        _run(task)


def _cores() -> int:
    import torch

    return min(torch.get_num_threads(), _MOST_PROCESSES)


def run_all(tasks: Sequence[Task], target: Target) -> Iterator[Task]:
    """Run the tasks in a pool of processes that compile for `target`, and yield each task as it ends."""
    if not user_cache.can_keep_kernels():
        raise FileError(
            f"{user_cache.kernel_folder()}: the cache cannot be written; set SMVQ_CACHE_DIR to a folder that can"
        )
    others = set(multiprocessing.active_children())
    workers = min(_cores(), len(tasks))
    with ProcessPoolExecutor(workers, _SPAWN, initializer=_become_worker, initargs=(settings_for(target),)) as pool:
        try:
            futures = _uninterrupted(lambda: {pool.submit(_run, task): task for task in tasks})
            for future in as_completed(futures):
                future.result()
                yield futures[future]
        except BrokenProcessPool:
            raise SmvqError("a compiling process was killed; if memory is short, set OMP_NUM_THREADS=1") from None
        finally:
            for process in set(multiprocessing.active_children()) - others:
                process.terminate()


def _has_never_encoded() -> bool:
    from smvq_torch._runtime.numba.disk_cache import is_cached
    from smvq_torch.learned.blocks.kernels.numba.quadtree import search_superblocks

    return not is_cached(search_superblocks)


@contextlib.contextmanager
def ahead(tasks: Sequence[Task], will_encode: bool) -> Iterator[None]:
    """If a kernel of `learned` turns out to be missing from the cache, start on those that will be needed after it.

    Where that is known from the start, the processes are forked, which spares each the import of torch.
    """
    cores = _cores()
    started: list[multiprocessing.process.BaseProcess] = []

    def is_wanted() -> bool:
        return bool(tasks) and cores > 1 and not started and user_cache.can_keep_kernels()

    def start(context: Any) -> None:
        for task in tasks:
            process = context.Process(target=_run_ahead, args=(task,), daemon=True)
            started.append(process)
            process.start()

    def on_miss(module: str) -> None:
        if module.startswith("smvq_torch.learned.") and is_wanted():
            _uninterrupted(lambda: start(_SPAWN))

    may_fork = sys.platform == "linux" and threading.active_count() == 1
    user_cache.miss_listeners.append(on_miss)
    try:
        if will_encode and may_fork and is_wanted() and _has_never_encoded():
            start(multiprocessing.get_context("fork"))
        yield
    finally:
        user_cache.miss_listeners.remove(on_miss)
        for process in started:
            if process.pid:  # one that failed to start has none
                process.kill()
                process.join()
