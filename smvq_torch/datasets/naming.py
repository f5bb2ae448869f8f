"""What a file's names say of it: the patterns of `--exact` and `--lossy`, and the words that masks go by."""

import os
import posixpath
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from smvq_torch.datasets.entries import Source
from smvq_torch.errors import OptionError

_TELLING_WORD = re.compile(
    r"mask|label|annot|(?<![a-z])seg|seg(?![a-z])|panoptic|instance|semantic|trimap|matte|depth|dispar|stuff"
    r"|(?<![a-z])(gt|gtfine|gtcoarse|ann|normals?|flow|groundtruth|ground_truth)(?![a-z])"
)
# A folder above the source must be called just so, since its name is seldom about the set.
_TELLING_FOLDER = re.compile(
    r"(mask|label|annotation|segmentation|trimap|matte|depth|normal)s?|disparity|flow|gt|gtfine|gtcoarse|ground_?truth"
)
_ANNOTATION_SUFFIXES = (".json", ".jsonl", ".xml", ".txt", ".csv", ".tsv", ".mat", ".pts", ".odgt", ".parquet")


class Verdict(NamedTuple):
    is_exact: bool  # --exact names it
    is_lossy: bool  # --lossy does
    has_telling_word: bool


def checked_patterns(option: str, given: str | Sequence[str]) -> list[str]:
    patterns = [given] if isinstance(given, str) else given
    if not isinstance(patterns, Sequence) or not all(isinstance(pattern, str) and pattern for pattern in patterns):
        raise OptionError(f"{option} must be a pattern or a list of patterns, not {given!r}")
    return list(patterns)


class Naming:
    """A file goes by its own name, by those of the links that lead to it, and by that of the source."""

    def __init__(self, source: Source, exact: Sequence[str], lossy: Sequence[str]) -> None:
        self.source, self.links, self.exact, self.lossy = source, source.links, exact, lossy
        paths = Path(os.path.abspath(source.path)), source.path.resolve()
        self.own_names, above = {path.name for path in paths}, {part for path in paths for part in path.parts}
        own_words = any(_TELLING_WORD.search(path.name.lower()) for path in paths)
        self.tells_of_all = own_words or any(_TELLING_FOLDER.fullmatch(part.lower()) for part in above)

    def _matches(self, pattern: str, names: Sequence[str]) -> bool:
        """A pattern may match the file or a folder above it, at any depth. It may start with the source's name."""
        pattern = pattern.removeprefix("./").removeprefix("**/").rstrip("/")
        forms = [f"{before}{pattern}{after}" for before in ("", "*/") for after in ("", "/*")]
        if any(fnmatchcase(name, form) for name in names for form in forms):
            return True
        first, _, rest = pattern.partition("/")
        return first in self.own_names and (
            not rest or any(fnmatchcase(name, rest + end) for name in names for end in ("", "/*"))
        )

    def verdict(self, name: str) -> Verdict:
        names = self.links.names_of(posixpath.normpath(name))
        return Verdict(
            any(self._matches(pattern, names) for pattern in self.exact),
            any(self._matches(pattern, names) for pattern in self.lossy),
            self.tells_of_all or any(_TELLING_WORD.search(other.lower()) for other in names),
        )

    def idle_patterns(self) -> list[str]:
        """Those that match nothing, each with its flag."""
        idle = [("--exact", pattern) for pattern in self.exact] + [("--lossy", pattern) for pattern in self.lossy]
        for name in self.source.names():
            if not (idle := [pair for pair in idle if not self._matches(pair[1], self.links.names_of(name))]):
                break
        return [" ".join(pair) for pair in idle]

    def an_annotation_file(self) -> str | None:
        return next((name for name in self.source.names() if name.lower().endswith(_ANNOTATION_SUFFIXES)), None)
