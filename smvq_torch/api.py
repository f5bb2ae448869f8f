"""`encode`, `decode` and `create_codec`."""

import contextlib
from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor

from smvq_torch.backends import DeviceLike, check_backend, usable_device
from smvq_torch.bitstream import container
from smvq_torch.bitstream.container import Stream
from smvq_torch.codec import Codec, Streams
from smvq_torch.errors import ModelError, OptionError, StreamError, named
from smvq_torch.files import PathLike
from smvq_torch.images.batch import Images
from smvq_torch.images.picture import Picture
from smvq_torch.methods.registry import DEFAULT_METHOD, find_method, numbered_method
from smvq_torch.models.store import Model, find_bundled, load_model


def create_codec(
    method: str = DEFAULT_METHOD,
    *,
    device: DeviceLike = None,
    backend: str = "auto",
    model: PathLike | Model | None = None,
    max_pixels: int | None = None,
    **options: Any,
) -> Codec:
    """An `nn.Module` for one method. `smvq methods` lists each method's options.

    `backend` is auto, torch or numba. `model` is the path of a trained model, in place of the bundled one.
    `max_pixels` replaces the limit of 500 million pixels for an image.
    """
    entry, target = find_method(method), usable_device(device)
    check_backend(backend, target)
    loaded = None if model is None else load_model(model)
    codec = entry.codec_class()(entry, entry.check(options), loaded, backend, max_pixels)
    return codec if target.type == "cpu" else codec.to(target)


def encode(
    images: Images,
    method: str = DEFAULT_METHOD,
    *,
    device: DeviceLike = None,
    backend: str = "auto",
    model: PathLike | Model | None = None,
    max_pixels: int | None = None,
    **options: Any,
) -> list[bytes]:
    """A stream for each image. The bytes do not depend on the device, the backend or the rest of the batch.

    Pass one (N, C, H, W) tensor, or a list of PIL images and (C, H, W) tensors, whose sizes may differ. Floats run
    from 0 to 1; otherwise use uint8. With 2 or 4 channels the last is alpha, which is kept without loss. Without
    `device`, tensors on a GPU are encoded there. The other arguments are those of `create_codec`.
    """
    first = images[0] if isinstance(images, Sequence) and images else images
    if device is None and backend != "numba" and isinstance(first, Tensor) and first.is_cuda:
        device = first.device
    return create_codec(method, device=device, backend=backend, model=model, max_pixels=max_pixels, **options).encode(
        images
    )


def _model_of(stream: Stream, offered: Model | None) -> Model:
    found = offered if offered is not None and offered.hash == stream.model else find_bundled(stream.model)
    if found is None:
        other = f", and {offered.name} is model {offered.hash.hex()}" if offered else ""
        raise ModelError(
            f"the stream needs model {stream.model.hex()}, which is not bundled{other}; "
            "pass the model that it was encoded with as model= (--model)"
        )
    return found


def _decoder(stream: Stream, offered: Model | None, backend: str) -> Codec:
    method = numbered_method(stream.method)
    try:
        codec = method.codec_class()(
            method, method.from_numbers(stream.options), _model_of(stream, offered), backend, None
        )
    except OptionError as error:
        raise StreamError(f"damaged stream: {error}") from None
    return codec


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
    check_backend(backend, target)
    alone = isinstance(streams, bytes | bytearray | memoryview | str) or not isinstance(streams, Iterable)
    items: list[Any] = [streams] if alone else list(streams)

    def naming(number: int) -> contextlib.AbstractContextManager[None]:
        return named(f"stream {number}") if len(items) > 1 else contextlib.nullcontext()

    groups: dict[tuple[Any, ...], dict[int, Stream]] = {}
    for number, data in enumerate(items):
        with naming(number):
            if not isinstance(data, bytes | bytearray | memoryview):
                raise StreamError(f"a stream is bytes, not {type(data).__name__}; for a file, pass its contents")
            stream = container.unpack(bytes(data))
            container.check_size(stream.width, stream.height, max_pixels)
        groups.setdefault((stream.method, stream.options, stream.model), {})[number] = stream
    pictures: dict[int, Picture] = {}
    for group in groups.values():
        with naming(min(group)):
            codec = _decoder(group[min(group)], offered, backend)
            codec = codec if target.type == "cpu" else codec.to(target)
        try:
            pictures.update(zip(group, codec.decode_own(list(group.values())), strict=True))
        except StreamError:
            for number, stream in group.items() if len(items) > 1 else ():  # find the one to blame
                with naming(number):
                    codec.decode_own([stream])
            raise
    return [pictures[number] for number in range(len(items))]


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
    """
    pictures = decode_pictures(streams, device=device, backend=backend, model=model, max_pixels=max_pixels)
    return [picture.tensor() for picture in pictures]
