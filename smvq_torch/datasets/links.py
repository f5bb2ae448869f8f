"""The other names that links give a file."""

import itertools
import posixpath
from collections.abc import Iterator

_MOST_CHAINS = 1000  # links to folders can give a file endless names


def folders_above(name: str) -> Iterator[str]:
    """The folders that hold a name, from the nearest up, and without the root."""
    folder = posixpath.dirname(name)
    while folder.strip("/"):
        yield folder
        folder = posixpath.dirname(folder)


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
        if not self.names:
            return [name]
        chains: list[tuple[str, tuple[str, ...]]] = [(name, ())]  # each name, with the links on the way
        for known, used in itertools.islice(chains, _MOST_CHAINS):  # the list grows meanwhile
            for target in (known, *folders_above(known), "."):
                rest = f"/{known}" if target == "." else known.removeprefix(target)
                chains += [(link + rest, (*used, link)) for link in self.by_target.get(target, ()) if link not in used]
        return list(dict.fromkeys(known for known, _ in chains))
