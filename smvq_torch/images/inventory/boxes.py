"""Walks the boxes of which JPEG 2000, AVIF and HEIC files are made."""

from collections.abc import Iterator

_HEADER = 8  # bytes of size and type
_LONG_HEADER = 16
# Sizes with a special meaning.
_TO_THE_END = 0
_LONG = 1  # the real size follows the type, in 8 bytes


def number(data: bytes | memoryview, start: int, length: int) -> int:
    """Read a big-endian number. What lies past the end is left out."""
    return int.from_bytes(data[start : start + length], "big")


def boxes(data: bytes | memoryview) -> Iterator[tuple[bytes, memoryview]]:
    """Yield each box's type and body. A box that claims more than there is gets what there is."""
    view = memoryview(data)
    start = 0
    while start + _HEADER <= len(view):
        size = number(view, start, 4)
        header = _HEADER
        if size == _LONG:
            size = number(view, start + _HEADER, 8)
            header = _LONG_HEADER
        elif size == _TO_THE_END:
            size = len(view) - start
        if size < header:
            return
        yield bytes(view[start + 4 : start + _HEADER]), view[start + header : start + size]
        start += size
