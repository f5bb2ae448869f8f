"""Offers a third-generation model's block coder and filters through the interfaces of `learned.stages`."""

import math
from collections.abc import Sequence

from torch import Tensor

from smvq_torch.learned.backends import Backend
from smvq_torch.learned.blocks.constants import AREA_SIDE
from smvq_torch.learned.blocks.kernels.numba.at_once import decode_at_once
from smvq_torch.learned.blocks.kernels.numba.coder import NumbaBlocks, threads_would_help
from smvq_torch.learned.blocks.model import BlockModel, parse_blocks
from smvq_torch.learned.filters.convolutional import Convolutional, convolutional_filter, read_convolutional
from smvq_torch.learned.filters.light import Light, light_filter, read_light, smoother
from smvq_torch.learned.planning.plan import Plan
from smvq_torch.learned.stages import BlockCoder, Stages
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
        return _stages(self, backend)


def _block_coder(model: BlockModel, backend: Backend, keeps_residual: bool) -> BlockCoder:
    if backend.name == "torch":
        from smvq_torch.learned.blocks.kernels.torch.coder import TorchBlocks

        return TorchBlocks(model, backend.device, keeps_residual)
    return NumbaBlocks(model, keeps_residual)


def _light_on_numba(parts: ThirdGeneration, staged: Stages) -> Stages:
    def decode_one(plan: Plan, codes: Sequence[bytes]) -> Tensor:
        if threads_would_help(plan):
            return staged.decode([plan], [codes])[0]
        return decode_at_once(parts.blocks, parts.light, plan, codes)

    return staged._replace(shortcut=lambda plans, codes: list(map(decode_one, plans, codes)))


@kept
def _stages(parts: ThirdGeneration, backend: Backend) -> Stages:
    backend = Backend("numba", CPU) if backend.name == "triton" else backend
    blocks = _block_coder(parts.blocks, backend, keeps_residual=not parts.fast)
    if parts.fast:
        staged = Stages(blocks, light_filter(parts.light, backend))
        return _light_on_numba(parts, staged) if backend.name == "numba" else staged
    first, second = smoother(parts.light, backend), convolutional_filter(parts.convolutional, backend)
    return Stages(blocks, lambda plans, pictures: second(plans, list(map(first, plans, pictures))))
