"""A table of the names in a tree, which does not grow in memory."""

import json
import os
import sqlite3
import threading
import weakref
from collections.abc import Iterator
from typing import Any

_PAGE = 1000  # rows that are fetched at once


class NameTable:
    """Maps names to JSON values, from any thread. SQLite keeps it in a temporary file."""

    def __init__(self) -> None:
        self.database = sqlite3.connect("", check_same_thread=False)
        self.lock = threading.Lock()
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
        """The names and their values, in order of name. The table may change meanwhile."""
        beyond, order = ("<", "DESC") if backwards else (">", "ASC")
        page = f"ORDER BY name {order} LIMIT {_PAGE}"
        rows = self._rows(f"SELECT * FROM names {page}")
        while rows:
            yield from ((os.fsdecode(name), json.loads(value)) for name, value in rows)
            last_name = rows[-1][0]
            rows = self._rows(f"SELECT * FROM names WHERE name {beyond} ? {page}", last_name)
