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
    """Return the names of the parts that the XMP says the file has."""
    return [name for name, pattern in _ANNOUNCEMENTS.items() if re.search(rb"[\s<]" + pattern, xmp)]


def without_announcements(xmp: bytes) -> bytes:
    parts = []
    start = 0
    while element := _ELEMENT.search(xmp, start):
        end = element.end()
        if not element[0].endswith(b"/>"):
            closing = b"</%b>" % element[1]
            closed_at = xmp.find(closing, end)
            if closed_at < 0:
                break
            end = closed_at + len(closing)
        parts.append(xmp[start : element.start()])
        start = end
    parts.append(xmp[start:])
    return _ATTRIBUTE.sub(b"", b"".join(parts))
