"""`learned` in Triton."""

from collections.abc import Sequence
from functools import partial

from torch import Tensor

from smvq_torch._runtime.backends import GPU_BATCH_PIXELS
from smvq_torch.learned.backends.protocol import LearnedBackend
from smvq_torch.learned.blocks.kernels.numba.coder import NumbaBlocks
from smvq_torch.learned.blocks.kernels.triton import coder
from smvq_torch.learned.blocks.model import BlockModel
from smvq_torch.learned.filters.convolutional import Convolutional
from smvq_torch.learned.filters.kernels.triton.finish import finish
from smvq_torch.learned.filters.light import Light
from smvq_torch.learned.planning.kernels.triton.preanalysis import preanalysis_batch
from smvq_torch.learned.planning.kernels.triton.screen_content import count_repeats_batch
from smvq_torch.learned.planning.preanalysis import Preanalysis
from smvq_torch.learned.planning.screen_content import RepeatCounts
from smvq_torch.learned.stages import Stages


class LearnedOnTriton(LearnedBackend):
    mixes_grey_and_colour = True

    @property
    def batch_pixels(self) -> int:
        """Its pre-analysis holds about 30 bytes for each."""
        return GPU_BATCH_PIXELS // 2

    def count_repeats(self, pictures: Sequence[Tensor]) -> list[RepeatCounts]:
        return count_repeats_batch(self.device, pictures)

    def preanalysis(self, pictures: Sequence[Tensor]) -> list[Preanalysis]:
        return preanalysis_batch(self.device, pictures)

    def stages(self, blocks: BlockModel, light: Light, convolutional: Convolutional | None) -> Stages:
        """The symbols' frequencies are wanted on the host, so they are found there."""
        keeps_residual = convolutional is not None
        decode = partial(coder.decode, blocks, self.device, partial(finish, light, convolutional), keeps_residual)
        frequencies = NumbaBlocks(blocks, keeps_residual).frequencies
        return Stages(partial(coder.encode, blocks, self.device), decode, frequencies)
