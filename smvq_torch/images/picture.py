"""A picture as the codecs see it, and the tensors and arrays that can stand for one."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from smvq_torch.errors import ImageError
from smvq_torch.runtime.devices import working_device


class Picture(NamedTuple):
    pixels: Tensor  # uint8 (1 or 3, H, W)
    alpha: Tensor | None = None  # uint8 (1, H, W)
    profile: bytes | None = None  # ICC
    notices: tuple[str, ...] = ()  # what reading it changed

    @property
    def size(self) -> tuple[int, int]:
        return self.pixels.shape[1], self.pixels.shape[2]

    @property
    def area(self) -> int:
        return self.pixels.shape[1] * self.pixels.shape[2]

    def tensor(self) -> Tensor:
        """uint8 (C, H, W), with alpha as the last of 2 or 4 channels."""
        return self.pixels if self.alpha is None else torch.cat([self.pixels, self.alpha.to(self.pixels.device)])


def to_bytes(image: Tensor) -> Tensor:
    if not image.is_floating_point():
        name = str(image.dtype).removeprefix("torch.")
        raise ImageError(f"its dtype is {name}; pass uint8, or floats in [0, 1]")
    image = image.float() if image.element_size() < 4 else image
    low, high = torch.stack(image.aminmax()).tolist()
    if low != low or high != high:
        raise ImageError("it holds NaN")
    if low < -1e-4 or high > 1 + 1e-4:  # resampling overshoots by a rounding error
        hint = "clamp it, or undo its normalisation"
        if low >= 0 and 2 < high <= 255:
            hint = "it looks like 0 to 255, so divide by 255 or convert to uint8"
        raise ImageError(f"floats must lie in [0, 1], and these run from {low:g} to {high:g}: {hint}")
    return (image * 255).round_().to(torch.uint8)


def to_floats(pixels: Tensor, dtype: torch.dtype) -> Tensor:
    """uint8 -> floats in [0, 1]."""
    return (pixels.to(torch.promote_types(dtype, torch.float32)) / 255).to(dtype)


def from_array(image: np.ndarray) -> Picture:
    """(H, W) or (H, W, C), as Pillow and OpenCV lay it out."""
    if image.ndim not in (2, 3):
        raise ImageError(f"its shape is {image.shape}, and an array's should be (H, W) or (H, W, C)")
    if 0 in image.shape:
        raise ImageError(f"it is empty: its shape is {image.shape}")
    if image.ndim == 3 and image.shape[2] > 4:
        hint = "it looks like (C, H, W), so use transpose(1, 2, 0)" if len(image) <= 4 else "C must be 1 to 4"
        raise ImageError(f"its shape is {image.shape}, and an array's should be (H, W, C): {hint}")
    if image.dtype.name not in ("uint8", "float16", "float32", "float64"):
        raise ImageError(f"its dtype is {image.dtype.name}; pass uint8, or floats in [0, 1]")
    planes = np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)
    # The copy is writable, runs forwards and has this machine's byte order, as torch needs.
    return from_tensor(torch.from_numpy(np.array(planes, image.dtype.name, order="C")))


def from_tensor(image: Tensor) -> Picture:
    """(C, H, W) with 1 to 4 channels: grey, grey and alpha, RGB, or RGB and alpha."""
    shape = tuple(image.shape)
    if len(shape) != 3:
        hint = "; for a grey image, add a channel with image[None]" if len(shape) == 2 else ""
        raise ImageError(f"its shape is {shape}, and should be (C, H, W){hint}")
    if 0 in shape:
        raise ImageError(f"it is empty: its shape is {shape}")
    if shape[0] > 4:
        hint = "it looks like (H, W, C), so use permute(2, 0, 1)" if shape[2] <= 4 else "C must be 1 to 4"
        raise ImageError(f"its shape is {shape}, and should be (C, H, W): {hint}")
    if image.is_meta or image.is_sparse:
        raise ImageError("it is a meta or sparse tensor; pass a dense one that holds data")
    image = image.to(working_device(image.device))
    pixels = image if image.dtype == torch.uint8 else to_bytes(image.detach())
    return Picture(pixels) if shape[0] % 2 else Picture(pixels[:-1], pixels[-1:])
