"""`prior-vq`, our learned side match for pictures. No block is shut out of any codeword: a network prices them all.

Each block takes the codeword of least D + λR, where R is its code length under `smvq_torch.prior`.
"""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from smvq_torch._runtime.devices.choice import CPU
from smvq_torch._runtime.devices.transfer import Array, as_array
from smvq_torch._runtime.loading import load
from smvq_torch._runtime.memory.cache import cached
from smvq_torch.bitstream.container import Stream, pack
from smvq_torch.entropy.models.softmax import PARABOLA
from smvq_torch.errors import ModelError
from smvq_torch.methods.common.given import GivenSymbols
from smvq_torch.methods.common.model import KINDS, OPEN_FORMAT, codebook_size, nearest_weight
from smvq_torch.methods.common.super_codebook import SuperCodebook
from smvq_torch.methods.common.symbols import ALL_SLOTS, CodedBlocks
from smvq_torch.methods.vq import VQ
from smvq_torch.models.store import Model
from smvq_torch.options import OPTIONS, Options, thousandths
from smvq_torch.prior.context import IN_PICTURE
from smvq_torch.prior.integer import IntegerPrior, read_prior
from smvq_torch.prior.network import Design
from smvq_torch.prior.protocol import AUTO_DECODER, CODERS, PriorCoder
from smvq_torch.side_match.plane_codes import RankCode, Readers, SymbolOrder, Writers
from smvq_torch.side_match.protocol import Backend
from smvq_torch.side_match.schedule import Schedule

TRAINED_WEIGHTS = "prior.rate_weights"  # int32: the λ of each class that the prior was trained for
_MOST_CLASSES = 64


def design_for(size: int, classes: int) -> Design:
    """Return the design of a prior for `size` codewords and `classes` values of λ.

    A block's place in a picture says nothing, so the prior has one position for each class, which tells it λ instead.
    """
    return Design(size, IN_PICTURE, side=1, classes=classes)


@cached
def _trained_weights(model: Model) -> np.ndarray:
    weights = model.get(TRAINED_WEIGHTS, np.int32, shape=(None,), within=(0, int(OPTIONS["rate_weight"].high)))
    if len(weights) > _MOST_CLASSES or model.version < OPEN_FORMAT:
        raise ModelError(f"{model.name}: its prior is for more than {_MOST_CLASSES} values of λ, or of an early format")
    return weights.astype(np.int64)


@cached
def _prior(model: Model, kind: str) -> IntegerPrior:
    design = design_for(codebook_size(model), classes=len(_trained_weights(model)))
    return read_prior(model, f"{kind}.prior.", design)


class _Codes:
    """`Writers` and `Readers` that only hold the planes' codes, since the prior makes or reads each one whole."""

    def __init__(self, codes: Sequence[bytes] = ()) -> None:
        self.codes = list(codes)

    def write(self, code: RankCode, order: SymbolOrder, symbols: Array) -> None:
        raise TypeError("prior-vq has no code tables")

    def read(self, code: RankCode, order: SymbolOrder) -> Array:
        raise TypeError("prior-vq has no code tables")

    def finish(self) -> list[bytes]:
        return self.codes


def _grids(by_slot: Array, schedule: Schedule) -> list[Array]:
    """Split an array into each plane's (rows, columns, ...). Without waves, slots go by plane in raster order."""
    ends = np.cumsum(schedule.plane_sizes).tolist()
    return [
        by_slot[end - rows * columns : end].reshape(rows, columns, *by_slot.shape[1:])
        for end, (rows, columns) in zip(ends, schedule.grids, strict=True)
    ]


def _coded_blocks(grids: Sequence[Array]) -> list[CodedBlocks]:
    index = np.concatenate([as_array(grid).astype(np.uint16).ravel() for grid in grids])
    return [CodedBlocks(ALL_SLOTS, symbols=index, codewords=index, size=0)]


class PriorVQ(VQ):
    part = "prior"
    trial_batches = ()  # it has no Triton kernels
    least_bits = 1 / (2 * PARABOLA[0])  # the likeliest codeword's frequency is about PARABOLA[0], and the least is 1

    def resolve_options(self, options: Options, given: Options, model: Model | None) -> tuple[Model, Options]:
        model, options = super().resolve_options(options, given, model)
        for kind in KINDS:
            _prior(model, kind)  # raises if the model's prior is not sound
        return model, options

    def _host_writers(self, backend: Backend, count: int) -> Writers:
        return _Codes()

    def _host_readers(self, backend: Backend, codes: Sequence[bytes]) -> Readers:
        return _Codes(codes)

    @property
    def _class(self) -> int:
        """The prior's class for `rate_weight`, which is that of the nearest λ that it was trained for."""
        return nearest_weight(_trained_weights(self.model), self.options["rate_weight"])

    def _coder(self, backend: Backend, kind: str, decoding: bool = False) -> PriorCoder:
        name = AUTO_DECODER if decoding and self.backend == "auto" else backend.name
        coder_class = load(CODERS[name])
        return coder_class(_prior(self.model, kind), backend.device, self._class)

    def _write(self, backend: Backend, kind: str, schedule: Schedule, index: np.ndarray, writers: Writers) -> None:
        assert isinstance(writers, _Codes)
        grids = _grids(index.astype(np.int32), schedule)
        writers.codes = self._coder(backend, kind).encode([grid[None] for grid in grids])

    def encode_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, blocks: Array, writers: Writers
    ) -> list[CodedBlocks]:
        assert isinstance(writers, _Codes)
        weight = thousandths(self.options["rate_weight"])
        if weight:
            coder = self._coder(backend, super_codebook.kind)
            grids, writers.codes = coder.search(_grids(blocks, schedule), super_codebook.exhaustive(), weight)
            return _coded_blocks(grids)
        index = backend.to_host(backend.search_all(super_codebook.exhaustive(), blocks))
        self._write(backend, super_codebook.kind, schedule, index, writers)
        return _coded_blocks([index])

    def write_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, given: GivenSymbols
    ) -> list[CodedBlocks]:
        any_index = RankCode(super_codebook.index_table_set("fixed"))
        unwritten = GivenSymbols(given.planes, schedule, writers=None)
        index = as_array(unwritten.read(any_index, SymbolOrder.by_slot(schedule, basic=False)))
        if given.writers is not None:
            self._write(backend, super_codebook.kind, schedule, index, given.writers)
        return _coded_blocks([index])

    def decode_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, readers: Readers
    ) -> list[CodedBlocks]:
        assert isinstance(readers, _Codes)
        shapes = [(1, *grid) for grid in schedule.grids]
        coder = self._coder(backend, super_codebook.kind, decoding=True)
        return _coded_blocks(coder.decode(readers.codes, shapes))

    def probabilities(self, backend: Backend, pixels: Tensor, stream: Stream) -> np.ndarray:
        from smvq_torch.prior.on_torch import TorchPriorCoder

        [symbols] = self.read(pack(stream))
        found = []
        for kind, plane in zip(("luma", "chroma", "chroma"), (symbols, *symbols.chroma), strict=False):
            coder = TorchPriorCoder(_prior(self.model, kind), CPU, self._class)
            [intervals] = coder.intervals(plane.indices.cpu()[None, None])
            _start, frequency, total = intervals.T
            found.append(frequency / total)
        return np.concatenate(found)

    def symbol_bytes(self, stream: Stream) -> int:
        return sum(map(len, stream.codes))
