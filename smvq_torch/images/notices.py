"""The wording of notices that several readers give."""

from collections.abc import Iterable

KEPT_BY_LOSSLESS = "--lossless keeps"
_MOST_NAMED = 8
_PRINTABLE = range(32, 127)  # of ASCII


class Loss(str):
    """A notice that other pictures or a georeference are lost, or that values change. `pack` copies such a file."""


def frames_notices(count: int, number: int = 0) -> list[str]:
    """Return the notice that only frame `number` is kept, if the file has several."""
    if count <= 1:
        return []
    which = f"number {number + 1}" if number else "the first"
    return [Loss(f"it has {count} frames, and only {which} is kept; save each as a file to keep them all")]


def left_out(part: str) -> str:
    return f"its {part} is left out; keep the original for that"


def lost(part: str) -> Loss:
    return Loss(left_out(part))


def unknown_parts(kind: str, names: Iterable[str]) -> list[str]:
    """Return one notice for all the chunks, tags or boxes that a reader does not keep."""
    names = list(dict.fromkeys(names))
    if len(names) < 2:
        return [left_out(f"{kind} {name}") for name in names]
    listed = ", ".join(names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        listed += f" and {len(names) - _MOST_NAMED} more"
    return [f"its {kind}s {listed} are left out; keep the original for those"]


def as_name(code: bytes) -> str:
    """Turn a file's own name for one of its parts into printable text."""
    return "".join(chr(byte) if byte in _PRINTABLE else "?" for byte in code).strip()
