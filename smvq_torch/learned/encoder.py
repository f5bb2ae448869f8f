"""Encoding a batch for `learned`: a plan for each picture, and its codes."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from fractions import Fraction
from functools import partial
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from smvq_torch.images.picture import Picture
from smvq_torch.learned.backends.protocol import LearnedBackend
from smvq_torch.learned.generations import Generation
from smvq_torch.learned.plan import FLIP_LEFT_RIGHT, FLIP_UP_DOWN, Plan, first_plan
from smvq_torch.learned.planning.choices import DOWNSCALE_CHANGES, changed_downscales, evened_step, plan_for
from smvq_torch.learned.planning.header import pack_codes
from smvq_torch.learned.planning.preanalysis import Preanalysis
from smvq_torch.learned.planning.rate_control import StepSearch
from smvq_torch.learned.planning.transparent import without_hidden
from smvq_torch.learned.planning.tunes import Tune, share_of
from smvq_torch.learned.scales import COEFFICIENT_BITS, MIN_STEP, SAMPLE_BITS
from smvq_torch.learned.stages import CodedPicture, SearchSettings, Stages

R = TypeVar("R")
THOROUGH_EFFORT = 5  # from here on, every generation but the first tries several plans
_OTHER_FLIPS = (FLIP_LEFT_RIGHT, FLIP_UP_DOWN, FLIP_LEFT_RIGHT | FLIP_UP_DOWN)
_NEAR_JUMP = Fraction(5, 4)  # the ratio of two steps, up to which a jump in size between them counts as near
_CUT_OUT_STEP = 208  # a share of the step, in 1/256: a little of what hidden pixels save goes to the visible ones
_ROWS = 256  # of pixels that are compared at once


def by_planes(backend: LearnedBackend, plans: Sequence[Plan], function: Callable[[list[int]], Sequence[R]]) -> list[R]:
    """Call `function` on groups of the plans' numbers, and return its results in the plans' order.

    A group's plans have the same number of planes, unless the backend can mix them.
    """
    if len(plans) == 1 or (plans and backend.mixes_grey_and_colour):
        return list(function(list(range(len(plans)))))
    groups: dict[int, list[int]] = defaultdict(list)
    for number, plan in enumerate(plans):
        groups[plan.planes].append(number)

    def run(group: list[int], part: Sequence[int]) -> list[R]:
        return list(function([group[k] for k in part]))

    results: dict[int, R] = {}
    for group in groups.values():
        areas = [math.prod(plans[number].size) for number in group]
        results.update(zip(group, backend.map(partial(run, group), areas), strict=True))
    return [results[number] for number in range(len(plans))]


def decode_all(backend: LearnedBackend, stages: Stages, coded: Sequence[CodedPicture]) -> list[Tensor]:
    def decode(numbers: list[int]) -> list[Tensor]:
        return stages.decode([coded[k].plan for k in numbers], [coded[k].codes for k in numbers])

    return by_planes(backend, [item.plan for item in coded], decode)


def flipped(pixels: Tensor, flips: int) -> Tensor:
    """Flip (C, H, W) pixels as `Plan.flips` says. Doing it again undoes it."""
    dims = []
    if flips & FLIP_LEFT_RIGHT:
        dims.append(2)
    if flips & FLIP_UP_DOWN:
        dims.append(1)
    return pixels.flip(dims) if dims else pixels


class PreparedPicture(NamedTuple):
    """A picture as it will be coded."""

    pixels: Tensor  # flipped already
    preanalysis: Preanalysis | None  # None in the first generation
    flips: int = 0
    downscales: tuple[int, int] | None = None  # in place of the analysis's choice
    cut_out: bool = False  # its hidden pixels were filled, which makes it seem smoother than it is


class Encoder:
    """Plans each picture, and has the block coder encode it. Where it tries several plans, it keeps the best."""

    def __init__(self, backend: LearnedBackend, generation: Generation, effort: int, tune: Tune) -> None:
        self.backend = backend
        self.model = generation.calibration
        self.stages = generation.stages(backend)
        self.tune = tune
        self.search = SearchSettings(effort, tune.rate_weight)

    def prepared(self, picture: Picture, flips: int) -> PreparedPicture:
        """Flip a picture, and fill its hidden pixels if the tune allows. The result has no pre-analysis yet."""
        if picture.alpha is None or not self.tune.skips_hidden or picture.alpha.all():
            return PreparedPicture(flipped(picture.pixels, flips), preanalysis=None, flips=flips)
        filled = without_hidden(picture.pixels, picture.alpha)
        return PreparedPicture(flipped(filled, flips), preanalysis=None, flips=flips, cut_out=True)

    def _analysed(self, pictures: Sequence[Picture], flips: int) -> list[PreparedPicture]:
        """Prepare the pictures and add their pre-analyses. One whose channels are equal keeps only the first."""
        sources = [self.prepared(picture, flips) for picture in pictures]
        preanalyses = self.backend.preanalysis([source.pixels for source in sources])
        return [
            source._replace(pixels=source.pixels[: preanalysis.planes], preanalysis=preanalysis)
            for source, preanalysis in zip(sources, preanalyses, strict=True)
        ]

    def sources(self, pictures: Sequence[Picture], steps: Sequence[int]) -> list[PreparedPicture]:
        """Return the pictures as they will be coded. `steps` need only be near those that they will get."""
        if self.model.generation == 1:
            return [PreparedPicture(picture.pixels, preanalysis=None) for picture in pictures]
        if self.search.effort < THOROUGH_EFFORT or self.tune.masking:  # plans are compared by their plain squared error
            return self._analysed(pictures, flips=0)
        return self._best_sources(pictures, steps)

    def _best_sources(self, pictures: Sequence[Picture], steps: Sequence[int]) -> list[PreparedPicture]:
        """Code each picture with other sizes of its planes, and then in each of its flips, and keep the cheapest."""
        best = self._analysed(pictures, flips=0)
        costs = self._costs(best, steps)

        def keep_cheaper(rivals: dict[int, PreparedPicture]) -> None:
            rival_costs = self._costs(list(rivals.values()), [steps[number] for number in rivals])
            for (number, rival), cost in zip(rivals.items(), rival_costs, strict=True):
                if cost < costs[number]:
                    best[number] = rival
                    costs[number] = cost

        plans = list(map(self.plan, best, steps))
        for change in DOWNSCALE_CHANGES:
            rivals = {}
            for number, plan in enumerate(plans):
                downscales = changed_downscales(plan, change)
                if downscales is not None:
                    rivals[number] = best[number]._replace(downscales=downscales)
            keep_cheaper(rivals)
        for flips in _OTHER_FLIPS:
            rivals = {}
            for number, source in enumerate(self._analysed(pictures, flips)):
                best_plan = self.plan(best[number], steps[number])
                rivals[number] = source._replace(downscales=best_plan.downscales)
            keep_cheaper(rivals)
        return best

    def plan(self, source: PreparedPicture, step: int) -> Plan:
        if source.preanalysis is None:
            planes, height, width = source.pixels.shape
            return first_plan(self.model, (height, width), planes, step)
        tune = self.tune
        if source.cut_out:  # it seems smoother than it is, so its luma is never halved
            tune = tune._replace(halving=(0, tune.halving[1]))
        plan = plan_for(source.preanalysis, self.model, step, tune)
        if source.flips:
            plan = plan._replace(flips=source.flips)
        if source.downscales is not None:
            plan = plan._replace(downscales=source.downscales)
        return plan

    def _encode(self, sources: Sequence[PreparedPicture], steps: Sequence[int]) -> list[CodedPicture]:
        plans = list(map(self.plan, sources, steps))

        def encode(numbers: list[int]) -> list[CodedPicture]:
            return self.stages.encode([sources[k].pixels for k in numbers], [plans[k] for k in numbers], self.search)

        return by_planes(self.backend, plans, encode)

    def _packed(self, coded: CodedPicture) -> tuple[bytes, ...]:
        return pack_codes(coded.plan, coded.codes, self.model.generation)

    def codes(self, sources: Sequence[PreparedPicture], steps: Sequence[int]) -> list[tuple[bytes, ...]]:
        return list(map(self._packed, self._encode(sources, steps)))

    def codes_like(self, pictures: Sequence[Picture], step: int) -> list[tuple[bytes, ...]]:
        """Encode each picture to the quality that `step` gives a usual one."""
        sources = self.sources(pictures, [step] * len(pictures))
        return self.codes(sources, [self._evened(source, step) for source in sources])

    def _evened(self, source: PreparedPicture, step: int) -> int:
        """Return the step at which this picture looks as good as a usual one does at `step`."""
        if source.cut_out:
            step = max(share_of(step, _CUT_OUT_STEP), MIN_STEP)
        if source.preanalysis is None:
            return step
        return evened_step(source.preanalysis, step, self.tune)

    def codes_within(
        self, pictures: Sequence[Picture], searches: Sequence[StepSearch], size: Callable[[int, tuple[bytes, ...]], int]
    ) -> list[tuple[bytes, ...]]:
        """Encode each picture until its search ends, and return the codes that the search kept.

        `size` takes a picture's number and codes, and gives the bytes of its whole stream.
        """
        sources = self.sources(pictures, [search.step for search in searches])
        while any(search.step for search in searches):
            pending = [number for number, search in enumerate(searches) if search.step]
            tried = self.codes([sources[k] for k in pending], [searches[k].step for k in pending])
            for number, codes in zip(pending, tried, strict=True):
                searches[number].record(size(number, codes), codes)
                sources[number] = self._steadied(sources[number], searches[number])
        return [search.result() for search in searches]

    def _steadied(self, source: PreparedPicture, search: StepSearch) -> PreparedPicture:
        """Fix the planes' sizes at those of the coarser step, if the target lies near a jump in the stream's size.

        The size jumps at a step from which a plane is halved.
        """
        fine, coarse = search.bracket()
        is_bracketed = fine > 0 and coarse > 0
        if not search.step or not is_bracketed or coarse > fine * _NEAR_JUMP:
            return source
        downscales = self.plan(source, coarse).downscales
        if self.plan(source, fine).downscales == downscales:
            return source
        search.keep_only(coarse)
        return source._replace(downscales=downscales)

    def _costs(self, sources: Sequence[PreparedPicture], steps: Sequence[int]) -> list[int]:
        """Encode and decode each picture, and return its D + λR, in 1/4096 of a squared sample."""
        if not sources:
            return []
        coded = self._encode(sources, steps)
        decoded = decode_all(self.backend, self.stages, coded)
        errors = [_squared_error(source.pixels, pixels) for source, pixels in zip(sources, decoded, strict=True)]
        rate_weight = max(share_of(self.model.rate_weight, self.search.rate_share), 1)
        costs = []
        for step, item, error in zip(steps, coded, torch.stack(errors).tolist(), strict=True):
            distortion = error << 2 * (SAMPLE_BITS + COEFFICIENT_BITS)
            bits = 8 * sum(map(len, self._packed(item)))
            costs.append(distortion + rate_weight * step**2 * bits)
        return costs


def _squared_error(source: Tensor, decoded: Tensor) -> Tensor:
    """Sum the squared error over three channels, so that grey counts three times. The sum stays on the device."""
    sums = []
    for found, wanted in zip(decoded.split(_ROWS, dim=1), source.split(_ROWS, dim=1), strict=True):
        difference = found.int() - wanted.to(found.device)
        sums.append(difference.square().sum())
    return torch.stack(sums).sum() * (3 // len(decoded))
