"""Tables as text, Markdown, LaTeX and CSV. In each of them, a name from a user stays text."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

from smvq_torch._runtime.text import printable, table
from smvq_torch.errors import OptionError

FORMS = ("text", "markdown", "latex")
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}"}
_LATEX |= {">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {character: f"\\{character}" for character in "&%$#_{}"}
_FORMULA_OR_NUMBER = re.compile(r"\s*[=+\-@＝＋－＠']|[\d\s.,:/eE+%-]+$")


def _markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|~$#!])", r"\\\1", printable(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in printable(text))


def laid_out(form: str, caption: str, rows: Sequence[Sequence[str]], notes: Sequence[str] = ()) -> str:
    """The first row is the heading. In text, the caption ends its line."""
    if form not in FORMS:
        raise OptionError(f"form must be one of {', '.join(FORMS)}, not {form!r}")
    if form == "text":
        heading, *body = table([list(row) for row in rows]).split("\n")
        return "\n".join([f"{heading}   {printable(caption)}".rstrip(), *body, *map(printable, notes)])
    if form == "markdown":
        heading, *body = ("| " + " | ".join(map(_markdown, row)) + " |" for row in rows)
        rule = "| --- |" + " ---: |" * (len(rows[0]) - 1)
        return "\n\n".join(
            filter(None, [_markdown(caption), "\n".join([heading, rule, *body]), *map(_markdown, notes)])
        )
    heading, *body = (" & ".join(map(_latex, row)) + r" \\" for row in rows)
    lines = [r"\begin{table}", r"\centering", rf"\caption{{{_latex(' '.join([caption, *notes]))}}}"]
    lines += [rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}", r"\hline", heading, r"\hline", *body, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", r"\end{table}"])


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, and convert text that looks like a number or a date."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if _FORMULA_OR_NUMBER.match(text) else text


def to_csv(rows: Sequence[Mapping[str, Any]]) -> bytes:
    file = io.StringIO()
    writer = csv.DictWriter(file, list(dict.fromkeys(key for row in rows for key in row)), quoting=csv.QUOTE_NONNUMERIC)
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    return file.getvalue().encode()
