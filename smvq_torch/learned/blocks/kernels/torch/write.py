"""From an encoded plane to the steps of its code. A state depends only on decoded samples, so all are found at once."""

import numpy as np
import torch
from torch import Tensor

from smvq_torch._runtime.devices.transfer import checked, download
from smvq_torch.entropy.fixed_point import PROBABILITY_BITS, TOTAL
from smvq_torch.learned.blocks import constants as c
from smvq_torch.learned.blocks.kernels.torch.analysis import TorchEncoding
from smvq_torch.learned.blocks.kernels.torch.arithmetic import at
from smvq_torch.learned.blocks.kernels.torch.entropy_model import (
    gain_logits,
    group_logits,
    logits_of,
    sent_buckets,
    starts_of,
)
from smvq_torch.learned.blocks.kernels.torch.planes import BlockPlaces, rows_of
from smvq_torch.learned.blocks.kernels.torch.state import find_state, split_frequency
from smvq_torch.learned.blocks.kernels.torch.weights import Common

_MOST_SUPERBLOCKS = 1024  # so many are listed at once
Listed = tuple[Tensor, Tensor]  # steps, each with a number that puts its block in the order of the code


def _lone(starts: Tensor, frequencies: Tensor) -> Tensor:
    """Return the steps of lone symbols, each of which is paired with a certain one."""
    return torch.stack([starts, frequencies, torch.zeros_like(starts), torch.full_like(starts, TOTAL)], -1)


def _paired(starts: Tensor, frequencies: Tensor) -> Tensor:
    """Join the intervals of (n, 2 k) symbols into (n, k, STEP_FIELDS) steps."""
    intervals = torch.stack([starts, frequencies], 2)
    return intervals.unflatten(1, (-1, 2)).flatten(2)


def _level_steps(common: Common, levels: Tensor, buckets: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
    """Return the steps of the levels, as (n, coefficients, STEP_FIELDS), and whether each step is sent.

    Each pair of levels has a step of tokens, and then a step of raw bits.
    """
    magnitudes = levels.abs()
    states = torch.zeros_like(levels)
    for k in range(1, int(length.max())):
        states[:, k] = common.next_state[states[:, k - 1], magnitudes[:, k - 1] % 2]
    tables = 2 * buckets + states % 2
    tokens = common.token_of[magnitudes]
    frequencies = common.token_frequencies[tables, tokens]
    spare_bits = PROBABILITY_BITS - common.raw_bits[tokens]
    token_starts = common.token_starts[tables, tokens] + torch.where(levels < 0, frequencies, 0)
    raw_starts = (magnitudes - common.token_bases[tokens]) << spare_bits
    token_steps = _paired(token_starts, frequencies)
    raw_steps = _paired(raw_starts, 1 << spare_bits)
    steps = torch.stack([token_steps, raw_steps], 2)
    is_sent = torch.arange(0, levels.shape[1], 2, device=length.device) < length[:, None]
    has_bits = (tokens >= c.FIRST_RAW_TOKEN).unflatten(1, (-1, 2)).any(2)
    return steps.flatten(1, 2), torch.stack([is_sent, is_sent & has_bits], 2).flatten(1)


def _whole_steps(encoding: TorchEncoding, blocks: BlockPlaces, size: int, order: Tensor) -> Listed:
    """List the steps of blocks that are not split."""
    plane = encoding.plane
    codebook = plane.books[size]
    state = find_state(plane, blocks, size)
    fields = plane.unit(plane.number, blocks, down=0, across=0)
    mode = fields[:, c.MODE_TAG, None] - codebook.source.first_tag
    group = mode // c.ALPHABET
    gain = fields[:, c.GAIN_FIELD, None]
    cfl_symbols = fields[:, c.CFL_SYMBOL_FIELD : c.CFL_SYMBOL_FIELD + plane.number]

    symbols = torch.cat([group, mode % c.ALPHABET, gain, cfl_symbols], 1)
    logits = [
        logits_of(state, c.GROUP_HEAD)[:, None],
        group_logits(state, c.MODE_HEAD, group),
        gain_logits(codebook, state, mode),
    ]
    logits += [logits_of(state, c.CFL_HEAD + reference)[:, None] for reference in range(plane.number)]
    starts = starts_of(torch.cat(logits, 1))
    symbol_steps = _lone(at(starts, symbols), at(starts.diff(), symbols))

    levels = encoding.levels[blocks][:, : codebook.coefficients].long()
    buckets, length = sent_buckets(codebook, state, mode[:, 0], gain[:, 0])
    level_steps, is_level_sent = _level_steps(codebook.common, levels, buckets, length)

    steps = torch.cat([symbol_steps, level_steps], 1)
    is_sent = torch.cat([torch.ones_like(symbols, dtype=torch.bool), is_level_sent], 1)
    return steps[is_sent], order[:, None].expand_as(is_sent)[is_sent]


def _steps(encoding: TorchEncoding, blocks: BlockPlaces, size: int, order: Tensor) -> list[Listed]:
    """List the steps of some blocks and of their quarters. `order` numbers each block by its first unit.

    A block is listed before its quarters, so a stable sort keeps it ahead of the first, which has the same number.
    """
    plane = encoding.plane
    listed = []
    is_sent = plane.is_sent(blocks, size)
    blocks = rows_of(blocks, is_sent)
    order = order[is_sent]
    gain_tags = plane.unit(plane.number, blocks, down=0, across=0)[:, c.GAIN_TAG]
    whole = gain_tags // c.GAINS == size + 1
    if size:
        frequency = split_frequency(plane, blocks, size)
        flag_steps = _lone(torch.where(whole, frequency, 0), torch.where(whole, TOTAL - frequency, frequency))
        listed.append((flag_steps, order))
    if whole.any():
        listed.append(_whole_steps(encoding, rows_of(blocks, whole), size, order[whole]))
    if not whole.all():
        quarters = rows_of(blocks, ~whole).quarters(size)
        joined = BlockPlaces(*[torch.cat(field) for field in zip(*quarters, strict=True)])
        quarter_units = 4 ** (size - 1)
        quarter_order = torch.cat([order[~whole] + k * quarter_units for k in range(len(quarters))])
        listed += _steps(encoding, joined, size - 1, quarter_order)
    return listed


def steps_by_row(encoding: TorchEncoding) -> list[list[np.ndarray]]:
    """Return uint16 (n, STEP_FIELDS) steps for each picture and each row of its superblocks."""
    pictures, rows, columns = encoding.plane.steps.shape
    listed = []
    for superblocks in torch.arange(pictures * rows * columns, device=encoding.plane.device).split(_MOST_SUPERBLOCKS):
        picture = superblocks // (rows * columns)
        row = superblocks // columns % rows
        column = superblocks % columns
        blocks = BlockPlaces(picture, c.SUPERBLOCK_UNITS * row, c.SUPERBLOCK_UNITS * column)
        listed += _steps(encoding, blocks, c.SIZES - 1, c.UNITS_IN_SUPERBLOCK * superblocks)
    steps = torch.cat([steps for steps, _ in listed])
    order = torch.cat([order for _, order in listed])
    counts = download(torch.bincount(order // (c.UNITS_IN_SUPERBLOCK * columns), minlength=pictures * rows))
    in_order = download(steps[order.argsort(stable=True)])
    checked(in_order[:, 1::2], 1, TOTAL, "frequencies")
    by_row = np.split(in_order.astype(np.uint16), counts.cumsum()[:-1])
    return [by_row[picture * rows : (picture + 1) * rows] for picture in range(pictures)]
