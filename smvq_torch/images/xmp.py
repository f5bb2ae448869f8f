"""XMP can announce parts of a file that a stream does not hold. Those words are taken out of it."""

import re

# By the prefixes or the names of their properties.
_ANNOUNCEMENTS = {
    "gain map": rb"(?:hdrgm|HDRGainMap|apdi):\w+",
    "depth map": rb"GDepth:\w+",
    "video": rb"G?Camera:(?:MotionPhoto|MicroVideo)\w*",
    "second picture": rb"GImage:\w+",
}
_LISTS = rb"G?Container:Directory|xmpNote:HasExtendedXMP|xmlns:(?:hdrgm|HDRGainMap|apdi|GDepth|GImage)"
_NAME = b"|".join([*_ANNOUNCEMENTS.values(), _LISTS])
_ATTRIBUTE = re.compile(rb"""\s(?:%b)\s*=\s*(?:"[^"<]*"|'[^'<]*')""" % _NAME)
_ELEMENT = re.compile(rb"<(%b)(?:\s[^<>]*)?>" % _NAME)


def announced(xmp: bytes) -> list[str]:
    return [name for name, pattern in _ANNOUNCEMENTS.items() if re.search(rb"[\s<]" + pattern, xmp)]


def without_announcements(xmp: bytes) -> bytes:
    parts = []
    start = 0
    while element := _ELEMENT.search(xmp, start):
        closing = b"</%b>" % element[1]
        end = element.end() if element[0].endswith(b"/>") else xmp.find(closing, element.end()) + len(closing)
        if end < element.end():  # it is never closed
            break
        parts.append(xmp[start : element.start()])
        start = end
    return _ATTRIBUTE.sub(b"", b"".join([*parts, xmp[start:]]))
