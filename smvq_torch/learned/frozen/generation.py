"""Offers the first two generations' block coder and filter through the interfaces of `learned.stages`."""

import itertools
import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from torch import Tensor

from smvq_torch._runtime.memory.cache import cached
from smvq_torch.learned.backends.protocol import LearnedBackend
from smvq_torch.learned.filters.kernels.numba.tiles import filter_on_numba
from smvq_torch.learned.frozen.entry_tables import LearnedModel, priced_for
from smvq_torch.learned.frozen.kernels.numba.coder import NumbaCoder
from smvq_torch.learned.frozen.kernels.records import Searched
from smvq_torch.learned.frozen.layout import Layout
from smvq_torch.learned.frozen.model import learned_model
from smvq_torch.learned.frozen.planes import read_codes, search_planes, write_codes
from smvq_torch.learned.plan import MAX_LANES, Plan
from smvq_torch.learned.scales import BLOCK
from smvq_torch.learned.stages import CodedPicture, Decoded, SearchSettings, Stages
from smvq_torch.models.store import Model

LANE_PIXELS = 1 << 19
_LEAST_BITS = 1 / 1600  # for a block: every other gain keeps a share of the probability
_priced_for = cached(priced_for)


def _with_lanes(plan: Plan) -> Plan:
    return plan._replace(lanes=plan.lanes or min(max(math.prod(plan.size) // LANE_PIXELS, 1), MAX_LANES[2]))


class FrozenBlocks:
    """See `stages.BlockCoder`."""

    def __init__(self, model: LearnedModel) -> None:
        self.model = model

    def _search(
        self, pixels: Sequence[Tensor], plans: Sequence[Plan], search: SearchSettings
    ) -> tuple[NumbaCoder, list[Searched]]:
        coder = NumbaCoder(_priced_for(self.model, search.rate_share), Layout(plans))
        coder.load(pixels)
        return coder, search_planes(coder, search.effort)

    def encode(self, pixels: Sequence[Tensor], plans: Sequence[Plan], search: SearchSettings) -> list[CodedPicture]:
        plans = [_with_lanes(plan) for plan in plans]
        return list(map(CodedPicture, plans, write_codes(*self._search(pixels, plans, search))))

    def decode(self, plans: Sequence[Plan], codes: Sequence[Sequence[bytes]]) -> list[Decoded]:
        coder = NumbaCoder(self.model, Layout(plans))
        read_codes(coder, list(itertools.chain(*codes)))
        return coder.decoded()

    def frequencies(self, pixels: Tensor, plan: Plan, search: SearchSettings) -> np.ndarray:
        coder, planes = self._search([pixels], [plan], search)
        chunks = [chunk for code in coder.intervals(planes)[::-1] for chunk in code]
        return np.concatenate(chunks[::-1])[:, 1]


class FrozenGeneration:
    """See `generations.Generation`. `fast_decode` takes a lighter network and a lighter filter, which go together."""

    def __init__(self, model: Model, fast: bool) -> None:
        self.model = learned_model(model, fast)
        self.calibration = self.model.calibration

    def least_bits(self, plan: Plan) -> float:
        return math.prod(plan.size) / (BLOCK << plan.downscales[0]) ** 2 * _LEAST_BITS

    def stages(self, backend: LearnedBackend) -> Stages:
        return Stages.of(FrozenBlocks(self.model), partial(filter_on_numba, self.model.filter))
