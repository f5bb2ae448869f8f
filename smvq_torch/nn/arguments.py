"""Checks of the modules' arguments."""

import numbers
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from smvq_torch.errors import ImageError, OptionError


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


def check_key(key: bytes | str | None) -> bytes:
    if key is None:
        return b""
    if isinstance(key, str):
        return key.encode(errors="surrogatepass")
    if not isinstance(key, bytes | bytearray | memoryview):
        raise OptionError(f"key must be bytes or a string, not {describe(key)}")
    return bytes(key)


def describe(value: object) -> str:
    """Return how an error names a wrong argument."""
    if isinstance(value, Tensor) and value.is_nested:
        return "a nested tensor"
    if isinstance(value, Tensor | np.ndarray):
        return f"{value.dtype} {tuple(value.shape)}"
    return f"a {type(value).__name__}"


def is_integer_tensor(value: object) -> bool:
    if not isinstance(value, Tensor) or value.is_nested:
        return False
    return not (value.is_floating_point() or value.is_complex())


def check_batch(x: Tensor) -> Tensor:
    """Return a float batch (N, C, H, W) as a dense tensor."""
    if not isinstance(x, Tensor) or x.is_nested or x.ndim != 4 or not x.is_floating_point():
        raise ImageError(f"the input is {describe(x)}, and should be a float tensor (N, C, H, W)")
    return dense(x)


def dense(tensor: Tensor) -> Tensor:
    """Return a sparse tensor's dense form. A dense one adds no operation to a recorded graph."""
    return tensor if tensor.layout == torch.strided else tensor.to_dense()


def listed_streams(streams: object) -> list[object]:
    """One stream stands for a list of one."""
    is_alone = isinstance(streams, bytes | bytearray | memoryview | str)
    return list(streams) if isinstance(streams, Iterable) and not is_alone else [streams]
