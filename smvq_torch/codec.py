"""`Codec`, the base of every method. It turns images into batches of pictures, and a method's codes into streams."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from smvq_torch._decoding import Decoder, Streams, decode_mixed, model_of
from smvq_torch._index_methods import IndexMethods
from smvq_torch._runtime.backends import check_backend, resolve_backend
from smvq_torch._runtime.devices.batching import batches, halving
from smvq_torch._runtime.devices.choice import CPU, usable_device, working_device
from smvq_torch._runtime.limits import pixel_limit
from smvq_torch._runtime.loading import load
from smvq_torch._runtime.memory.cache import cached
from smvq_torch._runtime.triton.trial import Trial
from smvq_torch.bitstream import container
from smvq_torch.bitstream.container import Stream
from smvq_torch.errors import OptionError, SmvqWarning, StreamError
from smvq_torch.images.batch import Images, as_pictures
from smvq_torch.images.pattern import pattern
from smvq_torch.images.picture import Picture
from smvq_torch.lossless import pack_samples, unpack_samples
from smvq_torch.lossless.run_length import pack_alpha, unpack_alpha
from smvq_torch.models.store import Model, parse_model
from smvq_torch.options import MethodOptions, Options
from smvq_torch.side_match.schedule import Size

Codes = tuple[bytes, ...]
IDLE_STATE_BYTES = 4  # of the five in a rANS code's state, as many stand for no symbol, on average


class Kernels(Protocol):
    """What every family's backends have in common."""

    @property
    def device(self) -> torch.device: ...

    @property
    def batch_pixels(self) -> int:
        """How many pixels it takes on at once."""


class RegistryEntry(MethodOptions, Protocol):
    """A codec's entry in the registry, through which it finds the other methods without importing them."""

    def codec_class(self) -> type["Codec[Any]"]: ...

    def uses_added(self, options: Options) -> bool: ...

    def sibling(self, number: int) -> "RegistryEntry": ...


K = TypeVar("K", bound=Kernels)


class Codec(IndexMethods, nn.Module, Generic[K]):
    """A method with its options and model. Make one with `create_codec`, and move it with `.to(device)`.

    Attributes:
        options: The value of each of the method's options.
        model: Its `Model`, which its state dict holds too.
        codebook: Of a published method: uint8 (N, b, b), a copy of the grey or luma super codebook.
        predictor: Of `nn-smvq`: a copy of luma's. Assign any module or function `(above, left) -> standard
            deviations` to change the model.

    Example:
        >>> codec = smvq_torch.create_codec("smvq")
        >>> codec(torch.rand(2, 1, 16, 16))[0].shape
        torch.Size([1, 16, 16])
    """

    anchor: Tensor
    method: RegistryEntry
    exact: ClassVar[bool] = False  # whether it takes any samples, and not only 8-bit grey and RGB
    keep_metadata = False  # whether streams hold EXIF, XMP and text
    backends: ClassVar[Mapping[str, str]]  # the class of each backend's kernels, as `load` takes it
    trial_batches: ClassVar[Sequence[Sequence[Size]]] = ()  # sizes that reach each of its Triton kernels, if it has any
    fallback: ClassVar[str] = "torch"  # the backend that `auto` takes on a GPU where Triton cannot run

    def __init__(
        self, method: RegistryEntry, given: Options, model: Model | None, backend: str, max_pixels: int | None
    ) -> None:
        super().__init__()
        pixel_limit(max_pixels)
        check_backend(backend, CPU)
        self.method, self.backend, self.max_pixels, self._given = method, backend, max_pixels, given
        self.register_buffer("anchor", torch.empty(0, dtype=torch.uint8, device=CPU), persistent=False)  # follows `.to`
        self._use(model)

    def _use(self, model: Model | None) -> None:
        self.model, self.options = self.resolve_options(self.method.defaults | self._given, self._given, model)
        self._numbers = self.method.to_numbers(self.options)

    def resolve_options(self, options: Options, given: Options, model: Model | None) -> tuple[Model, Options]:
        """Choose the model, check the options against it and each other, and fill in those that follow from it."""
        raise NotImplementedError

    @classmethod
    def decoding_options(cls, stored: Options, model: Model, fast: bool) -> Options:
        """The options with which to read a stream that has these. `fast` is that of `decode`."""
        return stored

    def kernels_named(self, name: str, device: torch.device) -> K:
        """numba's run on the CPU, also where they stand in for a GPU's."""
        return load(self.backends[name])(CPU if name == "numba" else device)

    def kernels(self) -> K:
        """This family's kernels, for the codec's backend and device."""
        device = self.device
        name = resolve_backend(self.backend, device, self.trial if self.trial_batches else None, self.fallback)
        return self.kernels_named(name, working_device(device))

    def trial(self) -> Trial:
        def answers(name: str, device: torch.device) -> Iterator[object]:
            return self.trial_answers(self.kernels_named(name, device))

        subject = self.method.number, self._numbers, self.model_hash, repr(self.trial_batches)
        return Trial(subject, partial(answers, "triton", working_device(self.device)), partial(answers, "torch", CPU))

    def trial_answers(self, backend: K) -> Iterator[object]:
        """Every other picture of a batch is grey."""
        for sizes in self.trial_batches:
            pictures = [Picture(pattern(*size)[: 1 if number % 2 else 3]) for number, size in enumerate(sizes)]
            streams = self.encode_batch(backend, pictures, [self._frame(picture) for picture in pictures])
            yield streams
            yield self.decode_batch(backend, [container.unpack(data) for data in streams])

    def encode_batch(self, backend: K, pictures: Sequence[Picture], frames: Sequence[Stream]) -> list[bytes]:
        """Each picture's stream: its frame, packed with its codes."""
        raise NotImplementedError

    def decode_batch(self, backend: K, streams: Sequence[Stream]) -> list[Tensor]:
        raise NotImplementedError

    def probabilities(self, backend: K, pixels: Tensor, stream: Stream) -> np.ndarray:
        """The probability of each symbol in the codes of `stream`, which was made from `pixels`."""
        raise NotImplementedError

    def symbol_bytes(self, stream: Stream) -> int:
        """How many of the stream's bytes stand for the symbols that `probabilities` lists."""
        overhead = IDLE_STATE_BYTES if self.options.get("entropy", "rans") == "rans" else 0
        return sum(len(code) - overhead for code in stream.codes)

    @property
    def given_options(self) -> Options:
        """Those that were not left at their defaults."""
        return self._given

    @property
    def stream_version(self) -> int:
        return 1

    @property
    def model_hash(self) -> bytes:
        """As its streams name the model."""
        return self.model.full_hash if self.stream_version >= 4 else self.model.hash

    @property
    def device(self) -> torch.device:
        return self.anchor.device

    def to(self, *arguments: Any, **keywords: Any) -> Self:
        device = keywords.get("device", arguments[0] if arguments else None)
        if isinstance(device, str | int | torch.device):
            usable_device(device)
        return super().to(*arguments, **keywords)

    def encode(self, images: Images) -> list[bytes]:
        """Compress images.

        Args:
            images: As for `smvq_torch.encode`.

        Returns:
            A stream for each.

        Raises:
            ImageError: An image has a wrong shape, type or range.
            LimitError: An image is over the pixel limit.
        """
        backend = self.kernels()

        def encode(pictures: Sequence[Picture]) -> list[bytes]:
            return self.encode_batch(backend, pictures, [self._frame(picture) for picture in pictures])

        pictures = as_pictures(images, self.max_pixels, exact=self.exact)
        parts = batches(pictures, lambda picture: picture.area, backend.batch_pixels)
        with torch.inference_mode():  # small operations are a tenth quicker, and only bytes come out
            streams = [stream for batch in parts for stream in halving(encode, batch, backend.device)]
        for picture, stream in zip(pictures, streams, strict=True):
            for notice in self.notices(picture, stream) if picture.name else ():
                warnings.warn(f"{picture.name}: {notice}", SmvqWarning, stacklevel=2)
        return streams

    def notices(self, picture: Picture, stream: bytes) -> list[str]:
        """What coding the picture did to it, beyond the error that its options allow."""
        return []

    def is_exact(self, stream: bytes) -> bool:
        """Whether one of this codec's streams promises the very samples that it was made from."""
        return False

    def _frame(self, picture: Picture) -> Stream:
        channels, height, width = picture.pixels.shape
        alpha, sampled = (None, False) if picture.alpha is None else _alpha_code(picture.alpha, self.stream_version)
        metadata = picture.metadata if self.keep_metadata else picture.metadata.public()
        if self.stream_version == 1 and metadata.colour and metadata.is_srgb():  # which keeps such streams' bytes
            metadata = metadata._replace(colour=())
        return Stream(
            self.method.number,
            self._numbers,
            width,
            height,
            channels,
            self.model_hash,
            (),
            alpha,
            picture.profile,
            self.stream_version,
            sampled,
            metadata=metadata,
        )

    def decode(self, streams: Streams) -> list[Tensor]:
        """Decompress streams, of this method and these options or of any others.

        Args:
            streams: One stream, or any number.

        Returns:
            A (C, H, W) tensor for each, on this codec's device.

        Raises:
            SmvqError: Any error of `smvq_torch.decode`.
        """
        return [picture.tensor() for picture in self.decode_pictures(streams)]

    def decode_pictures(self, streams: Streams) -> list[Picture]:
        """`decode`, with alpha apart and the colour profile beside the pixels."""
        return decode_any(streams, self.method.sibling, self.device, self.backend, self.model, self.max_pixels)

    def decode_own(self, streams: Sequence[Stream]) -> list[Picture]:
        """Decode streams whose method, options and model are this codec's, and whose sizes have been checked."""
        backend, device = self.kernels(), self.device

        def picture_of(pixels: Tensor, stream: Stream) -> Picture:
            moved = pixels if device == CPU else pixels.to(device)  # even an idle `to` is slow from a cold cache
            return Picture(moved, self._alpha(stream), stream.profile, (), stream.metadata)

        def decode(batch: Sequence[Stream]) -> list[Picture]:
            return [picture_of(*pair) for pair in zip(self.decode_batch(backend, batch), batch, strict=True)]

        if any(stream.sampling for stream in streams):
            raise StreamError(f"damaged stream: {self.method.name} has no samples but 8-bit grey and RGB")
        parts = batches(streams, lambda stream: stream.width * stream.height, backend.batch_pixels)
        return [picture for batch in parts for picture in halving(decode, batch, backend.device)]

    def _alpha(self, stream: Stream) -> Tensor | None:
        if stream.alpha is None:
            return None
        if stream.sampled_alpha:
            [alpha] = unpack_samples([(stream.alpha, (1, stream.height, stream.width), np.uint8)])
        else:
            alpha = unpack_alpha(stream.alpha, stream.height, stream.width)[None]
        return torch.from_numpy(alpha).to(self.device)

    def forward(self, images: Images) -> list[Tensor]:
        """Encode images to real streams, and decode those. There is no gradient: `nn.RoundTrip` has one.

        Args:
            images: As for `smvq_torch.encode`.

        Returns:
            A uint8 (C, H, W) tensor for each.

        Raises:
            ImageError: An image has a wrong shape, type or range.
            LimitError: An image is over the pixel limit.
        """
        return self.decode(self.encode(images))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A codec that an earlier release pickled lacks the options that its method has gained."""
        super().__setstate__(state)
        self.options = self.method.defaults | self.options

    def get_extra_state(self) -> Tensor:
        """A state dict holds the model, as the bytes of its file."""
        return torch.frombuffer(bytearray(self.model.to_bytes()), dtype=torch.uint8)

    def set_extra_state(self, state: Tensor) -> None:
        self._use(parse_model(state.cpu().numpy().tobytes(), "the state dict's model"))

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.options.items() if value is not None)


def _alpha_code(alpha: Tensor, version: int) -> tuple[bytes, bool]:
    """The shorter of those that the format has, and whether that is `lossless`'s."""
    samples = alpha.cpu().numpy()
    codes = [pack_alpha(samples[0]), *(pack_samples([samples]) if version > 1 else ())]
    shortest = min(codes, key=len)
    return shortest, shortest is not codes[0]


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

    def decoder_of(stream: Stream) -> Decoder[Picture]:
        return _decoder(method_of(stream.method), stream.options, model_of(stream, offered), backend, device, fast)

    return decode_mixed(streams, decoder_of, max_pixels)


@cached
def _decoder(
    method: RegistryEntry, numbers: tuple[int, ...], model: Model, backend: str, device: torch.device, fast: bool
) -> Decoder[Picture]:
    """Making a codec takes as long as decoding a small picture."""
    codec_class, options = method.codec_class(), method.from_numbers(numbers)
    try:
        codec = codec_class(method, codec_class.decoding_options(options, model, fast), model, backend, None)
    except OptionError as error:
        raise StreamError(f"damaged stream: {error}") from None
    return (codec if device == CPU else codec.to(device)).decode_own


def packed(frame: Stream, codes: Codes) -> bytes:
    return container.pack(frame._replace(codes=codes))


def expect_codes(stream: Stream, count: int, least_bits: float) -> None:
    """`least_bits` is less than any picture of this size can take: a short stream cannot make us allocate for it."""
    if 8 * sum(map(len, stream.codes)) < least_bits:
        raise StreamError("damaged stream: the payload is too short for a picture of its size")
    if len(stream.codes) != count:
        raise StreamError(f"damaged stream: it has {len(stream.codes)} coded chunks, and should have {count}")
