"""Takes entries through a converter, in their order. One bad file stops no other."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from tqdm import tqdm

from smvq_torch._runtime.devices import distributed
from smvq_torch._runtime.threads.pool import parallel_map
from smvq_torch._runtime.threads.read_ahead import read_in_batches, surviving
from smvq_torch.datasets.entries import Converter, Entry, Item, Result, Writer, copied
from smvq_torch.datasets.report import Recorder
from smvq_torch.errors import SmvqError

_BYTES_FOR_A_PIXEL = 8  # what a tar file's member counts for while it waits
Write = Callable[[Entry, Result], object]


def _weight(item: Item) -> int:
    """What an item counts for in a batch's budget, in pixels."""
    if item.entry.member is None:
        return item.pixels
    return item.pixels + item.entry.size // _BYTES_FOR_A_PIXEL


class Runner:
    """Reads the next batch and writes the last one while the codec works."""

    def __init__(self, converter: Converter, recorder: Recorder, budget: int, progress: bool) -> None:
        self.converter = converter
        self.recorder = recorder
        self.budget = budget
        self.progress = progress and distributed.rank() == 0

    def run(
        self, entries: Iterable[Entry], total: int, write: Write, passes_over: Callable[[Entry], bool] | None = None
    ) -> None:
        """Give `write` the result of each entry but those that `passes_over` picks. `total` is the bar's length.

        What is no plain file passes through as copied.
        """

        def read(entry: Entry) -> Item | None:
            if not entry.is_file:
                return copied(entry)
            with self.recorder.attempt(entry.shown):
                if not (passes_over and passes_over(entry)):
                    return self.converter.read(entry)
            bar.update()
            return None

        def write_batch(batch: list[tuple[Item, Any]]) -> None:
            for (item, _), result in zip(batch, parallel_map(self._finished, batch), strict=True):
                if result:
                    write(item.entry, result)
                if item.entry.is_file:
                    bar.update()
            batch.clear()

        with tqdm(total=total, unit="file", disable=not self.progress) as bar, ThreadPoolExecutor(1) as writer:
            writing = writer.submit(write_batch, [])
            for batch in read_in_batches(read, entries, _weight, self.budget):
                coded = self._coded(batch)
                batch.clear()  # which frees its pictures
                writing.result()
                writing = writer.submit(write_batch, coded)
            writing.result()

    def _coded(self, batch: list[Item]) -> list[tuple[Item, Any]]:
        """Each item that did not fail, with what the codec made of it."""

        def fail(item: Item, error: SmvqError) -> None:
            self.recorder.fail(item.entry.shown, error)

        waiting = [item for item in batch if item.result is None]
        coded = {id(item): made for item, made in surviving(self.converter.code, waiting, fail)}
        sound = [item for item in batch if item.result or id(item) in coded]
        return [(item._replace(content=None), coded.get(id(item))) for item in sound]

    def _finished(self, pair: tuple[Item, Any]) -> Result | None:
        item, coded = pair
        with self.recorder.attempt(item.entry.shown):
            return item.result or self.converter.finish(item.entry, coded)
        return None

    def save(self, writer: Writer, entry: Entry, result: Result) -> None:
        """Write a result and count it, or list the entry as failed."""
        with self.recorder.attempt(entry.shown):
            if writer.write(entry, result):
                self.count(entry, result)
            else:
                self.recorder.count(entry.shown, "already_done", entry.size, result.size(entry))

    def count(self, entry: Entry, result: Result) -> None:
        """Add a result that was written to the report."""
        self.recorder.count(entry.shown, result.outcome, entry.size, result.size(entry), result.psnr)
        for text in result.notices:
            self.recorder.notice(entry.shown, text)
        for remark in result.remarks:
            self.recorder.count(entry.shown, remark)
        if result.figures:
            self.recorder.report.written.append({"input": entry.shown, "output": result.name} | result.figures)
