"""Random plans for training, which cover every tune's."""

import numpy as np

from smvq_torch.learned.plan import Calibration, Plan, storable_ratio
from smvq_torch.learned.planning.choices import changed_downscales, plan_for, tuned_downscales
from smvq_torch.learned.planning.preanalysis import Preanalysis
from smvq_torch.learned.planning.tunes import Tune, share_of, tune_named
from smvq_torch.learned.scales import SAMPLE_BITS, WEIGHTING_STRENGTHS

# Steps are drawn evenly in the logarithm between these quantiles, so that the usual rates get most of the data.
_QUANTILES, _STEPS = (0, 0.1, 0.92, 1), (3, 14, 190, 330)
_TUNE_SHARES = {"psnr": 0.6, "visual": 0.33, "ms-ssim": 0.07}
_WEIGHTING_CHANGES = (0, 0, 0, 0, 0, 0, 1, -1)
_OTHER_SIZE_SHARE = 0.55  # a crop is more uniform than a picture, whose sizes suit only most of it
_DOUBT = 0.35  # the spread of the logarithm of the step that the planes' sizes are chosen for


def random_steps(count: int, random: np.random.Generator) -> list[int]:
    spread = (random.permutation(count) + random.random(count)) / count
    return np.rint(2**SAMPLE_BITS * np.exp(np.interp(spread, _QUANTILES, np.log(_STEPS)))).astype(int).tolist()


def random_tunes(count: int, generation: int, random: np.random.Generator) -> list[Tune]:
    spread = (random.permutation(count) + random.random()) / count
    names = np.array(list(_TUNE_SHARES))[np.searchsorted(np.cumsum(list(_TUNE_SHARES.values()))[:-1], spread)]
    return [tune_named(name, generation) for name in names]


def random_plan(
    preanalysis: Preanalysis, model: Calibration, step: int, tune: Tune, random: np.random.Generator
) -> Plan:
    """Near the tune's own."""
    plan = plan_for(preanalysis, model, share_of(step, tune.step), tune)
    luma, chroma = np.clip(
        np.add(plan.weighting_strengths, random.choice(_WEIGHTING_CHANGES, 2)), 0, WEIGHTING_STRENGTHS - 1
    ).tolist()
    blue, red = (storable_ratio(int(ratio)) for ratio in plan.ratios * random.uniform(0.8, 1.25, 2))
    plan = plan._replace(weighting_strengths=(luma, chroma), ratios=(blue, red))
    halving = (np.exp(random.normal(0, _DOUBT, 2)) * np.array(tune.halving)).astype(int).tolist()
    plan = plan._replace(downscales=tuned_downscales(preanalysis, plan, halving))
    if random.random() < _OTHER_SIZE_SHARE:
        change = (-1, 0) if plan.downscales[0] else (0, int(random.choice([-1, 1])))
        plan = plan._replace(downscales=changed_downscales(plan, change) or plan.downscales)
    return plan
