"""One pool for all kernels. It is safe to use from several threads, and after a fork."""

import contextlib
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import Any, TypeVar

import torch

from smvq_torch._runtime.threads.placement import release_cores, take_cores

T = TypeVar("T")
R = TypeVar("R")

_LEAST_POOL_SIZE = 32
_SPANS_PER_THREAD = 2

_local = threading.local()
_pool: ThreadPoolExecutor


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(max(_LEAST_POOL_SIZE, os.cpu_count() or 1), thread_name_prefix="smvq")


_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


def thread_count() -> int:
    """Return how many threads to use: one inside `parallel_map`, and otherwise as many as torch uses.

    So `torch.set_num_threads` governs every backend.
    """
    return 1 if getattr(_local, "busy", False) else torch.get_num_threads()


def parallel_map(
    function: Callable[[T], R], items: Sequence[T], *, spread: bool = False, nested: bool = False
) -> list[R]:
    """Apply a function to each item on all threads, the caller's among them. The results keep the items' order.

    With `spread`, each thread gets cores of its own. The caller's affinity is not ours to change, so it only waits.
    With `nested`, the function mostly waits for a device, and may use all threads itself.
    """
    threads = min(thread_count(), len(items))
    if threads <= 1:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    pending = list(reversed(range(len(items))))  # taken from the end
    errors: list[BaseException] = []

    def work() -> None:
        _local.busy = not nested
        try:
            while True:
                try:
                    index = pending.pop()
                except IndexError:
                    return
                results[index] = function(items[index])
        finally:
            pending.clear()  # after an error or Ctrl-C, the others stop at their next item
            _local.busy = False

    def work_apart(number: int) -> None:
        take_cores(number, threads)
        try:
            work()
        finally:
            release_cores()

    if spread:
        jobs: list[Callable[[], None]] = [partial(work_apart, number) for number in range(threads)]
    else:
        jobs = [work] * (threads - 1)  # the caller is the last thread
    futures = []
    try:
        with contextlib.suppress(RuntimeError):  # the interpreter is shutting down
            for job in jobs:
                futures.append(_pool.submit(_noting_errors, job, errors))
        if spread and futures:
            futures[0].result()  # once any helper ends, no item is left to take
        else:
            work()
    except BaseException as error:
        errors.insert(0, error)
    pending.clear()
    started = [future for future in futures if not future.cancel()]
    wait(started)
    if not errors:
        return results
    # An error's traceback holds these frames. Were they to hold the error too, only the garbage collector could free
    # the failed work's tensors, and a caller that is out of memory needs them freed now.
    results.clear()
    del errors[1:]
    raise errors.pop()


def _noting_errors(job: Callable[[], None], errors: list[BaseException]) -> None:
    try:
        job()
    except BaseException as error:
        errors.append(error)


def parallel_spans(function: Callable[[int, int], object], start: int, stop: int, least: int) -> None:
    """Call `function(a, b)` on spans that cover [start, stop), none shorter than `least` unless it is all."""
    parts = min(_SPANS_PER_THREAD * thread_count(), (stop - start) // least)
    if parts <= 1 or thread_count() == 1:
        function(start, stop)
        return
    edges = [start + (stop - start) * part // parts for part in range(parts + 1)]
    parallel_map(lambda part: function(edges[part], edges[part + 1]), range(parts))
