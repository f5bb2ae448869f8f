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

_MOST_SUPERBLOCKS = 1024  # at once
Listed = tuple[Tensor, Tensor]  # steps, each with a number that puts its block in the order of the code


def _lone(starts: Tensor, frequencies: Tensor) -> Tensor:
    return torch.stack([starts, frequencies, torch.zeros_like(starts), torch.full_like(starts, TOTAL)], -1)


def _level_steps(common: Common, levels: Tensor, buckets: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
    """(n, coefficients, STEP_FIELDS): each pair's tokens and then its raw bits. Also whether each step is sent."""
    magnitudes = levels.abs()
    states = torch.zeros_like(levels)
    for k in range(1, int(length.max())):
        states[:, k] = common.next_state[states[:, k - 1], magnitudes[:, k - 1] % 2]
    tables = 2 * buckets + states % 2
    tokens = common.token_of[magnitudes]
    frequencies = common.token_frequencies[tables, tokens]
    spare_bits = PROBABILITY_BITS - common.raw_bits[tokens]
    of_tokens = torch.stack([common.token_starts[tables, tokens] + frequencies * (levels < 0), frequencies], 2)
    of_bits = torch.stack([magnitudes - common.token_bases[tokens] << spare_bits, 1 << spare_bits], 2)
    steps = torch.stack([part.unflatten(1, (-1, 2)).flatten(2) for part in (of_tokens, of_bits)], 2)
    is_sent = torch.arange(0, levels.shape[1], 2, device=length.device) < length[:, None]
    has_bits = (tokens >= c.FIRST_RAW_TOKEN).unflatten(1, (-1, 2)).any(2)
    return steps.flatten(1, 2), torch.stack([is_sent, is_sent & has_bits], 2).flatten(1)


def _whole_steps(encoding: TorchEncoding, blocks: BlockPlaces, size: int, order: Tensor) -> Listed:
    plane = encoding.plane
    codebook = plane.books[size]
    state = find_state(plane, blocks, size)
    fields = plane.unit(plane.number, blocks, 0, 0)
    mode = fields[:, c.MODE_TAG, None] - codebook.source.first_tag
    gain = fields[:, c.GAIN_FIELD, None]
    logits = [logits_of(state, c.GROUP_HEAD)[:, None], group_logits(state, c.MODE_HEAD, mode // c.ALPHABET)]
    logits += [
        gain_logits(codebook, state, mode),
        *(logits_of(state, c.CFL_HEAD + k)[:, None] for k in range(plane.number)),
    ]
    cfl_symbols = fields[:, c.CFL_SYMBOL_FIELD :][:, : plane.number]
    starts = starts_of(torch.cat(logits, 1))
    symbols = torch.cat([mode // c.ALPHABET, mode % c.ALPHABET, gain, cfl_symbols], 1)
    of_symbols = _lone(at(starts, symbols), at(starts.diff(), symbols))
    levels = encoding.levels[blocks][:, : codebook.coefficients].long()
    of_levels, is_sent = _level_steps(codebook.common, levels, *sent_buckets(codebook, state, mode[:, 0], gain[:, 0]))
    is_sent = torch.cat([torch.ones_like(symbols, dtype=torch.bool), is_sent], 1)
    return torch.cat([of_symbols, of_levels], 1)[is_sent], order[:, None].expand_as(is_sent)[is_sent]


def _steps(encoding: TorchEncoding, blocks: BlockPlaces, size: int, order: Tensor) -> list[Listed]:
    """A block comes before its quarters, though it has the same number as the first."""
    plane = encoding.plane
    listed = []
    is_sent = plane.is_sent(blocks, size)
    blocks = rows_of(blocks, is_sent)
    order = order[is_sent]
    whole = plane.unit(plane.number, blocks, 0, 0)[:, c.GAIN_TAG] // c.GAINS == size + 1
    if size:
        frequency = split_frequency(plane, blocks, size)
        listed.append((_lone(frequency * whole, torch.where(whole, TOTAL - frequency, frequency)), order))
    if whole.any():
        listed.append(_whole_steps(encoding, rows_of(blocks, whole), size, order[whole]))
    if not whole.all():
        quarters = BlockPlaces(*map(torch.cat, zip(*rows_of(blocks, ~whole).quarters(size), strict=True)))
        listed += _steps(
            encoding, quarters, size - 1, torch.cat([order[~whole] + (k << 2 * size - 2) for k in range(4)])
        )
    return listed


def steps_by_row(encoding: TorchEncoding) -> list[list[np.ndarray]]:
    """For each picture and each row of its superblocks: uint16 (n, STEP_FIELDS)."""
    pictures, rows, columns = encoding.plane.steps.shape
    listed = []
    for superblocks in torch.arange(pictures * rows * columns, device=encoding.plane.device).split(_MOST_SUPERBLOCKS):
        picture = superblocks // (rows * columns)
        row = superblocks // columns % rows
        column = superblocks % columns
        blocks = BlockPlaces(picture, c.SUPERBLOCK_UNITS * row, c.SUPERBLOCK_UNITS * column)
        listed += _steps(encoding, blocks, c.SIZES - 1, c.UNITS_IN_SUPERBLOCK * superblocks)
    steps, order = (torch.cat(parts) for parts in zip(*listed, strict=True))
    counts = download(torch.bincount(order // (c.UNITS_IN_SUPERBLOCK * columns), minlength=pictures * rows))
    in_order = download(steps[order.argsort(stable=True)])
    checked(in_order[:, 1::2], 1, TOTAL, "frequencies")
    by_row = np.split(in_order.astype(np.uint16), counts.cumsum()[:-1])
    return [by_row[picture * rows :][:rows] for picture in range(pictures)]
