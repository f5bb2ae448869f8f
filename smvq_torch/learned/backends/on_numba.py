"""`learned` on numba."""

from collections.abc import Callable, Sequence
from functools import partial

from torch import Tensor

from smvq_torch._runtime.devices.batching import even_parts
from smvq_torch._runtime.devices.transfer import contiguous_array
from smvq_torch._runtime.threads.pool import parallel_map, thread_count
from smvq_torch.learned.backends.protocol import LearnedBackend, R
from smvq_torch.learned.blocks.kernels.numba.coder import NumbaBlocks, threads_would_help
from smvq_torch.learned.blocks.kernels.numba.fused_decode import decode_fused
from smvq_torch.learned.blocks.model import BlockModel
from smvq_torch.learned.filters.convolutional import Convolutional
from smvq_torch.learned.filters.kernels.numba import light as light_kernels
from smvq_torch.learned.filters.kernels.numba import tiles
from smvq_torch.learned.filters.light import Light
from smvq_torch.learned.plan import Plan
from smvq_torch.learned.planning.kernels.numba.preanalysis import preanalysis
from smvq_torch.learned.planning.preanalysis import Preanalysis
from smvq_torch.learned.stages import Stages, smoothed_first


class LearnedOnNumba(LearnedBackend):
    def map(self, function: Callable[[Sequence[int]], list[R]], areas: Sequence[int]) -> list[R]:
        """Share the batch out among the threads, in parts of about equal area."""
        if len(areas) == 1:
            return function(range(1))
        parts = even_parts(areas, thread_count())
        return [result for results in parallel_map(function, parts, spread=True) for result in results]

    def preanalysis(self, pictures: Sequence[Tensor]) -> list[Preanalysis]:
        return parallel_map(preanalysis, [contiguous_array(pixels) for pixels in pictures])

    def stages(self, blocks: BlockModel, light: Light, convolutional: Convolutional | None) -> Stages:
        keeps_residual = convolutional is not None
        coder = NumbaBlocks(blocks, keeps_residual)
        if convolutional is not None:
            smooth = partial(light_kernels.smoothed, light)
            finish = partial(tiles.filter_on_numba, convolutional)
            return Stages.of(coder, smoothed_first(smooth, finish))
        staged = Stages.of(coder, partial(light_kernels.filter_on_numba, light))

        def decode_one(plan: Plan, codes: Sequence[bytes]) -> Tensor:
            if threads_would_help(plan):
                return staged.decode([plan], [codes])[0]
            return decode_fused(blocks, light, plan, codes)

        return staged._replace(decode=lambda plans, codes: list(map(decode_one, plans, codes)))
