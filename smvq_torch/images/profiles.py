"""What an ICC profile is for, whether it says anything, and its counterpart for other channels."""

import functools
import io
import itertools
import struct

import numpy as np
from PIL import Image

_HEADER = 128  # bytes. The count of tags follows, and then their table.
_TABLE = _HEADER + 4
# Fields of the header.
_LENGTH = slice(0, 4)
_SPACE = slice(16, 20)
_CONNECTION = slice(20, 24)
_CLASS = slice(12, 16)
_DIGEST = slice(84, 100)
_ENTRY = struct.Struct(">4sII")  # a tag's name, offset and length
_SPACES = {b"GRAY": "grey", b"RGB ": "rgb", b"CMYK": "cmyk", b"Lab ": "lab"}
_SRGB_COLORANTS = {b"rXYZ": (28578, 14581, 912), b"gXYZ": (25241, 46981, 6362), b"bXYZ": (9376, 3972, 46799)}
_SHARED_TAGS = (b"desc", b"cprt", b"wtpt", b"chad")
_TRIED_LEVELS = (0, 4, 16, 48, 96, 160, 224, 255)
_SRGB_SLACK = 1  # in levels of 255


def space_of(profile: bytes) -> str | None:
    """Return the space of the pixels that a profile is for, as a `Sampling` names it."""
    return _SPACES.get(profile[_SPACE])


def _tags(profile: bytes) -> dict[bytes, bytes]:
    """Return the data of those tags that `fitted` uses."""
    stated_count = int.from_bytes(profile[_HEADER:_TABLE], "big")
    count = min(stated_count, (len(profile) - _TABLE) // _ENTRY.size)
    wanted = (*_SHARED_TAGS, b"kTRC", b"gTRC")
    places = {}
    for number in range(count):
        name, start, length = _ENTRY.unpack_from(profile, _TABLE + _ENTRY.size * number)
        if name in wanted:
            places[name] = slice(start, start + length)
    return {name: profile[place] for name, place in places.items()}


def _assembled(header: bytes, space: bytes, tags: dict[bytes, bytes]) -> bytes:
    table = b""
    body = b""
    first = _TABLE + _ENTRY.size * len(tags)
    for name, data in tags.items():
        table += _ENTRY.pack(name, first + len(body), len(data))
        body += data + bytes(-len(data) % 4)  # each tag starts at a multiple of 4
    head = bytearray(header[:_HEADER])
    head[_LENGTH] = struct.pack(">I", first + len(body))
    head[_CLASS] = b"mntr"
    head[_SPACE] = space
    head[_DIGEST] = bytes(16)  # which means that none was computed
    return bytes(head) + struct.pack(">I", len(tags)) + table + body


def fitted(profile: bytes, space: str) -> bytes | None:
    """Return a profile for pixels of this space, under which greys look as they did, or None if there is none."""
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
    curves = dict.fromkeys((b"rTRC", b"gTRC", b"bTRC"), curve)
    return _assembled(profile, b"RGB ", shared | colorants | curves)


@functools.lru_cache(16)
def amounts_to_srgb(profile: bytes) -> bool:
    """Return whether a profile acts as sRGB, whatever it calls itself: converting a grid of colours changes none."""
    from PIL import ImageCms

    colours = np.array([list(itertools.product(_TRIED_LEVELS, repeat=3))], np.uint8)
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(fitted(profile, "rgb") or b""))
        converted = ImageCms.profileToProfile(Image.fromarray(colours), source, ImageCms.createProfile("sRGB"))
    except (OSError, ImageCms.PyCMSError):
        return False
    return bool(np.abs(np.asarray(converted, int) - colours).max() <= _SRGB_SLACK)
