"""What `encode` accepts, as a list of pictures."""

import contextlib
import os
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from smvq_torch.bitstream.container import check_size
from smvq_torch.errors import ImageError, SmvqError, SmvqWarning, named
from smvq_torch.images.io import DAMAGE
from smvq_torch.images.picture import Picture, from_array, from_tensor, to_bytes
from smvq_torch.images.pillow import from_pillow

Images = Tensor | np.ndarray | Image.Image | Iterable[Tensor | np.ndarray | Image.Image | Picture]


def _picture(image: Any, max_pixels: int | None, upright: bool) -> Picture:
    if isinstance(image, Tensor):
        if image.ndim == 3:
            check_size(image.shape[2], image.shape[1], max_pixels)
        return from_tensor(image)
    if isinstance(image, np.ndarray):
        if image.ndim in (2, 3) and image.size:
            check_size(image.shape[1], image.shape[0], max_pixels)
        return from_array(image)
    if isinstance(image, Picture):
        check_size(image.size[1], image.size[0], max_pixels)
        return image._replace(notices=())  # whoever read it has passed them on
    if isinstance(image, Image.Image):
        check_size(*image.size, max_pixels)
        try:
            return from_pillow(image, upright=upright)
        except SmvqError:
            raise
        except DAMAGE as error:
            raise ImageError(f"a damaged image ({error})") from None
    hint = "; open the file with PIL.Image.open" if isinstance(image, str | os.PathLike) else ""
    raise ImageError(f"it is a {type(image).__name__}, and should be a tensor, a NumPy array or a PIL image{hint}")


def _as_bytes(batch: Tensor) -> Tensor:
    """A GPU converts a batch of floats at once. A fault is left to be found, and named, in the image that has it."""
    if batch.is_cuda and batch.is_floating_point() and batch.numel() and not batch.is_sparse:
        with contextlib.suppress(ImageError, torch.OutOfMemoryError):
            return to_bytes(batch.detach())
    return batch


def as_pictures(images: Images, max_pixels: int | None = None, *, upright: bool = True) -> list[Picture]:
    """One image alone is a batch of one. With `upright`, a PIL image is turned as its EXIF orientation says."""
    items: Iterable[Any]
    if isinstance(images, Tensor) and images.ndim == 4:
        if images.shape[1] > 4 >= images.shape[3]:
            raise ImageError(
                f"the batch's shape is {tuple(images.shape)}, and should be (N, C, H, W): "
                "it looks like (N, H, W, C), so use permute(0, 3, 1, 2)"
            )
        items = _as_bytes(images).unbind(0)
    elif isinstance(images, np.ndarray) and images.ndim == 4:
        items = list(images)
    elif isinstance(images, Tensor | Picture | np.ndarray | str | bytes) or not isinstance(images, Iterable):
        items = [images]
    else:
        items = images
    pictures = []
    for number, image in enumerate(items):
        name = getattr(image, "filename", None) or f"image {number}"
        with named(name):
            pictures.append(_picture(image, max_pixels, upright))
        for notice in pictures[-1].notices:
            warnings.warn(f"{name}: {notice}", SmvqWarning, stacklevel=3)
    return pictures
