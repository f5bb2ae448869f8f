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
from smvq_torch.methods.common.model import KINDS, OPEN_FORMAT, codebook_size
from smvq_torch.methods.common.super_codebook import SuperCodebook
from smvq_torch.methods.common.symbols import ALL_SLOTS, CodedBlocks
from smvq_torch.methods.vq import VQ
from smvq_torch.models.store import Model
from smvq_torch.options import OPTIONS, Options, thousandths
from smvq_torch.prior.context import IN_PICTURE
from smvq_torch.prior.integer import IntegerPrior, read_prior
from smvq_torch.prior.network import Design
from smvq_torch.prior.protocol import CODERS, PriorCoder
from smvq_torch.side_match.plane_codes import RankCode, Readers, SymbolOrder, Writers
from smvq_torch.side_match.protocol import Backend
from smvq_torch.side_match.schedule import Schedule

TRAINED_WEIGHTS = "prior.rate_weights"  # int32: the λ of each class that the prior was trained for
_MOST_CLASSES = 64


def design_for(size: int, classes: int) -> Design:
    """A block's place in a picture says nothing, so the prior's one position for each class tells it λ instead."""
    return Design(size, IN_PICTURE, side=1, classes=classes)


@cached
def _trained_weights(model: Model) -> np.ndarray:
    weights = model.get(TRAINED_WEIGHTS, np.int32, (None,), (0, int(OPTIONS["rate_weight"].high)))
    if len(weights) > _MOST_CLASSES or model.version < OPEN_FORMAT:
        raise ModelError(f"{model.name}: its prior is for more than {_MOST_CLASSES} values of λ, or of an early format")
    return weights.astype(np.int64)


@cached
def _prior(model: Model, kind: str) -> IntegerPrior:
    return read_prior(model, f"{kind}.prior.", design_for(codebook_size(model), len(_trained_weights(model))))


class _Codes:
    """See `plane_codes.Writers` and `Readers`. A plane's code is made or read whole, so this only holds them."""

    def __init__(self, codes: Sequence[bytes] = ()) -> None:
        self.codes = list(codes)

    def write(self, code: RankCode, order: SymbolOrder, symbols: Array) -> None:
        raise TypeError("prior-vq has no code tables")

    def read(self, code: RankCode, order: SymbolOrder) -> Array:
        raise TypeError("prior-vq has no code tables")

    def finish(self) -> list[bytes]:
        return self.codes


def _grids(by_slot: Array, schedule: Schedule) -> list[Array]:
    """For each plane (rows, columns, ...). Without waves, slots go plane by plane in raster order."""
    ends = np.cumsum(schedule.plane_sizes).tolist()
    return [
        by_slot[end - rows * columns : end].reshape(rows, columns, *by_slot.shape[1:])
        for end, (rows, columns) in zip(ends, schedule.grids, strict=True)
    ]


def _coded_blocks(grids: Sequence[Array]) -> list[CodedBlocks]:
    index = np.concatenate([as_array(grid).astype(np.uint16).ravel() for grid in grids])
    return [CodedBlocks(ALL_SLOTS, index, index, 0)]


class PriorVQ(VQ):
    part = "prior"
    trial_batches = ()
    least_bits = 1 / (2 * PARABOLA[0])

    def resolve_options(self, options: Options, given: Options, model: Model | None) -> tuple[Model, Options]:
        model, options = super().resolve_options(options, given, model)
        for kind in KINDS:
            _prior(model, kind)
        return model, options

    def _host_writers(self, backend: Backend, count: int) -> Writers:
        return _Codes()

    def _host_readers(self, backend: Backend, codes: Sequence[bytes]) -> Readers:
        return _Codes(codes)

    @property
    def _class(self) -> int:
        """That of the nearest λ which the prior was trained for."""
        return int(np.abs(1000 * _trained_weights(self.model) - thousandths(self.options["rate_weight"])).argmin())

    def _coder(self, backend: Backend, kind: str) -> PriorCoder:
        return load(CODERS[backend.name])(_prior(self.model, kind), backend.device, self._class)

    def _write(self, backend: Backend, kind: str, schedule: Schedule, index: np.ndarray, writers: Writers) -> None:
        assert isinstance(writers, _Codes)
        writers.codes = self._coder(backend, kind).encode(
            [grid[None] for grid in _grids(index.astype(np.int32), schedule)]
        )

    def encode_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, blocks: Array, writers: Writers
    ) -> list[CodedBlocks]:
        assert isinstance(writers, _Codes)
        if weight := thousandths(self.options["rate_weight"]):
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
        unwritten = GivenSymbols(given.planes, schedule, None)
        index = as_array(unwritten.read(any_index, SymbolOrder.by_slot(schedule, basic=False)))
        if given.writers is not None:
            self._write(backend, super_codebook.kind, schedule, index, given.writers)
        return _coded_blocks([index])

    def decode_blocks(
        self, backend: Backend, super_codebook: SuperCodebook, schedule: Schedule, readers: Readers
    ) -> list[CodedBlocks]:
        assert isinstance(readers, _Codes)
        shapes = [(1, *grid) for grid in schedule.grids]
        return _coded_blocks(self._coder(backend, super_codebook.kind).decode(readers.codes, shapes))

    def probabilities(self, backend: Backend, pixels: Tensor, stream: Stream) -> np.ndarray:
        from smvq_torch.prior.on_torch import TorchPriorCoder

        [symbols] = self.read(pack(stream))
        found = []
        for kind, plane in zip(("luma", "chroma", "chroma"), (symbols, *symbols.chroma), strict=False):
            coder = TorchPriorCoder(_prior(self.model, kind), CPU, self._class)
            [intervals] = coder.intervals(plane.indices.cpu()[None, None])
            found.append(intervals[:, 1] / intervals[:, 2])
        return np.concatenate(found)

    def symbol_bytes(self, stream: Stream) -> int:
        return sum(map(len, stream.codes))
