"""What an ICC profile is for, whether it says anything, and its counterpart for other channels."""

import functools
import io
import itertools
import struct

import numpy as np
from PIL import Image

_HEADER = 128
_SPACE = slice(16, 20)
_CONNECTION = slice(20, 24)
_CLASS = slice(12, 16)
_DIGEST = slice(84, 100)
_ENTRY = struct.Struct(">4sII")
_SPACES = {b"GRAY": "grey", b"RGB ": "rgb", b"CMYK": "cmyk", b"Lab ": "lab"}
_SRGB_COLORANTS = {b"rXYZ": (28578, 14581, 912), b"gXYZ": (25241, 46981, 6362), b"bXYZ": (9376, 3972, 46799)}
_SHARED_TAGS = (b"desc", b"cprt", b"wtpt", b"chad")
_TRIED_LEVELS = (0, 4, 16, 48, 96, 160, 224, 255)
_SRGB_SLACK = 1  # in levels of 255


def space_of(profile: bytes) -> str | None:
    """As a `Sampling` names it."""
    return _SPACES.get(profile[_SPACE])


def _tags(profile: bytes) -> dict[bytes, bytes]:
    count = min(int.from_bytes(profile[_HEADER : _HEADER + 4], "big"), (len(profile) - _HEADER - 4) // _ENTRY.size)
    entries = (_ENTRY.unpack_from(profile, _HEADER + 4 + _ENTRY.size * number) for number in range(count))
    wanted = (*_SHARED_TAGS, b"kTRC", b"gTRC")
    places = {name: slice(start, start + length) for name, start, length in entries if name in wanted}
    return {name: profile[place] for name, place in places.items()}


def _assembled(header: bytes, space: bytes, tags: dict[bytes, bytes]) -> bytes:
    table = b""
    body = b""
    first = _HEADER + 4 + _ENTRY.size * len(tags)
    for name, data in tags.items():
        table += _ENTRY.pack(name, first + len(body), len(data))
        body += data + bytes(-len(data) % 4)
    head = bytearray(header[:_HEADER])
    head[:4], head[_CLASS], head[_SPACE], head[_DIGEST] = (
        struct.pack(">I", first + len(body)),
        b"mntr",
        space,
        bytes(16),
    )
    return bytes(head) + struct.pack(">I", len(tags)) + table + body


def fitted(profile: bytes, space: str) -> bytes | None:
    """A profile for pixels of this space, under which greys look as they did. None if there is none."""
    if space_of(profile) in (space, None):
        return profile
    tags = _tags(profile)
    shared = {name: tags[name] for name in _SHARED_TAGS if name in tags}
    curve = tags.get(b"kTRC", tags.get(b"gTRC"))
    if curve is None or profile[_CONNECTION] != b"XYZ " or {space, space_of(profile)} != {"grey", "rgb"}:
        return None
    if space == "grey":
        return _assembled(profile, b"GRAY", shared | {b"kTRC": curve})
    colorants = {name: b"XYZ " + struct.pack(">4I", 0, *numbers) for name, numbers in _SRGB_COLORANTS.items()}
    return _assembled(profile, b"RGB ", shared | colorants | dict.fromkeys((b"rTRC", b"gTRC", b"bTRC"), curve))


@functools.lru_cache(16)
def amounts_to_srgb(profile: bytes) -> bool:
    """Whether converting a grid of colours from it to sRGB leaves them as they are, whatever it calls itself."""
    from PIL import ImageCms

    colours = np.array([list(itertools.product(_TRIED_LEVELS, repeat=3))], np.uint8)
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(fitted(profile, "rgb") or b""))
        converted = ImageCms.profileToProfile(Image.fromarray(colours), source, ImageCms.createProfile("sRGB"))
    except (OSError, ImageCms.PyCMSError):
        return False
    return bool(np.abs(np.asarray(converted, int) - colours).max() <= _SRGB_SLACK)
