"""Expands wildcards and `~` in the command line on Windows, whose shells leave that to each program.

click would do it in every argument. But quotes do not reach a program there, so it would turn `--exact "*_ir.png"` into
the matches in the working folder.
"""

import glob
import os
from collections.abc import Sequence

from smvq_torch._runtime import files

_PATTERN_FLAGS = ("--exact", "--lossy")  # `pack` matches their values itself
_WILDCARDS = "*?"  # no file's name holds them on Windows. It may hold brackets, so those stand for themselves.
_HOME = ("~", "~/", "~\\")


def _expanded(argument: str) -> list[str]:
    """Return the files that an argument matches, or else the argument."""
    if argument[:2] in _HOME:
        argument = os.path.expanduser(argument)
    if not any(wildcard in argument for wildcard in _WILDCARDS):
        return [argument]
    matches = glob.glob(argument.replace("[", "[[]"), recursive=True)
    return sorted(matches) or [argument]


def as_from_a_shell(arguments: Sequence[str]) -> list[str]:
    """Return the arguments as a Unix shell gives them, if the user has quoted the patterns of `pack`."""
    if not files.IS_WINDOWS:
        return list(arguments)
    result = []
    for before, argument in zip(["", *arguments], arguments, strict=False):
        result += [argument] if before in _PATTERN_FLAGS else _expanded(argument)
    return result
