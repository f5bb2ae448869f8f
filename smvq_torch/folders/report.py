"""What happened to each file of a run."""

import re
from dataclasses import dataclass, field, fields
from typing import Any


@dataclass
class Report:
    """What `encode_files` or `decode_files` did.

    Attributes:
        written: For each file written: its `input`, `output`, `width`, `height`, `bytes` and `bpp`.
        failed: For each file that failed: its `input` and the `error`.
        notices: For each thing that was changed or left out: the `input` and the `notice`.
        already_done: How many files an earlier run had written.
        skipped: How many files in the folders were no images, or no streams.
        seconds: How long the run took.

    Example:
        >>> smvq_torch.encode_files("photos", "streams", method="smvq").skipped
        1
    """

    written: list[dict[str, Any]] = field(default_factory=list)
    failed: list[dict[str, str]] = field(default_factory=list)
    notices: list[dict[str, str]] = field(default_factory=list)
    already_done: int = 0
    skipped: int = 0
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


def notice_kind(notice: str) -> str:
    """The same for notices that differ only in their numbers."""
    return re.sub(r"-?\d[\d,.]*", "", notice)
