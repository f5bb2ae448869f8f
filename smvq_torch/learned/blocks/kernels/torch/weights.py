"""A model's tables as tensors on a device."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import upload
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks import tables
from smvq_torch.learned.blocks.model import BlockModel, Codebook
from smvq_torch.learned.trellis import NEXT_STATE


class Common:
    """The tables that all codebooks share."""

    def __init__(self, model: BlockModel, device: torch.device) -> None:
        def integers(array: np.ndarray) -> Tensor:
            return upload(array, device, torch.int64)

        self.token_starts = integers(tables.token_starts(model))
        self.token_frequencies = integers(model.frequencies)
        self.least_magnitudes = integers(tables.level_points(model, c.TOKEN_BASES))
        self.token_bases = integers(c.TOKEN_BASES)
        self.raw_bits = integers(c.TOKEN_RAW_BITS)
        self.token_of = integers(c.TOKEN_OF)
        self.split_frequencies = integers(c.SPLIT_FREQUENCIES)
        self.cfl_changes = integers(c.CFL_CHANGES)
        self.next_state = integers(NEXT_STATE)


class TorchCodebook:
    """A `Codebook` on a device. The factors of matrix products are float64, and the other tables int64."""

    def __init__(self, model: BlockModel, codebook: Codebook, common: Common) -> None:
        self.source = codebook
        self.common = common
        self.device = common.next_state.device
        self.size = codebook.size
        self.side = codebook.side
        self.band = codebook.band
        self.modes, self.coefficients, self.frequencies = codebook.bases.shape
        self.predictors = self._floats(codebook.predictors)
        self.bases = self._floats(codebook.bases)
        self.spreads = self._floats(codebook.spreads)
        self.edges = self._floats(codebook.edges)
        self.hidden = self._floats(codebook.hidden.weight)
        self.heads = self._floats(codebook.heads.weight)
        self.hidden_bias = self._integers(codebook.hidden.bias)
        self.head_bias = self._integers(codebook.heads.bias)
        self.embedding = self._integers(codebook.embedding)
        self.splits = self._integers(codebook.splits)
        self.places = self._integers(codebook.places)
        self.gain_biases = self._integers(codebook.gain_biases)
        self.prediction_shifts = self._integers(codebook.prediction_shifts)
        self.row_scales = self._integers(codebook.row_scales.astype(np.int32))
        self.weightings = self._integers(tables.weightings(model, codebook.size))
        self.unweightings = self._integers(tables.unweightings(model, codebook))
        self.dct = self._floats(c.dct_matrix(codebook.side))
        sees = np.zeros((c.SUPERBLOCK_UNITS, c.SUPERBLOCK_UNITS), np.int64)
        sees[c.UNIT_ROWS, c.UNIT_COLUMNS] = c.SEES_UPPER_RIGHT[codebook.size]
        self.sees_upper_right = self._integers(sees)

    def _integers(self, array: np.ndarray) -> Tensor:
        return upload(array, self.device, torch.int64)

    def _floats(self, array: np.ndarray) -> Tensor:
        return upload(array, self.device, torch.float64)

    @cached_property
    def analysis_bases(self) -> Tensor:
        """The orthonormal bases. They are made on first use, since only the encoder needs them."""
        return self._floats(tables.analysis_bases(self.source))


def codebooks_on(model: BlockModel, device: torch.device) -> list[TorchCodebook]:
    common = Common(model, device)
    return [TorchCodebook(model, codebook, common) for codebook in model.codebooks]
