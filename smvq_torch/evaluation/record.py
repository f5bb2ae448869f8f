"""The folder of an evaluation, and the file in which it keeps each figure as it comes."""

import contextlib
import hashlib
import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from smvq_torch._runtime.files import check_writable, explained, is_special, read_file, write_file
from smvq_torch._runtime.inputs import Inputs
from smvq_torch.errors import FileError
from smvq_torch.evaluation.curves import is_number

NAME = "measurements.jsonl"
DIGEST_DIGITS = 32  # of a point and of a picture
Figures = dict[str, float]


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


class ResultsFolder:
    """A folder with its record. A line of that holds one point's figures for one picture, or the hash of an output."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.figures: dict[tuple[str, str], Figures] = {}  # by the digests of the point and of the picture
        self.hashes: dict[str, set[str]] = defaultdict(set)  # of all that was written under a name
        if (path / NAME).is_file():
            for line in read_file(path / NAME).splitlines():
                with contextlib.suppress(ValueError, KeyError, TypeError, AttributeError, RecursionError):  # damaged
                    self._take(json.loads(line))

    def _take(self, entry: Mapping[str, Any]) -> None:
        if "output" in entry:
            self.hashes[entry["output"]].add(entry["sha256"])
        elif all(map(is_number, entry["figures"].values())):
            self.figures[entry["point"], entry["image"]] = entry["figures"]

    def add(self, entries: Iterable[Mapping[str, Any]]) -> None:
        with explained(self.path / NAME, "write"), open(self.path / NAME, "a", encoding="ascii") as file:
            file.write("".join(f"\n{json.dumps(entry)}" for entry in entries))  # an earlier line may lack its end

    def is_ours(self, name: str) -> bool:
        """Whether an evaluation wrote this file, and nobody has changed it."""
        with contextlib.suppress(FileError):
            return name in self.hashes and _hash(read_file(self.path / name)) in self.hashes[name]
        return False

    def check_outputs(self, curves: list[str], others: list[str], inputs: Inputs, force: bool) -> None:
        """Check files by name. Without `force`, only a run that adds a curve may rewrite our own files."""
        if is_special(self.path / NAME):
            raise FileError(f"{self.path / NAME}: is no file")
        adds_curve = not all((self.path / name).exists() for name in curves)
        for name in (*curves, *others, NAME):
            inputs.check(self.path / name)
            may_rewrite = name == NAME or (adds_curve and self.is_ours(name))
            check_writable(self.path / name, force or may_rewrite)

    def write(self, name: str, data: bytes, force: bool) -> None:
        """Write an output. Its hash comes first, so that a run which is killed leaves no file that the record lacks."""
        self.add([{"output": name, "sha256": _hash(data)}])
        write_file(self.path / name, data, force=force or self.is_ours(name))
