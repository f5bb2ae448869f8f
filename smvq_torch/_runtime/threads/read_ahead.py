"""Reading, coding and writing at once, within a budget of memory."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import TypeVar

from smvq_torch._runtime.threads.pool import thread_count
from smvq_torch.errors import DeviceFault, OptionError, SmvqError

T = TypeVar("T")
R = TypeVar("R")

DEFAULT_MEMORY = 512  # MB
_BYTES_PER_PIXEL = 64  # the codec's own work, with one batch being read and one being written
_LEAST_PIXELS = 4096  # what a tiny image counts for


def pixel_budget(memory: int) -> int:
    if isinstance(memory, bool) or not isinstance(memory, int) or memory < 1:
        raise OptionError(f"memory must be a whole number of megabytes, at least 1, not {memory!r}")
    return (memory << 20) // _BYTES_PER_PIXEL


def _ahead(pool: Executor, function: Callable[[T], R], items: Iterable[T], depth: int) -> Iterator[R]:
    """Yield the function's results in order, with up to `depth` calls under way."""
    futures: deque[Future[R]] = deque()
    for item in items:
        futures.append(pool.submit(function, item))
        if len(futures) >= depth:
            yield futures.popleft().result()
    while futures:
        yield futures.popleft().result()


def read_in_batches(
    read: Callable[[T], R | None], items: Iterable[T], pixels: Callable[[R], int], budget: int
) -> Iterator[list[R]]:
    """Yield batches of what `read` returns, less the Nones. The next batch is read while the caller works on one."""
    threads = thread_count()
    stopped = False

    def gather(readers: Executor) -> Iterator[list[R]]:
        batch: list[R] = []
        total = 0
        for loaded in _ahead(readers, read, items, depth=threads + 1):
            if stopped:
                return
            if loaded is None:
                continue
            size = max(pixels(loaded), _LEAST_PIXELS)
            if batch and total + size > budget:
                yield batch
                batch = []
                total = 0
            batch.append(loaded)
            total += size
        if batch:
            yield batch

    with ThreadPoolExecutor(threads) as readers, ThreadPoolExecutor(1) as gatherer:
        source = gather(readers)
        try:
            coming: Future[list[R]] = gatherer.submit(next, source, [])
            while batch := coming.result():
                coming = gatherer.submit(next, source, [])
                yield batch
        finally:
            stopped = True


def surviving(
    code: Callable[[Sequence[T]], Sequence[R]], batch: Sequence[T], fail: Callable[[T, SmvqError], None]
) -> list[tuple[T, R]]:
    """Code a batch, and return each item that succeeds with its result.

    A batch that fails is halved until the items to blame are found. Those go to `fail`.
    """
    if not batch:
        return []
    try:
        return list(zip(batch, code(batch), strict=True))
    except DeviceFault:
        raise
    except SmvqError as error:
        if len(batch) == 1:
            fail(batch[0], error)
            return []
    half = len(batch) // 2
    return surviving(code, batch[:half], fail) + surviving(code, batch[half:], fail)
