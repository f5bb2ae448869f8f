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

SIZES = _PLAIN, _HALVED, _GREY, _FINE, _CUT_OUT = (67, 70), (70, 83), (37, 45), (34, 13), (19, 42)
_COARSE_STEP, _USUAL_STEP, _FINE_STEP = 2400, 800, 40
_ALPHA_STRIPE = 12  # pixels


def _noise(size: Size) -> Tensor:
    """The corner of the pattern that is noise, with its other half saturated."""
    pixels = pattern(2 * size[0], 4 * size[1] + 4)[:, -size[0] :, -size[1] :]
    return torch.cat([pixels[:, ::2], pixels[:, 1::2] // 128 * 255], 1)


def _aq_map(size: Size) -> np.ndarray:
    rows, columns = np.indices(grid_of(size, AQ_CELL))
    return (AQ_MAP_ZERO - 3 + (3 * rows + 5 * columns) % 7).astype(np.uint8)


def _flat_cells(size: Size, planes: int) -> FlatCells:
    """A whole superblock of one colour, and lone cells of another."""
    cells = np.zeros(grid_of(size, FLAT_CELL), np.uint8)
    cells[-1, -1] = cells[0, -1] = 2
    cells[:2, :2] = 1
    return FlatCells(np.array([[40, 90, 200], [255, 255, 0]], np.uint8)[:, :planes].copy(), cells)


def _plans() -> list[Plan]:
    """Where none gives a count of lanes, the bytes do."""
    ratios = 320, 204
    return [
        Plan(_PLAIN, 3, _USUAL_STEP, ratios, (0, 1), (6, 4), lanes=3, aq_map=_aq_map(_PLAIN)),
        Plan(
            _HALVED,
            3,
            _COARSE_STEP,
            ratios,
            (1, 2),
            (3, 7),
            lanes=2,
            aq_map=_aq_map(_HALVED),
            flat=_flat_cells(_HALVED, 3),
        ),
        Plan(_GREY, 1, _USUAL_STEP, ratios, flat=_flat_cells(_GREY, 1)),
        Plan(_FINE, 3, _FINE_STEP, ratios),
    ]


def answers(backend: LearnedBackend, model: Model, effort: int) -> Iterator[object]:
    """Some pictures are views, as a caller's may be."""
    pixels = [pattern(*_PLAIN), pattern(*_HALVED[::-1]).mT, pattern(*_GREY)[1:2], _noise(_FINE)]
    measured = [*pixels, pixels[2].expand(3, -1, -1) // 64]
    yield backend.count_repeats(measured)
    yield backend.preanalysis(measured)

    light = generation_of(model, True)
    plans = _plans()
    encoder = Encoder(backend, light, effort, tune_named("visual", model.version))
    alpha = (torch.arange(_CUT_OUT[1], device=pixels[0].device) // _ALPHA_STRIPE % 2 * 255).byte()
    [cut_out] = encoder.sources([Picture(pattern(*_CUT_OUT), alpha.expand(1, *_CUT_OUT))], [_USUAL_STEP])
    pixels = [*pixels, cut_out.pixels]
    plans = [*plans, encoder.plan(cut_out, _USUAL_STEP)]

    def encode(numbers: list[int]) -> list[CodedPicture]:
        return encoder.stages.encode([pixels[k] for k in numbers], [plans[k] for k in numbers], encoder.search)

    coded = by_planes(backend, plans, encode)
    yield coded
    for generation in (light, generation_of(model, False)):
        yield decode_all(backend, generation.stages(backend), coded)
