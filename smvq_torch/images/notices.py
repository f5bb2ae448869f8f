"""The wording of notices that several readers give."""

from collections.abc import Iterable

KEPT_BY_LOSSLESS = "--lossless keeps"
_MOST_NAMED = 8


class Loss(str):
    """A notice that other pictures or a georeference are lost, or that values change. `pack` copies such a file."""


def frames_notices(count: int, number: int = 0) -> list[str]:
    which = f"number {number + 1}" if number else "the first"
    return [Loss(f"it has {count} frames, and only {which} is kept; save each as a file to keep them all")] * (
        count > 1
    )


def left_out(part: str) -> str:
    return f"its {part} is left out; keep the original for that"


def lost(part: str) -> Loss:
    return Loss(left_out(part))


def unknown_parts(kind: str, names: Iterable[str]) -> list[str]:
    """One notice for all the chunks, tags or boxes that a reader does not keep."""
    names = list(dict.fromkeys(names))
    if len(names) < 2:
        return [left_out(f"{kind} {name}") for name in names]
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return [f"its {kind}s {', '.join(names[:_MOST_NAMED])}{more} are left out; keep the original for those"]


def as_name(code: bytes) -> str:
    """A file's own name for one of its parts, as printable text."""
    return "".join(chr(byte) if 32 <= byte < 127 else "?" for byte in code).strip()
