"""The inventory of an AVIF or HEIC file. Such a file lists items, references between them, and their properties."""

from collections import defaultdict
from collections.abc import Iterator

from smvq_torch.bitstream.metadata import COLOUR_CHUNKS
from smvq_torch.images.inventory.boxes import boxes, number
from smvq_torch.images.inventory.findings import Inventory
from smvq_torch.images.notices import as_name, left_out, lost, unknown_parts

_FULL_BOX = 4  # bytes of version and flags
_LAYOUT_BOXES = {b"ftyp", b"meta", b"mdat", b"free", b"skip", b"moov"}
_PICTURES = {b"av01", b"hvc1", b"grid", b"iden", b"iovl", b"jpeg", b"unci", b"vvc1", b"avc1"}  # types of item
_UNDERSTOOD = {b"ispe", b"pixi", b"av1C", b"hvcC", b"colr", b"irot", b"imir", b"a1op", b"lsel", b"a1lx"}
_LIGHT = {b"clli": b"cLLI", b"mdcv": b"mDCV"}  # properties, and PNG's chunks for them
_HIGH_DEPTH, _TWELVE_BITS = 0x40, 0x20  # in the third byte of av1C
_AUXILIARIES = {b"gainmap": "gain map", b"depth": "depth map", b"auxid:2": "depth map"}  # by a word in their type
_ALPHAS = (b"alpha", b"auxid:1")


def _item_types(info: memoryview) -> dict[int, tuple[bytes, bytes]]:
    """Each item's type, and the rest of its entry."""
    items = {}
    for _, entry in boxes(info[_FULL_BOX + (4 if number(info, 0, 1) else 2) :]):
        width = 4 if number(entry, 0, 1) > 2 else 2
        rest = bytes(entry[_FULL_BOX + width + 2 :])
        items[number(entry, _FULL_BOX, width)] = rest[:4], rest[4:]
    return items


def _references(listing: memoryview) -> Iterator[tuple[bytes, int, int]]:
    """Each one's type, and the items from which and to which it leads."""
    width = 4 if number(listing, 0, 1) else 2
    for kind, body in boxes(listing[_FULL_BOX:]):
        for start in range(width + 2, len(body) - width + 1, width):
            yield kind, number(body, 0, width), number(body, start, width)


def _properties(group: memoryview) -> dict[int, list[tuple[bytes, memoryview]]]:
    listed = list(boxes(dict(boxes(group)).get(b"ipco", b"")))
    found: dict[int, list[tuple[bytes, memoryview]]] = defaultdict(list)
    for table in (body for kind, body in boxes(group) if kind == b"ipma"):
        item_width = 4 if number(table, 0, 1) else 2
        index_width = 1 + (number(table, 3, 1) & 1)
        start = _FULL_BOX + 4
        while start + item_width < len(table):
            item = number(table, start, item_width)
            first = start + item_width + 1
            start = first + number(table, first - 1, 1) * index_width
            for place in range(first, min(start, len(table)), index_width):
                index = number(table, place, index_width) % (1 << 8 * index_width - 1)  # the top bit is a flag
                found[item] += listed[index - 1 : index] if index else []
    return found


def _note_property(inventory: Inventory, kind: bytes, body: memoryview) -> None:
    if kind == b"av1C" and number(body, 2, 1) & _HIGH_DEPTH:
        inventory.bits = 12 if number(body, 2, 1) & _TWELVE_BITS else 10
    elif kind == b"colr" and body[:4] == b"nclx":
        inventory.keep_code_points(number(body, 4, 2), number(body, 6, 2))
    elif kind == b"clli" and len(body) == 4:  # PNG counts in ten-thousandths
        inventory.keep_colour(b"cLLI", b"".join((10_000 * number(body, at, 2)).to_bytes(4, "big") for at in (0, 2)))
    elif kind == b"mdcv" and len(body) == COLOUR_CHUNKS[b"mDCV"]:  # PNG puts red before green and blue
        inventory.keep_colour(b"mDCV", b"".join([body[8:12], body[:8], body[12:]]))
    elif kind == b"pasp" and body[:4] != body[4:8]:
        inventory.notices.append(left_out("pixel aspect ratio"))


def _auxiliary_notices(properties: list[tuple[bytes, memoryview]]) -> list[str]:
    kind = bytes(dict(properties).get(b"auxC", b""))[_FULL_BOX:].partition(b"\0")[0]
    if any(word in kind for word in _ALPHAS):
        return []
    name = next((name for word, name in _AUXILIARIES.items() if word in kind), f"auxiliary picture {as_name(kind)}")
    return [lost(name)]


def take(data: bytes, crops: bool = False) -> Inventory:
    """`crops` says whether the library applies a stated crop."""
    inventory = Inventory()
    top = dict(boxes(data))
    nothing = memoryview(b"")
    meta = dict(boxes(top.get(b"meta", nothing)[_FULL_BOX:]))
    items = _item_types(meta.get(b"iinf", nothing))
    properties = _properties(meta.get(b"iprp", nothing))
    references = list(_references(meta.get(b"iref", nothing)))
    primary = number(meta.get(b"pitm", nothing), _FULL_BOX, 4)
    tiles = [to for kind, start, to in references if kind == b"dimg" and start == primary]
    for kind, body in (box for item in (*tiles[:1], primary) for box in properties[item]):
        _note_property(inventory, kind, body)
    known = {*_UNDERSTOOD, *_LIGHT, b"pasp", *([b"clap"] if crops else [])}
    unknown = [kind for kind, _ in properties[primary] if kind not in known]
    unknown += [kind for kind in top if kind not in _LAYOUT_BOXES]
    dependent = {to if kind == b"dimg" else start for kind, start, to in references if kind != b"prem"}
    for item in {start for kind, start, to in references if kind == b"auxl" and to == primary}:
        inventory.notices += _auxiliary_notices(properties[item])
    for kind, rest in items.values():
        if kind == b"tmap":
            inventory.notices.append(lost("gain map"))
        elif kind not in _PICTURES and kind != b"Exif" and b"rdf+xml" not in rest:
            unknown.append(kind)
    if b"moov" not in top:
        inventory.frames = len({item for item in items if items[item][0] in _PICTURES} - dependent | {primary})
    inventory.notices += unknown_parts("part", map(as_name, unknown))
    return inventory
