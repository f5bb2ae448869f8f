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
    """The contexts of some blocks and of their references. Luma has no references, plane 1 has one, and plane 2 two."""

    own: Tensor  # (n, context)
    mean: Tensor
    references: Tensor  # (n, references, context)
    details: Tensor  # (n, references, side²): the references' samples, less their means
    coupling: Tensor  # the alpha of the second reference on the first

    def cfl_prediction(self, alphas: Tensor, parts: Tensor) -> Tensor:
        """Return what the references' parts, (n, references, count), add under alphas of shape (n, MAX_REFERENCES)."""
        first = clip(alphas[:, 0] - (alphas[:, 1] * self.coupling >> c.CFL_BITS), c.CFL_LIMIT)
        weights = torch.stack([first, alphas[:, 1]], 1)[:, : parts.shape[1], None]
        return rounded(weights * parts, c.CFL_BITS).sum(1)

    def under(self, alphas: Tensor) -> Tensor:
        """Return the blocks' own contexts, less what the references explain under these alphas."""
        return clip(self.own - self.cfl_prediction(alphas, self.references), c.CONTEXT_LIMIT)


class TorchState(NamedTuple):
    blocks: BlockPlaces
    step: Tensor
    weighting: Tensor
    context: Context
    fits: Tensor  # (n, MAX_REFERENCES)
    heads: Tensor  # (n, heads, ALPHABET), before any shift


def _by_tags(table: Tensor, plane: TorchPlane, blocks: BlockPlaces, size: int) -> Tensor:
    """Return the sum of table[source, tag] over both tags of each source."""
    last = (1 << size) - 1
    own = plane.number
    # A source is a plane's number, and how far down and across its unit lies from the block's first.
    sources = [(own, -1, 0), (own, 0, -1)]
    if size:
        sources += [(own, -1, last), (own, last, -1)]
    else:
        sources += [(own, -1, -1), (own, 0, -2)]
    if own > 0:
        sources += [(0, 0, 0), (0, last, last), (1, 0, 0)]
    units = [plane.unit(number, blocks, down, across) for number, down, across in sources]
    tags = torch.stack([unit[:, : c.MODE_TAG + 1] for unit in units], 1)
    if own == 1:  # plane 1 is no source for itself
        tags[:, -1] = c.MISSING_TAG
    source_numbers = torch.arange(len(sources), device=tags.device)[:, None]
    return table[source_numbers, tags].sum((1, 2))


def split_frequency(plane: TorchPlane, blocks: BlockPlaces, size: int) -> Tensor:
    codebook = plane.books[size]
    logit = clip(_by_tags(codebook.splits, plane, blocks, size), c.SPLIT_LOGIT_LIMIT)
    return codebook.common.split_frequencies[logit + c.SPLIT_LOGIT_LIMIT]


def _lines(plane: TorchPlane, side: int, blocks: BlockPlaces, sees_upper_right: Tensor) -> Tensor:
    """Return (n, planes, 6 side): the near and the far row above each block, then the far and the near column."""
    run = torch.arange(2 * side, device=plane.device)
    picture = blocks.picture[:, None]
    top = c.UNIT * blocks.row[:, None]
    left = c.UNIT * blocks.column[:, None]
    right = (left + (side << sees_upper_right[:, None])).clamp_max(plane.width)
    across = torch.minimum((left - 2 + run).clamp_min(0), right - 1)
    down = (top + run[:side]).clamp_max(plane.height - 1)
    y = torch.cat([(top - 1).expand_as(across), (top - 2).expand_as(across), down, down], 1)
    x = torch.cat([across, across, (left - 2).expand_as(down), (left - 1).expand_as(down)], 1)
    missing = (y < 0) | (x < 0)  # these take the first sample of the other side
    y = torch.where(missing, (top - 1).clamp_min(0), y)
    x = torch.where(missing, (left - 1).clamp_min(0), x)
    lines = torch.stack([samples[picture, y, x] for samples in plane.samples], 1).long()
    is_first_block = top + left == 0
    return lines.masked_fill(is_first_block[..., None], 0)


def _context(plane: TorchPlane, codebook: TorchCodebook, blocks: BlockPlaces, sees_upper_right: Tensor) -> Context:
    """Average the lines down to the band's resolution, and take their means out."""
    band = codebook.band
    run = codebook.side // band
    lines = _lines(plane, codebook.side, blocks, sees_upper_right)
    pooled = (lines.unflatten(2, (-1, run)).sum(3) + run // 2) // run
    rows, far, near = pooled.split([4 * band, band, band], 2)
    means = (rows[..., :band].sum(2) + near.sum(2) + band) // (2 * band)
    columns = torch.stack([far, near], 3).flatten(2)
    contexts = torch.cat([rows, columns], 2) - means[..., None]

    index = blocks.sample_index(codebook.size)
    details = torch.stack([samples[index].flatten(1) for samples in plane.samples], 1) - means[..., None]
    if plane.number > 1:
        coupling = plane.unit(1, blocks, down=0, across=0)[:, c.CFL_FIELD]
    else:
        coupling = torch.zeros_like(blocks.row)
    return Context(
        own=contexts[:, -1], mean=means[:, -1], references=contexts[:, :-1], details=details[:, :-1], coupling=coupling
    )


def _floor(step: Tensor) -> Tensor:
    return (step >> c.SCALE_FLOOR_SHIFT) + c.SCALE_FLOOR


def _scale(codebook: TorchCodebook, values: Tensor, step: Tensor) -> Tensor:
    """Return about the mean magnitude of each context, plus a floor."""
    shift = c.MAGNITUDE_SHIFT + codebook.band // 16  # the larger band's context is twice as long
    mean = values.abs().sum(1) * c.MAGNITUDE_FACTOR >> shift
    return mean + _floor(step)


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
        upper = plane.unit(plane.number, blocks, down=-1, across=0)
        left = plane.unit(plane.number, blocks, down=0, across=-1)
        usual = (upper + left)[:, c.CFL_FIELD + reference] >> 1
        damping = rest.shape[1] * ((step >> c.DAMPING_SHIFT) ** 2 + 1)
        covariance = ((rest * context.under(fits)).sum(1) << c.CFL_BITS) + damping * usual
        fit = covariance.div(rest.square().sum(1) + damping, rounding_mode="trunc")
        fit = clip(fit, c.CFL_LIMIT)
        fits[:, reference] = fit

        looked_at = context.details[:, reference].unflatten(1, (c.ACTIVITY_ROWS, -1))[..., : codebook.side]
        activity = looked_at.abs().sum((1, 2)) // (c.ACTIVITY_ROWS * codebook.side) + _floor(step)
        of_reference = side_features[:, c.FEATURES_OF_REFERENCE * reference :]
        of_reference[:, c.FIT_FEATURE] = 2 * fit.abs()
        of_reference[:, c.NEIGHBOURS_CFL_FEATURE] = 4 * (usual - fit)
        of_reference[:, c.BLOCK_ACTIVITY_FEATURE] = log2(activity) - log2(step)
        of_reference[:, c.CONTEXT_ACTIVITY_FEATURE] = log2(_scale(codebook, rest, step)) - log2(step)
    return fits


def _heads(codebook: TorchCodebook, inputs: Tensor, side_features: Tensor, embedded: Tensor) -> Tensor:
    """Run the network, and return its last layer's sums as (n, heads, ALPHABET)."""
    edges = rounded(product(inputs, codebook.edges.T).abs(), c.WEIGHT_BITS).clamp_max(c.ACTIVATION_LIMIT)
    side_features = clip(rounded(side_features, c.FEATURE_BITS - c.ACTIVATION_BITS), c.INPUT_LIMIT)
    features = torch.cat([edges, side_features], 1)
    sums = product(features, codebook.hidden.T) + codebook.hidden_bias + (embedded << c.ACTIVATION_BITS)
    hidden = rounded(sums, c.WEIGHT_BITS).clamp(0, c.ACTIVATION_LIMIT)
    return (product(hidden, codebook.heads.T) + codebook.head_bias).unflatten(1, (-1, c.ALPHABET))


def find_state(plane: TorchPlane, blocks: BlockPlaces, size: int) -> TorchState:
    codebook = plane.books[size]
    step = plane.step(blocks)
    weighting = plane.weighting_strengths[blocks.picture]
    row, column = blocks.row % c.SUPERBLOCK_UNITS, blocks.column % c.SUPERBLOCK_UNITS
    sees_upper_right = codebook.sees_upper_right[row, column]
    context = _context(plane, codebook, blocks, sees_upper_right)
    side_features = step.new_zeros(len(step), c.SIDE_FEATURES)
    fits = _fit_alphas(plane, codebook, blocks, context, side_features)
    values = context.under(fits)
    scale = _scale(codebook, values, step)
    side_features[:, c.SCALE_FEATURE] = log2(scale) - log2(step)
    side_features[:, c.STEP_FEATURE] = log2(step) - log2(torch.full_like(step, c.REFERENCE_STEP))
    side_features[:, c.MEAN_FEATURE] = context.mean >> c.MEAN_SHIFT
    side_features[:, c.WEIGHTING_FEATURE] = c.WEIGHTING_FEATURE_UNIT * weighting
    side_features[:, c.DOWNSCALE_FEATURE] = c.ONE * plane.downscale
    side_features[:, c.UPPER_RIGHT_FEATURE] = c.ONE * sees_upper_right
    side_features[:, c.TOP_FEATURE] = c.ONE * (blocks.row == 0)
    side_features[:, c.LEFT_FEATURE] = c.ONE * (blocks.column == 0)

    inverse = torch.full_like(scale, 1 << (c.INVERSE_BITS + c.ACTIVATION_BITS)) // scale
    inputs = clip(rounded(values * inverse[:, None], c.INVERSE_BITS), c.INPUT_LIMIT)
    embedded = _by_tags(codebook.embedding, plane, blocks, size)
    heads = _heads(codebook, inputs, side_features, embedded)
    return TorchState(blocks, step, weighting, context, fits, heads)
