"""`learned` on any torch device. It is the plain version, and very slow."""

from collections.abc import Sequence
from functools import partial

from torch import Tensor

from smvq_torch.learned.backends.protocol import LearnedBackend
from smvq_torch.learned.blocks.kernels.torch.coder import TorchBlocks
from smvq_torch.learned.blocks.model import BlockModel
from smvq_torch.learned.filters.convolutional import Convolutional
from smvq_torch.learned.filters.kernels.torch import convolutional as convolutional_kernels
from smvq_torch.learned.filters.kernels.torch import light as light_kernels
from smvq_torch.learned.filters.light import Light
from smvq_torch.learned.planning.kernels.torch.preanalysis import preanalysis
from smvq_torch.learned.planning.preanalysis import Preanalysis
from smvq_torch.learned.stages import Stages, smoothed_first


class LearnedOnTorch(LearnedBackend):
    def preanalysis(self, pictures: Sequence[Tensor]) -> list[Preanalysis]:
        return [preanalysis(pixels.to(self.device)) for pixels in pictures]

    def stages(self, blocks: BlockModel, light: Light, convolutional: Convolutional | None) -> Stages:
        keeps_residual = convolutional is not None
        coder = TorchBlocks(blocks, self.device, keeps_residual)
        if convolutional is None:
            return Stages.of(coder, partial(light_kernels.filter_on_torch, light, self.device))
        smooth = partial(light_kernels.smoothed, light, self.device)
        finish = partial(convolutional_kernels.filter_on_torch, convolutional, self.device)
        return Stages.of(coder, smoothed_first(smooth, finish))
