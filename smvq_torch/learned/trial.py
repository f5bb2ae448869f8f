"""The trial of `learned`: a few small pictures under plans that use every tool, through every stage of a backend."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from smvq_torch.images.pattern import pattern
from smvq_torch.images.picture import Picture
from smvq_torch.learned.backends.protocol import LearnedBackend
from smvq_torch.learned.encoder import Encoder, by_planes, decode_all
from smvq_torch.learned.generations import generation_of
from smvq_torch.learned.plan import AQ_CELL, AQ_MAP_ZERO, FLAT_CELL, FlatCells, Plan
from smvq_torch.learned.planning.tunes import tune_named
from smvq_torch.learned.stages import CodedPicture
from smvq_torch.models.store import Model
from smvq_torch.side_match.schedule import Size, grid_of

# The pictures' sizes.
_PLAIN = (67, 70)
_HALVED = (70, 83)
_GREY = (37, 45)
_FINE = (34, 13)
_CUT_OUT = (19, 42)

_COARSE_STEP, _USUAL_STEP, _FINE_STEP = 2400, 800, 40
_ALPHA_STRIPE = 12  # pixels


def _noise(size: Size) -> Tensor:
    """Return noise from a corner of the pattern. The lower half is saturated."""
    height, width = size
    pixels = pattern(2 * height, 4 * width + 4)[:, -height:, -width:]
    saturated = pixels[:, 1::2] // 128 * 255
    return torch.cat([pixels[:, ::2], saturated], dim=1)


def _cut_out() -> Picture:
    """Return a picture with stripes that are transparent."""
    pixels = pattern(*_CUT_OUT)
    stripes = torch.arange(_CUT_OUT[1], device=pixels.device) // _ALPHA_STRIPE
    alpha = (stripes % 2 * 255).byte()
    return Picture(pixels, alpha.expand(1, *_CUT_OUT))


def _aq_map(size: Size) -> np.ndarray:
    """Return a map in which neighbouring cells differ, by up to an octave either way from the picture's step."""
    rows, columns = np.indices(grid_of(size, AQ_CELL))
    return (AQ_MAP_ZERO - 3 + (3 * rows + 5 * columns) % 7).astype(np.uint8)


def _flat_cells(size: Size, planes: int) -> FlatCells:
    """Return a whole superblock of one colour, and lone cells of another."""
    cells = np.zeros(grid_of(size, FLAT_CELL), np.uint8)
    cells[-1, -1] = cells[0, -1] = 2
    cells[:2, :2] = 1
    colours = np.array([[40, 90, 200], [255, 255, 0]], np.uint8)
    return FlatCells(colours[:, :planes].copy(), cells)


def _plans() -> list[Plan]:
    """Return a plan for each picture but the cut-out. Where one gives no count of lanes, the block coder chooses."""
    ratios = 320, 204
    plain = Plan(
        _PLAIN,
        planes=3,
        step=_USUAL_STEP,
        ratios=ratios,
        downscales=(0, 1),
        weighting_strengths=(6, 4),
        lanes=3,
        aq_map=_aq_map(_PLAIN),
    )
    halved = Plan(
        _HALVED,
        planes=3,
        step=_COARSE_STEP,
        ratios=ratios,
        downscales=(1, 2),
        weighting_strengths=(3, 7),
        lanes=2,
        aq_map=_aq_map(_HALVED),
        flat=_flat_cells(_HALVED, planes=3),
    )
    grey = Plan(_GREY, planes=1, step=_USUAL_STEP, ratios=ratios, flat=_flat_cells(_GREY, planes=1))
    fine = Plan(_FINE, planes=3, step=_FINE_STEP, ratios=ratios)
    return [plain, halved, grey, fine]


def answers(backend: LearnedBackend, model: Model, effort: int) -> Iterator[object]:
    """Yield what each stage of the backend makes of the pictures. Some of them are views, as a caller's may be."""
    transposed = pattern(*_HALVED[::-1]).mT
    grey = pattern(*_GREY)[1:2]
    pixels = [pattern(*_PLAIN), transposed, grey, _noise(_FINE)]
    few_greys = grey.expand(3, -1, -1) // 64
    yield backend.count_repeats([*pixels, few_greys])
    yield backend.preanalysis([*pixels, few_greys])

    with_light_filter = generation_of(model, True)
    encoder = Encoder(backend, with_light_filter, effort, tune_named("visual", model.version))
    [cut_out] = encoder.sources([_cut_out()], [_USUAL_STEP])
    pixels.append(cut_out.pixels)
    plans = [*_plans(), encoder.plan(cut_out, _USUAL_STEP)]

    def encode(numbers: list[int]) -> list[CodedPicture]:
        return encoder.stages.encode([pixels[k] for k in numbers], [plans[k] for k in numbers], encoder.search)

    coded = by_planes(backend, plans, encode)
    yield coded
    for fast_decode in (True, False):
        stages = generation_of(model, fast_decode).stages(backend)
        yield decode_all(backend, stages, coded)
