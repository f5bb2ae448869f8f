"""`Codec`, the base of every method. It turns images into batches of pictures, and a method's codes into streams."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Generic, Protocol, Self, SupportsIndex, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from smvq_torch._alpha import decode_alpha, with_alpha
from smvq_torch._decoding import RegistryEntry, Streams, decode_any
from smvq_torch._index_methods import index_method
from smvq_torch._runtime.backends import check_backend, resolve_backend
from smvq_torch._runtime.devices.batching import halving, split_by_area
from smvq_torch._runtime.devices.choice import CPU, usable_device, working_device
from smvq_torch._runtime.limits import pixel_limit
from smvq_torch._runtime.loading import load
from smvq_torch._runtime.triton.trial import Trial
from smvq_torch.bitstream import container
from smvq_torch.bitstream.container import Stream
from smvq_torch.errors import SmvqWarning, StreamError
from smvq_torch.images.batch import Images, as_pictures
from smvq_torch.images.picture import Picture
from smvq_torch.models.store import Model, parse_model
from smvq_torch.options import Options
from smvq_torch.symbols import Symbols

Codes = tuple[bytes, ...]
IDLE_STATE_BYTES = 4  # a rANS code's state takes five bytes, and on average this many of them carry no symbol
_FULL_HASH_FORMAT = 4  # from this format on, a stream names its model by `full_hash`


class Kernels(Protocol):
    """The part of a backend that `Codec` itself uses, in every family of methods."""

    @property
    def device(self) -> torch.device: ...

    @property
    def batch_pixels(self) -> int:
        """The most pixels that the backend takes in one batch."""


K = TypeVar("K", bound=Kernels)


class Codec(nn.Module, Generic[K]):
    """A method with its options and model. Make one with `create_codec`, and move it with `.to(device)`.

    A published method's codec also has the methods on indices, such as `symbols`: see `Published`.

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
    fallback: ClassVar[str] = "torch"  # the backend that `auto` takes on a GPU where Triton cannot run

    # `Published` overrides these. On any other codec they raise an OptionError.
    symbols: ClassVar[Callable[..., list[Symbols]]] = index_method("symbols")
    read: ClassVar[Callable[..., list[Symbols]]] = index_method("read")
    write: ClassVar[Callable[..., list[bytes]]] = index_method("write")
    from_indices: ClassVar[Callable[..., Symbols]] = index_method("from_indices")
    from_ranks: ClassVar[Callable[..., Symbols]] = index_method("from_ranks")
    state_codebook: ClassVar[Callable[..., Tensor]] = index_method("state_codebook")

    def __init__(
        self, method: RegistryEntry, given: Options, model: Model | None, backend: str, max_pixels: int | None
    ) -> None:
        super().__init__()
        pixel_limit(max_pixels)  # raises if it is out of range
        check_backend(backend, CPU)
        self.method = method
        self.backend = backend
        self.max_pixels = max_pixels
        self._given = given
        self.register_buffer("anchor", torch.empty(0, dtype=torch.uint8, device=CPU), persistent=False)  # follows `.to`
        self._use(model)

    def _use(self, model: Model | None) -> None:
        """Adopt a model, or with None the method's own, and settle the options for it."""
        options = self.method.defaults | self._given
        self.model, self.options = self.resolve_options(options, self._given, model)
        self._numbers = self.method.to_numbers(self.options)

    def resolve_options(self, options: Options, given: Options, model: Model | None) -> tuple[Model, Options]:
        """Choose the model, check the options against it and each other, and fill in those that follow from it."""
        raise NotImplementedError

    @classmethod
    def decoding_options(cls, stored: Options, model: Model, fast: bool) -> Options:
        """Return the options for decoding a stream that records `stored`. `fast` is the argument of `decode`."""
        return stored

    def kernels_named(self, name: str, device: torch.device) -> K:
        """Return the kernels of a backend. numba's run on the CPU, also where they stand in for a GPU's."""
        kernels_class = load(self.backends[name])
        return kernels_class(CPU if name == "numba" else device)

    def kernels(self) -> K:
        """Return this family's kernels for the codec's backend and device."""
        device = self.device
        name = resolve_backend(self.backend, device, self.trial, self.fallback)
        return self.kernels_named(name, working_device(device))

    def trial(self) -> Trial:
        """Return the work on which Triton must give the CPU's answers, before `kernels` trusts it on a GPU."""
        raise NotImplementedError

    def encode_batch(self, backend: K, pictures: Sequence[Picture], frames: Sequence[Stream]) -> list[bytes]:
        """Return each picture's stream, which is its frame packed with its codes."""
        raise NotImplementedError

    def decode_batch(self, backend: K, streams: Sequence[Stream]) -> list[Tensor]:
        raise NotImplementedError

    def probabilities(self, backend: K, pixels: Tensor, stream: Stream) -> np.ndarray:
        """Return the probability of each symbol in the codes of `stream`, which was made from `pixels`."""
        raise NotImplementedError

    def symbol_bytes(self, stream: Stream) -> int:
        """Count the stream's bytes that stand for the symbols that `probabilities` lists."""
        overhead = IDLE_STATE_BYTES if self.options.get("entropy", "rans") == "rans" else 0
        return sum(len(code) - overhead for code in stream.codes)

    @property
    def given_options(self) -> Options:
        """The options that the user gave, without those that were left at their defaults."""
        return self._given

    @property
    def stream_version(self) -> int:
        return 1

    @property
    def model_hash(self) -> bytes:
        """The four bytes by which this codec's streams name its model."""
        return self.model.full_hash if self.stream_version >= _FULL_HASH_FORMAT else self.model.hash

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
        streams = []
        with torch.inference_mode():  # small operations are a tenth quicker, and only bytes come out
            for batch in split_by_area(pictures, lambda picture: picture.area, backend.batch_pixels):
                streams += halving(encode, batch, backend.device)
        for picture, stream in zip(pictures, streams, strict=True):
            if not picture.name:  # whoever read the picture asks for its notices
                continue
            for notice in self.notices(picture, stream):
                warnings.warn(f"{picture.name}: {notice}", SmvqWarning, stacklevel=2)
        return streams

    def notices(self, picture: Picture, stream: bytes) -> list[str]:
        """List what coding did to the picture, beyond the error that its options allow."""
        return []

    def is_exact(self, stream: bytes) -> bool:
        """Whether one of this codec's streams promises the very samples that it was made from."""
        return False

    def _frame(self, picture: Picture) -> Stream:
        """Return a picture's frame, which is its stream without the codes."""
        channels, height, width = picture.pixels.shape
        metadata = picture.metadata if self.keep_metadata else picture.metadata.public()
        if self.stream_version == 1 and metadata.colour and metadata.is_srgb():
            # Format 1 leaves out tags that only say sRGB, so that its streams keep the bytes of earlier releases.
            metadata = metadata._replace(colour=())
        frame = Stream(
            method=self.method.number,
            options=self._numbers,
            width=width,
            height=height,
            channels=channels,
            model=self.model_hash,
            codes=(),
            profile=picture.profile,
            version=self.stream_version,
            metadata=metadata,
        )
        return frame if picture.alpha is None else with_alpha(frame, picture.alpha)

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
        """Decode streams to pictures, which hold alpha and the colour profile apart from the pixels."""
        return decode_any(streams, self.method.sibling, self.device, self.backend, self.model, self.max_pixels)

    def decode_own(self, streams: Sequence[Stream]) -> list[Picture]:
        """Decode streams whose method, options and model are this codec's, and whose sizes have been checked."""
        backend = self.kernels()
        device = self.device

        def picture_of(pixels: Tensor, stream: Stream) -> Picture:
            moved = pixels if device == CPU else pixels.to(device)  # even an idle `to` is slow from a cold cache
            return Picture(moved, decode_alpha(stream, device), stream.profile, metadata=stream.metadata)

        def decode(batch: Sequence[Stream]) -> list[Picture]:
            decoded = self.decode_batch(backend, batch)
            return [picture_of(pixels, stream) for pixels, stream in zip(decoded, batch, strict=True)]

        if any(stream.sampling for stream in streams):
            raise StreamError(f"damaged stream: {self.method.name} has no samples but 8-bit grey and RGB")
        pictures = []
        for batch in split_by_area(streams, lambda stream: stream.width * stream.height, backend.batch_pixels):
            pictures += halving(decode, batch, backend.device)
        return pictures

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

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        """A pickle calls `create_codec` and then restores the attributes, so it names no codec's class or module."""
        if type(self) is not self.method.codec_class():  # a user's subclass, which `create_codec` would not make
            return super().__reduce_ex__(protocol)
        create = partial(load("api:create_codec"), self.method.name, model=self.model, **self._given)
        state = {name: value for name, value in self.__getstate__().items() if name != "method"}
        return create, (), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore the attributes, and add the options that the method has gained since the codec was pickled."""
        super().__setstate__(state)
        self.options = self.method.defaults | self.options

    def get_extra_state(self) -> Tensor:
        """Return the model for a state dict, as the bytes of its file."""
        return torch.frombuffer(bytearray(self.model.to_bytes()), dtype=torch.uint8)

    def set_extra_state(self, state: Tensor) -> None:
        self._use(parse_model(state.cpu().numpy().tobytes(), "the state dict's model"))

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.options.items() if value is not None)


def packed(frame: Stream, codes: Codes) -> bytes:
    """Return the bytes of the stream that has this frame and these codes."""
    return container.pack(frame._replace(codes=codes))


def expect_codes(stream: Stream, count: int, least_bits: float) -> None:
    """Raise unless a stream has `count` codes, of at least `least_bits` in all.

    No picture of the stream's size takes fewer bits, so a short stream cannot make us allocate a large picture.
    """
    if 8 * sum(map(len, stream.codes)) < least_bits:
        raise StreamError("damaged stream: the payload is too short for a picture of its size")
    if len(stream.codes) != count:
        raise StreamError(f"damaged stream: it has {len(stream.codes)} coded chunks, and should have {count}")
