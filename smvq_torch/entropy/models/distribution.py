"""What `Encoder` and `Decoder` need of a probability model, and the checks of its parameters."""

import abc
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from smvq_torch.errors import LimitError, ModelError

MOST_SYMBOLS = 1 << 30  # of one distribution


class Distribution(abc.ABC):
    """A distribution for each place of a tensor of symbols. The methods take flat int64 symbols, and a range coder."""

    shape: torch.Size
    device: torch.device
    least: int  # symbol
    most: int
    distinct: int  # how many of its places have parameters of their own. The others repeat those, through `expand`.

    @abc.abstractmethod
    def least_bits(self) -> float:
        """Returns a lower bound on the bits that any symbols take. Its work grows only with `distinct`."""

    @abc.abstractmethod
    def put(self, coder: np.ndarray, data: np.ndarray, symbols: np.ndarray) -> None: ...

    @abc.abstractmethod
    def take(self, coder: np.ndarray, data: np.ndarray, symbols: np.ndarray) -> None: ...


def checked_shape(shape: Sequence[int]) -> torch.Size:
    """Returns the shape of a distribution's symbols, unless they are too many."""
    if math.prod(shape) > MOST_SYMBOLS:
        raise LimitError(
            f"the shape {tuple(shape)} has over {MOST_SYMBOLS:,} symbols; code them in parts, for the same bytes"
        )
    return torch.Size(shape)


def on_host(name: str, parameters: Tensor, whole_axes: int = 0) -> np.ndarray:
    """Returns a copy, as float64 if that is its type, and otherwise as float32.

    An axis along which `expand` repeats the parameters has length 1 in the copy, unless it is among the last
    `whole_axes`.
    """
    if not isinstance(parameters, Tensor) or parameters.is_complex():
        raise ModelError(f"{name} must be a tensor of real numbers, not a {type(parameters).__name__}")
    steps = parameters.stride()[: parameters.ndim - whole_axes]
    if 0 in steps:
        parameters = parameters[tuple(slice(None if step else 1) for step in steps)]
    dtype = torch.float64 if parameters.dtype == torch.float64 else torch.float32
    return parameters.detach().to("cpu", dtype, copy=True, memory_format=torch.contiguous_format).numpy()


def for_each_symbol(parameters: np.ndarray, shape: torch.Size) -> np.ndarray:
    """Returns the parameters repeated to this shape, and flattened."""
    return parameters.ravel() if parameters.shape == shape else np.broadcast_to(parameters, shape).flatten()


def first_place(name: str, values: np.ndarray, is_wrong: np.ndarray) -> str:
    """Such as "scales[0, 3] is nan"."""
    place = np.unravel_index(is_wrong.argmax(), is_wrong.shape)
    return f"{name}[{', '.join(map(str, place))}] is {values[place]}"


def check_all(name: str, values: np.ndarray, is_sound: np.ndarray, wanted: str) -> None:
    if not is_sound.all():
        raise ModelError(f"{first_place(name, values, ~is_sound)}, and should be {wanted}")
