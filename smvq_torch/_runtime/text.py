"""Makes users' text safe to print, and lays it out in tables."""


def printable(text: object) -> str:
    """Return the text as one line, with control characters and undecodable bytes written as escapes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def table(rows: list[list[str]]) -> str:
    """Lay out rows as plain text, with the first column to the left, the others to the right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = []
    for first, *others in cells:
        padded = [first.ljust(widths[0]), *map(str.rjust, others, widths[1:])]
        lines.append("  ".join(padded).rstrip())
    return "\n".join(lines)
