"""Random plans for training, which cover every tune's."""

import numpy as np

from smvq_torch.learned.plan import Calibration, Plan, storable_ratio
from smvq_torch.learned.planning.choices import changed_downscales, plan_for, tuned_downscales
from smvq_torch.learned.planning.preanalysis import Preanalysis
from smvq_torch.learned.planning.tunes import Tune, share_of, tune_named
from smvq_torch.learned.scales import SAMPLE_BITS, WEIGHTING_STRENGTHS

# Steps are drawn evenly in the logarithm between these quantiles, so that the usual rates get most of the data.
_QUANTILES = (0, 0.1, 0.92, 1)
_STEPS = (3, 14, 190, 330)  # in pixel levels
_TUNE_SHARES = {"psnr": 0.6, "visual": 0.33, "ms-ssim": 0.07}
_WEIGHTING_CHANGES = (0, 0, 0, 0, 0, 0, 1, -1)
_LEAST_RATIO_FACTOR, _MOST_RATIO_FACTOR = 0.8, 1.25
_OTHER_SIZE_SHARE = 0.55  # a crop is more uniform than a picture, whose sizes suit only most of it
_DOUBT = 0.35  # the spread of the logarithm of the step that the planes' sizes are chosen for


def random_steps(count: int, random: np.random.Generator) -> list[int]:
    """Draw one step from each of `count` equal ranges of quantiles, in random order."""
    quantiles = (random.permutation(count) + random.random(count)) / count
    levels = np.exp(np.interp(quantiles, _QUANTILES, np.log(_STEPS)))
    return np.rint(2**SAMPLE_BITS * levels).astype(int).tolist()


def random_tunes(count: int, generation: int, random: np.random.Generator) -> list[Tune]:
    """Draw tunes in random order, each about as often as _TUNE_SHARES says."""
    quantiles = (random.permutation(count) + random.random()) / count
    names = list(_TUNE_SHARES)
    edges = np.cumsum(list(_TUNE_SHARES.values()))[:-1]
    return [tune_named(names[number], generation) for number in np.searchsorted(edges, quantiles)]


def random_plan(
    preanalysis: Preanalysis, model: Calibration, step: int, tune: Tune, random: np.random.Generator
) -> Plan:
    """Return the tune's own plan, with random changes to its weightings, its ratios and its planes' sizes."""
    plan = plan_for(preanalysis, model, share_of(step, tune.step), tune)
    strengths = np.add(plan.weighting_strengths, random.choice(_WEIGHTING_CHANGES, size=2))
    luma, chroma = np.clip(strengths, 0, WEIGHTING_STRENGTHS - 1).tolist()
    first, second = plan.ratios * random.uniform(_LEAST_RATIO_FACTOR, _MOST_RATIO_FACTOR, size=2)
    ratios = storable_ratio(int(first)), storable_ratio(int(second))
    plan = plan._replace(weighting_strengths=(luma, chroma), ratios=ratios)
    factors = np.exp(random.normal(0, _DOUBT, size=2))
    halving = (factors * np.array(tune.halving)).astype(int).tolist()
    plan = plan._replace(downscales=tuned_downscales(preanalysis, plan, halving))
    if random.random() < _OTHER_SIZE_SHARE:
        # Halved luma goes back to full size. Otherwise chroma gets the next size up or down.
        change = (-1, 0) if plan.downscales[0] else (0, int(random.choice([-1, 1])))
        plan = plan._replace(downscales=changed_downscales(plan, change) or plan.downscales)
    return plan
