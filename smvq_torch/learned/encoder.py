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
from smvq_torch.learned.plan import Plan, first_plan
from smvq_torch.learned.planning.choices import DOWNSCALE_CHANGES, changed_downscales, evened_step, plan_for
from smvq_torch.learned.planning.header import pack_codes
from smvq_torch.learned.planning.preanalysis import Preanalysis
from smvq_torch.learned.planning.rate_control import StepSearch
from smvq_torch.learned.planning.transparent import without_hidden
from smvq_torch.learned.planning.tunes import Tune, share_of
from smvq_torch.learned.scales import COEFFICIENT_BITS, MIN_STEP, SAMPLE_BITS
from smvq_torch.learned.stages import CodedPicture, SearchSettings, Stages

R = TypeVar("R")
THOROUGH_EFFORT = 5  # from here on, the second generation tries several plans
_NEAR_JUMP = Fraction(5, 4)
_CUT_OUT_STEP = 208  # a share: a little of what hidden pixels save goes to the visible ones
_ROWS = 256  # compared at once


def by_planes(backend: LearnedBackend, plans: Sequence[Plan], function: Callable[[list[int]], Sequence[R]]) -> list[R]:
    """Apply a function of some plans' numbers."""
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
    return pixels.flip([dim for dim, bit in ((2, 1), (1, 2)) if flips & bit]) if flips else pixels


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
        """Without its pre-analysis."""
        if picture.alpha is None or not self.tune.skips_hidden or picture.alpha.all():
            return PreparedPicture(flipped(picture.pixels, flips), None, flips)
        return PreparedPicture(flipped(without_hidden(picture.pixels, picture.alpha), flips), None, flips, cut_out=True)

    def _analysed(self, pictures: Sequence[Picture], flips: int) -> list[PreparedPicture]:
        sources = [self.prepared(picture, flips) for picture in pictures]
        analysed = zip(sources, self.backend.preanalysis([source.pixels for source in sources]), strict=True)
        return [
            picture._replace(pixels=picture.pixels[: preanalysis.planes], preanalysis=preanalysis)
            for picture, preanalysis in analysed
        ]

    def sources(self, pictures: Sequence[Picture], steps: Sequence[int]) -> list[PreparedPicture]:
        """`steps` need only be near those that the pictures will get."""
        if self.model.generation == 1:
            return [PreparedPicture(picture.pixels, None) for picture in pictures]
        best = self._analysed(pictures, 0)
        if self.search.effort < THOROUGH_EFFORT or self.tune.masking:  # plans are compared by their plain squared error
            return best
        costs = self._costs(best, steps)

        def offer(rivals: dict[int, PreparedPicture]) -> None:
            found = self._costs(list(rivals.values()), [steps[number] for number in rivals])
            for (number, rival), cost in zip(rivals.items(), found, strict=True):
                if cost < costs[number]:
                    best[number], costs[number] = rival, cost

        plans = list(map(self.plan, best, steps))
        for change in DOWNSCALE_CHANGES:
            others = {number: changed_downscales(plan, change) for number, plan in enumerate(plans)}
            offer({number: best[number]._replace(downscales=other) for number, other in others.items() if other})
        for flips in range(1, 4):
            turned = enumerate(self._analysed(pictures, flips))
            offer(
                {
                    number: rival._replace(downscales=self.plan(best[number], steps[number]).downscales)
                    for number, rival in turned
                }
            )
        return best

    def plan(self, source: PreparedPicture, step: int) -> Plan:
        if source.preanalysis is None:
            planes, height, width = source.pixels.shape
            return first_plan(self.model, (height, width), planes, step)
        tune = self.tune._replace(halving=(0, self.tune.halving[1])) if source.cut_out else self.tune
        plan = plan_for(source.preanalysis, self.model, step, tune)
        if not (source.flips or source.downscales):
            return plan
        return plan._replace(flips=source.flips, downscales=source.downscales or plan.downscales)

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
        """Each picture gets the quality that `step` gives a usual one."""
        sources = self.sources(pictures, [step] * len(pictures))
        return self.codes(sources, [self._evened(source, step) for source in sources])

    def _evened(self, source: PreparedPicture, step: int) -> int:
        step = max(share_of(step, _CUT_OUT_STEP), MIN_STEP) if source.cut_out else step
        return step if source.preanalysis is None else evened_step(source.preanalysis, step, self.tune)

    def codes_within(
        self, pictures: Sequence[Picture], searches: Sequence[StepSearch], size: Callable[[int, tuple[bytes, ...]], int]
    ) -> list[tuple[bytes, ...]]:
        """Follow each picture's search. `size` gives the bytes of a picture's whole stream."""
        sources = self.sources(pictures, [search.step for search in searches])
        while pending := [number for number, search in enumerate(searches) if search.step]:
            tried = self.codes([sources[k] for k in pending], [searches[k].step for k in pending])
            for number, codes in zip(pending, tried, strict=True):
                searches[number].record(size(number, codes), codes)
                sources[number] = self._steadied(sources[number], searches[number])
        return [search.result() for search in searches]

    def _steadied(self, source: PreparedPicture, search: StepSearch) -> PreparedPicture:
        """The size jumps where a plane downscales. If the target lies near a jump, keep to the coarser side's sizes."""
        fine, coarse = search.bracket()
        if not (search.step and fine and coarse) or coarse > fine * _NEAR_JUMP:
            return source
        if self.plan(source, fine).downscales == self.plan(source, coarse).downscales:
            return source
        search.keep_only(coarse)
        return source._replace(downscales=self.plan(source, coarse).downscales)

    def _costs(self, sources: Sequence[PreparedPicture], steps: Sequence[int]) -> list[int]:
        """D + λR of the real codes, really decoded, in 1/4096 of a squared sample."""
        coded = self._encode(sources, steps)
        decoded = decode_all(self.backend, self.stages, coded)
        errors = [_squared_error(source.pixels, pixels) for source, pixels in zip(sources, decoded, strict=True)]
        weight = max(share_of(self.model.rate_weight, self.search.rate_share), 1)
        costs = []
        for step, item, error in zip(steps, coded, torch.stack(errors).tolist() if errors else (), strict=True):
            rate = 8 * sum(map(len, self._packed(item))) * weight * step**2
            costs.append((error << 2 * (SAMPLE_BITS + COEFFICIENT_BITS)) + rate)
        return costs


def _squared_error(source: Tensor, decoded: Tensor) -> Tensor:
    """Over three channels. It stays on the device."""
    rows = zip(decoded.split(_ROWS, 1), source.split(_ROWS, 1), strict=True)
    return torch.stack([(a.int() - b.to(a.device)).square().sum() for a, b in rows]).sum() * (3 // len(decoded))
