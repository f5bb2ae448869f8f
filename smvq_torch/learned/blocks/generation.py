"""Offers a third-generation model's block coder and filters through the interfaces of `learned.stages`."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from smvq_torch.learned.backends import LearnedBackend
from smvq_torch.learned.blocks.constants import SUPERBLOCK_SIDE
from smvq_torch.learned.blocks.kernels.numba.coder import NumbaBlocks, threads_would_help
from smvq_torch.learned.blocks.kernels.numba.fused_decode import decode_fused
from smvq_torch.learned.blocks.model import BlockModel, parse_blocks
from smvq_torch.learned.filters.convolutional import Convolutional, convolutional_filter, read_convolutional
from smvq_torch.learned.filters.light import Light, light_filter, read_light, smoother
from smvq_torch.learned.planning.plan import FLAT_CELL, Plan
from smvq_torch.learned.stages import Filter, Stages
from smvq_torch.models.store import Model
from smvq_torch.runtime.devices.choice import CPU
from smvq_torch.runtime.memory.cache import cached

_LEAST_BITS = (
    1 / 140
)  # for a superblock: the alternatives to its split, group, mode and gain keep a share of the probabilities


@cached
def parts_of(model: Model) -> tuple[BlockModel, Convolutional, Light]:
    blocks = parse_blocks(model)
    return blocks, read_convolutional(model, "filter"), read_light(model, blocks.codebooks[-1].embedding.shape[1])


class ThirdGeneration:
    """See `generations.Generation`. The light filter always runs, and `fast_decode` only leaves out the other."""

    def __init__(self, model: Model, fast: bool) -> None:
        (self.blocks, self.convolutional, self.light), self.fast = parts_of(model), fast
        self.calibration = self.blocks.calibration

    def least_bits(self, plan: Plan) -> float:
        """Flat blocks send nothing."""
        flat = 0 if plan.flat is None else FLAT_CELL**2 * int(np.count_nonzero(plan.flat.cells))
        return (math.prod(plan.size) - flat) / (SUPERBLOCK_SIDE << plan.downscales[0]) ** 2 * _LEAST_BITS

    def stages(self, backend: LearnedBackend) -> Stages:
        return _stages(self, backend)


def _filter(parts: ThirdGeneration, backend: LearnedBackend) -> Filter:
    if parts.fast:
        return light_filter(parts.light, backend)
    first, second = smoother(parts.light, backend), convolutional_filter(parts.convolutional, backend)
    return lambda plans, pictures: second(plans, list(map(first, plans, pictures)))


def _on_numba(parts: ThirdGeneration) -> Stages:
    staged = Stages.of(NumbaBlocks(parts.blocks, not parts.fast), _filter(parts, LearnedBackend("numba", CPU)))

    def decode_one(plan: Plan, codes: Sequence[bytes]) -> Tensor:
        if threads_would_help(plan):
            return staged.decode([plan], [codes])[0]
        return decode_fused(parts.blocks, parts.light, plan, codes)

    return staged._replace(decode=lambda plans, codes: list(map(decode_one, plans, codes))) if parts.fast else staged


def _on_triton(parts: ThirdGeneration, device: torch.device) -> Stages:
    """The symbols' frequencies are wanted on the host, so they are found there."""
    from smvq_torch.learned.blocks.kernels.triton import coder
    from smvq_torch.learned.filters.kernels.triton.finish import finish

    filters = partial(finish, parts.light, None if parts.fast else parts.convolutional)
    decode = partial(coder.decode, parts.blocks, device, filters, not parts.fast)
    return Stages(partial(coder.encode, parts.blocks, device), decode, _on_numba(parts).frequencies)


@cached
def _stages(parts: ThirdGeneration, backend: LearnedBackend) -> Stages:
    if backend.name == "torch":
        from smvq_torch.learned.blocks.kernels.torch.coder import TorchBlocks

        return Stages.of(TorchBlocks(parts.blocks, backend.device, not parts.fast), _filter(parts, backend))
    return _on_triton(parts, backend.device) if backend.name == "triton" else _on_numba(parts)
