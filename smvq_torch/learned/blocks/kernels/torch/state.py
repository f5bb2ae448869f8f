"""A block's state: its context, its fitted alphas, and what the network makes of those and of the tags around it."""

from typing import NamedTuple

import torch
from torch import Tensor

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.torch.arithmetic import clip, log2, product
from smvq_torch.learned.blocks.kernels.torch.planes import BlockPlaces, TorchPlane
from smvq_torch.learned.blocks.kernels.torch.weights import TorchCodebook
from smvq_torch.learned.scales import rounded


class Context(NamedTuple):
    """Luma has no references, and plane 1 has one."""

    own: Tensor  # (n, context)
    mean: Tensor
    references: Tensor  # (n, references, context)
    details: Tensor  # (n, references, side²): the references' samples, less their means
    coupling: Tensor

    def cfl_prediction(self, alphas: Tensor, parts: Tensor) -> Tensor:
        """What the references' parts, (n, references, count), add under alphas of shape (n, MAX_REFERENCES)."""
        first = clip(alphas[:, 0] - (alphas[:, 1] * self.coupling >> c.CFL_BITS), c.CFL_LIMIT)
        weights = torch.stack([first, alphas[:, 1]], 1)[:, : parts.shape[1], None]
        return rounded(weights * parts, c.CFL_BITS).sum(1)

    def under(self, alphas: Tensor) -> Tensor:
        return clip(self.own - self.cfl_prediction(alphas, self.references), c.CONTEXT_LIMIT)


class TorchState(NamedTuple):
    blocks: BlockPlaces
    step: Tensor
    weighting: Tensor
    context: Context
    fits: Tensor  # (n, MAX_REFERENCES)
    heads: Tensor  # (n, heads, ALPHABET), before any shift


def _by_tags(table: Tensor, plane: TorchPlane, blocks: BlockPlaces, size: int) -> Tensor:
    """The sum of table[source, tag] over both tags of each source."""
    last = (1 << size) - 1
    current = plane.number
    sources = [
        (current, -1, 0),
        (current, 0, -1),
        *([(current, -1, last), (current, last, -1)] if size else [(current, -1, -1), (current, 0, -2)]),
    ]
    sources += [(0, 0, 0), (0, last, last), (1, 0, 0)] if current else []
    tags = torch.stack([plane.unit(number, blocks, *place)[:, : c.MODE_TAG + 1] for number, *place in sources], 1)
    if current == 1:
        tags[:, -1] = c.MISSING_TAG
    return table[torch.arange(len(sources), device=tags.device)[:, None], tags].sum((1, 2))


def split_frequency(plane: TorchPlane, blocks: BlockPlaces, size: int) -> Tensor:
    codebook = plane.books[size]
    logit = clip(_by_tags(codebook.splits, plane, blocks, size), c.SPLIT_LOGIT_LIMIT)
    return codebook.common.split_frequencies[logit + c.SPLIT_LOGIT_LIMIT]


def _contexts(plane: TorchPlane, codebook: TorchCodebook, blocks: BlockPlaces, sees: Tensor) -> tuple[Tensor, Tensor]:
    """(n, planes, context) and the means, (n, planes): of each reference, and then of the plane itself."""
    side = codebook.side
    band = codebook.band
    run = torch.arange(2 * codebook.side, device=plane.device)
    picture = blocks.picture[:, None]
    top = c.UNIT * blocks.row[:, None]
    left = c.UNIT * blocks.column[:, None]
    right = (left + (side << sees[:, None])).clamp_max(plane.width)
    across = torch.minimum((left - 2 + run).clamp_min(0), right - 1)
    down = (top + run[:side]).clamp_max(plane.height - 1)
    y = torch.cat([(top - 1).expand_as(across), (top - 2).expand_as(across), down, down], 1)
    x = torch.cat([across, across, (left - 2).expand_as(down), (left - 1).expand_as(down)], 1)
    missing = (y < 0) | (x < 0)  # these take the first sample of the other side
    y = torch.where(missing, (top - 1).clamp_min(0), y)
    x = torch.where(missing, (left - 1).clamp_min(0), x)
    lines = torch.stack([samples[picture, y, x] for samples in plane.samples], 1).long() * (top + left > 0)[..., None]
    pooled = (lines.unflatten(2, (-1, side // band)).sum(3) + side // band // 2) // (side // band)
    rows, far, near = pooled.split([4 * band, band, band], 2)
    means = (rows[..., :band].sum(2) + near.sum(2) + band) // (2 * band)
    return torch.cat([rows, torch.stack([far, near], 3).flatten(2)], 2) - means[..., None], means


def _floor(step: Tensor) -> Tensor:
    return (step >> c.SCALE_FLOOR_SHIFT) + c.SCALE_FLOOR


def _scale(codebook: TorchCodebook, values: Tensor, step: Tensor) -> Tensor:
    return (values.abs().sum(1) * c.MAGNITUDE_FACTOR >> c.MAGNITUDE_SHIFT + codebook.band // 16) + _floor(step)


def _fit_alphas(
    plane: TorchPlane, codebook: TorchCodebook, blocks: BlockPlaces, context: Context, side_features: Tensor
) -> Tensor:
    """Fit each alpha in turn by least squares, drawn towards the neighbours'.

    This fills in the references' side features.
    """
    step = plane.step(blocks)
    fits = side_features.new_zeros(len(side_features), c.MAX_REFERENCES)
    for reference in range(plane.number):
        explained = rounded(reference * context.coupling[:, None] * context.references[:, 0], c.CFL_BITS)
        rest = clip(context.references[:, reference] - explained, c.CONTEXT_LIMIT)
        neighbours = plane.unit(plane.number, blocks, -1, 0) + plane.unit(plane.number, blocks, 0, -1)
        usual = neighbours[:, c.CFL_FIELD + reference] >> 1
        damping = rest.shape[1] * ((step >> c.DAMPING_SHIFT) ** 2 + 1)
        covariance = ((rest * context.under(fits)).sum(1) << c.CFL_BITS) + damping * usual
        fit = covariance.div(rest.square().sum(1) + damping, rounding_mode="trunc")
        fit = fits[:, reference] = clip(fit, c.CFL_LIMIT)
        looked_at = context.details[:, reference].unflatten(1, (c.ACTIVITY_ROWS, -1))[..., : codebook.side]
        activity = looked_at.abs().sum((1, 2)) // (c.ACTIVITY_ROWS * codebook.side) + _floor(step)
        of_reference = side_features[:, c.FEATURES_OF_REFERENCE * reference :]
        of_reference[:, c.FIT_FEATURE], of_reference[:, c.NEIGHBOURS_CFL_FEATURE] = 2 * fit.abs(), 4 * (usual - fit)
        of_reference[:, c.BLOCK_ACTIVITY_FEATURE] = log2(activity) - log2(step)
        of_reference[:, c.CONTEXT_ACTIVITY_FEATURE] = log2(_scale(codebook, rest, step)) - log2(step)
    return fits


def _heads(codebook: TorchCodebook, inputs: Tensor, side_features: Tensor, embedded: Tensor) -> Tensor:
    edges = rounded(product(inputs, codebook.edges.T).abs(), c.WEIGHT_BITS).clamp_max(c.ACTIVATION_LIMIT)
    features = torch.cat([edges, clip(rounded(side_features, c.FEATURE_BITS - c.ACTIVATION_BITS), c.INPUT_LIMIT)], 1)
    sums = product(features, codebook.hidden.T) + codebook.hidden_bias + (embedded << c.ACTIVATION_BITS)
    hidden = rounded(sums, c.WEIGHT_BITS).clamp(0, c.ACTIVATION_LIMIT)
    return (product(hidden, codebook.heads.T) + codebook.head_bias).unflatten(1, (-1, c.ALPHABET))


def find_state(plane: TorchPlane, blocks: BlockPlaces, size: int) -> TorchState:
    codebook = plane.books[size]
    step = plane.step(blocks)
    weighting = plane.weighting_strengths[blocks.picture]
    sees = codebook.sees_upper_right[blocks.row % c.SUPERBLOCK_UNITS, blocks.column % c.SUPERBLOCK_UNITS]
    contexts, means = _contexts(plane, codebook, blocks, sees)
    squares = torch.stack([samples[blocks.square(c.UNIT, codebook.side)].flatten(1) for samples in plane.samples], 1)
    coupling = plane.unit(1, blocks, 0, 0)[:, c.CFL_FIELD] if plane.number > 1 else torch.zeros_like(step)
    context = Context(contexts[:, -1], means[:, -1], contexts[:, :-1], (squares - means[..., None])[:, :-1], coupling)
    side_features = step.new_zeros(len(step), c.SIDE_FEATURES)
    fits = _fit_alphas(plane, codebook, blocks, context, side_features)
    values = context.under(fits)
    scale = _scale(codebook, values, step)
    side_features[:, c.SCALE_FEATURE] = log2(scale) - log2(step)
    side_features[:, c.STEP_FEATURE] = log2(step) - log2(torch.full_like(step, c.REFERENCE_STEP))
    side_features[:, c.MEAN_FEATURE] = context.mean >> c.MEAN_SHIFT
    side_features[:, c.WEIGHTING_FEATURE] = c.WEIGHTING_FEATURE_UNIT * weighting
    side_features[:, c.DOWNSCALE_FEATURE], side_features[:, c.UPPER_RIGHT_FEATURE] = (
        c.ONE * plane.downscale,
        c.ONE * sees,
    )
    side_features[:, c.TOP_FEATURE], side_features[:, c.LEFT_FEATURE] = (
        c.ONE * (blocks.row == 0),
        c.ONE * (blocks.column == 0),
    )
    inverse = torch.full_like(scale, 1 << c.INVERSE_BITS + c.ACTIVATION_BITS) // scale
    inputs = clip(rounded(values * inverse[:, None], c.INVERSE_BITS), c.INPUT_LIMIT)
    heads = _heads(codebook, inputs, side_features, _by_tags(codebook.embedding, plane, blocks, size))
    return TorchState(blocks, step, weighting, context, fits, heads)
