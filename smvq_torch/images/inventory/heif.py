"""The inventory of an AVIF or HEIC file. Such a file lists items, references between them, and their properties."""

import struct
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from smvq_torch.bitstream.metadata import COLOUR_CHUNKS
from smvq_torch.images.inventory.boxes import boxes, number
from smvq_torch.images.inventory.findings import Inventory
from smvq_torch.images.notices import as_name, left_out, lost, unknown_parts

_FULL_BOX = 4  # bytes of version and flags
_LAYOUT_BOXES = {b"ftyp", b"meta", b"mdat", b"free", b"skip", b"moov"}
_PICTURES = {b"av01", b"hvc1", b"grid", b"iden", b"iovl", b"jpeg", b"unci", b"vvc1", b"avc1"}  # types of item
_UNDERSTOOD = {b"ispe", b"pixi", b"av1C", b"hvcC", b"colr", b"irot", b"imir", b"a1op", b"lsel", b"a1lx"}
_LIGHT = {b"clli": b"cLLI", b"mdcv": b"mDCV"}  # properties, and PNG's chunks for them
# Flags in the third byte of av1C.
_HIGH_DEPTH = 0x40
_TWELVE_BITS = 0x20
_AUXILIARIES = {b"gainmap": "gain map", b"depth": "depth map", b"auxid:2": "depth map"}  # by a word in their type
_ALPHAS = (b"alpha", b"auxid:1")
_LIGHT_UNIT = 10_000  # PNG counts light levels in ten-thousandths
_NO_BOX = memoryview(b"")


class _Item(NamedTuple):
    kind: bytes
    rest: bytes  # of its entry, which may hold a name and a content type


class _Reference(NamedTuple):
    kind: bytes
    source: int  # an item
    target: int


_Property = tuple[bytes, memoryview]  # a box's type and body


def _version(full_box: memoryview) -> int:
    return number(full_box, 0, 1)


def _items(info: memoryview) -> dict[int, _Item]:
    """Return the items of an iinf box, by their numbers."""
    count_bytes = 4 if _version(info) else 2
    items = {}
    for _, entry in boxes(info[_FULL_BOX + count_bytes :]):
        item_bytes = 4 if _version(entry) > 2 else 2
        item = number(entry, _FULL_BOX, item_bytes)
        rest = bytes(entry[_FULL_BOX + item_bytes + 2 :])  # after two bytes about its protection
        items[item] = _Item(kind=rest[:4], rest=rest[4:])
    return items


def _references(listing: memoryview) -> Iterator[_Reference]:
    """Yield the references of an iref box. Each box in it has a source, a count of two bytes, and the targets."""
    item_bytes = 4 if _version(listing) else 2
    for kind, body in boxes(listing[_FULL_BOX:]):
        source = number(body, 0, item_bytes)
        for start in range(item_bytes + 2, len(body) - item_bytes + 1, item_bytes):
            yield _Reference(kind, source, target=number(body, start, item_bytes))


def _associations(table: memoryview) -> Iterator[tuple[int, int]]:
    """Yield each item of an ipma box with each of its properties' indices, which count from 1."""
    item_bytes = 4 if _version(table) else 2
    has_long_indices = number(table, 3, 1) & 1
    index_bytes = 2 if has_long_indices else 1
    index_mask = 0x7FFF if has_long_indices else 0x7F  # the top bit is a flag
    start = _FULL_BOX + 4  # after the count of items
    while start + item_bytes < len(table):
        item = number(table, start, item_bytes)
        count = number(table, start + item_bytes, 1)
        first = start + item_bytes + 1
        start = first + count * index_bytes
        for place in range(first, min(start, len(table)), index_bytes):
            yield item, number(table, place, index_bytes) & index_mask


def _properties(group: memoryview) -> dict[int, list[_Property]]:
    """Return each item's properties, from an iprp box."""
    container = dict(boxes(group)).get(b"ipco", _NO_BOX)
    listed = list(boxes(container))
    tables = [body for kind, body in boxes(group) if kind == b"ipma"]
    found: dict[int, list[_Property]] = defaultdict(list)
    for table in tables:
        for item, index in _associations(table):
            if 1 <= index <= len(listed):
                found[item].append(listed[index - 1])
    return found


def _note_property(inventory: Inventory, kind: bytes, body: memoryview) -> None:
    if kind == b"av1C" and number(body, 2, 1) & _HIGH_DEPTH:
        inventory.bits = 12 if number(body, 2, 1) & _TWELVE_BITS else 10
    elif kind == b"colr" and body[:4] == b"nclx":
        inventory.keep_code_points(primaries=number(body, 4, 2), transfer=number(body, 6, 2))
    elif kind == b"clli" and len(body) == 4:
        greatest, average = struct.unpack(">2H", body)
        inventory.keep_colour(b"cLLI", struct.pack(">2I", _LIGHT_UNIT * greatest, _LIGHT_UNIT * average))
    elif kind == b"mdcv" and len(body) == COLOUR_CHUNKS[b"mDCV"]:  # PNG puts red before green and blue
        green_and_blue, red, rest = body[:8], body[8:12], body[12:]
        inventory.keep_colour(b"mDCV", b"".join([red, green_and_blue, rest]))
    elif kind == b"pasp" and body[:4] != body[4:8]:
        inventory.notices.append(left_out("pixel aspect ratio"))


def _auxiliary_notices(properties: list[_Property]) -> list[str]:
    """Return the notice that an auxiliary picture is lost. Alpha is kept, and gets none."""
    box = dict(properties).get(b"auxC", _NO_BOX)
    kind, _, _ = bytes(box[_FULL_BOX:]).partition(b"\0")
    if any(word in kind for word in _ALPHAS):
        return []
    for word, name in _AUXILIARIES.items():
        if word in kind:
            return [lost(name)]
    return [lost(f"auxiliary picture {as_name(kind)}")]


def _count_frames(items: dict[int, _Item], references: list[_Reference], primary: int) -> int:
    """Count the pictures that stand alone. Tiles, thumbnails and auxiliary pictures belong to another."""
    dependent = set()
    for reference in references:
        if reference.kind == b"dimg":
            dependent.add(reference.target)
        elif reference.kind != b"prem":
            dependent.add(reference.source)
    pictures = {item for item in items if items[item].kind in _PICTURES}
    return len((pictures - dependent) | {primary})


def take(data: bytes, crops: bool = False) -> Inventory:
    """Take a file's inventory. `crops` says whether the library that reads it applies a stated crop."""
    top = dict(boxes(data))
    meta = dict(boxes(top.get(b"meta", _NO_BOX)[_FULL_BOX:]))
    items = _items(meta.get(b"iinf", _NO_BOX))
    properties = _properties(meta.get(b"iprp", _NO_BOX))
    references = list(_references(meta.get(b"iref", _NO_BOX)))
    primary = number(meta.get(b"pitm", _NO_BOX), _FULL_BOX, 4)

    inventory = Inventory()
    tiles = [target for kind, source, target in references if kind == b"dimg" and source == primary]
    for item in (*tiles[:1], primary):
        for kind, body in properties[item]:
            _note_property(inventory, kind, body)
    auxiliaries = {source for kind, source, target in references if kind == b"auxl" and target == primary}
    for item in auxiliaries:
        inventory.notices += _auxiliary_notices(properties[item])
    if b"moov" not in top:
        inventory.frames = _count_frames(items, references, primary)

    known = {*_UNDERSTOOD, *_LIGHT, b"pasp"}
    if crops:
        known.add(b"clap")
    unknown = [kind for kind, _ in properties[primary] if kind not in known]
    unknown += [kind for kind in top if kind not in _LAYOUT_BOXES]
    for kind, rest in items.values():
        if kind == b"tmap":
            inventory.notices.append(lost("gain map"))
        elif kind not in _PICTURES and kind != b"Exif" and b"rdf+xml" not in rest:
            unknown.append(kind)
    inventory.notices += unknown_parts("part", map(as_name, unknown))
    return inventory
