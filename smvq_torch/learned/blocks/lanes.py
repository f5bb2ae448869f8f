"""Dealing a picture's rows of superblocks out to its lanes, and writing their codes on the host."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
from torch import Tensor

from smvq_torch._runtime.threads.pool import parallel_map
from smvq_torch.entropy.coders.paired_rans import write_steps
from smvq_torch.entropy.fixed_point import code_lengths
from smvq_torch.learned.blocks.efforts import lanes_for
from smvq_torch.learned.plan import Plan
from smvq_torch.learned.scales import LOG_BITS
from smvq_torch.learned.stages import CodedPicture, SearchSettings

Steps = Sequence[Sequence[np.ndarray]]  # for each plane and each row of its superblocks: uint16 (n, STEP_FIELDS)


def _by_lane(steps: Steps, lanes: int) -> list[list[np.ndarray]]:
    """The deal runs on from plane to plane, so a plane's first rows get the lanes that have been free longest."""
    rows = list(itertools.chain(*steps))
    return [rows[lane::lanes] for lane in range(lanes)]


def in_lanes(plan: Plan, steps: Steps) -> CodedPicture:
    length = sum(int(code_lengths(row[:, 1::2]).sum(dtype=np.int64)) for row in itertools.chain(*steps))
    lanes = plan.lanes or lanes_for(length >> LOG_BITS + 3, len(steps[0]))
    codes = parallel_map(write_steps, [rows[::-1] for rows in _by_lane(steps, lanes)])
    return CodedPicture(plan._replace(lanes=lanes), codes)


class HostLanes:
    """The part of a `stages.BlockCoder` that follows from its steps."""

    def steps(self, pixels: Sequence[Tensor], plans: Sequence[Plan], search: SearchSettings) -> Iterable[Steps]:
        raise NotImplementedError

    def encode(self, pixels: Sequence[Tensor], plans: Sequence[Plan], search: SearchSettings) -> list[CodedPicture]:
        return list(map(in_lanes, plans, self.steps(pixels, plans, search)))

    def frequencies(self, pixels: Tensor, plan: Plan, search: SearchSettings) -> np.ndarray:
        [steps] = self.steps([pixels], [plan], search)
        return np.concatenate(list(itertools.chain(*_by_lane(steps, plan.lanes))))[:, 1::2].ravel()
