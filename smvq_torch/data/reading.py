"""Reads one file or a batch of them, whether each is a stream or an ordinary image."""

import contextlib
import io
import os
from collections.abc import Sequence
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from smvq_torch._runtime.devices.choice import DeviceLike, require_float64, usable_device
from smvq_torch._runtime.files import PathLike, read_file
from smvq_torch.api import decode_pictures
from smvq_torch.bitstream import container
from smvq_torch.bitstream.container import MAGIC
from smvq_torch.data.modes import Mode, in_mode, mode_name
from smvq_torch.datasets.entries import SUFFIX
from smvq_torch.datasets.packer import FORMATS
from smvq_torch.errors import DAMAGE, ImageError, SmvqError, named
from smvq_torch.images.exif import orientation_of
from smvq_torch.images.io import opened_image
from smvq_torch.images.picture import Picture
from smvq_torch.images.pillow import to_pillow
from smvq_torch.images.raster import Raster
from smvq_torch.images.writing import Target, picture_bytes


class FileBytes(bytes):
    """A file's contents, with its path for errors to name."""

    path: str


def file_bytes(path: PathLike) -> FileBytes:
    """Read a file, or its packed form if only that is there."""
    path = os.fspath(path)
    if not os.path.exists(path) and os.path.exists(path + SUFFIX):
        path += SUFFIX
    data = FileBytes(read_file(path))
    data.path = path
    return data


def _is_stream(data: bytes, name: str) -> bool:
    """Whether a file is meant for a stream, even if its start is damaged."""
    return data.startswith(MAGIC) or name.endswith(SUFFIX)


def _picture(data: bytes, name: str, upright: bool = False) -> Picture:
    if not _is_stream(data, name):
        with opened_image(io.BytesIO(data), name, max_pixels=None) as source:
            raster = source.read(exact=True)
            return (raster.upright() if upright else raster).exact()
    with named(name):
        [picture] = decode_pictures(data)
    if upright:
        return Raster.of(picture)._replace(orientation=orientation_of(picture.metadata.exif)).upright().exact()
    return picture


def _as_pillow_reads(picture: Picture) -> Image.Image:
    """The image that Pillow reads from the old file. Where that states its own white, each format scales its way."""
    if picture.sampling and picture.sampling.maximum and picture.metadata.packed_from in FORMATS:
        with contextlib.suppress(*DAMAGE):
            file, _ = picture_bytes(picture, Target(picture.metadata.packed_from))
            return Image.open(io.BytesIO(file)).convert("RGB")
    return to_pillow(picture)


def original_size(file: PathLike | bytes) -> tuple[int, int]:
    """The width and the height that a picture had before `pack` scaled it down. Only its header is read.

    Args:
        file: A path, as for `read_image`, or a file's bytes. A picture that was not scaled gives its own size.

    Returns:
        (width, height), as stored, without any EXIF orientation.

    Raises:
        FileError: There is no such file.
        SmvqError: The file is damaged. The message names it.

    Example:
        >>> _ = smvq_torch.pack("photos", "scaled", short_side=64)
        >>> smvq_torch.data.original_size("scaled/camera.png")
        (176, 168)
    """
    data = file if isinstance(file, bytes) else file_bytes(file)
    name = getattr(data, "path", "the file")
    if not _is_stream(data, name):
        with opened_image(io.BytesIO(data), name, max_pixels=None) as source:
            return source.size
    with named(name):
        stream = container.unpack(data)
    return stream.metadata.original_size or (stream.width, stream.height)


def load_rgb(path: str) -> Image.Image:
    """What torchvision's default loader gives for the file from which this one was packed."""
    data = file_bytes(path)
    if _is_stream(data, data.path):
        image = _as_pillow_reads(_picture(data, data.path))
        return image if image.mode == "RGB" else image.convert("RGB")
    try:
        return Image.open(io.BytesIO(data)).convert("RGB")
    except DAMAGE as error:
        raise ImageError(f"{data.path}: a damaged image, or not an image at all ({error})") from None


def read_image(path: PathLike, mode: Mode = "UNCHANGED", apply_exif_orientation: bool = False) -> Tensor:
    """Read an image as torchvision's `read_image` does, whether or not it was packed.

    Args:
        path: The file's name before it was packed, or after. "a.jpg" finds a.jpg, or else a.jpg.smvq.
        mode: "UNCHANGED", "GRAY", "GRAY_ALPHA", "RGB" or "RGB_ALPHA", or an `ImageReadMode`.
        apply_exif_orientation: Turn the pixels as the EXIF tag says.

    Returns:
        A (C, H, W) tensor on the CPU, of uint8 unless the file's samples are deeper. "UNCHANGED" gives a palette
        image's indices.

    Raises:
        FileError: There is no such file.
        SmvqError: The file is damaged. The message names it.

    Example:
        >>> _ = smvq_torch.pack("photos", "packed")
        >>> smvq_torch.data.read_image("packed/camera.png", mode="RGB").shape
        torch.Size([3, 168, 176])
    """
    name = mode_name(mode)
    data = file_bytes(path)
    return in_mode(_picture(data, data.path, apply_exif_orientation), name)


def _moved(tensor: Tensor, device: torch.device, name: str) -> Tensor:
    if tensor.dtype == torch.float64:
        require_float64(device, f"{name}: the type is float64", "decode the batch on the CPU")
    return tensor.to(device)


def _decoded(files: Sequence[bytes], mode: str, device: torch.device) -> list[Tensor]:
    names = [getattr(data, "path", f"item {number}") for number, data in enumerate(files)]
    for name, data in zip(names, files, strict=True):
        if not isinstance(data, bytes):
            raise ImageError(f"{name}: is a {type(data).__name__}, and should be the bytes of a file")
    streams = {number: data for number, data in enumerate(files) if data.startswith(MAGIC)}
    try:
        pictures = dict(zip(streams, decode_pictures(list(streams.values()), device=device), strict=True))
    except SmvqError:
        for number, data in streams.items():  # find the one to blame
            _picture(data, names[number])
        raise
    for number, data in enumerate(files):
        if number not in streams:
            pictures[number] = _picture(data, names[number])
    return [_moved(in_mode(pictures[number], mode), device, names[number]) for number in range(len(files))]


def decode_batch(items: Sequence[Any], device: DeviceLike = None, mode: Mode = "RGB") -> Any:
    """Decode a batch of files on a device. Call it in the main process, on what the workers have read.

    Streams are decoded together, on the device. Files that `pack` copied are decoded on the CPU, and then moved.

    Args:
        items: Files' bytes, or (bytes, label) pairs from a `StreamFolder`, in a list or collated by a `DataLoader`.
        device: Where the streams are decoded, and where the images go. By default the CPU.
        mode: As for `read_image`.

    Returns:
        A list of (C, H, W) tensors. For pairs, that list and a tensor of the labels, which is on the device too.

    Raises:
        SmvqError: A file is damaged. The message names it.
        DeviceError: The device is not available.

    Example:
        >>> images, labels = smvq_torch.data.decode_batch([(smvq_torch.encode(torch.rand(1, 8, 8))[0], 7)])
        >>> images[0].shape, labels
        (torch.Size([3, 8, 8]), tensor([7]))
    """
    name = mode_name(mode)
    target = usable_device(device)
    if isinstance(items, bytes):
        items = [items]
    if not items or not isinstance(items[0], list | tuple):
        return _decoded(items, name, target)
    is_collated = len(items) == 2 and all(isinstance(item, bytes) for item in items[0])
    files, labels = items if is_collated else zip(*items, strict=True)
    if not isinstance(labels, Tensor):
        labels = torch.utils.data.default_collate(list(labels))
    if isinstance(labels, Tensor):  # text, for one, stays a list
        labels = _moved(labels, target, "the labels")
    return _decoded(files, name, target), labels
