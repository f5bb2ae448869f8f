"""What a file's names say of it: the patterns of `--exact` and `--lossy`, and the words that masks go by."""

import glob
import os
import posixpath
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from smvq_torch._runtime.files import with_slashes
from smvq_torch.datasets.entries import EntrySource
from smvq_torch.errors import OptionError

_MASK_WORD = re.compile(
    r"(mask|label|annot|annotation|ann|seg|segm|semseg|segmentation|panoptic|instance|semantic|stuff|stuffthing|trimap"
    r"|matte|depth|disparity|disparities|normal|flow|gt|gtfine|gtcoarse|groundtruth|truth)(s|maps?|ids)?",
    re.IGNORECASE,
)
# The name of a folder above the source is seldom about the set, as in /home/ann. So it must be just one of these.
_MASK_FOLDER = re.compile(
    r"(mask|label|annotation|segmentation|trimap|matte|depth|normal)s?|disparity|flow|gt|gtfine|gtcoarse|ground_?truth",
    re.IGNORECASE,
)
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")  # SegmentationClass has two
_ANNOTATION_SUFFIXES = (".json", ".jsonl", ".xml", ".txt", ".csv", ".tsv", ".mat", ".pts", ".odgt", ".parquet")


class Verdict(NamedTuple):
    is_exact: bool  # --exact names it
    is_lossy: bool  # --lossy does
    mask_pattern: str | None  # if a name says that it is a mask: a pattern for all files that the name speaks for


def checked_patterns(option: str, given: str | Sequence[str]) -> list[str]:
    patterns = [given] if isinstance(given, str) else given
    if not isinstance(patterns, Sequence) or not all(isinstance(pattern, str) and pattern for pattern in patterns):
        raise OptionError(f"{option} must be a pattern or a list of patterns, not {given!r}")
    return [with_slashes(pattern) for pattern in patterns]


def _mask_word(name: str) -> str | None:
    return next(filter(_MASK_WORD.fullmatch, _WORD.findall(name)), None)


def _mask_pattern(name: str) -> str | None:
    """A pattern for the first folder in a path whose name says mask, or else for the word in the file's own name."""
    *folders, last = map(glob.escape, name.split("/"))
    for depth, folder in enumerate(folders, 1):
        if _mask_word(folder):
            return "/".join(folders[:depth])
    word = _mask_word(last)
    return posixpath.join(*folders, f"*{word}*") if word else None


class NameRules:
    """A file goes by its own name, by those of the links that lead to it, and by that of the source."""

    def __init__(self, source: EntrySource, exact: Sequence[str], lossy: Sequence[str]) -> None:
        self.source = source
        self.links = source.links
        self.exact = exact
        self.lossy = lossy
        paths = Path(os.path.abspath(source.path)), source.path.resolve()
        self.own_names = {path.name for path in paths}
        above = (folder.name for path in paths for folder in path.parents)
        self.says_all_are_masks = any(map(_mask_word, self.own_names)) or any(map(_MASK_FOLDER.fullmatch, above))

    def _matches(self, pattern: str, names: Sequence[str]) -> bool:
        """Whether a pattern matches a file or a folder above it, at any depth. It may start with the source's name."""
        pattern = pattern.removeprefix("./").removeprefix("**/").rstrip("/")
        forms = [pattern, f"*/{pattern}"]
        first, _, rest = pattern.partition("/")
        if first in self.own_names:
            forms.append(rest or "*")
        forms += [f"{form}/*" for form in forms]
        return any(fnmatchcase(name, form) for name in names for form in forms)

    def verdict(self, name: str) -> Verdict:
        names = self.links.names_of(posixpath.normpath(name))
        mask_patterns = filter(None, map(_mask_pattern, names))
        return Verdict(
            is_exact=any(self._matches(pattern, names) for pattern in self.exact),
            is_lossy=any(self._matches(pattern, names) for pattern in self.lossy),
            mask_pattern="*" if self.says_all_are_masks else next(mask_patterns, None),
        )

    def idle_patterns(self) -> list[str]:
        """The patterns that match no file, each with its flag."""
        idle = [("--exact", pattern) for pattern in self.exact] + [("--lossy", pattern) for pattern in self.lossy]
        for name in self.source.names():
            if not idle:
                break
            names = self.links.names_of(name)
            idle = [(flag, pattern) for flag, pattern in idle if not self._matches(pattern, names)]
        return [f"{flag} {pattern}" for flag, pattern in idle]

    def an_annotation_file(self) -> str | None:
        return next((name for name in self.source.names() if name.lower().endswith(_ANNOTATION_SUFFIXES)), None)
