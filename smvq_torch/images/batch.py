"""Turns whatever `encode` accepts into a list of pictures."""

import contextlib
import os
import warnings
from collections.abc import Iterable
from typing import IO, Any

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


def _unread_file(image: Image.Image) -> IO[bytes] | None:
    """Return the image's open file, if Pillow has not loaded the image and is still at its first frame."""
    file = getattr(image, "fp", None)
    if file is None or getattr(file, "closed", False):
        return None
    is_loaded = getattr(image, "_im", True) is not None
    if is_loaded or image.tell():
        return None
    return file


def _pillow_may_misread(image: Image.Image, exact: bool) -> bool:
    if image.format in ("TIFF", "JPEG2000"):
        return not getattr(image, "_reduce", 0)  # a caller who asked for a reduced size gets Pillow's
    return exact and image.format in ("PNG", "PPM", "AVIF")


def _from_pillow(image: Image.Image, max_pixels: int | None, upright: bool, exact: bool) -> Picture:
    """Convert a PIL image. Pillow misreads or cuts short some files, so one that it has not loaded is read afresh."""
    file = _unread_file(image)
    if file is not None and _pillow_may_misread(image, exact) and (upright or ORIENTATION not in image.getexif()):
        name = getattr(image, "filename", "") or "its file"
        return read_open_file(file, name, max_pixels, exact)
    try:
        inventory = Inventory() if file is None or image.format in ("TIFF", "SMVQ") else inventory_of(file, image)
        raster = raster_of(image, inventory, exact)
        if upright:
            raster = raster.upright()
        return raster.exact()
    except SmvqError:
        raise
    except DAMAGE as error:
        raise ImageError(f"a damaged image ({error})") from None


def _within_limit(picture: Picture, max_pixels: int | None) -> Picture:
    """Check the size again, now that the samples' type is settled."""
    if picture.sampling is not None:
        height, width = picture.size
        channels = len(picture.pixels) + (picture.alpha is not None)
        check_size(width, height, max_pixels, pixel_bytes=channels * picture.pixels.element_size())
    return picture


def _picture(image: Any, max_pixels: int | None, upright: bool, exact: bool) -> Picture:
    if isinstance(image, Tensor):
        if image.ndim == 3:
            channels, height, width = image.shape
            depth = 1 if image.is_floating_point() else image.element_size()  # floats may stand for bytes
            check_size(width, height, max_pixels, pixel_bytes=channels * depth if exact else 1)
        return _within_limit(from_tensor(image, exact), max_pixels)
    if isinstance(image, np.ndarray):
        if image.ndim in (2, 3) and image.size:
            height, width = image.shape[:2]
            channels = image.size // (height * width)
            depth = 1 if image.dtype.kind == "f" else image.itemsize
            check_size(width, height, max_pixels, pixel_bytes=channels * depth if exact else 1)
        return _within_limit(from_array(image, exact), max_pixels)
    if isinstance(image, Picture):
        height, width = image.size
        check_size(width, height, max_pixels)
        image = image._replace(notices=())  # whoever read it has passed them on
        return image if exact else ordinary(image)
    if isinstance(image, Image.Image):
        check_size(*image.size, max_pixels)
        return _from_pillow(image, max_pixels, upright, exact)
    hint = "; open the file with PIL.Image.open" if isinstance(image, str | os.PathLike) else ""
    raise ImageError(f"it is a {type(image).__name__}, and should be a tensor, a NumPy array or a PIL image{hint}")


def _as_bytes(batch: Tensor) -> Tensor:
    """Convert a GPU's batch of floats at once. A fault is left to be found, and named, in the image that has it."""
    if batch.is_cuda and batch.is_floating_point() and batch.numel() and not batch.is_sparse:
        with contextlib.suppress(ImageError, torch.OutOfMemoryError):
            return to_bytes(batch.detach())
    return batch


def _items(images: Images, exact: bool) -> Iterable[Any]:
    """Return the images one by one. One image alone is a batch of one."""
    if isinstance(images, Tensor) and images.ndim == 4:
        if exact:
            return images.unbind(0)
        if images.shape[1] > 4 and images.shape[3] <= 4:
            raise ImageError(
                f"the batch's shape is {tuple(images.shape)}, and should be (N, C, H, W): "
                "it looks like (N, H, W, C), so use permute(0, 3, 1, 2)"
            )
        return _as_bytes(images).unbind(0)
    if isinstance(images, np.ndarray) and images.ndim == 4:
        return list(images)
    if isinstance(images, Tensor | Picture | np.ndarray | str | bytes) or not isinstance(images, Iterable):
        return [images]
    return images


def as_pictures(
    images: Images, max_pixels: int | None = None, *, upright: bool = True, exact: bool = False
) -> list[Picture]:
    """Convert one image or a batch to pictures, and warn of whatever that changes.

    With `upright`, a PIL image is turned as its EXIF orientation says.
    With `exact`, samples stay as they are. Otherwise they become 8-bit grey or RGB.
    """
    pictures = []
    for number, image in enumerate(_items(images, exact)):
        name = getattr(image, "filename", None) or f"image {number}"
        with named(name):
            picture = _picture(image, max_pixels, upright, exact)
        if not isinstance(image, Picture):
            picture = picture._replace(name=name)
        pictures.append(picture)
        for notice in picture.notices:
            warnings.warn(f"{name}: {notice}", SmvqWarning, stacklevel=3)
    return pictures
