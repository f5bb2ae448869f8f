"""The base of every method: image <-> picture <-> the method's codes <-> stream."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from smvq_torch.backends import Backend, check_backend, select_backend, usable_device
from smvq_torch.bitstream import container
from smvq_torch.bitstream.alpha import pack_alpha, unpack_alpha
from smvq_torch.bitstream.container import Stream
from smvq_torch.errors import DeviceError, StreamError
from smvq_torch.images.batch import Images, as_pictures
from smvq_torch.images.picture import Picture
from smvq_torch.models.store import Model, parse_model
from smvq_torch.options import Options

if TYPE_CHECKING:
    from smvq_torch.methods.registry import Method

T = TypeVar("T")
R = TypeVar("R")
Streams = bytes | Iterable[bytes]
Codes = tuple[bytes, ...]


def _batches(items: Sequence[T], area: Callable[[T], int], budget: int) -> Iterator[Sequence[T]]:
    start = total = 0
    for end, item in enumerate(items):
        total += area(item)
        if total > budget and end > start:
            yield items[start:end]
            start, total = end, area(item)
    if items:
        yield items[start:]


def _halving(function: Callable[[Sequence[T]], list[R]], items: Sequence[T]) -> list[R]:
    """When the device runs out of memory, halve the batch and try again."""
    try:
        return function(items)
    except (torch.OutOfMemoryError, MemoryError):
        pass  # leaving the handler frees the tensors that its traceback holds
    if torch.cuda.is_initialized():
        torch.cuda.empty_cache()
    if len(items) == 1:
        raise DeviceError("out of memory on a single image; use a device with more, such as the CPU")
    return _halving(function, items[: len(items) // 2]) + _halving(function, items[len(items) // 2 :])


class Codec(nn.Module):
    """A method with its options and model. Make one with `create_codec`, and move it with `.to(device)`."""

    anchor: Tensor

    def __init__(
        self, method: "Method", given: Options, model: Model | None, backend: str, max_pixels: int | None
    ) -> None:
        super().__init__()
        container.check_size(1, 1, max_pixels)
        check_backend(backend, torch.device("cpu"))
        self.method, self.backend, self.max_pixels, self._given = method, backend, max_pixels, given
        self.register_buffer("anchor", torch.empty(0, dtype=torch.uint8), persistent=False)  # follows `.to`
        self._use(model)

    def _use(self, model: Model | None) -> None:
        self.model, self.options = self.settle(self.method.defaults | self._given, self._given, model)
        self._numbers = self.method.to_numbers(self.options)

    def settle(self, options: Options, given: Options, model: Model | None) -> tuple[Model, Options]:
        """Choose the model, check the options against it and each other, and fill in those that follow from it."""
        raise NotImplementedError

    def encode_batch(self, backend: Backend, pictures: Sequence[Picture], frames: Sequence[Stream]) -> list[bytes]:
        """Each picture's stream: its frame, packed with its codes."""
        raise NotImplementedError

    def decode_batch(self, backend: Backend, streams: Sequence[Stream]) -> list[Tensor]:
        raise NotImplementedError

    def probabilities(self, backend: Backend, pixels: Tensor, stream: Stream) -> np.ndarray:
        """The probability of each symbol in the codes of `stream`, which was made from `pixels`."""
        raise NotImplementedError

    @property
    def code_overhead(self) -> int:
        """The bytes of each code that stand for no symbol, on average: four of rANS's five of state."""
        return 4 if self.options.get("entropy", "rans") == "rans" else 0

    @property
    def device(self) -> torch.device:
        return self.anchor.device

    def to(self, *arguments: Any, **keywords: Any) -> Self:
        device = keywords.get("device", arguments[0] if arguments else None)
        if isinstance(device, str | int | torch.device):
            usable_device(device)
        return super().to(*arguments, **keywords)

    def encode(self, images: Images) -> list[bytes]:
        """A stream for each image. `images` is as for `smvq_torch.encode`."""
        backend = select_backend(self.backend, self.device)

        def encode(pictures: Sequence[Picture]) -> list[bytes]:
            return self.encode_batch(backend, pictures, [self._frame(picture) for picture in pictures])

        batches = _batches(as_pictures(images, self.max_pixels), lambda picture: picture.area, backend.batch_pixels)
        with torch.inference_mode():  # small operations are a tenth quicker, and only bytes come out
            return [stream for batch in batches for stream in _halving(encode, batch)]

    def _frame(self, picture: Picture) -> Stream:
        channels, height, width = picture.pixels.shape
        alpha = None if picture.alpha is None else pack_alpha(picture.alpha[0].cpu().numpy())
        return Stream(
            self.method.number, self._numbers, width, height, channels, self.model.hash, (), alpha, picture.profile
        )

    def decode(self, streams: Streams) -> list[Tensor]:
        """uint8 (C, H, W) tensors on this codec's device. Streams of other methods and options are decoded too."""
        from smvq_torch.api import decode

        return decode(streams, device=self.device, backend=self.backend, model=self.model, max_pixels=self.max_pixels)

    def decode_own(self, streams: Sequence[Stream]) -> list[Picture]:
        """Decode streams whose method, options and model are this codec's, and whose sizes have been checked."""
        backend = select_backend(self.backend, self.device)

        def decode(batch: Sequence[Stream]) -> list[Picture]:
            decoded = zip(self.decode_batch(backend, batch), batch, strict=True)
            return [Picture(pixels, self._alpha(stream), stream.profile) for pixels, stream in decoded]

        batches = _batches(streams, lambda stream: stream.width * stream.height, backend.batch_pixels)
        return [picture for batch in batches for picture in _halving(decode, batch)]

    def _alpha(self, stream: Stream) -> Tensor | None:
        if stream.alpha is None:
            return None
        return torch.from_numpy(unpack_alpha(stream.alpha, stream.height, stream.width))[None].to(self.device)

    def forward(self, images: Images) -> list[Tensor]:
        """The images after a trip through real streams."""
        return self.decode(self.encode(images))

    def get_extra_state(self) -> Tensor:
        """A state dict holds the model, as the bytes of its file."""
        return torch.frombuffer(bytearray(self.model.to_bytes()), dtype=torch.uint8)

    def set_extra_state(self, state: Any) -> None:
        self._use(parse_model(state.cpu().numpy().tobytes(), "the state dict's model"))

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.options.items() if value is not None)


def packed(frame: Stream, codes: Codes) -> bytes:
    return container.pack(frame._replace(codes=codes))


def expect_codes(stream: Stream, count: int, least_bits: float) -> None:
    """`least_bits` is less than any picture of this size can take: a short stream cannot make us allocate for it."""
    if 8 * sum(map(len, stream.codes)) < least_bits:
        raise StreamError("damaged stream: the payload is too short for a picture of its size")
    if len(stream.codes) != count:
        raise StreamError(f"damaged stream: it has {len(stream.codes)} coded chunks, and should have {count}")
