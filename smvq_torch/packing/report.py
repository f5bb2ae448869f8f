"""What a pack or an unpack did. Its size does not grow with the number of files that went well."""

import threading
from collections import Counter
from dataclasses import dataclass, field, fields
from typing import Any

from smvq_torch.folders.report import notice_kind
from smvq_torch.packing.entries import Entry, Result

_WORST, _MOST_ALIKE = 5, 100


@dataclass
class PackReport:
    """What `pack` or `unpack` did.

    Attributes:
        bytes_before: Of the files that arrived, in the source.
        bytes_after: Of the same files, in the output.
        photographs: How many were coded with loss, or decoded from such a stream.
        exact: How many were coded without loss, or decoded from such a stream.
        copied: How many were copied as they are.
        links: How many links were made.
        already_done: How many files an earlier run had written.
        worst: The five photographs of this run with the least PSNR: the `input`, and its `psnr` in dB.
        failed: For each file that did not arrive: its `input` and the `error`.
        notices: For each thing that was changed or left out: the `input`, the `notice`, and the number of `files` that
            it stands for. That is 1, except in the last of a hundred notices of one kind.
        seconds: How long the run took.

    Example:
        >>> report = smvq_torch.pack("photos", "packed")
        >>> report.photographs, report.copied, report.bytes_after < report.bytes_before
        (4, 1, True)
    """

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


def _worst(pictures: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return sorted(pictures, key=lambda picture: (picture["psnr"], picture["input"]))[:_WORST]


class Recorder:
    """Fills a report, from any thread."""

    def __init__(self) -> None:
        self.report, self.lock = PackReport(), threading.Lock()
        self.kinds, self.latest = Counter[str](), dict[str, dict[str, Any]]()

    def notice(self, subject: str, text: str) -> None:
        with self.lock:
            kind = notice_kind(text)
            self.kinds[kind] += 1
            if self.kinds[kind] <= _MOST_ALIKE:
                self.latest[kind] = {"input": subject, "notice": text, "files": 0}
                self.report.notices.append(self.latest[kind])
            self.latest[kind]["files"] += 1

    def fail(self, subject: str, error: object) -> None:
        message = str(error) if str(error).startswith(f"{subject}: ") else f"{subject}: {error}"
        self.report.failed.append({"input": subject, "error": message})

    def arrived(self, entry: Entry, result: Result, size: int) -> None:
        for text in result.notices:
            self.notice(entry.shown, text)
        with self.lock:
            report = self.report
            setattr(report, result.way, getattr(report, result.way) + 1)
            report.bytes_before, report.bytes_after = report.bytes_before + entry.size, report.bytes_after + size
            if result.psnr is not None:
                report.worst = _worst([*report.worst, {"input": entry.shown, "psnr": round(result.psnr, 2)}])


def merged(reports: list[PackReport], seconds: float) -> PackReport:
    """The reports of all processes as one."""
    total = PackReport()
    for report in reports:
        for name in (entry.name for entry in fields(PackReport)):
            setattr(total, name, getattr(total, name) + getattr(report, name))
    for entries in (total.failed, total.notices):
        entries.sort(key=lambda entry: entry["input"])
    total.worst, total.seconds = _worst(total.worst), seconds
    return total
