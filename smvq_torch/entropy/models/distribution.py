"""What `Encoder` and `Decoder` need of a probability model, and the checks of its parameters."""

import abc

import numpy as np
import torch
from torch import Tensor

from smvq_torch.errors import ModelError


class Distribution(abc.ABC):
    """A distribution for each place of a tensor of symbols. The methods take flat int64 symbols, and a range coder."""

    shape: torch.Size
    device: torch.device
    least: int  # symbol
    most: int

    @abc.abstractmethod
    def put(self, coder: np.ndarray, data: np.ndarray, symbols: np.ndarray) -> None: ...

    @abc.abstractmethod
    def take(self, coder: np.ndarray, data: np.ndarray, symbols: np.ndarray) -> None: ...


def on_host(name: str, parameters: Tensor) -> np.ndarray:
    """A copy, as float64 if that is its type, and otherwise as float32."""
    if not isinstance(parameters, Tensor) or parameters.is_complex():
        raise ModelError(f"{name} must be a tensor of real numbers, not a {type(parameters).__name__}")
    dtype = torch.float64 if parameters.dtype == torch.float64 else torch.float32
    return parameters.detach().to("cpu", dtype, copy=True, memory_format=torch.contiguous_format).numpy()


def first_place(name: str, values: np.ndarray, is_wrong: np.ndarray) -> str:
    """Such as "scales[0, 3] is nan"."""
    place = np.unravel_index(is_wrong.argmax(), is_wrong.shape)
    return f"{name}[{', '.join(map(str, place))}] is {values[place]}"


def check_all(name: str, values: np.ndarray, is_sound: np.ndarray, wanted: str) -> None:
    if not is_sound.all():
        raise ModelError(f"{first_place(name, values, ~is_sound)}, and should be {wanted}")
