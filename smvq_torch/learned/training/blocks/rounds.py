"""One round's data: crops that the real integer codec has coded, at random steps and under random plans."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from smvq_torch._runtime.threads.pool import parallel_map
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.efforts import Effort
from smvq_torch.learned.blocks.kernels.numba.coder import decoded_of, read_planes, search_planes, steps_of
from smvq_torch.learned.blocks.lanes import in_lanes
from smvq_torch.learned.blocks.model import BlockModel
from smvq_torch.learned.plan import Plan
from smvq_torch.learned.planning.kernels.numba.preanalysis import preanalysis
from smvq_torch.learned.planning.tunes import Tune
from smvq_torch.learned.stages import Decoded
from smvq_torch.learned.training.blocks.samples import BlockSamples, joined, samples_of
from smvq_torch.learned.training.plans import random_plan, random_steps, random_tunes

_WORTH_POWER = 0.6  # BD-rates count shares of a picture's size, so a bit matters more at a coarse step


class CodedCrop(NamedTuple):
    pixels: Tensor
    plan: Plan
    tune: Tune
    decoded: Decoded | None  # None if its sizes of block were forced, so that it is no example for the filters
    samples: list[tuple[int, BlockSamples]]  # with their codebooks' numbers


def code_crops(
    model: BlockModel, crops: Sequence[Tensor], efforts: Sequence[Effort], random: np.random.Generator
) -> list[CodedCrop]:
    steps = random_steps(len(crops), random)
    tunes = random_tunes(len(crops), model.calibration.generation, random)
    worths = np.array(steps) ** _WORTH_POWER
    worths /= worths.mean()
    randoms = random.spawn(len(crops))

    def code(number: int) -> CodedCrop:
        pixels = crops[number].contiguous()
        effort = efforts[number]
        tune = tunes[number]
        plan = random_plan(preanalysis(pixels.numpy()), model.calibration, steps[number], tune, randoms[number])
        planes = list(search_planes(model, plan, pixels.numpy(), effort, tune.rate_weight))
        sizes = [effort.smallest] if effort.smallest else range(c.SIZES)
        samples = []
        for encoding in planes:
            kind = min(encoding.plane.number, 1)
            for size in sizes:
                samples.append((c.SIZES * kind + size, samples_of(encoding, size, worths[number])))
        if effort.smallest or not effort.reach:
            return CodedCrop(pixels, plan, tune, decoded=None, samples=samples)
        plan, codes = in_lanes(plan, [steps_of(encoding) for encoding in planes])
        decoded = decoded_of(read_planes(model, plan, codes, keeps_residual=True))
        return CodedCrop(pixels, plan, tune, decoded, samples)

    return parallel_map(code, range(len(crops)))


def by_codebook(crops: Sequence[CodedCrop]) -> dict[int, BlockSamples]:
    """Join the crops' samples for each codebook, in the order of the codebooks' numbers."""
    parts: dict[int, list[BlockSamples]] = defaultdict(list)
    for crop in crops:
        for codebook, samples in crop.samples:
            parts[codebook].append(samples)
    return {codebook: joined(parts[codebook]) for codebook in sorted(parts)}
