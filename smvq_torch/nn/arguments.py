"""Checks of the modules' arguments."""

import numbers
from collections.abc import Iterable

from smvq_torch.errors import OptionError


def check_count(name: str, value: int, most: int | None = None, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= value <= (most or value):
        span = f"from {least} to {most}" if most else f"of at least {least}"
        raise OptionError(f"{name} must be a whole number {span}, not {value!r}")
    return int(value)


def check_share(name: str, value: float, under: float) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < under:
        raise OptionError(f"{name} must be a number of at least 0 and under {under}, not {value!r}")
    return float(value)


def check_flag(name: str, value: bool) -> bool:
    if not isinstance(value, bool):
        raise OptionError(f"{name} must be True or False, not {value!r}")
    return value


def listed_streams(streams: object) -> list[object]:
    """One stream stands for a list of one."""
    is_alone = isinstance(streams, bytes | bytearray | memoryview | str)
    return list(streams) if isinstance(streams, Iterable) and not is_alone else [streams]
