"""Moving arrays between the host and a device."""

import numpy as np
import torch
from torch import Tensor

from smvq_torch.errors import DeviceFault

Array = Tensor | np.ndarray  # a backend's own kind: wrapping a picture's arrays as tensors costs numba 4% of an encode


def upload(array: np.ndarray, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array)).to(device=device, dtype=dtype)


def download(tensor: Tensor) -> np.ndarray:
    """The only way in which the torch backend waits for its device."""
    return tensor.cpu().numpy()


def as_tensor(array: Array) -> Tensor:
    """Where it is. `torch.as_tensor` would move it to the default device."""
    return torch.from_numpy(array) if isinstance(array, np.ndarray) else array


def as_array(array: Array) -> np.ndarray:
    """On the host."""
    return array if isinstance(array, np.ndarray) else (array if array.is_cpu else array.cpu()).numpy()


def contiguous_array(array: Array) -> np.ndarray:
    """On the host, as a numba kernel takes it."""
    return np.ascontiguousarray(as_array(array))


def checked(array: np.ndarray, low: int, high: int, what: str) -> np.ndarray:
    """For what a device made, before a kernel that checks no index reads it. A failed launch can leave anything."""
    is_signed = array.dtype.kind == "i"
    if array.size and (array.max() > high or ((is_signed or low > 0) and array.min() < low)):
        raise DeviceFault(f"the device gave {what} outside {low} to {high}, so it cannot be trusted; use the CPU")
    return array
