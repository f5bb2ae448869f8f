"""Takes entries through a converter, in their order. One bad file stops no other."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from tqdm import tqdm

from smvq_torch._runtime.threads.pool import parallel_map
from smvq_torch.datasets.batching import batches, surviving
from smvq_torch.datasets.entries import Converter, Entry, Item, Result
from smvq_torch.datasets.report import Recorder
from smvq_torch.errors import SmvqError

_BYTES_FOR_A_PIXEL = 8  # what a tar file's member counts for while it waits


class Pipeline:
    def __init__(self, converter: Converter, budget: int, progress: bool) -> None:
        self.converter, self.budget, self.progress, self.recorder = converter, budget, progress, Recorder(brief=True)

    def _finished(self, pair: tuple[Item, Any]) -> Item | None:
        item, coded = pair
        try:
            return Item(item.entry, self.converter.finish(item, coded))
        except SmvqError as error:
            self.recorder.fail(item.entry.shown, error)
            return None

    def _results(self, batch: list[Item]) -> Iterator[tuple[Entry, Result]]:
        waiting = [item for item in batch if item.result is None]
        coded = surviving(self.converter.code, waiting, lambda item, error: self.recorder.fail(item.entry.shown, error))
        finished = dict(zip((id(item) for item, _ in coded), parallel_map(self._finished, coded), strict=True))
        for item in batch:
            done = item if item.result else finished.get(id(item))
            if done and done.result:
                yield done.entry, done.result

    def results(
        self, entries: Iterable[Entry], total: int, earlier: Callable[[Entry], int | None] = lambda entry: None
    ) -> Iterator[tuple[Entry, Result]]:
        """What is no plain file passes through as copied. `earlier` gives the size of an output that is done."""

        def read(entry: Entry) -> Item | None:
            try:
                if entry.open is None:
                    return Item(entry, Result("copied", entry.name))
                if (size := earlier(entry)) is None:
                    return self.converter.read(entry)
                self.recorder.count(entry.shown, "already_done", entry.size, size)
            except SmvqError as error:
                self.recorder.fail(entry.shown, error)
            bar.update()
            return None

        def weight(item: Item) -> int:
            return item.pixels + (item.entry.size // _BYTES_FOR_A_PIXEL if item.entry.member else 0)

        with tqdm(total=total, unit="file", disable=not self.progress) as bar:
            for batch in batches(read, entries, weight, self.budget):
                yield from self._results(batch)
                bar.update(sum(item.entry.open is not None for item in batch))
                batch.clear()

    def arrived(self, entry: Entry, result: Result, was_there: bool = False) -> None:
        size = entry.size if result.data is None else len(result.data)
        if was_there:
            self.recorder.count(entry.shown, "already_done", entry.size, size)
            return
        for text in result.notices:
            self.recorder.notice(entry.shown, text)
        self.recorder.count(entry.shown, result.outcome, entry.size, size, result.psnr)
        for remark in result.remarks:
            self.recorder.count(entry.shown, remark)

    def attempt(self, entry: Entry, action: Callable[..., object], *arguments: object) -> bool:
        """Whether it went well. If not, the entry has failed."""
        try:
            action(*arguments)
        except SmvqError as error:
            self.recorder.fail(entry.shown, error)
            return False
        return True
