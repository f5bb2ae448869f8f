"""Offers a third-generation model's block coder and filters through the interfaces of `learned.stages`."""

import math

from smvq_torch.learned.backends import Backend
from smvq_torch.learned.blocks.constants import AREA_SIDE
from smvq_torch.learned.blocks.kernels.numba.coder import NumbaBlocks
from smvq_torch.learned.blocks.model import BlockModel, parse_blocks
from smvq_torch.learned.filters.convolutional import Convolutional, convolutional_filter, read_convolutional
from smvq_torch.learned.filters.light import Light, light_filter, read_light, smoother
from smvq_torch.learned.planning.plan import Plan
from smvq_torch.learned.stages import Stages
from smvq_torch.models.store import Model
from smvq_torch.runtime.devices.choice import CPU
from smvq_torch.runtime.memory.kept import kept

_LEAST_BITS = 1 / 1600  # for an area: every other group keeps a share of the probability


@kept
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
        return math.prod(plan.size) / (AREA_SIDE << plan.shrinks[0]) ** 2 * _LEAST_BITS * (plan.flat is None)

    def stages(self, backend: Backend) -> Stages:
        """The block coder runs on the CPU, whatever the backend. So do the filters, for which Triton has no kernels."""
        blocks = NumbaBlocks(self.blocks, keeps_residual=not self.fast)
        backend = Backend("numba", CPU) if backend.name == "triton" else backend
        if self.fast:
            return Stages(blocks, light_filter(self.light, backend))
        first, second = smoother(self.light, backend), convolutional_filter(self.convolutional, backend)
        return Stages(blocks, lambda plans, pictures: second(plans, list(map(first, plans, pictures))))
