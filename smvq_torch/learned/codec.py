"""`learned`: this project's own codec. See docs/learned.md.

corner  upper  upper right        A network reads these four decoded 8×8 blocks. It predicts X, and gives each entry
 left     X                       a probability. An entry is a basis and a variance for each coefficient.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from smvq_torch.bitstream.container import Stream
from smvq_torch.bitstream.fixed_point import TOTAL
from smvq_torch.codec import Codec, Codes, expect_codes, packed
from smvq_torch.errors import OptionError, StreamError
from smvq_torch.images.picture import Picture
from smvq_torch.learned.block_code import intervals_backwards
from smvq_torch.learned.kernels import Backend, backend_named
from smvq_torch.learned.kernels.protocol import LatticeCoder
from smvq_torch.learned.lattice import MAX_STEP, MIN_STEP
from smvq_torch.learned.model import learned_model
from smvq_torch.learned.planes import lattice_schedule, read_codes, search_planes, write_codes
from smvq_torch.learned.rate_control import StepSearch, step_for_quality
from smvq_torch.models.store import Model, bundled_model
from smvq_torch.options import Options

R = TypeVar("R")
_LEAST_BITS = 1 / 4096  # for a block: every other gain keeps a share of the probability


def _by_channels(channels: Sequence[int], function: Callable[[list[int]], Sequence[R]]) -> list[R]:
    """Grey and colour pictures go through the waves apart."""
    results: dict[int, R] = {}
    for count in set(channels):
        numbers = [number for number, own in enumerate(channels) if own == count]
        results.update(zip(numbers, function(numbers), strict=True))
    return [results[number] for number in range(len(channels))]


class Learned(Codec[Backend]):
    def settle(self, options: Options, given: Options, model: Model | None) -> tuple[Model, Options]:
        if "quality" in given and "bpp" in given:
            raise OptionError("quality and bpp contradict each other; give one of them")
        model = model or bundled_model("learned-1")
        learned_model(model)
        return model, options | ({"quality": None} if "bpp" in given else {})

    def kernels_named(self, name: str, device: torch.device) -> Backend:
        return backend_named(name, device)

    @property
    def code_overhead(self) -> int:
        return super().code_overhead + 2  # the step

    def _coder(self, backend: Backend, shapes: Sequence[tuple[int, ...]], steps: Sequence[int]) -> LatticeCoder[Any]:
        model, planes = learned_model(self.model), shapes[0][0]
        return backend.coder(model, lattice_schedule(shapes), planes, np.array(steps, np.int64))

    def _encode_at(self, backend: Backend, pictures: Sequence[Picture], steps: Sequence[int]) -> list[Codes]:
        def encode(numbers: list[int]) -> list[Codes]:
            pixels = [pictures[number].pixels for number in numbers]
            coder = self._coder(backend, [p.shape for p in pixels], [steps[number] for number in numbers])
            coder.load(pixels)
            planes = search_planes(coder, learned_model(self.model), self.options["effort"])
            codes = zip(numbers, write_codes(planes, coder.schedule), strict=True)
            return [(steps[number].to_bytes(2, "little") + code,) for number, code in codes]

        return _by_channels([len(picture.pixels) for picture in pictures], encode)

    def encode_batch(self, backend: Backend, pictures: Sequence[Picture], frames: Sequence[Stream]) -> list[bytes]:
        if self.options["bpp"] is None:
            steps = [step_for_quality(self.options["quality"])] * len(pictures)
            return list(map(packed, frames, self._encode_at(backend, pictures, steps)))
        searches = [StepSearch(Fraction(str(self.options["bpp"])), picture.area) for picture in pictures]
        while pending := [number for number, search in enumerate(searches) if search.step]:
            tried = self._encode_at(backend, [pictures[k] for k in pending], [searches[k].step for k in pending])
            for number, codes in zip(pending, tried, strict=True):
                searches[number].record(len(packed(frames[number], codes)), codes)
        return [packed(frame, search.result()) for frame, search in zip(frames, searches, strict=True)]

    def probabilities(self, backend: Backend, pixels: Tensor, stream: Stream) -> np.ndarray:
        coder = self._coder(backend, [pixels.shape], [int.from_bytes(stream.codes[0][:2], "little")])
        coder.load([pixels])
        planes = search_planes(coder, learned_model(self.model), self.options["effort"])
        chunks = list(intervals_backwards(planes, np.arange(coder.schedule.size, dtype=np.int32)))
        return np.concatenate(chunks[::-1])[:, 1] / TOTAL

    def decode_batch(self, backend: Backend, streams: Sequence[Stream]) -> list[Tensor]:
        steps = []
        for stream in streams:
            expect_codes(stream, 1, stream.width * stream.height / 64 * _LEAST_BITS)
            steps.append(int.from_bytes(stream.codes[0][:2], "little"))
            if not MIN_STEP <= steps[-1] <= MAX_STEP:
                raise StreamError(f"damaged stream: its step is {steps[-1]}, outside {MIN_STEP} to {MAX_STEP}")

        def decode(numbers: list[int]) -> list[Tensor]:
            own = [streams[number] for number in numbers]
            coder = self._coder(backend, [(s.channels, s.height, s.width) for s in own], [steps[k] for k in numbers])
            codes, sizes = [stream.codes[0][2:] for stream in own], [(stream.height, stream.width) for stream in own]
            return read_codes(coder, learned_model(self.model), codes, sizes)

        return _by_channels([stream.channels for stream in streams], decode)
