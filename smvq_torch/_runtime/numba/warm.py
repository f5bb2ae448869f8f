"""Keeps the time that a kernel takes to compile out of a measurement."""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def when_warm(measure: Callable[[], T]) -> T:
    """Return `measure()`, which is called again if numba compiled or loaded a kernel meanwhile.

    One warm-up beforehand would not do, since some kernels serve only certain pictures.
    """
    from numba.core.event import install_recorder

    with install_recorder("numba:compiler_lock") as compiling:
        result = measure()
    return measure() if compiling.buffer else result
