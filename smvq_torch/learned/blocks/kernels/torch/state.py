"""A block's state: its context, its fitted slopes, and what the network makes of those and of the tags around it."""

from typing import NamedTuple

import torch
from torch import Tensor

from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.torch.arithmetic import clip, log2, product
from smvq_torch.learned.blocks.kernels.torch.planes import Blocks, Plane
from smvq_torch.learned.blocks.kernels.torch.weights import Book
from smvq_torch.learned.scales import rounded


class Context(NamedTuple):
    """Luma has no guides, and plane 1 has one."""

    own: Tensor  # (n, context)
    mean: Tensor
    guides: Tensor  # (n, guides, context)
    details: Tensor  # (n, guides, side²): the guides' samples, less their means
    coupling: Tensor

    def guided(self, slopes: Tensor, parts: Tensor) -> Tensor:
        """What the guides' parts, (n, guides, count), add under slopes of shape (n, MAX_GUIDES)."""
        first = clip(slopes[:, 0] - (slopes[:, 1] * self.coupling >> c.SLOPE_BITS), c.SLOPE_LIMIT)
        weights = torch.stack([first, slopes[:, 1]], 1)[:, : parts.shape[1], None]
        return rounded(weights * parts, c.SLOPE_BITS).sum(1)

    def under(self, slopes: Tensor) -> Tensor:
        return clip(self.own - self.guided(slopes, self.guides), c.CONTEXT_LIMIT)


class State(NamedTuple):
    blocks: Blocks
    step: Tensor
    emphasis: Tensor
    context: Context
    fits: Tensor  # (n, MAX_GUIDES)
    heads: Tensor  # (n, heads, ALPHABET), before any shift


def _by_tags(table: Tensor, plane: Plane, blocks: Blocks, size: int) -> Tensor:
    """The sum of table[source, tag] over both tags of each source."""
    last, own = (1 << size) - 1, plane.number
    sources = [
        (own, -1, 0),
        (own, 0, -1),
        *([(own, -1, last), (own, last, -1)] if size else [(own, -1, -1), (own, 0, -2)]),
    ]
    sources += [(0, 0, 0), (0, last, last), (1, 0, 0)] if own else []
    tags = torch.stack([plane.unit(number, blocks, *place)[:, : c.MODE_TAG + 1] for number, *place in sources], 1)
    if own == 1:
        tags[:, -1] = c.MISSING_TAG
    return table[torch.arange(len(sources), device=tags.device)[:, None], tags].sum((1, 2))


def split_frequency(plane: Plane, blocks: Blocks, size: int) -> Tensor:
    book = plane.books[size]
    logit = clip(_by_tags(book.splits, plane, blocks, size), c.SPLIT_LOGIT_LIMIT)
    return book.common.split_frequencies[logit + c.SPLIT_LOGIT_LIMIT]


def _contexts(plane: Plane, book: Book, blocks: Blocks, sees: Tensor) -> tuple[Tensor, Tensor]:
    """(n, planes, context) and the means, (n, planes): of each guide, and then of the plane itself."""
    side, band, run = book.side, book.band, torch.arange(2 * book.side, device=plane.device)
    picture, top, left = blocks.picture[:, None], c.UNIT * blocks.row[:, None], c.UNIT * blocks.column[:, None]
    right = (left + (side << sees[:, None])).clamp_max(plane.width)
    across = torch.minimum((left - 2 + run).clamp_min(0), right - 1)
    down = (top + run[:side]).clamp_max(plane.height - 1)
    y = torch.cat([(top - 1).expand_as(across), (top - 2).expand_as(across), down, down], 1)
    x = torch.cat([across, across, (left - 2).expand_as(down), (left - 1).expand_as(down)], 1)
    missing = (y < 0) | (x < 0)  # these take the first sample of the other side
    y, x = torch.where(missing, (top - 1).clamp_min(0), y), torch.where(missing, (left - 1).clamp_min(0), x)
    lines = torch.stack([samples[picture, y, x] for samples in plane.samples], 1).long() * (top + left > 0)[..., None]
    pooled = (lines.unflatten(2, (-1, side // band)).sum(3) + side // band // 2) // (side // band)
    rows, far, near = pooled.split([4 * band, band, band], 2)
    means = (rows[..., :band].sum(2) + near.sum(2) + band) // (2 * band)
    return torch.cat([rows, torch.stack([far, near], 3).flatten(2)], 2) - means[..., None], means


def _floor(step: Tensor) -> Tensor:
    return (step >> c.SCALE_FLOOR_SHIFT) + c.SCALE_FLOOR


def _scale(book: Book, values: Tensor, step: Tensor) -> Tensor:
    return (values.abs().sum(1) * c.MAGNITUDE_FACTOR >> c.MAGNITUDE_SHIFT + book.band // 16) + _floor(step)


def _fit_slopes(plane: Plane, book: Book, blocks: Blocks, context: Context, facts: Tensor) -> Tensor:
    """Fit each slope in turn by least squares, drawn towards the neighbours'. This fills in the guides' facts."""
    step, fits = plane.step(blocks), facts.new_zeros(len(facts), c.MAX_GUIDES)
    for guide in range(plane.number):
        explained = rounded(guide * context.coupling[:, None] * context.guides[:, 0], c.SLOPE_BITS)
        rest = clip(context.guides[:, guide] - explained, c.CONTEXT_LIMIT)
        neighbours = plane.unit(plane.number, blocks, -1, 0) + plane.unit(plane.number, blocks, 0, -1)
        usual = neighbours[:, c.SLOPE_FIELD + guide] >> 1
        damping = rest.shape[1] * ((step >> c.DAMPING_SHIFT) ** 2 + 1)
        covariance = ((rest * context.under(fits)).sum(1) << c.SLOPE_BITS) + damping * usual
        fit = covariance.div(rest.square().sum(1) + damping, rounding_mode="trunc")
        fit = fits[:, guide] = clip(fit, c.SLOPE_LIMIT)
        looked_at = context.details[:, guide].unflatten(1, (c.ACTIVITY_ROWS, -1))[..., : book.side]
        activity = looked_at.abs().sum((1, 2)) // (c.ACTIVITY_ROWS * book.side) + _floor(step)
        of_reference = facts[:, c.FACTS_OF_GUIDE * guide :]
        of_reference[:, c.FIT_FACT], of_reference[:, c.NEIGHBOURS_SLOPE_FACT] = 2 * fit.abs(), 4 * (usual - fit)
        of_reference[:, c.BLOCK_ACTIVITY_FACT] = log2(activity) - log2(step)
        of_reference[:, c.CONTEXT_ACTIVITY_FACT] = log2(_scale(book, rest, step)) - log2(step)
    return fits


def _heads(book: Book, inputs: Tensor, facts: Tensor, embedded: Tensor) -> Tensor:
    edges = rounded(product(inputs, book.edges.T).abs(), c.WEIGHT_BITS).clamp_max(c.ACTIVATION_LIMIT)
    features = torch.cat([edges, clip(rounded(facts, c.FACT_BITS - c.ACTIVATION_BITS), c.INPUT_LIMIT)], 1)
    sums = product(features, book.hidden.T) + book.hidden_bias + (embedded << c.ACTIVATION_BITS)
    hidden = rounded(sums, c.WEIGHT_BITS).clamp(0, c.ACTIVATION_LIMIT)
    return (product(hidden, book.heads.T) + book.head_bias).unflatten(1, (-1, c.ALPHABET))


def find_state(plane: Plane, blocks: Blocks, size: int) -> State:
    book, step, emphasis = plane.books[size], plane.step(blocks), plane.emphases[blocks.picture]
    sees = book.sees_upper_right[blocks.row % c.AREA_UNITS, blocks.column % c.AREA_UNITS]
    contexts, means = _contexts(plane, book, blocks, sees)
    squares = torch.stack([samples[blocks.square(c.UNIT, book.side)].flatten(1) for samples in plane.samples], 1)
    coupling = plane.unit(1, blocks, 0, 0)[:, c.SLOPE_FIELD] if plane.number > 1 else torch.zeros_like(step)
    context = Context(contexts[:, -1], means[:, -1], contexts[:, :-1], (squares - means[..., None])[:, :-1], coupling)
    facts = step.new_zeros(len(step), c.FACTS)
    fits = _fit_slopes(plane, book, blocks, context, facts)
    values = context.under(fits)
    scale = _scale(book, values, step)
    facts[:, c.SCALE_FACT] = log2(scale) - log2(step)
    facts[:, c.STEP_FACT] = log2(step) - log2(torch.full_like(step, c.REFERENCE_STEP))
    facts[:, c.MEAN_FACT] = context.mean >> c.MEAN_SHIFT
    facts[:, c.EMPHASIS_FACT] = c.EMPHASIS_FACT_UNIT * emphasis
    facts[:, c.SHRINK_FACT], facts[:, c.UPPER_RIGHT_FACT] = c.ONE * plane.shrink, c.ONE * sees
    facts[:, c.TOP_FACT], facts[:, c.LEFT_FACT] = c.ONE * (blocks.row == 0), c.ONE * (blocks.column == 0)
    inverse = torch.full_like(scale, 1 << c.INVERSE_BITS + c.ACTIVATION_BITS) // scale
    inputs = clip(rounded(values * inverse[:, None], c.INVERSE_BITS), c.INPUT_LIMIT)
    heads = _heads(book, inputs, facts, _by_tags(book.embedding, plane, blocks, size))
    return State(blocks, step, emphasis, context, fits, heads)
