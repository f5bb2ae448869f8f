"""The three main entry points: `encode`, `decode` and `create_codec`."""

from collections.abc import Sequence
from typing import Any, Unpack

from torch import Tensor

from smvq_torch._decoding import Streams, decode_any
from smvq_torch._runtime.backends import check_backend
from smvq_torch._runtime.devices.choice import DeviceLike, usable_device
from smvq_torch._runtime.files import PathLike
from smvq_torch.codec import Codec
from smvq_torch.images.batch import Images
from smvq_torch.images.picture import Picture
from smvq_torch.models.store import Model, load_model
from smvq_torch.options import FAST, KEEP_METADATA, OptionValues
from smvq_torch.registry import DEFAULT_METHOD, find_method, numbered_method


def create_codec(
    method: str = DEFAULT_METHOD,
    *,
    device: DeviceLike = None,
    backend: str = "auto",
    model: PathLike | Model | None = None,
    max_pixels: int | None = None,
    keep_metadata: bool = False,
    **options: Unpack[OptionValues],
) -> Codec[Any]:
    """Make a codec: an `nn.Module` that holds one method, its options and its model.

    Args:
        method: A name that `smvq methods` lists.
        device: Where it works, and where decoded images go. By default the CPU.
        backend: "auto", "torch", "numba" or "triton". All give the same bytes and pixels.
        model: A model, the path of its file, or a bundled model's name. By default the method's own.
        max_pixels: Replaces the limit of 500 million pixels for an image.
        keep_metadata: Let streams hold the EXIF, XMP and text of files and PIL images.
        **options: The method's own, which `smvq methods` lists. `learned` takes `quality` (1 to 100, by default 75) or
            `bpp`, `effort` (1 to 5, by default 3), `tune` ("visual", "psnr", "ms-ssim" or "features") and
            `fast_decode` (by default on under "visual" and "features").

    Returns:
        The `Codec`.

    Raises:
        OptionError: The method or an option is unknown, or out of range.
        ModelError: The model is damaged, or made for another method.
        FileError: The model's file cannot be read.
        DeviceError: The device or the backend is not available.

    Example:
        >>> codec = smvq_torch.create_codec("smvq", state_size=8)
        >>> codec.options["state_size"], codec.codebook.shape
        (8, torch.Size([256, 4, 4]))
    """
    entry = find_method(method)
    target = usable_device(device)
    check_backend(backend, target)
    loaded = None if model is None else load_model(model)
    codec_class = entry.codec_class()
    codec = codec_class(entry, entry.check(options), loaded, backend, max_pixels)
    codec.keep_metadata = bool(KEEP_METADATA.check(keep_metadata))
    return codec if target.type == "cpu" else codec.to(target)


def encode(
    images: Images,
    method: str = DEFAULT_METHOD,
    *,
    device: DeviceLike = None,
    backend: str = "auto",
    model: PathLike | Model | None = None,
    max_pixels: int | None = None,
    keep_metadata: bool = False,
    **options: Unpack[OptionValues],
) -> list[bytes]:
    """Compress images. The bytes do not depend on the device, the backend or the rest of the batch.

    Args:
        images: An (N, C, H, W) tensor, one image, or a list of images of any sizes. An image is a PIL image, a
            (C, H, W) tensor, or an (H, W) or (H, W, C) NumPy array. Use uint8, or floats from 0 to 1. With 2 or 4
            channels the last is alpha, which is kept without loss. `lossless` takes any integers, floats and C.
        method: A name that `smvq methods` lists.
        device: Where it works. By default, tensors on a CUDA GPU are encoded there, and all else on the CPU.
        backend: "auto", "torch", "numba" or "triton". All give the same bytes and pixels.
        model: A model, the path of its file, or a bundled model's name. By default the method's own.
        max_pixels: Replaces the limit of 500 million pixels for an image.
        keep_metadata: Let streams hold the EXIF, XMP and text of PIL images.
        **options: The method's own, as for `create_codec`.

    Returns:
        A stream for each image. Written to a file, that is a .smvq file.

    Raises:
        ImageError: An image has a wrong shape, type or range.
        LimitError: An image is over the pixel limit.
        SmvqError: Any error of `create_codec`.

    Example:
        >>> streams = smvq_torch.encode(torch.rand(2, 3, 32, 48), quality=60)
        >>> [stream[:4] for stream in streams]
        [b'SMVQ', b'SMVQ']
    """
    first = images[0] if isinstance(images, Sequence) and images else images
    if device is None and backend != "numba" and isinstance(first, Tensor) and first.is_cuda:
        device = first.device
    codec = create_codec(
        method,
        device=device,
        backend=backend,
        model=model,
        max_pixels=max_pixels,
        keep_metadata=keep_metadata,
        **options,
    )
    return codec.encode(images)


def decode_pictures(
    streams: Streams,
    *,
    device: DeviceLike = None,
    backend: str = "auto",
    model: PathLike | Model | None = None,
    max_pixels: int | None = None,
    fast: bool = False,
) -> list[Picture]:
    """Decode streams as `decode` does, to pictures, which hold alpha and the colour profile apart from the pixels."""
    target = usable_device(device)
    offered = None if model is None else load_model(model)
    fast = bool(FAST.check(fast))
    return decode_any(streams, numbered_method, target, backend, offered, max_pixels, fast)


def decode(
    streams: Streams,
    *,
    device: DeviceLike = None,
    backend: str = "auto",
    model: PathLike | Model | None = None,
    max_pixels: int | None = None,
    fast: bool = False,
) -> list[Tensor]:
    """Decompress streams, which may mix methods, options and sizes.

    Args:
        streams: One stream, or any number.
        device: Where it works, and where the images go. By default the CPU.
        backend: "auto", "torch", "numba" or "triton". All give the same bytes and pixels.
        model: The model that a stream was encoded with, if that was your own. A stream finds a bundled one by itself.
        max_pixels: Replaces the limit of 500 million pixels for an image.
        fast: Use the light filter on every stream of format 3, whichever it asks for. Other streams decode as usual.

    Returns:
        A uint8 (C, H, W) tensor for each stream, with alpha as the last channel. A lossless stream gives its samples in
        their own type, and a palette image's indices.

    Raises:
        StreamError: A stream is damaged, or of a newer format.
        ModelError: A stream needs a model that was not given.
        LimitError: A stream is over the pixel limit.
        DeviceError: The device or the backend is not available.

    Example:
        >>> [image] = smvq_torch.decode(smvq_torch.encode(torch.rand(3, 32, 48)))
        >>> image.shape, image.dtype
        (torch.Size([3, 32, 48]), torch.uint8)
    """
    pictures = decode_pictures(streams, device=device, backend=backend, model=model, max_pixels=max_pixels, fast=fast)
    return [picture.tensor() for picture in pictures]
