"""The help of `smvq encode`: the usual options first, and then the papers', under the methods that take them."""

import click

from smvq_torch.options import DEFAULT_TUNE, OPTIONS
from smvq_torch.registry import LOSSY, METHODS

_USUAL = ("output", "quality", "bpp", "lossless", "fast_decode", "tune", "effort", "keep_metadata", "force")
_USUAL_TITLE, _OTHER_TITLE = "Usual options", "Other options"
_MOST_NAMED = 2  # methods in a group's title


def _title(name: str) -> str:
    """The title of the group to which an option belongs."""
    if name in _USUAL:
        return _USUAL_TITLE
    takers = [method for method in LOSSY if name in METHODS[method].defaults]
    if len(takers) > _MOST_NAMED:
        return "For several published methods (see `smvq methods`)"
    return f"For --method {' or '.join(takers)}" if takers else _OTHER_TITLE


def _default(name: str) -> str:
    """The note on an option's default, if all the methods that take the option agree on it."""
    values = {method.defaults[name] for method in METHODS.values() if name in method.defaults}
    if name == "tune":
        values = {DEFAULT_TUNE}
    return f"  [default: {values.pop()}]" if len(values) == 1 and None not in values else ""


def _place(parameter: click.Parameter) -> int:
    return _USUAL.index(parameter.name) if parameter.name in _USUAL else len(_USUAL)


class GroupedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[tuple[str, str]]] = {_USUAL_TITLE: [], _OTHER_TITLE: []}
        for parameter in sorted(self.get_params(ctx), key=_place):
            record = parameter.get_help_record(ctx)
            if not isinstance(parameter, click.Option) or not parameter.name or not record:
                continue
            flags, text = record
            if parameter.name in OPTIONS:
                text += _default(parameter.name)
            groups.setdefault(_title(parameter.name), []).append((flags, text))
        for title, records in groups.items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=22)
