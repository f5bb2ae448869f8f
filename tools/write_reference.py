"""Prints docs/reference.md, which it makes from the docstrings of the public functions and classes."""

import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from typing import Any

from public_names import MEMBERS, MODULES, offered_by

_HEADING = """# Python reference

`python tools/write_reference.py` makes this page from the docstrings. The tests run its examples, with `torch`,
`smvq_torch`, `Path` and each section's names imported, beside a folder `photos` that holds four pictures
and a text file."""
_SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Example):\n", re.MULTILINE)
_TITLES = {"Args": "argument", "Attributes": "attribute", "Raises": "raises"}


def sections(item: Any) -> dict[str, str]:
    """The parts of a docstring, by their titles. The first has none."""
    first, *others = _SECTION.split(inspect.getdoc(item) or "")
    return {"": first.strip()} | {k: textwrap.dedent(v).strip() for k, v in zip(others[::2], others[1::2], strict=True)}


def entries(section: str) -> dict[str, str]:
    """Each starts a line with its name, and may go on in indented lines."""
    pairs = (entry.partition(": ") for entry in re.split(r"\n(?=\S)", section) if entry)
    return {name: " ".join(text.split()) for name, _, text in pairs}


def parameters(item: Any) -> list[inspect.Parameter]:
    return [own for own in inspect.signature(item).parameters.values() if own.name != "self"]


def _signature(item: Any) -> str:
    if inspect.isclass(item) and "Args" not in sections(item):
        return ""
    plain = [own.replace(annotation=own.empty) for own in parameters(item)]
    plain = [own.replace(default=...) if isinstance(own.default, tuple) and own.default else own for own in plain]
    return str(inspect.Signature(plain)).replace("=Ellipsis", "=...").replace("=<factory>", "=...")


def _described(heading: str, name: str, item: Any) -> Iterator[str]:
    yield f"{heading} `{name}{_signature(item)}`"
    for title, text in sections(item).items():
        if title in _TITLES:
            rows = (f"| `{key}` | {value} |" for key, value in entries(text).items())
            yield "\n".join([f"| {_TITLES[title]} | |", "| --- | --- |", *rows])
        else:
            yield {"": text, "Returns": f"**Returns:** {text}", "Example": f"```pycon\n{text}\n```"}[title]


def is_error(item: Any) -> bool:
    return inspect.isclass(item) and issubclass(item, Exception)


def _module(path: str) -> Iterator[str]:
    yield f"## `{path}`"
    yield sections(importlib.import_module(path))[""]
    offered = {name: item for name, item in offered_by(path) if callable(item)}
    for name in sorted(offered, key=lambda name: name[0].isupper()):
        if not is_error(offered[name]):
            yield from _described("###", name, offered[name])
        for member in MEMBERS.get(name, []):
            yield from _described("####", f"{name}.{member}", getattr(offered[name], member))
    if errors := [f"| `{name}` | {item.__doc__} |" for name, item in offered.items() if is_error(item)]:
        yield "\n".join(["### Errors and warnings\n\n| class | cause |", "| --- | --- |", *errors])


def reference() -> str:
    return "\n\n".join([_HEADING, *(part for path in MODULES for part in _module(path))])


if __name__ == "__main__":
    print(reference())
