"""The method `learned`, this project's own codec. docs/learned.md says how it works."""

from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from functools import partial
from typing import ClassVar

import numpy as np
from torch import Tensor

from smvq_torch._alpha import decode_alpha
from smvq_torch._runtime.backends import check_backend
from smvq_torch._runtime.devices.choice import CPU, working_device
from smvq_torch._runtime.triton.trial import Trial
from smvq_torch.bitstream import container
from smvq_torch.bitstream.container import Stream
from smvq_torch.codec import IDLE_STATE_BYTES, Codec, expect_codes, packed
from smvq_torch.entropy.fixed_point import TOTAL
from smvq_torch.errors import OptionError
from smvq_torch.images.picture import Picture
from smvq_torch.learned import exact, mosaic, trial
from smvq_torch.learned.backends.protocol import LearnedBackend
from smvq_torch.learned.encoder import Encoder, decode_all, flipped
from smvq_torch.learned.generations import Generation, generation_of
from smvq_torch.learned.planning.header import unpack_codes
from smvq_torch.learned.planning.rate_control import StepSearch, step_for_quality
from smvq_torch.learned.planning.transparent import hides_detail
from smvq_torch.learned.planning.tunes import Tune, share_of, tune_named
from smvq_torch.learned.stages import CodedPicture
from smvq_torch.models.store import Model, bundled_model
from smvq_torch.options import DEFAULT_TUNE, Options

DEFAULT_MODEL = "learned-3"
FAST_TUNES: tuple[str, ...] = ("visual", "features")  # the convolutional filter saves too little to be their default
_THIRD = 3  # from this generation on, `fast_decode` changes only the filter, and every backend has kernels
_HIDDEN_COLOURS = "the colours under its transparent pixels were erased; --tune psnr or --lossless keeps them"


class Learned(Codec[LearnedBackend]):
    backends: ClassVar[Mapping[str, str]] = {
        "numba": "learned.backends.on_numba:LearnedOnNumba",
        "torch": "learned.backends.on_torch:LearnedOnTorch",
        "triton": "learned.backends.on_triton:LearnedOnTriton",
    }
    fallback = "numba"  # the torch backend takes one block at a time

    def resolve_options(self, options: Options, given: Options, model: Model | None) -> tuple[Model, Options]:
        if "quality" in given and "bpp" in given:
            raise OptionError("quality and bpp contradict each other; give one of them")
        model = model or bundled_model(DEFAULT_MODEL)
        generation = generation_of(model, bool(options["fast_decode"])).calibration.generation
        # The first generation knows only PSNR, and its streams have no place to say so.
        if generation == 1 and options["tune"] not in (None, "psnr"):
            raise OptionError(
                f"{model.name} is a first-generation model, which cannot tune for {options['tune']}; "
                "leave tune out, or upgrade the model with `smvq train learned --upgrade`"
            )
        options["tune"] = (options["tune"] or DEFAULT_TUNE) if generation > 1 else None
        is_fast = options["fast_decode"]
        if is_fast is None:
            is_fast = generation >= _THIRD and options["tune"] in FAST_TUNES
        options["fast_decode"] = is_fast or None
        return model, options | ({"quality": None} if "bpp" in given else {})

    @classmethod
    def decoding_options(cls, stored: Options, model: Model, fast: bool) -> Options:
        return stored | {"fast_decode": bool(stored.get("fast_decode")) or (fast and model.version >= _THIRD)}

    def kernels(self) -> LearnedBackend:
        """The first two generations have only numba's, whatever the backend and the device."""
        if self.model.version >= _THIRD:
            return super().kernels()
        check_backend(self.backend, self.device)
        return self.kernels_named("numba", CPU)

    def trial(self) -> Trial:
        """Its kernels depend on the model and the effort alone. numba checks them, since torch would take minutes."""

        def answers(name: str) -> Iterator[object]:
            return trial.answers(self.kernels_named(name, working_device(self.device)), self.model, effort)

        effort = self.options["effort"]
        tried = partial(answers, "triton")
        trusted = partial(answers, "numba")
        return Trial((self.method.number, effort, self.model.full_hash), tried, trusted, needs_int8=True)

    @property
    def _generation(self) -> Generation:
        return generation_of(self.model, bool(self.options["fast_decode"]))

    @property
    def _tune(self) -> Tune:
        return tune_named(self.options["tune"] or "psnr", self.model.version)

    def _encoder(self, backend: LearnedBackend) -> Encoder:
        return Encoder(backend, self._generation, self.options["effort"], self._tune)

    @property
    def stream_version(self) -> int:
        return self.model.version

    def notices(self, picture: Picture, stream: bytes) -> list[str]:
        if picture.alpha is None or not self._tune.skips_hidden or self.is_exact(stream):
            return []
        return [_HIDDEN_COLOURS] * hides_detail(picture.pixels, picture.alpha)

    def is_exact(self, stream: bytes) -> bool:
        return exact.is_exact(container.unpack(stream))

    def symbol_bytes(self, stream: Stream) -> int:
        if exact.is_exact(stream):
            return 0
        _, codes = unpack_codes(mosaic.unwrapped(stream)[0], self._generation.calibration)
        return sum(len(code) - IDLE_STATE_BYTES for code in codes)

    def encode_batch(
        self, backend: LearnedBackend, pictures: Sequence[Picture], frames: Sequence[Stream]
    ) -> list[bytes]:
        if not self._tune.keeps_screen_content or self.stream_version < exact.FIRST_VERSION:
            return self._encode_lossy(backend, pictures, frames)
        codes = exact.exact_codes(backend, [picture.pixels for picture in pictures])
        rivals = {number: packed(frames[number], exact_code) for number, exact_code in codes.items()}
        quality, bpp = self.options["quality"], self.options["bpp"]
        streams = {
            number: rival
            for number, rival in rivals.items()
            if len(rival) <= exact.affordable_bytes(pictures[number].area, quality, bpp)
        }
        if others := [number for number in range(len(pictures)) if number not in streams]:
            lossy = self._encode_lossy(backend, [pictures[k] for k in others], [frames[k] for k in others])
            streams.update(zip(others, lossy, strict=True))
        for number, rival in rivals.items():
            if bpp is None and len(rival) <= exact.MOST_GROWTH * len(streams[number]):
                streams[number] = rival
        return [streams[number] for number in range(len(pictures))]

    def _encode_lossy(
        self, backend: LearnedBackend, pictures: Sequence[Picture], frames: Sequence[Stream]
    ) -> list[bytes]:
        encoder = self._encoder(backend)
        parities = list(map(self._green_parity, pictures))
        pictures = [
            picture if parity is None else Picture(mosaic.demosaiced(picture.pixels, parity))
            for picture, parity in zip(pictures, parities, strict=True)
        ]

        def stream_of(number: int, codes: tuple[bytes, ...]) -> bytes:
            return container.pack(mosaic.wrapped(frames[number], parities[number], codes))

        if self.options["bpp"] is None:
            scale = share_of(encoder.model.step_scale, self._tune.step)
            found = encoder.codes_like(pictures, step_for_quality(self.options["quality"], scale))
        else:
            searches = [StepSearch(Fraction(str(self.options["bpp"])), picture.area) for picture in pictures]
            found = encoder.codes_within(pictures, searches, lambda number, codes: len(stream_of(number, codes)))
        return [stream_of(number, codes) for number, codes in enumerate(found)]

    def _green_parity(self, picture: Picture) -> int | None:
        return mosaic.green_parity(picture.pixels) if self._tune.demosaics and picture.alpha is None else None

    def probabilities(self, backend: LearnedBackend, pixels: Tensor, stream: Stream) -> np.ndarray:
        if exact.is_exact(stream):
            return np.ones(1)
        stream, parity = mosaic.unwrapped(stream)
        pixels = pixels if parity is None else mosaic.demosaiced(pixels, parity)
        plan, _ = unpack_codes(stream, self._generation.calibration)
        encoder = self._encoder(backend)
        source = encoder.prepared(Picture(pixels, decode_alpha(stream, self.device)), plan.flips)
        return encoder.stages.frequencies(source.pixels[: plan.planes], plan, encoder.search) / TOTAL

    def decode_batch(self, backend: LearnedBackend, streams: Sequence[Stream]) -> list[Tensor]:
        kept = list(filter(exact.is_exact, streams))
        if not kept:
            return self._decode_lossy(backend, streams)
        lossy = [stream for stream in streams if not exact.is_exact(stream)]
        first = iter(exact.decode_exact(kept))
        second = iter(self._decode_lossy(backend, lossy) if lossy else ())
        return [next(first if exact.is_exact(stream) else second) for stream in streams]

    def _decode_lossy(self, backend: LearnedBackend, streams: Sequence[Stream]) -> list[Tensor]:
        generation = self._generation
        (streams, parities) = zip(*map(mosaic.unwrapped, streams), strict=True)
        coded = [CodedPicture(*unpack_codes(stream, generation.calibration)) for stream in streams]
        for item, stream in zip(coded, streams, strict=True):
            expect_codes(stream, len(stream.codes), generation.least_bits(item.plan))
        decoded = zip(decode_all(backend, generation.stages(backend), coded), coded, streams, strict=True)
        images = [_with_channels(flipped(pixels, item.plan.flips), stream.channels) for pixels, item, stream in decoded]
        return [
            image if parity is None else mosaic.sampled(image, parity)
            for image, parity in zip(images, parities, strict=True)
        ]


def _with_channels(pixels: Tensor, channels: int) -> Tensor:
    """An RGB picture whose channels were equal is coded as grey."""
    return (pixels if pixels.shape[0] == channels else pixels.expand(channels, -1, -1)).contiguous()
