"""Random plans for training, which cover every tune's."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from smvq_torch.learned.analysis import Survey, changed_shrinks, choose_shrinks, plan_for
from smvq_torch.learned.lattice import EMPHASES, LearnedModel
from smvq_torch.learned.plan import STEP_CELL, STEP_MAP_LIMIT, STEP_MAP_ZERO, Plan, storable_ratio
from smvq_torch.learned.scales import SAMPLE_BITS
from smvq_torch.waves.blocks import pad_to
from smvq_torch.waves.schedule import grid_of

# Steps are drawn evenly in the logarithm between these quantiles, so that the usual rates get most of the data.
_QUANTILES, _STEPS = (0, 0.1, 0.92, 1), (3, 14, 190, 330)
_PERCEPTUAL_SHARE = 0.12
_OTHER_SIZE_SHARE = 0.55  # a crop is more uniform than a picture, whose sizes suit only most of it
_DOUBT = 0.35  # the spread of the logarithm of the step that the planes' sizes are chosen for
_MASKING_FLOOR = 30  # a variance, in squared pixel levels


def random_steps(count: int, random: np.random.Generator) -> list[int]:
    spread = (random.permutation(count) + random.random(count)) / count
    return np.rint(2**SAMPLE_BITS * np.exp(np.interp(spread, _QUANTILES, np.log(_STEPS)))).astype(int).tolist()


def _masking_map(crop: Tensor, power: float) -> np.ndarray:
    """Coarser steps where luma varies much, at full and at quarter size."""
    luma = pad_to(crop.cpu().float().mean(0, keepdim=True), STEP_CELL)
    weight = luma.new_zeros(())
    for plane in (luma, F.avg_pool2d(luma, 4)):
        variance = (F.avg_pool2d(plane.square(), 4) - F.avg_pool2d(plane, 4).square()).clamp_min(0)
        weight = weight + F.adaptive_avg_pool2d(1 / (variance + _MASKING_FLOOR), grid_of(luma.shape, STEP_CELL))[0]
    thirds = -3 * power * (weight.log2() - weight.log2().mean())
    return (STEP_MAP_ZERO + thirds).round().clamp(0, STEP_MAP_LIMIT).to(torch.uint8).numpy()


def random_plan(crop: Tensor, survey: Survey, model: LearnedModel, step: int, random: np.random.Generator) -> Plan:
    plan = plan_for(survey, model, step)
    luma, chroma = np.clip(np.add(plan.emphases, random.choice([0, 0, 0, 0, 1, -1, 2], 2)), 0, EMPHASES - 1).tolist()
    ratios = model.chroma_step * random.uniform(0.8, 1.25, 2)
    if random.random() < _PERCEPTUAL_SHARE:
        luma, chroma = random.integers(3, EMPHASES, 2).tolist()
        ratios *= random.uniform(0.5, 1.0, 2)
        plan = plan._replace(step_map=_masking_map(crop, random.uniform(0.15, 0.5)))
    blue, red = (storable_ratio(int(ratio)) for ratio in ratios)
    plan = plan._replace(emphases=(luma, chroma), ratios=(blue, red))
    doubts = np.exp(random.normal(0, _DOUBT, 2))
    plan = plan._replace(shrinks=choose_shrinks(survey, int(step * doubts[0]), int(plan.plane_step(1) * doubts[1])))
    if random.random() < _OTHER_SIZE_SHARE:
        change = (-1, 0) if plan.shrinks[0] else (0, int(random.choice([-1, 1])))
        plan = plan._replace(shrinks=changed_shrinks(plan, change) or plan.shrinks)
    return plan
