"""Tables as text, Markdown, LaTeX and CSV. In each of them, a name from a user stays text."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

from smvq_torch._runtime.text import printable, table
from smvq_torch.errors import OptionError

_Rows = Sequence[Sequence[str]]
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}"}
_LATEX |= {">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {character: f"\\{character}" for character in "&%$#_{}"}
_FORMULA_OR_NUMBER = re.compile(r"\s*[=+\-@＝＋－＠']|[\d\s.,:/eE+%-]+$")


def _markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|~$#!])", r"\\\1", printable(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in printable(text))


def _text_table(caption: str, rows: _Rows, notes: Sequence[str]) -> str:
    heading, *body = table([list(row) for row in rows]).split("\n")
    first_line = f"{heading}   {printable(caption)}".rstrip()
    return "\n".join([first_line, *body, *map(printable, notes)])


def _markdown_table(caption: str, rows: _Rows, notes: Sequence[str]) -> str:
    heading, *body = ["| " + " | ".join(map(_markdown, row)) + " |" for row in rows]
    rule = "| --- |" + " ---: |" * (len(rows[0]) - 1)
    paragraphs = [_markdown(caption), "\n".join([heading, rule, *body]), *map(_markdown, notes)]
    return "\n\n".join(filter(None, paragraphs))


def _latex_table(caption: str, rows: _Rows, notes: Sequence[str]) -> str:
    heading, *body = [" & ".join(map(_latex, row)) + r" \\" for row in rows]
    caption = _latex(" ".join([caption, *notes]))
    columns = "l" + "r" * (len(rows[0]) - 1)
    lines = [r"\begin{table}", r"\centering", rf"\caption{{{caption}}}", rf"\begin{{tabular}}{{{columns}}}"]
    lines += [r"\hline", heading, r"\hline", *body, r"\hline"]
    lines += [r"\end{tabular}", r"\end{table}"]
    return "\n".join(lines)


_FORMS = {"text": _text_table, "markdown": _markdown_table, "latex": _latex_table}


def laid_out(form: str, caption: str, rows: _Rows, notes: Sequence[str] = ()) -> str:
    """Lay out a table, whose first row is the heading."""
    if not isinstance(form, str) or form not in _FORMS:
        raise OptionError(f"form must be one of {', '.join(_FORMS)}, not {form!r}")
    return _FORMS[form](caption, rows, notes)


def _cell(value: Any) -> Any:
    """A value for a CSV file. A quote marks text that a spreadsheet would run, or take for a number or a date."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return f"'{text}" if _FORMULA_OR_NUMBER.match(text) else text


def to_csv(rows: Sequence[Mapping[str, Any]]) -> bytes:
    file = io.StringIO()
    columns = list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.DictWriter(file, columns, quoting=csv.QUOTE_NONNUMERIC)
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    return file.getvalue().encode()
