"""Hands each stream of a list to a codec of its own method, options and model."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol, TypeVar

import torch

from smvq_torch._runtime.backends import check_backend
from smvq_torch._runtime.devices.choice import CPU
from smvq_torch._runtime.memory.cache import cached
from smvq_torch.bitstream import container
from smvq_torch.bitstream.container import Stream
from smvq_torch.errors import ModelError, OptionError, StreamError, named
from smvq_torch.images.picture import Picture
from smvq_torch.models.store import Model, find_bundled
from smvq_torch.options import MethodOptions, Options

Streams = bytes | Iterable[bytes]
R = TypeVar("R")
GroupDecoder = Callable[[Sequence[Stream]], list[R]]  # of streams that share a method, options and a model


class RegistryEntry(MethodOptions, Protocol):
    """A codec's entry in the registry, through which it finds the other methods without importing them."""

    def codec_class(self) -> Any:
        """A subclass of `Codec`."""

    def uses_added(self, options: Options) -> bool: ...

    def sibling(self, number: int) -> "RegistryEntry": ...


def _model_of(stream: Stream, offered: Model | None) -> Model:
    found = (
        offered
        if offered is not None and stream.model in (offered.hash, offered.full_hash)
        else find_bundled(stream.model)
    )
    if found is None:
        other = f", and {offered.name} is model {offered.hash.hex()}" if offered else ""
        raise ModelError(
            f"the stream needs model {stream.model.hex()}, which is not bundled{other}; "
            "pass the model that it was encoded with as model= (--model)"
        )
    return found


def _unpacked(data: object, max_pixels: int | None) -> Stream:
    if not isinstance(data, bytes | bytearray | memoryview):
        raise StreamError(f"a stream is bytes, not {type(data).__name__}; for a file, pass its contents")
    stream = container.unpack(bytes(data))
    container.check_stream_size(stream, max_pixels)
    return stream


def decode_mixed(streams: Streams, decoder_of: Callable[[Stream], GroupDecoder[R]], max_pixels: int | None) -> list[R]:
    """Streams that are alike go through one decoder together. An error names the stream that caused it."""
    alone = isinstance(streams, bytes | bytearray | memoryview | str) or not isinstance(streams, Iterable)
    items: list[object] = [streams] if alone else list(streams)

    def naming(number: int) -> contextlib.AbstractContextManager[None]:
        return named(f"stream {number}") if len(items) > 1 else contextlib.nullcontext()

    groups: dict[tuple[int, tuple[int, ...], bytes], dict[int, Stream]] = {}
    for number, data in enumerate(items):
        with naming(number):
            stream = _unpacked(data, max_pixels)
        groups.setdefault((stream.method, stream.options, stream.model), {})[number] = stream
    pictures: dict[int, R] = {}
    for group in groups.values():
        with naming(min(group)):
            decode = decoder_of(group[min(group)])
        try:
            pictures.update(zip(group, decode(list(group.values())), strict=True))
        except StreamError:
            for number, stream in group.items() if len(items) > 1 else ():  # find the one to blame
                with naming(number):
                    decode([stream])
            raise
    return [pictures[number] for number in range(len(items))]


def decode_any(
    streams: Streams,
    method_of: Callable[[int], RegistryEntry],
    device: torch.device,
    backend: str,
    offered: Model | None,
    max_pixels: int | None,
    fast: bool = False,
) -> list[Picture]:
    """Decode each stream with a codec of its own method, options and model."""
    check_backend(backend, device)

    def decoder_of(stream: Stream) -> GroupDecoder[Picture]:
        return _decoder(method_of(stream.method), stream.options, _model_of(stream, offered), backend, device, fast)

    return decode_mixed(streams, decoder_of, max_pixels)


@cached
def _decoder(
    method: RegistryEntry, numbers: tuple[int, ...], model: Model, backend: str, device: torch.device, fast: bool
) -> GroupDecoder[Picture]:
    """Making a codec takes as long as decoding a small picture."""
    codec_class = method.codec_class()
    options = method.from_numbers(numbers)
    try:
        codec = codec_class(method, codec_class.decoding_options(options, model, fast), model, backend, None)
    except OptionError as error:
        raise StreamError(f"damaged stream: {error}") from None
    return (codec if device == CPU else codec.to(device)).decode_own
