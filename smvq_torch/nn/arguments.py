"""Checks of the modules' arguments."""

import math
import numbers
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from smvq_torch.errors import ImageError, OptionError, StreamError


def check_count(name: str, value: int, most: int | None = None, least: int = 1) -> int:
    """Return a whole number from `least` to `most` as an int."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or value < least or (most is not None and value > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise OptionError(f"{name} must be a whole number {span}, not {value!r}")
    return int(value)


def check_number(name: str, value: float, under: float = math.inf) -> float:
    """Return a number of at least 0, and less than `under`, as a float."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not 0 <= float(value) < under:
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
    """Return the streams as a list. One stream stands for a list of one."""
    if isinstance(streams, bytes | bytearray | memoryview | str) or not isinstance(streams, Iterable):
        return [streams]
    return list(streams)


def check_stream(data: object) -> bytes:
    if not isinstance(data, bytes | bytearray | memoryview):
        raise StreamError(f"a stream is bytes, not {type(data).__name__}")
    return bytes(data)
