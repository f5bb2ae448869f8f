"""Turns whatever `encode` accepts into a list of pictures."""

import contextlib
import os
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from smvq_torch._runtime.limits import check_size
from smvq_torch.errors import DAMAGE, ImageError, SmvqError, SmvqWarning, named
from smvq_torch.images.exif import ORIENTATION
from smvq_torch.images.inventory import inventory_of
from smvq_torch.images.inventory.findings import Inventory
from smvq_torch.images.io import read_open_file
from smvq_torch.images.picture import Picture, from_array, from_tensor, to_bytes
from smvq_torch.images.pillow import ordinary, raster_of

Images = Tensor | np.ndarray | Image.Image | Iterable[Tensor | np.ndarray | Image.Image | Picture]


def _from_pillow(image: Image.Image, max_pixels: int | None, upright: bool, exact: bool) -> Picture:
    """Pillow misreads or cuts short some files, so one that it has not loaded yet is read afresh."""
    file = getattr(image, "fp", None)
    name = getattr(image, "filename", "") or "its file"
    if file is None or getattr(file, "closed", False) or getattr(image, "_im", True) is not None or image.tell():
        file = None
    doubtful = image.format in ("TIFF", "JPEG2000") and not getattr(image, "_reduce", 0)
    doubtful |= exact and image.format in ("PNG", "PPM", "AVIF")
    if file is not None and doubtful and (upright or ORIENTATION not in image.getexif()):
        return read_open_file(file, name, max_pixels, exact)
    try:
        inventory = Inventory() if file is None or image.format in ("TIFF", "SMVQ") else inventory_of(file, image)
        raster = raster_of(image, inventory, exact)
        return (raster.upright() if upright else raster).exact()
    except SmvqError:
        raise
    except DAMAGE as error:
        raise ImageError(f"a damaged image ({error})") from None


def _within_limit(picture: Picture, max_pixels: int | None) -> Picture:
    if picture.sampling is not None:
        channels = len(picture.pixels) + (picture.alpha is not None)
        check_size(*picture.size[::-1], max_pixels, channels * picture.pixels.element_size())
    return picture


def _picture(image: Any, max_pixels: int | None, upright: bool, exact: bool) -> Picture:
    if isinstance(image, Tensor):
        if image.ndim == 3:
            depth = 1 if image.is_floating_point() else image.element_size()  # floats may stand for bytes
            check_size(image.shape[2], image.shape[1], max_pixels, len(image) * depth * exact)
        return _within_limit(from_tensor(image, exact), max_pixels)
    if isinstance(image, np.ndarray):
        if image.ndim in (2, 3) and image.size:
            depth = 1 if image.dtype.kind == "f" else image.itemsize
            check_size(image.shape[1], image.shape[0], max_pixels, image[:1, :1].size * depth * exact)
        return _within_limit(from_array(image, exact), max_pixels)
    if isinstance(image, Picture):
        check_size(image.size[1], image.size[0], max_pixels)
        image = image._replace(notices=())  # whoever read it has passed them on
        return image if exact else ordinary(image)
    if isinstance(image, Image.Image):
        check_size(*image.size, max_pixels)
        return _from_pillow(image, max_pixels, upright, exact)
    hint = "; open the file with PIL.Image.open" if isinstance(image, str | os.PathLike) else ""
    raise ImageError(f"it is a {type(image).__name__}, and should be a tensor, a NumPy array or a PIL image{hint}")


def _as_bytes(batch: Tensor) -> Tensor:
    """A GPU converts a batch of floats at once. A fault is left to be found, and named, in the image that has it."""
    if batch.is_cuda and batch.is_floating_point() and batch.numel() and not batch.is_sparse:
        with contextlib.suppress(ImageError, torch.OutOfMemoryError):
            return to_bytes(batch.detach())
    return batch


def as_pictures(
    images: Images, max_pixels: int | None = None, *, upright: bool = True, exact: bool = False
) -> list[Picture]:
    """One image alone is a batch of one. With `upright`, a PIL image is turned as its EXIF orientation says.

    With `exact`, samples stay as they are. Otherwise they become 8-bit grey or RGB.
    """
    items: Iterable[Any]
    if isinstance(images, Tensor) and images.ndim == 4:
        if images.shape[1] > 4 >= images.shape[3] and not exact:
            raise ImageError(
                f"the batch's shape is {tuple(images.shape)}, and should be (N, C, H, W): "
                "it looks like (N, H, W, C), so use permute(0, 3, 1, 2)"
            )
        items = (images if exact else _as_bytes(images)).unbind(0)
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
            picture = _picture(image, max_pixels, upright, exact)
        pictures.append(picture if isinstance(image, Picture) else picture._replace(name=name))
        for notice in pictures[-1].notices:
            warnings.warn(f"{name}: {notice}", SmvqWarning, stacklevel=3)
    return pictures
