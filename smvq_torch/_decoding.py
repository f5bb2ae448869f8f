"""Hands each stream of a list to a codec of its own method, options and model."""

from __future__ import annotations  # or each call would evaluate those of its inner functions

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
GroupDecoder = Callable[[Sequence[Stream]], list[R]]  # decodes streams that share a method, options and a model


class RegistryEntry(MethodOptions, Protocol):
    """A codec's entry in the registry, through which it finds the other methods without importing them."""

    def codec_class(self) -> Any:
        """Return the method's subclass of `Codec`."""

    def uses_added(self, options: Options) -> bool:
        """Whether an option that the method gained in format 4 differs from its default."""

    def sibling(self, number: int) -> RegistryEntry:
        """Return the entry of the method that has this number in a stream."""


def _model_of(stream: Stream, offered: Model | None) -> Model:
    """Return the model that a stream names, which is the offered one or a bundled one."""
    if offered is not None and stream.model in (offered.hash, offered.full_hash):
        return offered
    found = find_bundled(stream.model)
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
    """Decode streams in groups that share a method, options and a model. An error names the stream that caused it."""
    alone = isinstance(streams, bytes | bytearray | memoryview | str) or not isinstance(streams, Iterable)
    items: list[object] = [streams] if alone else list(streams)

    def naming(number: int) -> contextlib.AbstractContextManager[None]:
        return named(f"stream {number}") if len(items) > 1 else contextlib.nullcontext()

    groups: dict[tuple[int, tuple[int, ...], bytes], dict[int, Stream]] = {}
    for number, data in enumerate(items):
        with naming(number):
            stream = _unpacked(data, max_pixels)
        group = groups.setdefault((stream.method, stream.options, stream.model), {})
        group[number] = stream
    pictures: dict[int, R] = {}
    for group in groups.values():
        first = min(group)
        with naming(first):
            decode = decoder_of(group[first])
        try:
            decoded = decode(list(group.values()))
        except StreamError:
            if len(items) > 1:
                for number, stream in group.items():  # decode each alone, to find the damaged one
                    with naming(number):
                        decode([stream])
            raise
        pictures.update(zip(group, decoded, strict=True))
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
        method = method_of(stream.method)
        model = _model_of(stream, offered)
        return _decoder(method, stream.options, model, backend, device, fast)

    return decode_mixed(streams, decoder_of, max_pixels)


@cached
def _decoder(
    method: RegistryEntry, numbers: tuple[int, ...], model: Model, backend: str, device: torch.device, fast: bool
) -> GroupDecoder[Picture]:
    """Return a codec's `decode_own`, cached because making a codec takes as long as decoding a small picture."""
    codec_class = method.codec_class()
    stored = method.from_numbers(numbers)
    try:
        options = codec_class.decoding_options(stored, model, fast)
        codec = codec_class(method, options, model, backend, None)  # `_unpacked` has applied the pixel limit
    except OptionError as error:
        raise StreamError(f"damaged stream: {error}") from None
    if device != CPU:
        codec = codec.to(device)
    return codec.decode_own
