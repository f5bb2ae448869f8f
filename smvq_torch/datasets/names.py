"""The names in a tree: a table of them that does not grow in memory, and the other names that links give a file."""

import json
import os
import posixpath
import sqlite3
import threading
import weakref
from collections.abc import Iterator
from typing import Any

_PAGE = 1000  # rows that are fetched at once
_MOST_CHAINS = 1000  # links to folders can give a file endless names


class NameTable:
    """Maps names to JSON values, from any thread. SQLite keeps it in a temporary file."""

    def __init__(self) -> None:
        self.database, self.lock = sqlite3.connect("", check_same_thread=False), threading.Lock()
        weakref.finalize(self, self.database.close)
        self._rows("CREATE TABLE names (name BLOB PRIMARY KEY, value TEXT) WITHOUT ROWID")

    def _rows(self, statement: str, *arguments: object) -> list[Any]:
        with self.lock:
            return self.database.execute(statement, arguments).fetchall()

    def get(self, name: str) -> Any:
        rows = self._rows("SELECT value FROM names WHERE name = ?", os.fsencode(name))
        return json.loads(rows[0][0]) if rows else None

    def set(self, name: str, value: object) -> None:
        self._rows("REPLACE INTO names VALUES (?, ?)", os.fsencode(name), json.dumps(value))

    def remove(self, name: str) -> None:
        self._rows("DELETE FROM names WHERE name = ?", os.fsencode(name))

    def items(self, backwards: bool = False) -> Iterator[tuple[str, Any]]:
        """In order of name. The table may change meanwhile."""
        beyond, order = ("<", "DESC") if backwards else (">", "ASC")
        rows = self._rows(f"SELECT * FROM names ORDER BY name {order} LIMIT {_PAGE}")
        while rows:
            yield from ((os.fsdecode(name), json.loads(value)) for name, value in rows)
            rows = self._rows(
                f"SELECT * FROM names WHERE name {beyond} ? ORDER BY name {order} LIMIT {_PAGE}", rows[-1][0]
            )


def folders_above(name: str) -> Iterator[str]:
    """The nearest first, and without the root."""
    while (name := posixpath.dirname(name)).strip("/"):
        yield name


class Links:
    """The links of a tree, by what they lead to. The root's name is "."."""

    def __init__(self) -> None:
        self.by_target: dict[str, list[str]] = {}
        self.names: set[str] = set()

    def add(self, name: str, target: str) -> None:
        self.by_target.setdefault(target, []).append(name)
        self.names.add(name)

    def names_of(self, name: str) -> list[str]:
        """A file's own name, and those that it has through links to it or to a folder above it."""
        chains: list[tuple[str, tuple[str, ...]]] = [(name, ())]  # each name, with the links on the way
        for number, (known, used) in enumerate(chains):
            if number == _MOST_CHAINS or not self.names:
                break
            for target in (known, *folders_above(known), "."):
                rest = f"/{known}" if target == "." else known.removeprefix(target)
                chains += [(link + rest, (*used, link)) for link in self.by_target.get(target, ()) if link not in used]
        return list(dict.fromkeys(known for known, _ in chains))
