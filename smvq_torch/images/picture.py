"""A picture as the codecs see it, and the tensors and arrays that can stand for one."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.choice import working_device
from smvq_torch._runtime.limits import MAX_CHANNELS
from smvq_torch.bitstream.metadata import Metadata
from smvq_torch.bitstream.sampling import SAMPLE_BYTES, Sampling, is_ordinary
from smvq_torch.errors import ImageError

_OVERSHOOT = 1e-4  # resampling leaves [0, 1] by a rounding error
_LOSSY_ARRAY_TYPES = ("uint8", "float16", "float32", "float64")
_AS_BYTES = (
    "its floats are all multiples of 1/255, so they come back as uint8; to keep their bits, view them as integers"
)


class Picture(NamedTuple):
    pixels: Tensor  # uint8 (1 or 3, H, W)
    alpha: Tensor | None = None  # uint8 (1, H, W)
    profile: bytes | None = None  # ICC
    notices: tuple[str, ...] = ()  # what reading it changed
    metadata: Metadata = Metadata()
    sampling: Sampling | None = None  # if there is one, it gives the type of `pixels` and `alpha`, and C is any
    name: str | None = None  # for warnings about it. Without one, whoever read it passes its notices on.

    @property
    def size(self) -> tuple[int, int]:
        return self.pixels.shape[1], self.pixels.shape[2]

    @property
    def area(self) -> int:
        return self.pixels.shape[1] * self.pixels.shape[2]

    def tensor(self) -> Tensor:
        """Return the samples as (C, H, W), with alpha as the last channel."""
        return self.pixels if self.alpha is None else torch.cat([self.pixels, self.alpha.to(self.pixels.device)])


def _type_name(image: Tensor) -> str:
    return str(image.dtype).removeprefix("torch.")


def _wrong_type(name: str, exact: bool) -> ImageError:
    if exact:
        return ImageError(f"its dtype is {name}; lossless takes {', '.join(SAMPLE_BYTES)}")
    hint = ', or use method="lossless"' if name in SAMPLE_BYTES else ""
    return ImageError(f"its dtype is {name}; pass uint8, or floats in [0, 1]{hint}")


def to_bytes(image: Tensor) -> Tensor:
    """Convert floats in [0, 1] to uint8."""
    if not image.is_floating_point():
        raise _wrong_type(_type_name(image), exact=False)
    if image.element_size() < 4:
        image = image.float()
    extremes = torch.stack(image.detach().aminmax()).cpu()  # in one copy from the device
    low, high = map(float, extremes)
    if math.isnan(low) or math.isnan(high):
        raise ImageError("it holds NaN")
    if low < -_OVERSHOOT or high > 1 + _OVERSHOOT:
        hint = "clamp it, or undo its normalisation"
        if low >= 0 and 2 < high <= 255:
            hint = "it looks like 0 to 255, so divide by 255 or convert to uint8"
        raise ImageError(f"floats must lie in [0, 1], and these run from {low:g} to {high:g}: {hint}")
    return (image * 255).round_().to(torch.uint8)


def to_floats(pixels: Tensor, dtype: torch.dtype) -> Tensor:
    """Convert uint8 to floats in [0, 1], the same on every device."""
    floats = pixels.to(torch.promote_types(dtype, torch.float32))
    white = floats.new_full((), 255)  # given a plain number, CUDA multiplies by its reciprocal, and rounds twice
    return (floats / white).to(dtype)


def from_array(image: np.ndarray, exact: bool = False) -> Picture:
    """Make a picture of an array that is (H, W) or (H, W, C), as Pillow and OpenCV lay it out."""
    if image.ndim not in (2, 3):
        raise ImageError(f"its shape is {image.shape}, and an array's should be (H, W) or (H, W, C)")
    if 0 in image.shape:
        raise ImageError(f"it is empty: its shape is {image.shape}")
    if image.ndim == 3 and image.shape[2] > 4 and not exact:
        hint = "it looks like (C, H, W), so use transpose(1, 2, 0)" if len(image) <= 4 else "C must be 1 to 4"
        raise ImageError(f"its shape is {image.shape}, and an array's should be (H, W, C): {hint}")
    dtype = image.dtype.name
    if dtype not in (SAMPLE_BYTES if exact else _LOSSY_ARRAY_TYPES):
        raise _wrong_type(dtype, exact)
    planes = np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)
    # The copy is writable, runs forwards and has this machine's byte order, as torch needs.
    copy = np.array(planes, dtype, order="C").view(dtype)
    return from_tensor(torch.from_numpy(copy), exact)


def _stands_for_bytes(floats: Tensor) -> bool:
    """Return whether uint8 gives these very floats back: divided by 255, or times 1/255 as some libraries do it."""
    try:
        pixels = to_bytes(floats)
    except ImageError:
        return False
    ways = to_floats(pixels, floats.dtype), pixels.to(floats.dtype) * (1 / 255)
    return any(torch.equal(way, floats) for way in ways) and not floats.signbit().any()


def _split_alpha(image: Tensor) -> tuple[Tensor, Tensor | None]:
    """Return the pixels and their alpha, which is the last of two or of four channels."""
    if image.shape[0] in (2, 4):
        return image[:-1], image[-1:]
    return image, None


def _exact_picture(image: Tensor) -> Picture:
    if image.is_floating_point() and _stands_for_bytes(image):
        return _exact_picture(to_bytes(image))._replace(notices=(_AS_BYTES,))
    if _type_name(image) not in SAMPLE_BYTES:
        raise _wrong_type(_type_name(image), exact=True)
    if len(image) > MAX_CHANNELS:
        raise ImageError(f"it has {len(image):,} channels, and the format holds {MAX_CHANNELS:,}")
    pixels, alpha = _split_alpha(image)
    sampling = Sampling("rgb" if len(pixels) == 3 else "grey", _type_name(image))
    return Picture(pixels, alpha, sampling=None if is_ordinary(sampling, len(pixels)) else sampling)


def from_tensor(image: Tensor, exact: bool = False) -> Picture:
    """Make a picture of a (C, H, W) tensor.

    It has 1 to 4 channels: grey, grey and alpha, RGB, or RGB and alpha. If `exact`, it may have any number.
    """
    shape = tuple(image.shape)
    if len(shape) != 3:
        hint = "; for a grey image, add a channel with image[None]" if len(shape) == 2 else ""
        raise ImageError(f"its shape is {shape}, and should be (C, H, W){hint}")
    if 0 in shape:
        raise ImageError(f"it is empty: its shape is {shape}")
    if shape[0] > 4 and not exact:
        hint = "it looks like (H, W, C), so use permute(2, 0, 1)" if shape[2] <= 4 else "C must be 1 to 4"
        raise ImageError(f"its shape is {shape}, and should be (C, H, W): {hint}")
    if image.is_meta or image.is_sparse:
        raise ImageError("it is a meta or sparse tensor; pass a dense one that holds data")
    image = image.to(working_device(image.device))
    if exact:
        return _exact_picture(image.detach())
    if image.dtype != torch.uint8:
        image = to_bytes(image.detach())
    pixels, alpha = _split_alpha(image)
    return Picture(pixels, alpha)
