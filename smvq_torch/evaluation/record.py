"""The file in which an evaluation keeps each figure as it comes, so that a later run measures only the rest."""

import contextlib
import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from smvq_torch._runtime.files import PathLike, check_writable, explained, write_file
from smvq_torch.errors import FileError

NAME = "measurements.jsonl"
Figures = dict[str, float]


def _are_figures(value: object) -> bool:
    return isinstance(value, dict) and all(isinstance(v, int | float) and math.isfinite(v) for v in value.values())


class Record:
    """A line holds one point's figures for one picture, or another identity of a point, or the hash of an output.

    Without a folder, nothing is kept.
    """

    def __init__(self, folder: PathLike | None) -> None:
        self.folder = None if folder is None else Path(folder)
        self.figures: dict[tuple[str, str], Figures] = {}
        self.aliases: dict[str, str] = {}
        self.outputs: dict[str, tuple[str, str]] = {}  # the hash of each, and what it was made from
        if self.folder is not None and (path := self.folder / NAME).is_file():
            with explained(path, "read"), open(path, "rb") as file:
                for line in file:
                    with contextlib.suppress(ValueError, KeyError, TypeError, RecursionError):  # a run died here
                        self._take(json.loads(line))

    def _take(self, entry: Mapping[str, Any]) -> None:
        if "alias" in entry:
            self.aliases[entry["alias"]] = str(entry["point"])
        elif "output" in entry:
            self.outputs[entry["output"]] = entry["sha256"], entry["of"]
        elif _are_figures(entry["figures"]):
            self.figures[entry["point"], entry["image"]] = entry["figures"]

    def add(self, entries: Iterable[Mapping[str, Any]]) -> None:
        if self.folder is not None:
            with explained(self.folder / NAME, "write"):
                self.folder.mkdir(parents=True, exist_ok=True)
                with open(self.folder / NAME, "a", encoding="ascii") as file:  # after a line that may be cut short
                    file.write("".join(f"\n{json.dumps(entry)}" for entry in entries))

    def _is_ours(self, name: str, made_of: str) -> bool:
        assert self.folder is not None
        with contextlib.suppress(OSError):
            return self.outputs.get(name) == (hashlib.sha256((self.folder / name).read_bytes()).hexdigest(), made_of)
        return False

    def check_outputs(self, curves: Mapping[str, str], others: Iterable[str], force: bool) -> bool:
        """Returns whether the files may be overwritten. `curves` has what each curve's file is made of.

        A run that only adds curves may rewrite what an earlier one wrote, as long as nobody has changed that.
        """
        if self.folder is None:
            return force
        files = {**curves, **dict.fromkeys(others, "")}
        present = {name: made_of for name, made_of in files.items() if (self.folder / name).exists()}
        only_adds = bool(curves.keys() - present.keys()) and all(self._is_ours(*item) for item in present.items())
        for name in files:
            check_writable(self.folder / name, force or only_adds)
        if (self.folder / NAME).exists() and not (self.folder / NAME).is_file():
            raise FileError(f"{self.folder / NAME}: is no file")
        return force or only_adds

    def write(self, name: str, data: bytes, force: bool, made_of: str = "") -> None:
        assert self.folder is not None
        write_file(self.folder / name, data, force=force)
        self.add([{"output": name, "sha256": hashlib.sha256(data).hexdigest(), "of": made_of}])
