"""`learned` in Triton. The search, both directions of rANS and both filters run on the device.

Launches. A launch codes one wave of superblocks, over the whole batch. A program owns a row of superblocks, at least
two waves behind the row above, and its threads share each step of a block. In the search a thread keeps its part of a
tile in its own registers (`blocks/kernels/triton/threads.py`), since moving values between threads costs barriers.
The wave loop is not replayed as a CUDA graph, since a wave takes far longer than its launch.

Waits. To decode, the host waits once, at the end, to learn whether each code ended with its picture. Until then a
damaged code may run on into the next one, but no read passes the end of the batch's codes. To encode, the host waits
three times for a whole batch:

1. For the test for screen content, under a tune that keeps it. Only a picture that passes comes to the host.
2. For the pre-analysis, from which it makes the plans.
3. For the codes. If they take over about two bits a pixel, it waits once more for the rest of them.

The test for a mosaic adds a wait for each grey picture, under a tune that demosaics. Alpha, `bpp` and the other plans
that effort 5 tries add launches and waits.

Memory. The convolutional filter works in strips. The search needs a scratch for each row of superblocks, and takes as
many whole pictures at once as fit in `coder.MOST_SCRATCH_BYTES`, which is 768 MB. Each such part has its own launches
and its own wait for codes. A picture that needs more than that is still taken whole, on its own.
"""

from collections.abc import Sequence
from functools import partial

from torch import Tensor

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

    def count_repeats(self, pictures: Sequence[Tensor]) -> list[RepeatCounts]:
        return count_repeats_batch(self.device, pictures)

    def preanalysis(self, pictures: Sequence[Tensor]) -> list[Preanalysis]:
        return preanalysis_batch(self.device, pictures)

    def stages(self, blocks: BlockModel, light: Light, convolutional: Convolutional | None) -> Stages:
        keeps_residual = convolutional is not None
        filters = partial(finish, light, convolutional)
        return Stages(
            encode=partial(coder.encode, blocks, self.device),
            decode=partial(coder.decode, blocks, self.device, filters, keeps_residual),
            # The symbols' frequencies are wanted on the host, so they are found there.
            frequencies=NumbaBlocks(blocks, keeps_residual).frequencies,
        )
