"""What happened to each file of a run."""

from dataclasses import dataclass, field, fields
from typing import Any


@dataclass
class Report:
    written: list[dict[str, Any]] = field(default_factory=list)  # input, output, width, height, bytes, bpp
    failed: list[dict[str, str]] = field(default_factory=list)  # input, error
    notices: list[dict[str, str]] = field(default_factory=list)  # input, notice
    already_done: int = 0  # by an earlier run
    skipped: int = 0  # stray files in a folder
    seconds: float = 0.0


def merged(reports: list[Report], seconds: float) -> Report:
    """The reports of all processes as one, in order of input."""
    total = Report()
    for report in reports:
        for name in (entry.name for entry in fields(Report)):
            setattr(total, name, getattr(total, name) + getattr(report, name))
    for entries in (total.written, total.failed, total.notices):
        entries.sort(key=lambda entry: str(entry["input"]))
    total.seconds = seconds
    return total
