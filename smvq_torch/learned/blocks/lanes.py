"""Dealing a picture's rows of superblocks out to its lanes, and writing their codes on the host."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
from torch import Tensor

from smvq_torch._runtime.threads.pool import parallel_map
from smvq_torch.entropy.coders.paired_rans import write_steps
from smvq_torch.entropy.fixed_point import code_lengths
from smvq_torch.learned.blocks.efforts import LENGTH_TO_BYTES_SHIFT, lanes_for
from smvq_torch.learned.plan import Plan
from smvq_torch.learned.stages import CodedPicture, SearchSettings

Steps = Sequence[Sequence[np.ndarray]]  # for each plane and each row of its superblocks: uint16 (n, STEP_FIELDS)


def _frequencies_of(steps: np.ndarray) -> np.ndarray:
    return steps[:, 1::2]


def _by_lane(steps: Steps, lanes: int) -> list[list[np.ndarray]]:
    """Deal the rows out to the lanes in turn.

    The deal runs on from plane to plane, so a plane's first rows get the lanes that have been free longest.
    """
    rows = list(itertools.chain(*steps))
    return [rows[lane::lanes] for lane in range(lanes)]


def in_lanes(plan: Plan, steps: Steps) -> CodedPicture:
    """Write a picture's steps as a code for each lane. The count of lanes is chosen here, unless the plan has one."""
    length = 0
    for row in itertools.chain(*steps):
        length += int(code_lengths(_frequencies_of(row)).sum(dtype=np.int64))
    lanes = plan.lanes or lanes_for(size=length >> LENGTH_TO_BYTES_SHIFT, rows=len(steps[0]))
    last_rows_first = [rows[::-1] for rows in _by_lane(steps, lanes)]  # rANS is written backwards
    codes = parallel_map(write_steps, last_rows_first)
    return CodedPicture(plan._replace(lanes=lanes), codes)


class HostLanes:
    """A base class that gives `encode` and `frequencies` to a `stages.BlockCoder` that can list its steps."""

    def steps(self, pixels: Sequence[Tensor], plans: Sequence[Plan], search: SearchSettings) -> Iterable[Steps]:
        raise NotImplementedError

    def encode(self, pixels: Sequence[Tensor], plans: Sequence[Plan], search: SearchSettings) -> list[CodedPicture]:
        return list(map(in_lanes, plans, self.steps(pixels, plans, search)))

    def frequencies(self, pixels: Tensor, plan: Plan, search: SearchSettings) -> np.ndarray:
        [steps] = self.steps([pixels], [plan], search)
        rows = [row for lane in _by_lane(steps, plan.lanes) for row in lane]
        return _frequencies_of(np.concatenate(rows)).ravel()
