"""Moving arrays between the host and a device."""

import numpy as np
import torch
from torch import Tensor

from smvq_torch.errors import DeviceFault

Array = Tensor | np.ndarray  # a backend's own kind: wrapping a picture's arrays as tensors costs numba 4% of an encode


def upload(array: np.ndarray, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(array)).to(device=device, dtype=dtype)


def download(tensor: Tensor) -> np.ndarray:
    """Copy a tensor to the host. This is the only way in which the torch backend waits for its device."""
    return tensor.cpu().numpy()


def as_tensor(array: Array) -> Tensor:
    """Return it as a tensor on the device where it is. `torch.as_tensor` would move it to the default device."""
    return torch.from_numpy(array) if isinstance(array, np.ndarray) else array


def as_array(array: Array) -> np.ndarray:
    """Return it as a NumPy array, copied to the host if it is not there."""
    if isinstance(array, np.ndarray):
        return array
    if array.is_cpu:
        return array.numpy()
    return array.cpu().numpy()


def contiguous_array(array: Array) -> np.ndarray:
    """Return it as a C-contiguous NumPy array, which is what a numba kernel takes."""
    return np.ascontiguousarray(as_array(array))


def checked(array: np.ndarray, low: int, high: int, what: str) -> np.ndarray:
    """Return an array that a device made, after checking that it lies within `low` to `high`.

    A failed launch can leave anything, and the kernels that read the array check no index.
    """
    if not array.size:
        return array
    can_be_too_low = array.dtype.kind == "i" or low > 0
    if array.max() > high or (can_be_too_low and array.min() < low):
        raise DeviceFault(f"the device gave {what} outside {low} to {high}, so it cannot be trusted; use the CPU")
    return array
