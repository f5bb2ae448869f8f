"""What happened to the files of a run."""

import contextlib
import re
import threading
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

from smvq_torch.errors import SmvqError

# Each is a field of the report.
Outcome = Literal["photographs", "exact", "copied", "links", "already_done", "skipped", "masks", "scaled", "pruned"]
_WORST = 5  # photographs that a report names
_MOST_ALIKE = 100  # notices of one kind that a brief report lists


@dataclass
class Report:
    """What `encode_files`, `decode_files`, `pack` or `unpack` did.

    Attributes:
        written: For each file written: its `input`, `output`, `width`, `height`, `bytes` and `bpp`. `pack` and `unpack`
            leave it empty, so that their report does not grow with the data set.
        failed: For each file that failed: its `input` and the `error`.
        notices: For each thing that was changed or left out: the `input` and the `notice`. `pack` and `unpack` list a
            hundred of a kind, each with the number of `files` that it stands for.
        already_done: How many files an earlier run had written.
        skipped: How many files in the folders were no images, or no streams. `pack` and `unpack` skip none.
        seconds: How long the run took.
        bytes_before: Of the files that were read and arrived.
        bytes_after: Of the same files, in the output.
        photographs: How many were coded with loss, or decoded from such a stream.
        exact: How many were coded without loss, or decoded from such a stream.
        copied: How many were copied as they are.
        links: How many links were made.
        worst: Under `pack`, the five photographs of this run with the least PSNR: the `input`, and its `psnr` in dB.
        minor_notices: As `notices`, for what few would miss, such as the name of the program that wrote a PNG.
        masks: How many pictures of 8-bit grey or RGB `pack` took for masks, and kept exactly. `lossy` overrules that.
        scaled: How many pictures `short_side` scaled down.
        pruned: How many files, links and folders `prune` removed.

    Example:
        >>> smvq_torch.encode_files("photos", "streams", method="smvq").skipped
        1
    """

    written: list[dict[str, Any]] = field(default_factory=list)
    failed: list[dict[str, str]] = field(default_factory=list)
    notices: list[dict[str, Any]] = field(default_factory=list)
    already_done: int = 0
    skipped: int = 0
    seconds: float = 0.0
    bytes_before: int = 0
    bytes_after: int = 0
    photographs: int = 0
    exact: int = 0
    copied: int = 0
    links: int = 0
    worst: list[dict[str, Any]] = field(default_factory=list)
    minor_notices: list[dict[str, Any]] = field(default_factory=list)
    masks: int = 0
    scaled: int = 0
    pruned: int = 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A report that an earlier release pickled lacks some fields."""
        self.__dict__.update(vars(Report()) | state)


@dataclass
class _PackOrder:
    """The order in which `PackReport` takes its arguments."""

    bytes_before: int = 0
    bytes_after: int = 0
    photographs: int = 0
    exact: int = 0
    copied: int = 0
    links: int = 0
    already_done: int = 0
    worst: list[dict[str, Any]] = field(default_factory=list)
    failed: list[dict[str, str]] = field(default_factory=list)
    notices: list[dict[str, Any]] = field(default_factory=list)
    seconds: float = 0.0


@dataclass
class PackReport(Report, _PackOrder):
    """The `Report` that `pack` and `unpack` return. Only the order of its arguments differs.

    Example:
        >>> report = smvq_torch.pack("photos", "packed")
        >>> report.photographs, report.copied, report.bytes_after < report.bytes_before
        (4, 1, True)
    """


R = TypeVar("R", bound=Report)


class Minor(str):
    """A notice that few would mind."""


def notice_kind(notice: str) -> str:
    """A notice without its numbers, by which like notices are grouped."""
    return re.sub(r"-?\d[\d,.]*", "", notice)


def _worst(pictures: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return sorted(pictures, key=lambda picture: (picture["psnr"], picture["input"]))[:_WORST]


class Recorder:
    """Fills a report, from any thread. A `brief` one does not grow with the number of files that went well."""

    def __init__(self, brief: bool) -> None:
        self.brief = brief
        self.report = Report()
        self.lock = threading.Lock()
        self.kinds = Counter[str]()
        self.latest = dict[str, dict[str, Any]]()

    def notice(self, subject: str, text: str) -> None:
        notices = self.report.minor_notices if isinstance(text, Minor) else self.report.notices
        if not self.brief:
            notices.append({"input": subject, "notice": text})
            return
        with self.lock:
            kind = notice_kind(text)
            self.kinds[kind] += 1
            if self.kinds[kind] <= _MOST_ALIKE:
                self.latest[kind] = {"input": subject, "notice": text, "files": 0}
                notices.append(self.latest[kind])
            self.latest[kind]["files"] += 1

    def fail(self, subject: str, error: object) -> None:
        message = f"{subject}: " + str(error).removeprefix(f"{subject}: ")
        self.report.failed.append({"input": subject, "error": message})

    @contextlib.contextmanager
    def attempt(self, subject: str) -> Iterator[None]:
        """List an error in the block as this subject's failure, and let the run go on."""
        try:
            yield
        except SmvqError as error:
            self.fail(subject, error)

    def count(self, subject: str, outcome: Outcome, before: int = 0, after: int = 0, psnr: float | None = None) -> None:
        with self.lock:
            report = self.report
            setattr(report, outcome, getattr(report, outcome) + 1)
            report.bytes_before += before
            report.bytes_after += after
            if psnr is not None:
                report.worst = _worst([*report.worst, {"input": subject, "psnr": round(psnr, 2)}])


def merged(kind: type[R], reports: list[Report], seconds: float) -> R:
    """The reports of all processes as one, in order of input."""
    total = kind()
    for report in reports:
        for name, value in vars(report).items():
            setattr(total, name, getattr(total, name) + value)
    for entries in (total.written, total.failed, total.notices, total.minor_notices):
        entries.sort(key=lambda entry: str(entry["input"]))
    total.worst = _worst(total.worst)
    total.seconds = seconds
    return total
