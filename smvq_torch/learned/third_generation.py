"""Offers a third-generation model's block coder and filters through the interfaces of `learned.stages`."""

import math

import numpy as np

from smvq_torch._runtime.memory.cache import cached
from smvq_torch.learned.backends.protocol import LearnedBackend
from smvq_torch.learned.blocks.constants import SUPERBLOCK_SIDE
from smvq_torch.learned.blocks.model import BlockModel, parse_blocks
from smvq_torch.learned.filters.convolutional import Convolutional, read_convolutional
from smvq_torch.learned.filters.light import Light, read_light
from smvq_torch.learned.plan import FLAT_CELL, Plan
from smvq_torch.learned.stages import Stages
from smvq_torch.models.store import Model

# A superblock takes at least this, since the alternatives to its split, group, mode and gain keep some probability.
_LEAST_BITS = 1 / 140


@cached
def parts_of(model: Model) -> tuple[BlockModel, Convolutional, Light]:
    blocks = parse_blocks(model)
    tags = blocks.codebooks[-1].embedding.shape[1]
    return blocks, read_convolutional(model, "filter"), read_light(model, tags)


class ThirdGeneration:
    """See `generations.Generation`. The light filter always runs, and `fast_decode` only leaves out the other."""

    def __init__(self, model: Model, fast: bool) -> None:
        self.blocks, self.convolutional, self.light = parts_of(model)
        self.fast = fast
        self.calibration = self.blocks.calibration

    def least_bits(self, plan: Plan) -> float:
        coded_pixels = math.prod(plan.size)
        if plan.flat is not None:  # flat blocks send nothing
            coded_pixels -= FLAT_CELL**2 * int(np.count_nonzero(plan.flat.cells))
        superblock_pixels = (SUPERBLOCK_SIDE << plan.downscales[0]) ** 2
        return coded_pixels / superblock_pixels * _LEAST_BITS

    def stages(self, backend: LearnedBackend) -> Stages:
        return _stages(self, backend)


@cached
def _stages(model: ThirdGeneration, backend: LearnedBackend) -> Stages:
    convolutional = None if model.fast else model.convolutional
    return backend.stages(model.blocks, model.light, convolutional)
