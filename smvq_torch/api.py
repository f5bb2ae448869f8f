"""`encode`, `decode` and `create_codec`."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from smvq_torch.codec import Codec, decode_any
from smvq_torch.decoding import Streams
from smvq_torch.files import PathLike
from smvq_torch.images.batch import Images
from smvq_torch.images.picture import Picture
from smvq_torch.models.store import Model, load_model
from smvq_torch.options import KEEP_METADATA
from smvq_torch.registry import DEFAULT_METHOD, find_method, numbered_method
from smvq_torch.runtime.devices.backends import check_backend
from smvq_torch.runtime.devices.choice import DeviceLike, usable_device


def create_codec(
    method: str = DEFAULT_METHOD,
    *,
    device: DeviceLike = None,
    backend: str = "auto",
    model: PathLike | Model | None = None,
    max_pixels: int | None = None,
    keep_metadata: bool = False,
    **options: Any,
) -> Codec[Any]:
    """An `nn.Module` for one method. `smvq methods` lists each method's options.

    `backend` is auto, torch, numba or triton. `model` is the path of a trained model, in place of the bundled one.
    `max_pixels` replaces the limit of 500 million pixels for an image. With `keep_metadata`, streams hold the EXIF,
    XMP and text of files and PIL images.
    """
    entry, target = find_method(method), usable_device(device)
    check_backend(backend, target)
    loaded = None if model is None else load_model(model)
    codec = entry.codec_class()(entry, entry.check(options), loaded, backend, max_pixels)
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
    **options: Any,
) -> list[bytes]:
    """A stream for each image. The bytes do not depend on the device, the backend or the rest of the batch.

    Pass one (N, C, H, W) tensor, or a list of PIL images, (C, H, W) tensors and (H, W) or (H, W, C) NumPy arrays, whose
    sizes may differ. Floats run from 0 to 1; otherwise use uint8. With 2 or 4 channels the last is alpha, which is kept
    without loss. The method "lossless" also takes uint16, int16 and any number of channels. Without `device`, tensors
    on a CUDA GPU are encoded there. The other arguments are those of `create_codec`.
    """
    first = images[0] if isinstance(images, Sequence) and images else images
    if device is None and backend != "numba" and isinstance(first, Tensor) and first.is_cuda:
        device = first.device
    options |= {"model": model, "max_pixels": max_pixels, "keep_metadata": keep_metadata}
    return create_codec(method, device=device, backend=backend, **options).encode(images)


def decode_pictures(
    streams: Streams,
    *,
    device: DeviceLike = None,
    backend: str = "auto",
    model: PathLike | Model | None = None,
    max_pixels: int | None = None,
) -> list[Picture]:
    """`decode`, with alpha apart and the colour profile beside the pixels."""
    target, offered = usable_device(device), None if model is None else load_model(model)
    return decode_any(streams, numbered_method, target, backend, offered, max_pixels)


def decode(
    streams: Streams,
    *,
    device: DeviceLike = None,
    backend: str = "auto",
    model: PathLike | Model | None = None,
    max_pixels: int | None = None,
) -> list[Tensor]:
    """A uint8 (C, H, W) tensor on `device` for each stream. Streams may mix methods, options and sizes.

    A stream finds its bundled model by itself. One that was encoded with your own model needs it as `model`.
    A lossless stream gives its samples in their own type, and a palette image's indices.
    """
    pictures = decode_pictures(streams, device=device, backend=backend, model=model, max_pixels=max_pixels)
    return [picture.tensor() for picture in pictures]
